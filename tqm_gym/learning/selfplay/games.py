"""Playing the population, and keeping moments of the games to learn from."""

from collections import deque
from typing import Any

import numpy as np
import torch

from tqm_gym.base.compiled import Floats, Ints, Observation, bind, row
from tqm_gym.base.randomness import ADVERSARY, draw_keys
from tqm_gym.estimators.parts.account import Account
from tqm_gym.estimators.parts.planning import INPUTS, describe
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.match import Match
from tqm_gym.game.registry import Options, resolve_adversary
from tqm_gym.game.settings import Settings
from tqm_gym.learning.selfplay.loss import Rounds

MOMENTS, LONGEST_STRIDE = 12, 128  # Of each game. Neighbouring rounds are nearly alike.


def _describe_all(accounts: Account, t: int, inputs: Observation) -> None:
    for game in range(len(inputs)):
        describe(row(accounts, game), t, inputs[game])


class Reader:
    """Gives what the network reads in each game of a batch, as (games, n, inputs)."""

    def __init__(self, batch: EstimatorBatch) -> None:
        self.batch = batch
        self._describe = bind(
            _describe_all, batch.state.account, then=(0, np.empty((1, 1, 1), np.float32))
        )

    def __call__(self) -> Observation:
        inputs = np.empty((*self.batch.estimates.shape, INPUTS), np.float32)
        self._describe(self.batch.t, inputs)
        return inputs


class Diary:
    """Moments of one batch of games. `stops` are the rounds to note."""

    def __init__(self, match: Match, source: np.random.Generator) -> None:
        stride = min(-(-match.horizon // MOMENTS), LONGEST_STRIDE)
        self.match, self.stops = match, range(source.integers(stride), match.horizon, stride)
        self.read = Reader(match.estimator)
        self.moments: list[tuple[Any, ...]] = []

    def note(self, samples: Ints) -> None:
        """Call it before the `samples` are played."""
        match, seat = self.match, self.match.estimator
        errors = seat.state.account.credits - match.referee.mass[:, :-1].cumsum(axis=1)
        progress = np.full(match.games, seat.t / match.horizon, np.float32)
        self.moments.append((self.read(), errors.astype(np.float32), samples.copy(), progress))

    def close(self) -> tuple[Rounds, Floats]:
        """Return the moments, and the games' errors at this round."""
        match, scores = self.match, self.match.score().copy()
        endings = (match.estimator.estimates - match.referee.cdf) * match.estimator.t
        columns = [np.concatenate(column) for column in zip(*self.moments, strict=True)]
        columns.append(np.tile(endings.astype(np.float32), (len(self.moments), 1)))
        return Rounds(*map(torch.from_numpy, columns)), scores


def record(
    algorithm: Algorithm,
    settings: Settings,
    adversary: Any,
    options: Options,
    games: int,
    source: np.random.Generator,
) -> tuple[Rounds, Floats]:
    """Return moments of these games, the last one among them, and the games' errors."""
    match, keys = Match(settings, algorithm, games), draw_keys(source, games)
    batch = resolve_adversary(adversary, settings, options, algorithm).start(games)
    seat, diary = match.estimator, Diary(match, source)
    match.reset(keys)
    batch.reset(keys[:, ADVERSARY])
    batch.watch(seat)
    for stop in *diary.stops, match.horizon:
        while remaining := stop - seat.t:
            match.play(match.next_moves(batch, remaining))
        if stop < match.horizon:
            moves: Any = match.next_moves(batch, 1)
            diary.note(moves[:, 0])
            match.play(moves)
    diary.note(np.zeros(games, np.int64))
    return diary.close()


class Replay:
    """The latest records of one size of game."""

    def __init__(self, capacity: int) -> None:
        self.records: deque[Rounds] = deque(maxlen=capacity)

    def sample(self, rows: int, source: np.random.Generator, parts: int = 16) -> Rounds:
        picked = []
        for index in source.integers(len(self.records), size=min(parts, rows)):
            some = self.records[index]
            places = source.integers(len(some.samples), size=-(-rows // parts))
            picked.append([column.numpy()[places] for column in some])
        columns = (np.concatenate(column) for column in zip(*picked, strict=True))
        return Rounds(*map(torch.from_numpy, columns))

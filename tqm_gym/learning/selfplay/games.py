"""Playing the population, and keeping moments of the games to learn from."""

from collections import deque
from typing import Any

import numpy as np
import torch

from tqm_gym.base.compiled import Floats, Observation, bind, row
from tqm_gym.base.randomness import ADVERSARY, draw_keys
from tqm_gym.estimators.selfplay import INPUTS, Reads, SelfPlay, describe
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.match import Match
from tqm_gym.game.registry import Options, resolve_adversary
from tqm_gym.game.settings import Settings
from tqm_gym.learning.selfplay.loss import Rounds

MOMENTS = 16  # Of each game. Neighbouring rounds are nearly alike.


def _describe_all(states: SelfPlay, t: int, inputs: Observation) -> None:
    for game in range(len(inputs)):
        describe(row(states, game).account, t, inputs[game])


def read_inputs(batch: EstimatorBatch) -> Observation:
    """Return what the network reads in each game, as (games, n, inputs)."""
    inputs = np.empty((*batch.estimates.shape, INPUTS), np.float32)
    bind(_describe_all, batch.state, batch.t, inputs)()
    return inputs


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
    seat, horizon = match.estimator, match.horizon
    match.reset(keys)
    batch.reset(keys[:, ADVERSARY])
    batch.watch(seat)
    stride, moments = -(-horizon // MOMENTS), []
    for stop in (*range(source.integers(stride), horizon, stride), horizon):
        while remaining := stop - seat.t:
            match.play(match.next_moves(batch, remaining))
        inputs = read_inputs(seat)
        errors = seat.state.account.credits - match.referee.mass[:, :-1].cumsum(axis=1)
        moves: Any = np.zeros((games, 1), np.int64)
        if stop < horizon:
            match.play(moves := match.next_moves(batch, 1))
        progress = np.full(games, stop / horizon, np.float32)
        moments.append((inputs, errors.astype(np.float32), moves[:, 0], progress))
    columns = (torch.from_numpy(np.concatenate(column)) for column in zip(*moments, strict=True))
    return Rounds(*columns), match.score()


def _mirror_image(name: str) -> str:
    for one, other in ("BELOW", "ABOVE"), ("_ON", "_NEXT"), ("FIRST", "LAST"):
        for old, new in (one, other), (other, one):
            if name.endswith(old):
                return name.removesuffix(old) + new
    return name


_MIRRORED = [Reads[_mirror_image(read.name)] for read in Reads]
_SIGNS = torch.tensor([-1.0 if read.name.endswith(("CDF", "VALUE")) else 1.0 for read in Reads])


def mirrored(rounds: Rounds) -> Rounds:
    """Return the same moments with the samples reflected, which the game cannot tell apart."""
    inputs, errors, samples, progress = rounds
    return Rounds(
        inputs.flip(1)[..., _MIRRORED] * _SIGNS,
        -errors.flip(1),
        errors.shape[1] - samples,
        progress,
    )


class Replay:
    """The latest records of one size of game."""

    def __init__(self, capacity: int) -> None:
        self.records: deque[Rounds] = deque(maxlen=capacity)

    def sample(self, rows: int, source: np.random.Generator, parts: int = 16) -> Rounds:
        picked = []
        for index in source.integers(len(self.records), size=min(parts, rows)):
            some = self.records[index]
            places = torch.from_numpy(source.integers(len(some.samples), size=-(-rows // parts)))
            picked.append([column[places] for column in some])
        rounds = Rounds(*(torch.cat(column) for column in zip(*picked, strict=True)))
        return mirrored(rounds) if source.random() < 0.5 else rounds

"""Seats for a user's own players, written in plain Python for one game."""

import copy
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Keys, Observation, kernel
from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import fraction
from tqm_gym.base.randomness import Stream
from tqm_gym.game.adversary import AdversaryBatch, Moves, Strategy
from tqm_gym.game.checks import check_budget, integers, monotone, numbers, reals
from tqm_gym.game.delay import needs_no_slip
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.settings import Guarantee, Settings
from tqm_gym.game.snapshot import Snapshot
from tqm_gym.game.views import by_name

_WHOLE = int, np.int64
NewPlayer = Callable[[int], Any]  # From an episode's seed to its player.


class CopyError(InputError):
    """A player cannot be copied, or its copies would know its coins."""


@contextmanager
def copying(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise CopyError(f'"{name}" cannot be copied: {type(error).__name__}: {error}') from error


def reseeded_copy(player: Any, seed: int) -> Any:
    """Copy an instance for one episode. Without new generators, every episode would flip the
    same coins, and an adversary could learn them."""
    with copying(type(player).__name__):
        player = copy.deepcopy(player)
    for offset, (name, value) in enumerate(list(getattr(player, "__dict__", {}).items())):
        if isinstance(value, np.random.Generator):
            vars(player)[name] = np.random.default_rng([seed, offset])
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed((seed + offset) % 2**32)
    return player


def _new_players(new_player: NewPlayer, keys: Keys) -> list[Any]:
    return [new_player(key >> 32) for key in keys.tolist()]  # Every library takes 32 bits.


def _require(player: Any, role: str, *methods: str) -> None:
    if missing := [name for name in methods if not callable(getattr(player, name, None))]:
        raise InputError(f"{type(player).__name__} is not an {role}: it has no {missing[0]}()")


@needs_no_slip
class Mailbox(NamedTuple):
    """Stands in for a Python estimator in compiled code, repeating what it was last handed."""

    queries: Ints
    asked: Ints
    values: Floats
    weights: Floats
    chances: Floats

    @kernel
    def query(self, t: int, stream: Stream, queries: Ints) -> int:
        for j in range(self.asked[0]):
            queries[j] = self.queries[j]
        return self.asked[0]

    @kernel
    def update(self, t: int, queries: Ints, answers: Floats) -> None:
        """The answers go to Python instead."""

    @kernel
    def estimate(self, t: int, out: Floats) -> None:
        for i in range(len(out)):
            out[i] = self.values[i]

    @kernel
    def reveal(self, t: int, weights: Observation, chances: Observation) -> None:
        for i in range(len(weights)):
            weights[i], chances[i] = self.weights[i], self.chances[i]


class PlainEstimators(EstimatorBatch):
    steered = True

    def __init__(self, new_player: NewPlayer, algorithm: Algorithm, games: int) -> None:
        super().__init__(algorithm, games)
        self.new_player = new_player
        self.players: list[Any] = []

    def reset(self, keys: Keys) -> None:
        super().reset(keys)
        self.players = _new_players(self.new_player, keys)

    def branch(self, games: Ints) -> EstimatorBatch:
        twin = super().branch(games)
        assert isinstance(twin, PlainEstimators)
        with copying(self.algorithm.name):
            twin.players = [copy.deepcopy(self.players[game]) for game in games]
        return twin

    def imagine(self, source: EstimatorBatch, games: Ints, keys: Keys) -> None:
        assert isinstance(source, PlainEstimators)
        super().imagine(source, games, keys)
        originals, firsts = np.unique(games, return_index=True)
        with copying(self.algorithm.name):
            snapshots = {
                game: Snapshot(source.players[game], key)
                for game, key in zip(originals.tolist(), keys[firsts].tolist(), strict=True)
            }
            self.players = [snapshots[game].copy() for game in games.tolist()]

    def before_query(self) -> None:
        wanted, highest = [player.query() for player in self.players], self.algorithm.n - 1
        if all(type(one) is list and len(one) == 1 and type(one[0]) in _WHOLE for one in wanted):
            # The commonest case is checked in one call, which matters when there are many copies.
            self.state.queries[:, :1], self.state.asked[:] = (
                integers("the query", wanted, highest),
                1,
            )
            return
        for game, one in enumerate(wanted):
            queries = integers("the query", one, highest).ravel()
            check_budget(len(queries), self.algorithm.k)
            self.state.queries[game, : len(queries)] = queries
            self.state.asked[game] = len(queries)

    def after_update(self) -> None:
        for came in self.arrivals():
            for player, answers, asked in zip(
                self.players, came.answers, came.asked[:, 0], strict=True
            ):
                player.update(answers[:asked].copy())

    def before_estimate(self) -> None:
        shape = (self.algorithm.n,)
        for game, player in enumerate(self.players):
            if self.answered > 0:  # An average of no rounds need not exist.
                self.state.values[game] = reals("the estimate", player.estimate(), shape)
            if hasattr(player, "reveal"):
                shown = reals("what reveal() returns", player.reveal(), (2, *shape))
                self.state.weights[game], self.state.chances[game] = shown

    @property
    def has_band(self) -> bool:
        return all(hasattr(player, "band") for player in self.players)

    def _raw_band(self, delta: float) -> tuple[Floats, Floats]:
        shape = 2, self.algorithm.n
        bands = np.array(
            [numbers("the band", one.band(delta), shape) for one in self.players], float
        )
        return bands[:, 0], bands[:, 1]


def plain_algorithm(new_player: NewPlayer, example: Any, settings: Settings) -> Algorithm:
    _require(example, "estimator", "query", "update", "estimate")
    n = settings.n
    k = settings.k or Settings(n, getattr(example, "k", None)).k or 1
    claim = getattr(example, "guarantee", None)
    if claim is not None and not isinstance(claim, Guarantee):
        claim = Guarantee(
            "the estimator's own claim", fraction("guarantee", claim, allow_zero=True)
        )
    return Algorithm(
        Mailbox(np.zeros(k, np.int64), np.zeros(1, np.int64), *np.zeros((3, n))),
        n,
        k,
        claim or Guarantee("it claims none"),
        deterministic=bool(getattr(example, "deterministic", False)),
        batch=partial(PlainEstimators, new_player),
    )


class PlainAdversaries(AdversaryBatch):
    def __init__(self, new_player: NewPlayer, strategy: Strategy, games: int) -> None:
        super().__init__(strategy, games)
        self.new_player = new_player
        self.players: list[Any] = []

    def reset(self, keys: Keys) -> None:
        self.players = _new_players(self.new_player, keys)

    def move(self, t: int, rounds: int = 1, view: Observation | None = None) -> Moves:
        assert view is not None
        n = view.shape[-1]
        moves: list[Any] = []
        for player, seen in zip(self.players, view, strict=True):
            move = player.sample(by_name("adversary", seen.ravel()))
            if np.ndim(move):
                moves.append(monotone("the adversary's function", move, (n,)))
            else:
                moves.append(integers("the adversary's sample", move, n))
        if any(move.ndim for move in moves):
            moves = [move if move.ndim else step_functions(move, n) for move in moves]
        return np.array(moves)[:, None].copy()


def step_functions(samples: Moves, n: int) -> Floats:
    """Write samples as the monotone functions that they stand for."""
    return (samples[..., None] <= np.arange(n)).astype(np.float64)


def plain_strategy(new_player: NewPlayer, example: Any) -> Strategy:
    _require(example, "adversary", "sample")
    return Strategy(None, adaptive=True, batch=partial(PlainAdversaries, new_player))

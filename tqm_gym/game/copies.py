"""Simulating an estimator from where it stands, and checking that this is fair.

A copy with fresh coins may stand in for the estimator only if all its randomness comes from
generators that the copy replaces. A Python estimator may instead hold coins that it drew ahead,
such as a shuffled list of queries, and its copies would then give its coming draws away.
"""

import random
from dataclasses import dataclass

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Keys
from tqm_gym.base.randomness import Purpose, Stream, global_generators_seeded, key_source
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.plain import CopyError

PROBE_ROUNDS = 72
PROBE_COPIES = 24


def fresh_keys(stream: Stream, copies: int) -> Keys:
    """Return keys for this many copies of each game, game after game."""
    return (stream.draw(copies).ravel() * 2.0**64).astype(np.uint64)


def asked_at(batch: EstimatorBatch) -> Floats:
    """Return 1 at each game's latest queries and 0 elsewhere, as (games, n)."""
    queries, asked = batch.exchange.queries, batch.exchange.asked
    games, places = np.nonzero(np.arange(queries.shape[1]) < asked)
    marks = np.zeros_like(batch.estimates)
    marks[games, queries[games, places]] = 1
    return marks


def gaps(batch: EstimatorBatch) -> tuple[Ints, Ints]:
    """Return the lowest and highest sample between each two of the latest queries, as
    (games, k + 1). Those samples get the same answers. A gap is empty if its lowest is higher."""
    queries, asked, n = batch.exchange.queries, batch.exchange.asked, batch.algorithm.n
    ends = np.full((len(queries), queries.shape[1] + 2), n)
    ends[:, 0] = -1
    ends[:, 1:-1] = np.sort(np.where(np.arange(queries.shape[1]) < asked, queries, n))
    return ends[:, :-1] + 1, ends[:, 1:]


class Copier:
    """Makes batches of copies. A batch is reused by the next call of the same size."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self._batches: dict[int, EstimatorBatch] = {}

    def __call__(self, source: EstimatorBatch, games: Ints, keys: Keys) -> EstimatorBatch:
        if len(games) not in self._batches:
            self._batches[len(games)] = self.algorithm.start(len(games))
        self._batches[len(games)].imagine(source, games, keys)
        return self._batches[len(games)]


@dataclass
class Findings:
    """What some rounds of trial play showed. `uncopied` and `unseeded` are causes, in words."""

    flips_coins: bool = False
    reveals: bool = True
    uncopied: str | None = None
    unseeded: str | None = None
    holds_coins: bool = False

    @property
    def unfair(self) -> str | None:
        """Say why copies may not stand in for the estimator, if they may not."""
        return self.uncopied or (self.unseeded if self.holds_coins else None)


def examine(algorithm: Algorithm, horizon: int) -> Findings:
    """Try an estimator out. A compiled one has nothing to hide: its coins are its stream's."""
    if not algorithm.start(1).steered:
        return Findings(flips_coins=not algorithm.deterministic)
    probe = _Probe(algorithm)
    try:
        with global_generators_seeded(0):
            probe.run(min(horizon, PROBE_ROUNDS))
    except CopyError as error:
        return Findings(not algorithm.deterministic, reveals=False, uncopied=str(error))
    return probe.findings


class _Probe:
    """Follows two games that have the same history but flipped different coins on the way. Given
    the same coins for the next round, they must ask the same."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm, self.findings = algorithm, Findings()
        self.source = key_source(0, Purpose.SEARCH)
        self.pool, self.single = algorithm.start(PROBE_COPIES), algorithm.start(1)
        self.untouched, self.twins = algorithm.start(4), algorithm.start(2)
        self.untouched_differ = False
        self.misfit = self.allowed_misfit = 0.0

    def keys(self, count: int) -> Keys:
        return self.source.bit_generator.random_raw(count)

    def run(self, rounds: int) -> None:
        found = self.findings
        self.untouched.reset(self.keys(4))
        self.twins.reset(self.keys(2))
        for _ in range(rounds):
            self.compare_twins()
            self.play_round(int(self.source.integers(self.algorithm.n + 1)))
        found.reveals = self.misfit <= 2 * self.allowed_misfit + 1e-6
        if found.holds_coins:
            found.unseeded = self.blame("keeps coins outside its NumPy or `random` generators")
        elif found.flips_coins and not self.untouched_differ:
            found.unseeded = self.blame("flips the same coins in every episode")
        found.flips_coins = self.untouched_differ

    def blame(self, fault: str) -> str:
        return f'"{self.algorithm.name}" {fault}'

    def compare_twins(self) -> None:
        key, asked = self.keys(1), []
        for twin in range(2):
            self.single.imagine(self.twins, np.array([twin]), key)
            asked.append(self.ask_under_global_seed(int(key[0]) >> 32))
        self.findings.holds_coins |= not np.array_equal(asked[0], asked[1])

    def ask_under_global_seed(self, seed: int) -> Floats:
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        self.single.query()
        drawn = np.random.random(), random.random()  # noqa: NPY002
        if drawn != (np.random.RandomState(seed).random(), random.Random(seed).random()):
            self.findings.unseeded = self.blame("draws from a global generator")
        return asked_at(self.single)

    def play_round(self, sample: int) -> None:
        self.twins.before_estimate()
        promised = getattr(self.twins.state, "chances", self.twins.estimates * 0)[0]
        self.pool.imagine(self.twins, np.zeros(PROBE_COPIES, np.int64), self.keys(PROBE_COPIES))
        self.pool.query()
        asked = asked_at(self.pool)
        self.findings.flips_coins |= bool((asked != asked[0]).any())
        self.misfit += float(((asked.mean(axis=0) - promised) ** 2).sum())
        self.allowed_misfit += float((promised * (1 - promised)).sum()) / PROBE_COPIES

        # The next twins are two copies that happened to ask the same, or else one copy twice.
        alike = np.triu((asked[:, None] == asked).all(axis=2), 1)
        pair = np.argwhere(alike)[0] if alike.any() else np.zeros(2, np.int64)
        self.twins.imagine(self.pool, pair, self.keys(2))
        self.untouched.query()
        asked = asked_at(self.untouched)
        self.untouched_differ |= bool((asked != asked[0]).any())
        for batch in self.twins, self.untouched:
            batch.exchange.answers[:] = sample <= batch.exchange.queries
            batch.update()

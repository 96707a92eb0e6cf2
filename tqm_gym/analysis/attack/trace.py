"""Following an attack round by round, and splitting its error into bias and noise.

Before each round, copies of the estimator with fresh coins meet the sample that is about to be
played. Their mean change in error is the round's bias: what an adversary could count on. The rest
of the real change is noise, whose mean is zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.base.compiled import Floats, Ints
from tqm_gym.base.randomness import ADVERSARY, NOISE, Purpose, Stream, draw_keys, key_source
from tqm_gym.game.chances import unmasked
from tqm_gym.game.copies import Copier, asked_at, fresh_keys
from tqm_gym.game.match import Match
from tqm_gym.game.registry import resolve_adversary
from tqm_gym.game.views import AdversarySees

COLUMNS = 256  # Longer games are kept in this many blocks of rounds.
COPIES = 8
MAX_CELLS = 2**22  # Of episodes * columns * n, as far as one episode allows.


@dataclass(frozen=True)
class Trace:
    """Tables are (episodes, columns, n). An error is signed, and is scaled by `t / horizon`, so
    that it stays level in a round that adds nothing to it."""

    rounds: Ints  # At which each column ends.
    samples: Ints  # (episodes, horizon)
    chances: Floats
    errors: Floats
    biases: Floats | None  # `None` if the estimator cannot be copied fairly, or under delay.
    estimates: Floats
    cdfs: Floats

    def at_worst(self, table: Floats) -> Floats:
        """Follow each episode's finally worst threshold, in the direction of its final error."""
        games, worst = np.arange(len(table)), self.worst
        return table[games, :, worst] * np.sign(self.errors[games, -1, worst])[:, None]

    @property
    def worst(self) -> Ints:
        return abs(self.errors[:, -1]).argmax(axis=1)


def trace(target: Target, attempt: Attempt, episodes: int) -> Trace:
    n, horizon, algorithm = target.n, target.horizon, target.algorithm
    columns = min(COLUMNS, horizon, max(MAX_CELLS // n, 1))
    episodes = max(min(episodes, MAX_CELLS // (columns * n)), 1)
    settings = replace(target.settings, k=algorithm.k)
    strategy = resolve_adversary(attempt.adversary, settings, attempt.options, algorithm)
    match = Match(
        settings, unmasked(algorithm, horizon) if strategy.unmasks else algorithm, episodes
    )
    keys = draw_keys(key_source(target.confirming_seed, Purpose.PLAY), episodes)
    adversary, seat = strategy.start(episodes), match.estimator
    match.reset(keys)
    adversary.reset(keys[:, ADVERSARY])
    adversary.watch(seat)
    # A late answer is known by the time that it counts, so its noise would pass for bias.
    foresight = (
        None if target.findings.unfair or algorithm.delay else _Foresight(match, keys[:, NOISE])
    )

    samples, bias = np.zeros((episodes, horizon), np.int64), np.zeros((episodes, n))
    chances, errors, biases = np.zeros((3, episodes, columns, n))
    column_of = np.arange(horizon) * columns // horizon
    view, before = match.review(), np.zeros((episodes, n))
    for t, column in enumerate(column_of):
        moves = adversary.move(t, 1, view if strategy.adaptive else None)
        samples[:, t] = moves[:, 0]
        shown = (
            view[:, AdversarySees.QUERY_PROBABILITY]
            if target.findings.reveals
            else seat.exact_chances()
        )
        if foresight is not None:
            expected, asked = foresight(samples[:, t])
            bias += expected - before - (samples[:, t, None] <= np.arange(n))
            shown = asked if shown is None else shown
        match.play(moves)
        view, before = match.review(), seat.estimates * (t + 1)
        chances[:, column] += asked_at(seat) if shown is None else shown
        errors[:, column] = (seat.estimates - match.referee.cdf) * ((t + 1) / horizon)
        biases[:, column] = bias / horizon
    sizes = np.bincount(column_of)
    split = None if foresight is None else biases
    final = seat.estimates, match.referee.cdf
    return Trace(sizes.cumsum(), samples, chances / sizes[:, None], errors, split, *final)


class _Foresight:
    def __init__(self, match: Match, keys: np.ndarray) -> None:
        self.seat, self.copier = match.estimator, Copier(match.estimator.algorithm)
        self.games, self.stream = np.arange(match.games).repeat(COPIES), Stream.blank(match.games)
        self.stream.seed(keys)

    def __call__(self, samples: Ints) -> tuple[Floats, Floats]:
        """Return the mean over copies of the rounds times the next estimate, and of the queries."""
        copies = self.copier(self.seat, self.games, fresh_keys(self.stream, COPIES))
        copies.query()
        asked = asked_at(copies).reshape(len(samples), COPIES, -1)
        copies.exchange.answers[:] = samples[self.games, None] <= copies.exchange.queries
        copies.update()
        return copies.estimate().reshape(asked.shape).mean(axis=1) * copies.t, asked.mean(axis=1)

"""No estimator gains by hiding: filling in the query chances that it does not reveal.

They are worked out exactly for a trained agent. Otherwise they are the share of copies with fresh
coins that ask each threshold, which takes all of the estimator's memory into account. Where copies
would not be fair, a running mean of the real queries has to do.
"""

from dataclasses import replace

import numpy as np

from tqm_gym.base.compiled import Floats, Keys, Observation
from tqm_gym.base.randomness import Stream
from tqm_gym.game.copies import Copier, asked_at, examine, fresh_keys
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.views import AdversarySees

COPIES = 8
RECENCY = 0.05  # The latest round's share in the running mean.
SALT = 0x5851F42D4C957F2D  # Parts these coins from the adversary's own, whose key they share.


def unmasked(algorithm: Algorithm, horizon: int) -> Algorithm:
    """Return the same estimator, in a game that shows the adversary its query chances."""
    if algorithm.unmasking is not None:
        return algorithm
    example = algorithm.start(1)
    example.reset(np.zeros(1, np.uint64))
    if example.exact_chances() is not None:
        return replace(algorithm, unmasking="exact")
    found = examine(algorithm, horizon)
    if found.reveals:
        return algorithm
    method = "past queries" if found.unfair else "copies" if found.flips_coins else "one copy"
    return replace(algorithm, unmasking=method)


class Chances:
    def __init__(self, estimator: EstimatorBatch) -> None:
        self.estimator, self.method = estimator, estimator.algorithm.unmasking
        self.copier = Copier(estimator.algorithm)
        self.stream = Stream.blank(len(estimator.estimates))

    def reset(self, keys: Keys) -> None:
        self.stream.seed(keys ^ np.uint64(SALT))
        algorithm = self.estimator.algorithm
        self.latest = np.full_like(self.estimator.estimates, min(algorithm.k / algorithm.n, 1))
        self.t = -1

    def fill(self, views: Observation) -> None:
        if self.t != self.estimator.t:  # A second look at a round must not change the game.
            self.t, self.latest = self.estimator.t, self._work_out()
        views[:, AdversarySees.QUERY_PROBABILITY] = self.latest

    def _work_out(self) -> Floats:
        estimator = self.estimator
        if self.method == "past queries":
            return self.latest + RECENCY * (asked_at(estimator) - self.latest)
        if (exact := estimator.exact_chances()) is not None:
            return exact
        games, copies = len(self.latest), COPIES if self.method == "copies" else 1
        batch = self.copier(
            estimator, np.arange(games).repeat(copies), fresh_keys(self.stream, copies)
        )
        batch.query()
        return asked_at(batch).reshape(games, copies, -1).mean(axis=1)

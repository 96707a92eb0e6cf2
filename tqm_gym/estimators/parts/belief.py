"""Where the next sample may be, going by the answers so far."""

from typing import NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, kernel
from tqm_gym.base.integrity import ROUNDING, require, within

DOUBT = 0.02  # No answer rules a sample out for good.
RECENT_RESTART, LASTING_RESTART = 0.25, 0.04
EVEN_SHARE = 0.2  # Of what a belief restarts from.


@kernel
def _hear(mass: Floats, queries: Ints, answers: Floats, out: Floats) -> None:
    """Write the posterior over the samples. The queries are in order."""
    j, low, total = 0, 0.0, 0.0
    for x in range(len(mass)):
        while j < len(queries) and queries[j] < x:
            low, j = max(low, answers[j]), j + 1
        high = answers[j] if j < len(queries) else 1.0
        out[x] = mass[x] * (max(high - low, 0.0) + DOUBT)
        total += out[x]
    for x in range(len(mass)):
        out[x] *= 1 / total


class Belief(NamedTuple):
    """Three distributions over the samples `0..n`. `recent` and `lasting` suppose that the
    adversary repeats a sample for a few rounds or for many. `overall` supposes i.i.d. samples, and
    follows them by online expectation-maximisation."""

    recent: Floats
    lasting: Floats
    overall: Floats

    @classmethod
    def uniform(cls, n: int) -> "Belief":
        return cls(*(np.full(n + 1, 1 / (n + 1)) for _ in range(3)))

    @kernel
    def update(self, t: int, queries: Ints, answers: Floats, scratch: Floats) -> None:
        _hear(self.recent, queries, answers, self.recent)
        _hear(self.lasting, queries, answers, self.lasting)
        _hear(self.overall, queries, answers, scratch)
        step, even = (t + 3) ** -0.6, 1 / len(scratch)
        for x in range(len(scratch)):
            # The small pull towards even keeps every sample possible.
            self.overall[x] += step * (
                0.97 * scratch[x] + 0.02 * self.lasting[x] + 0.01 * even - self.overall[x]
            )
            restart = (1 - EVEN_SHARE) * self.overall[x] + EVEN_SHARE * even
            self.recent[x] += RECENT_RESTART * (restart - self.recent[x])
            self.lasting[x] += LASTING_RESTART * (restart - self.lasting[x])

    def check(self) -> None:
        for mass in self:
            within("a belief", mass, 1e-3 / len(mass), 1)
            require(abs(mass.sum() - 1) <= ROUNDING, "a belief does not add up to 1")

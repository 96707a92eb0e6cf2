"""What monotonicity alone says between the queries (Section 3.2)."""

from typing import NamedTuple

import numpy as np

from tqm_gym.game.compiled import Floats, Ints, kernel


@kernel
def gap(queries: Ints, answers: Floats, j: int, n: int) -> tuple[int, int, float, float]:
    """Return the thresholds `start..stop-1` strictly between queries `j-1` and `j`, and the
    answers on either side.

    Past the last threshold stands a sentinel at `n` with the answer 1. The listings print it at
    the last threshold itself, whose value is 0 when the sample is `n`.
    """
    start, low = (queries[j - 1] + 1, answers[j - 1]) if j > 0 else (0, 0.0)
    stop, high = (queries[j], answers[j]) if j < len(queries) else (n, 1.0)
    return start, stop, low, high


class Bounds(NamedTuple):
    """Sums over the rounds of the lower bound at each threshold, and of the width above it."""

    lower: Floats
    width: Floats

    @classmethod
    def empty(cls, n: int) -> "Bounds":
        return cls(np.zeros(n), np.zeros(n))

    @kernel
    def add(self, queries: Ints, answers: Floats) -> None:
        """Take one round. The queries are in order and may repeat."""
        n = len(self.lower)
        for j in range(len(queries) + 1):
            start, stop, low, high = gap(queries, answers, j, n)
            if stop < start:
                continue
            for i in range(start, stop):
                self.lower[i] += low
                self.width[i] += high - low
            if stop < n:
                self.lower[stop] += high

    @kernel
    def midpoint(self, t: int, out: Floats) -> None:
        if t == 0:
            out[:] = 0.5
            return
        for i in range(len(out)):
            out[i] = min(max((self.lower[i] + self.width[i] / 2) / t, 0.0), 1.0)

    def band(self, t: int, margin: float = 0.0) -> tuple[Floats, Floats]:
        return self.lower / t - margin, (self.lower + self.width) / t + margin

"""An importance-weighted readout that is safe under any query distribution.

Each round has a `Plan`, fixed before the draw. An answer's surprise, its difference from the plan's
guide, is divided by its chance, so that its mean is the guide's error at each threshold. Two
running means then spread it along the thresholds, one upwards and one downwards. A running mean
forgets at a `rate` for each unit of query mass that it passes, so the kernel falls exponentially
with that mass, and a round takes O(n) time. docs/selfplay.md proves the band.
"""

from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Shared, kernel, running_sum
from tqm_gym.base.integrity import ROUNDING, require, within
from tqm_gym.base.randomness import Stream
from tqm_gym.estimators.parts.belief import Belief
from tqm_gym.estimators.parts.bounds import Bounds
from tqm_gym.estimators.parts.martingale import deviation_bound
from tqm_gym.estimators.parts.monotone_fit import make_monotone
from tqm_gym.estimators.parts.weights import first_reaching
from tqm_gym.game.settings import log_n

EVEN_SHARE = 0.1  # Of every query distribution.
LARGEST_SHARE = 0.98
CELL_SCALE = 1.5
RATE, FINE_RATE = 1.3, 3.0  # In cells: the plain plan's, and that of the fine bounds.
GUIDE_SHARES = 0.15, 0.1, 0.55  # Of the three beliefs in the plain guide. The rest is a line.


class Plan(NamedTuple):
    """Each has an entry for every threshold: an array in play, and a tensor in training."""

    chances: Any
    guide: Any  # Within [0, 1].
    up_rate: Any
    down_rate: Any
    up_gain: Any
    down_gain: Any
    correction: Any  # Added to the sum of the credits, when it is read.


class Bracket(NamedTuple):
    """Sums whose means lie below and above the truth, and their squared surprises."""

    lower: Floats
    upper: Floats
    lower_squares: Floats
    upper_squares: Floats

    @kernel
    def add(self, rate: float, plan: Plan, surprises: Floats) -> None:
        """A mean of the values at and below a threshold is at most its own, and likewise above."""
        n, guess, surprise = len(surprises), 0.0, 0.0
        for i in range(n):
            share = _share(rate, plan.chances[i])
            guess += share * (plan.guide[i] - guess)
            surprise += share * (surprises[i] - surprise)
            self.lower[i] += guess + surprise
            self.lower_squares[i] += surprise**2
        guess, surprise = 1.0, 0.0
        for i in range(n - 1, -1, -1):
            share = _share(rate, plan.chances[i])
            guess += share * (plan.guide[i] - guess)
            surprise += share * (surprises[i] - surprise)
            self.upper[i] += guess + surprise
            self.upper_squares[i] += surprise**2


@kernel
def _share(rate: float, chance: float) -> float:
    """A threshold that is asked often enough takes nothing from its neighbours, and has no bias."""
    return min(rate * chance, LARGEST_SHARE)


class Account(NamedTuple):
    plan: Plan
    belief: Belief
    credits: Floats
    noise: Floats  # The summed squares of the credits' surprises.
    coarse: Bracket
    fine: Bracket
    certain: Bounds
    scratch: Shared  # (3, n + 1)
    pools: Shared
    k: int
    horizon: int  # 0 if it is not known.
    log_size: float

    @classmethod
    def empty(cls, n: int, k: int, horizon: int | None) -> "Account":
        return cls(
            Plan(np.full(n, 1 / n), *np.zeros((6, n))),
            Belief.uniform(n),
            np.zeros(n),
            np.zeros(n),
            Bracket(*np.zeros((4, n))),
            Bracket(*np.zeros((4, n))),
            Bounds.empty(n),
            Shared(np.zeros((3, n + 1))),
            Shared(np.zeros((n, 4))),
            k,
            horizon or 0,
            log_n(n),
        )

    @kernel
    def span(self, t: int) -> int:
        """The number of rounds to plan for, which never falls."""
        return max(self.horizon, t) if self.horizon else 2 * (t + 1)

    @kernel
    def cells(self, t: int) -> float:
        """Into how many parts to resolve the query mass, so that bias and noise are level."""
        return CELL_SCALE * (self.span(t) * self.k**2 / self.log_size) ** (1 / 3)

    @kernel
    def draw(self, stream: Stream, queries: Ints) -> int:
        """Split the chances into `k` equal strata, and ask one threshold from each."""
        cumulative = self.scratch.array[0, :-1]
        total = running_sum(self.plan.chances, cumulative)
        for stratum in range(self.k):
            level = (stratum + stream.uniform()) / self.k * total
            queries[stratum] = min(first_reaching(cumulative, level), len(cumulative) - 1)
        return self.k

    @kernel
    def add(self, t: int, queries: Ints, answers: Floats) -> None:
        plan, surprises, spread = self.plan, self.scratch.array[0, :-1], self.scratch.array[1]
        surprises[:] = 0.0
        if self.k == 1:
            asked = queries[0]
            surprises[asked] = (answers[0] - plan.guide[asked]) / plan.chances[asked]
        else:
            self.compare_with_neighbours(queries, answers, surprises)
        n, mean = len(surprises), 0.0
        for i in range(n):
            mean += _share(plan.up_rate[i], plan.chances[i]) * (surprises[i] - mean)
            spread[i] = plan.up_gain[i] * mean
        mean = 0.0
        for i in range(n - 1, -1, -1):
            mean += _share(plan.down_rate[i], plan.chances[i]) * (surprises[i] - mean)
            spread[i] += plan.down_gain[i] * mean
        for i in range(n):
            self.credits[i] += plan.guide[i] + spread[i]
            self.noise[i] += spread[i] ** 2
        self.coarse.add(self.cells(t), plan, surprises)
        self.fine.add(FINE_RATE * self.cells(t), plan, surprises)
        self.certain.add(queries, answers)
        self.belief.update(t, queries, answers, spread)

    @kernel
    def compare_with_neighbours(self, queries: Ints, answers: Floats, surprises: Floats) -> None:
        """The strata on either side give a better guess than the guide, and one that does not
        depend on this stratum's draw. Only the answer's difference from that is weighted."""
        chances, k, n = self.plan.chances, self.k, len(surprises)
        shape = self.scratch.array[2]
        running_sum(self.belief.overall, shape)
        i, before = 0, 0.0  # A threshold, and the query mass below it.
        for s in range(k):
            low, start = (answers[s - 1], shape[queries[s - 1]]) if s > 0 else (0.0, 0.0)
            high, end = (answers[s + 1], shape[queries[s + 1]]) if s + 1 < k else (1.0, shape[n])
            slope = (high - low) / max(end - start, 1e-300)
            asked = queries[s]
            miss = answers[s] - (low + slope * (shape[asked] - start))
            surprises[asked] += miss / (k * chances[asked])
            while True:
                overlap = min(before + chances[i], (s + 1) / k) - max(before, s / k)
                guess = low + slope * (min(max(shape[i], start), end) - start)
                surprises[i] += max(overlap, 0.0) / chances[i] * (guess - self.plan.guide[i])
                if i + 1 == n or before + chances[i] >= (s + 1) / k:
                    break
                i, before = i + 1, before + chances[i]

    @kernel
    def estimate(self, t: int, out: Floats) -> None:
        """Both projections are onto sets that hold the truth, so neither can add error."""
        least = most = 0.0
        ones = self.scratch.array[0]
        for i in range(len(out)):
            least += self.certain.lower_steps[i]
            most += self.certain.upper_steps[i]
            total = min(max(self.credits[i] + self.plan.correction[i], least), most)
            out[i] = min(max(total / t, 0.0), 1.0) if t > 0 else (i + 1) / (len(out) + 1)
            ones[i] = 1.0
        make_monotone(out, ones, self.pools.array)

    def band(self, t: int, delta: float, crosstalk: float = 0.0) -> tuple[Floats, Floats]:
        size, (least, most) = self.cells(t - 1) + (self.k > 1), self.certain.band(t)
        lower = self.coarse.lower - deviation_bound(self.coarse.lower_squares, size, delta)
        upper = self.coarse.upper + deviation_bound(self.coarse.upper_squares, size, delta)
        # Crosstalk lets a stratum's own draw move its guesses, through a neighbour's answer.
        bias = crosstalk if self.k > 1 else 0.0
        return np.maximum(lower / t - bias, least), np.minimum(upper / t + bias, most)

    def check(self, t: int, pending: Ints | None) -> None:
        plan = self.plan
        self.belief.check()
        self.certain.check(t)
        within(
            "a chance", plan.chances, EVEN_SHARE / len(plan.chances) * (1 - ROUNDING), 1 + ROUNDING
        )
        require(abs(plan.chances.sum() - 1) <= ROUNDING, "the chances do not add up to 1")
        within("the guide", plan.guide, 0, 1)
        within("a rate or a gain", np.array(plan[2:6]), 0, 1e12)
        within(
            "a sum",
            np.array([*plan[6:], self.credits, *self.coarse[:2], *self.fine[:2]]),
            -1e18,
            1e18,
        )
        within(
            "a sum of squares", np.array([self.noise, *self.coarse[2:], *self.fine[2:]]), 0, 1e30
        )
        if pending is not None:
            require(
                len(pending) == self.k and (np.diff(pending) >= 0).all(),
                "its open queries are not one from each stratum",
            )

"""What a network reads from an `Account`, and how its outputs become the next `Plan`.

Every threshold is described alike, in units that mean the same at any `n` and horizon. Zero outputs
give a plain plan that already works. Stored weights depend on all that is in this file.
"""

import math
from enum import IntEnum, auto
from typing import Any

import numpy as np

from tqm_gym.base.compiled import kernel
from tqm_gym.base.lanes import Matrix
from tqm_gym.estimators.parts.account import EVEN_SHARE, RATE, Account


class Reads(IntEnum):
    """A threshold's inputs. Sums are in units of the error that a whole game should cost."""

    PROGRESS = 0
    CELL_SIZE = auto()
    THRESHOLD_SIZE = auto()  # In cells.
    WIDEST = auto()  # The largest `WIDTH` of all thresholds.
    WIDTH = auto()  # Of the planned bracket: an unbiased bound on twice the bias.
    COARSE_WIDTH = auto()
    FINE_WIDTH = auto()
    LIKELY_BELOW = auto()
    LIKELY_ABOVE = auto()
    CERTAIN_BELOW = auto()  # How far each certain bound lies from the credits.
    CERTAIN_ABOVE = auto()
    STEP_BELOW = auto()  # The rise of the credits from the neighbours.
    STEP_ABOVE = auto()
    NOISE = auto()
    KEPT = auto()
    VALUE = auto()
    IS_FIRST = auto()
    IS_LAST = auto()
    RECENT_ON = auto()  # Each belief's mass on the sample at the threshold, and on the next one.
    RECENT_NEXT = auto()
    STEADY_ON = auto()
    STEADY_NEXT = auto()
    OVERALL_ON = auto()
    OVERALL_NEXT = auto()
    # The ways from the credits to other readings, which the correction is mixed from.
    TO_MONOTONE = auto()
    TO_COARSE = auto()
    TO_FINE = auto()
    TO_SHARPER = auto()
    # Each belief's CDF less 1/2, which the guide is mixed from.
    RECENT_CDF = auto()
    STEADY_CDF = auto()
    OVERALL_CDF = auto()
    # The distributions that the chances are mixed from, each with a mean of about 1.
    BY_RECENT = auto()
    BY_STEADY = auto()
    BY_OVERALL = auto()
    BY_WIDTH = auto()


class Sets(IntEnum):
    """A threshold's outputs. One that is named after an input says how much of that to mix in."""

    BY_RECENT = 0
    BY_STEADY = auto()
    BY_OVERALL = auto()
    BY_WIDTH = auto()
    EVENLY = auto()
    RECENT_CDF = auto()
    STEADY_CDF = auto()
    OVERALL_CDF = auto()
    GUIDE = auto()
    RATE_BELOW = auto()
    RATE_ABOVE = auto()
    TO_MONOTONE = auto()
    TO_COARSE = auto()
    TO_FINE = auto()
    TO_SHARPER = auto()
    CORRECTION = auto()


INPUTS, READ = len(Reads), Reads.BY_RECENT.value  # The network reads the first `READ` inputs.
MIXED, BELIEFS, READINGS = 4, 3, 4  # How many the chances, the guide and the correction mix.
GUIDE_SHARES = 0.15, 0.25, 0.4  # Of the beliefs in the plain guide. The rest is 1/2.
HEDGE = 2.0  # How strongly the chances go by the widths.
LEAST_RATE = 0.4
LEAST_CELL_SIZE, LEAST_THRESHOLD_SIZE = 0.25, 0.08  # Larger games look like the largest trained on.
# Of the kernel, past the longest games trained on. It suits real data, whose noise is low.
NARROWING = 1.5
STEER = 0.25  # The scale of the outputs that are added to a value.


@kernel
def positive(x: Any) -> Any:
    """Like `exp(x)` near 0, but it grows only as a square, and is quick."""
    return (x / 2 + (x * x / 4 + 1) ** 0.5) ** 2


@kernel
def squashed(x: Any) -> Any:
    """Keep within ±4, so that sizes that training never saw stay in its range."""
    return x / (1 + abs(x) / 4)


@kernel
def rate_of(output: Any, cells: float) -> Any:
    """It has a floor, so that a threshold that is often asked goes by its own answers alone."""
    narrowing = min(max((cells * LEAST_CELL_SIZE) ** 2, 1.0), NARROWING)
    return narrowing * cells * (LEAST_RATE + (RATE - LEAST_RATE) * positive(output))


@kernel
def correction_of(output: Any, mixed: Any, unit: float) -> Any:
    """It is at most a `unit` and a few rounds, so that no reading can be far wrong."""
    return squashed(output / 2 + 4 * mixed) / 4 * (unit + 2)


@kernel
def describe(account: Account, t: int, inputs: Matrix) -> None:
    _describe_sums(account, t, inputs)
    _describe_beliefs(account, t, inputs)
    for i in range(len(inputs)):
        for j in range(Reads.RECENT_CDF.value):
            inputs[i, j] /= np.float32(1) + abs(inputs[i, j]) * np.float32(0.25)


@kernel
def _describe_sums(account: Account, t: int, inputs: Matrix) -> None:
    n, cells, credits, likely = len(inputs), account.cells(t), account.credits, account.likely
    planned, coarse, fine = account.planned, account.coarse, account.fine
    scale, monotone = cells / account.span(t), account.scratch.array[1, :-1]
    account.project(t, 0.0, monotone)
    widest = planned.upper[0] - planned.lower[0]
    for i in range(n):
        widest = max(widest, planned.upper[i] - planned.lower[i])
    least = most = all_weight = 0.0
    for i in range(n):
        f, width = inputs[i], planned.upper[i] - planned.lower[i]
        least += account.certain.lower_steps[i]
        most += account.certain.upper_steps[i]
        squares = planned.lower_squares[i] + planned.upper_squares[i]
        f[Reads.PROGRESS.value] = 2 * t / account.span(t) - 1
        f[Reads.CELL_SIZE.value] = max(4 / cells, LEAST_CELL_SIZE)
        f[Reads.THRESHOLD_SIZE.value] = max(2 * cells / n, LEAST_THRESHOLD_SIZE)
        f[Reads.WIDEST.value] = scale * widest
        f[Reads.WIDTH.value] = scale * width
        f[Reads.COARSE_WIDTH.value] = scale * (coarse.upper[i] - coarse.lower[i])
        f[Reads.FINE_WIDTH.value] = scale * (fine.upper[i] - fine.lower[i])
        f[Reads.LIKELY_BELOW.value] = 2 * scale * likely.below[i]
        f[Reads.LIKELY_ABOVE.value] = 2 * scale * likely.above[i]
        f[Reads.CERTAIN_BELOW.value] = scale * (credits[i] - least)
        f[Reads.CERTAIN_ABOVE.value] = scale * (most - credits[i])
        f[Reads.STEP_BELOW.value] = scale * (credits[i] - (credits[i - 1] if i > 0 else 0.0))
        f[Reads.STEP_ABOVE.value] = scale * ((credits[i + 1] if i + 1 < n else t) - credits[i])
        f[Reads.NOISE.value] = 2 * scale**2 * squares
        f[Reads.KEPT.value] = 2 * likely.shares[i] / (t + 1)
        f[Reads.VALUE.value] = (2 * credits[i] - t) / (t + 1)
        f[Reads.IS_FIRST.value] = i == 0
        f[Reads.IS_LAST.value] = i + 1 == n
        f[Reads.TO_MONOTONE.value] = 2 * scale * (t * monotone[i] - credits[i])
        f[Reads.TO_COARSE.value] = 2 * scale * (coarse.middle(i) - credits[i])
        f[Reads.TO_FINE.value] = 2 * scale * (fine.middle(i) - credits[i])
        f[Reads.TO_SHARPER.value] = scale * (likely.below[i] - likely.above[i])
        f[Reads.BY_WIDTH.value] = math.exp(max(HEDGE * scale * (width - widest), -30))
        all_weight += f[Reads.BY_WIDTH.value]
    for i in range(n):
        inputs[i, Reads.BY_WIDTH.value] *= n / all_weight


@kernel
def _describe_beliefs(account: Account, t: int, inputs: Matrix) -> None:
    n, cells, belief = len(inputs), account.cells(t), account.belief
    for which, mass in enumerate((belief.recent, belief.steady, belief.overall)):
        cdf = 0.0
        for i in range(n):
            f = inputs[i]
            cdf += mass[i]
            f[Reads.RECENT_ON.value + 2 * which] = cells * mass[i]
            f[Reads.RECENT_NEXT.value + 2 * which] = cells * mass[i + 1]
            f[Reads.RECENT_CDF.value + which] = cdf - 0.5
            f[Reads.BY_RECENT.value + which] = (mass[i] + mass[i + 1]) * (n / 2)


@kernel
def make_plan(account: Account, t: int, inputs: Matrix, outputs: Matrix) -> None:
    n, cells, plan, total = len(inputs), account.cells(t), account.plan, 0.0
    for i in range(n):
        f, sets = inputs[i], outputs[i]
        weight, guide, mixed = (
            positive(sets[Sets.EVENLY.value]),
            STEER * sets[Sets.GUIDE.value],
            0.0,
        )
        for j in range(MIXED):
            weight += positive(sets[Sets.BY_RECENT.value + j]) * f[Reads.BY_RECENT.value + j]
        for j in range(BELIEFS):
            share = GUIDE_SHARES[j] + STEER * sets[Sets.RECENT_CDF.value + j]
            guide += share * f[Reads.RECENT_CDF.value + j]
        for j in range(READINGS):
            mixed += STEER * sets[Sets.TO_MONOTONE.value + j] * f[Reads.TO_MONOTONE.value + j]
        total += weight
        plan.chances[i], plan.guide[i] = weight, min(max(0.5 + guide, 0.0), 1.0)
        plan.up_rate[i] = rate_of(sets[Sets.RATE_BELOW.value], cells)
        plan.down_rate[i] = rate_of(sets[Sets.RATE_ABOVE.value], cells)
        plan.correction[i] = correction_of(
            sets[Sets.CORRECTION.value], mixed, account.span(t) / cells
        )
    for i in range(n):
        plan.chances[i] = (1 - EVEN_SHARE) / total * plan.chances[i] + EVEN_SHARE / n

"""A network that plans each round for the importance-weighted `Account`. Self-play trains it.

The network reads each threshold with the same weights, in units that mean the same at any `n` and
horizon. Zero outputs give a plain estimator that already works. Whatever the weights, the estimate
is a CDF and the band holds; that the error is small is only measured. Stored weights depend on
`Reads` and `Sets`: a change to either needs a new format version.
"""

import math
from collections.abc import Mapping
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation, Shared, bind, kernel, row, stack
from tqm_gym.base.lanes import LANES, Matrix, dense, rectify
from tqm_gym.base.randomness import Stream
from tqm_gym.estimators.exp3_plus import Exp3PlusBatch
from tqm_gym.estimators.parts.account import EVEN_SHARE, GUIDE_SHARES, RATE, Account
from tqm_gym.estimators.parts.weights import show_weights
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.settings import Guarantee


class Reads(IntEnum):
    """A threshold's inputs. Sums are in units of the error that a whole game should cost."""

    PROGRESS = 0
    CELL_SIZE = auto()
    THRESHOLD_SIZE = auto()  # In cells.
    WIDEST = auto()  # The largest coarse width of all thresholds.
    COARSE_BELOW = auto()  # How far each lower bound lies below the credits, and each upper above.
    COARSE_ABOVE = auto()
    FINE_BELOW = auto()
    FINE_ABOVE = auto()
    CERTAIN_BELOW = auto()
    CERTAIN_ABOVE = auto()
    STEP_BELOW = auto()  # The rise of the credits from the neighbours.
    STEP_ABOVE = auto()
    NOISE = auto()
    VALUE = auto()
    IS_FIRST = auto()
    IS_LAST = auto()
    RECENT_ON = auto()  # Each belief's mass on the sample at the threshold, and on the next one.
    RECENT_NEXT = auto()
    LASTING_ON = auto()
    LASTING_NEXT = auto()
    OVERALL_ON = auto()
    OVERALL_NEXT = auto()
    RECENT_CDF = auto()  # Each belief's CDF, less the straight line.
    LASTING_CDF = auto()
    OVERALL_CDF = auto()
    # The distributions that the chances are mixed from, each with a mean of about 1.
    BY_RECENT = auto()
    BY_LASTING = auto()
    BY_OVERALL = auto()
    BY_WIDTH = auto()


class Sets(IntEnum):
    """A threshold's outputs, each a change to the plain plan."""

    BY_RECENT = 0
    BY_LASTING = auto()
    BY_OVERALL = auto()
    BY_WIDTH = auto()
    EVENLY = auto()
    RECENT_CDF = auto()
    LASTING_CDF = auto()
    OVERALL_CDF = auto()
    GUIDE = auto()
    UP_RATE = auto()
    DOWN_RATE = auto()
    GAIN = auto()
    TILT = auto()
    CORRECTION = auto()


READ, MIXED, BELIEFS = Reads.BY_RECENT.value, 4, 3  # The network reads the first `READ` inputs.
INPUTS = len(Reads)
SHAPES = {
    "first": (READ + 1, 2 * LANES),
    "second": (2 * LANES + 1, LANES),
    "last": (LANES + 1, LANES),
}
HEDGE = 2.0  # How strongly the chances go by the widths.
LEAST_RATE, GAIN_PLAY = 0.7, 0.02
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
    return cells * (LEAST_RATE + (RATE - LEAST_RATE) * positive(output))


@kernel
def gains_of(gain: Any, tilt: Any) -> tuple[Any, Any]:
    """Return the upward and the downward gain. Their sum stays near 1: any less leans on the
    guide, which an adversary can then play against."""
    half, lean = (1 + GAIN_PLAY * squashed(gain)) / 2, squashed(2 * tilt) / 4
    return half * (1 + lean), half * (1 - lean)


class SelfPlay(NamedTuple):
    account: Account
    first: Shared
    second: Shared
    last: Shared
    inputs: Shared  # This and the rest are scratch space, with a row for each threshold.
    first_out: Shared
    second_out: Shared
    outputs: Shared

    @kernel
    def query(self, t: int, stream: Stream, queries: Ints) -> int:
        return self.account.draw(stream, queries)

    @kernel
    def update(self, t: int, queries: Ints, answers: Floats) -> None:
        self.account.add(t, queries, answers)
        self.think(t + 1)

    @kernel
    def think(self, t: int) -> None:
        inputs = self.inputs.array
        describe(self.account, t, inputs)
        dense(self.first_out.array, inputs[:, :READ], self.first.array)
        rectify(self.first_out.array)
        dense(self.second_out.array, self.first_out.array, self.second.array)
        rectify(self.second_out.array)
        dense(self.outputs.array, self.second_out.array, self.last.array)
        make_plan(self.account, t, inputs, self.outputs.array)

    @kernel
    def estimate(self, t: int, out: Floats) -> None:
        self.account.estimate(t, out)

    @kernel
    def reveal(self, t: int, weights: Observation, chances: Observation) -> None:
        """Its weights are the coarse widths. A chance is the expected number of asks, up to 1."""
        account = self.account
        for i in range(len(weights)):
            weights[i] = max(account.coarse.upper[i] - account.coarse.lower[i], 0.0)
            chances[i] = min(account.k * account.plan.chances[i], 1.0)
        show_weights(weights, weights)

    def band(self, t: int, delta: float, crosstalk: float = 0.0) -> tuple[Floats, Floats]:
        return self.account.band(t, delta, crosstalk)

    def check(self, t: int, pending: Ints | None) -> None:
        self.account.check(t, pending)


@kernel
def describe(account: Account, t: int, inputs: Matrix) -> None:
    n, cells, belief, credits = len(inputs), account.cells(t), account.belief, account.credits
    scale, coarse, fine = cells / account.span(t), account.coarse, account.fine
    widest = coarse.upper[0] - coarse.lower[0]
    for i in range(n):
        widest = max(widest, coarse.upper[i] - coarse.lower[i])
    least = most = recent = lasting = overall = all_weight = 0.0
    for i in range(n):
        f, line = inputs[i], (i + 1) / (n + 1)
        least += account.certain.lower_steps[i]
        most += account.certain.upper_steps[i]
        recent, lasting, overall = (
            recent + belief.recent[i],
            lasting + belief.lasting[i],
            overall + belief.overall[i],
        )
        f[Reads.PROGRESS.value] = 2 * t / account.span(t) - 1
        f[Reads.CELL_SIZE.value] = 4 / cells
        f[Reads.THRESHOLD_SIZE.value] = 2 * cells / n
        f[Reads.WIDEST.value] = scale * widest
        f[Reads.COARSE_BELOW.value] = scale * (credits[i] - coarse.lower[i])
        f[Reads.COARSE_ABOVE.value] = scale * (coarse.upper[i] - credits[i])
        f[Reads.FINE_BELOW.value] = scale * (credits[i] - fine.lower[i])
        f[Reads.FINE_ABOVE.value] = scale * (fine.upper[i] - credits[i])
        f[Reads.CERTAIN_BELOW.value] = scale * (credits[i] - least)
        f[Reads.CERTAIN_ABOVE.value] = scale * (most - credits[i])
        f[Reads.STEP_BELOW.value] = scale * (credits[i] - (credits[i - 1] if i > 0 else 0.0))
        f[Reads.STEP_ABOVE.value] = scale * ((credits[i + 1] if i + 1 < n else t) - credits[i])
        f[Reads.NOISE.value] = 4 * scale**2 * account.noise[i]
        f[Reads.VALUE.value] = (2 * credits[i] - t) / (t + 1)
        f[Reads.IS_FIRST.value] = i == 0
        f[Reads.IS_LAST.value] = i + 1 == n
        for which, mass in enumerate((belief.recent, belief.lasting, belief.overall)):
            f[Reads.RECENT_ON.value + 2 * which] = cells * mass[i]
            f[Reads.RECENT_NEXT.value + 2 * which] = cells * mass[i + 1]
            f[Reads.BY_RECENT.value + which] = (mass[i] + mass[i + 1]) * (n / 2)
        f[Reads.RECENT_CDF.value] = recent - line
        f[Reads.LASTING_CDF.value] = lasting - line
        f[Reads.OVERALL_CDF.value] = overall - line
        f[Reads.BY_WIDTH.value] = math.exp(
            max(HEDGE * scale * (coarse.upper[i] - coarse.lower[i] - widest), -30)
        )
        all_weight += f[Reads.BY_WIDTH.value]
    for i in range(n):
        inputs[i, Reads.BY_WIDTH.value] *= n / all_weight
        for j in range(Reads.RECENT_CDF.value):
            inputs[i, j] /= np.float32(1) + abs(inputs[i, j]) * np.float32(0.25)


@kernel
def make_plan(account: Account, t: int, inputs: Matrix, outputs: Matrix) -> None:
    n, cells, plan, total = len(inputs), account.cells(t), account.plan, 0.0
    for i in range(n):
        f, sets = inputs[i], outputs[i]
        weight, guide = (
            positive(sets[Sets.EVENLY.value]),
            (i + 1) / (n + 1) + STEER * sets[Sets.GUIDE.value],
        )
        for j in range(MIXED):
            weight += positive(sets[Sets.BY_RECENT.value + j]) * f[Reads.BY_RECENT.value + j]
        for j in range(BELIEFS):
            guide += (GUIDE_SHARES[j] + STEER * sets[Sets.RECENT_CDF.value + j]) * f[
                Reads.RECENT_CDF.value + j
            ]
        total += weight
        plan.chances[i], plan.guide[i] = weight, min(max(guide, 0.0), 1.0)
        plan.up_rate[i] = rate_of(sets[Sets.UP_RATE.value], cells)
        plan.down_rate[i] = rate_of(sets[Sets.DOWN_RATE.value], cells)
        plan.up_gain[i], plan.down_gain[i] = gains_of(sets[Sets.GAIN.value], sets[Sets.TILT.value])
        plan.correction[i] = STEER * squashed(sets[Sets.CORRECTION.value]) * account.span(t) / cells
    for i in range(n):
        plan.chances[i] = (1 - EVEN_SHARE) / total * plan.chances[i] + EVEN_SHARE / n


def _think_all(states: SelfPlay, t: int, games: int) -> None:
    for game in range(games):
        row(states, game).think(t)


def from_weights(
    weights: Mapping[str, Matrix],
    n: int,
    k: int = 1,
    horizon: int | None = None,
    epsilon: float | None = None,
) -> Algorithm:
    """There is nothing to tune, so `epsilon` has no effect."""
    layers = (Shared(np.ascontiguousarray(weights[name], np.float32)) for name in SHAPES)
    widths = INPUTS, *(outputs for _, outputs in SHAPES.values())
    scratch = (Shared(np.zeros((n, width), np.float32)) for width in widths)
    batch = stack(SelfPlay(Account.empty(n, k, horizon), *layers, *scratch), 1)
    bind(_think_all, batch, 0, 1)()
    guarantee = Guarantee("its error is measured, and its band is proved")
    return Algorithm(row(batch, 0), n, k, guarantee, batch=Exp3PlusBatch)

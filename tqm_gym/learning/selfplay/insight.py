"""What an adversary can work out about the self-play estimator, whose code and history it knows.

A learner that is handed the bias and the noise of each sample finds a weakness far sooner than one
that must infer them. None of it depends on a coin that the estimator has yet to show.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation, bind, kernel, row
from tqm_gym.estimators.parts.account import Account, share_of
from tqm_gym.game.estimator import EstimatorBatch
from tqm_gym.game.views import AdversarySees
from tqm_gym.learning.selfplay.loss import sharpness_at
from tqm_gym.policies.history import WITH_HISTORY, history_features

SHARPNESS = 7.0
SOFTER = 3  # The second soft maximum is this many times softer.


class Knows(IntEnum):
    """A sample's columns. Bias and noise are its expected effects on a soft maximum of the errors.
    The rest is about the thresholds beside it, and the estimator's beliefs. All are scaled to
    about 1."""

    BIAS = 0
    SOFT_BIAS = auto()
    NOISE = auto()
    RECENT = auto()
    STEADY = auto()
    BORROWED_BELOW = auto()
    BORROWED_ABOVE = auto()
    HIDDEN_BELOW = auto()  # What the projections take from the credits.
    HIDDEN_ABOVE = auto()
    CORRECTION_BELOW = auto()
    CORRECTION_ABOVE = auto()
    WIDTH_BELOW = auto()
    WIDTH_ABOVE = auto()


WITH_INSIGHT = WITH_HISTORY + len(Knows)


class Outlook(NamedTuple):
    """One game's coming round."""

    slopes: Floats  # Of the soft maximum, by each threshold's error.
    expected: Floats  # The slopes times the planned bracket's middle, after each sample.
    soft_slopes: Floats
    sizes: Floats  # What each threshold counts for in the soft maximum.
    by_query: Floats  # Scratch space.

    @kernel
    def weigh(self, view: Observation, sharpness: float) -> None:
        total = soft_total = 0.0
        for i in range(len(self.slopes)):
            soft = math.exp(
                min(max(sharpness / SOFTER * view[AdversarySees.ERROR.value, i], -99), 99)
            )
            sharp = soft**SOFTER
            self.slopes[i], self.soft_slopes[i] = sharp - 1 / sharp, soft - 1 / soft
            self.sizes[i] = sharp + 1 / sharp
            total, soft_total = total + self.sizes[i], soft_total + soft + 1 / soft
        for i in range(len(self.slopes)):
            self.slopes[i] *= 1 / total
            self.sizes[i] *= 1 / total
            self.soft_slopes[i] *= 1 / soft_total

    @kernel
    def bias(self, account: Account, slopes: Floats, out: Observation) -> None:
        """An error is only ever the sample's distance from the running means, which fade."""
        n, plan, below, above = len(slopes), account.plan, 0.0, 0.0
        out[:] = 0.0
        for i in range(n):
            j = n - 1 - i
            below = (1 - share_of(plan.down_rate[i], plan.chances[i])) * (below + slopes[i])
            above = (1 - share_of(plan.up_rate[j], plan.chances[j])) * (above + slopes[j])
            out[i + 1] += below / 2
            out[j] -= above / 2

    @kernel
    def noise(self, account: Account, scale: float, out: Observation) -> None:
        n, plan, below, above = len(self.sizes), account.plan, 0.0, 0.0
        self.by_query[:] = 0.0
        for i in range(n):
            j = n - 1 - i
            down = share_of(plan.down_rate[i], plan.chances[i])
            up = share_of(plan.up_rate[j], plan.chances[j])
            self.by_query[i] += down**2 * (below + 2 * self.sizes[i])
            self.by_query[j] += up**2 * (above + 2 * self.sizes[j])
            below = (1 - down) ** 2 * (below + self.sizes[i])
            above = (1 - up) ** 2 * (above + self.sizes[j])
        out[0] = total = mean = 0.0
        for q in range(n):
            total += scale * self.by_query[q] / (4 * plan.chances[q]) * (2 * plan.guide[q] - 1)
            out[q + 1], mean = total, mean + total
        for x in range(n + 1):
            out[x] -= mean / (n + 1)

    @kernel
    def describe(
        self, account: Account, t: int, beta: float, view: Observation, out: Observation
    ) -> None:
        n, plan, cells = len(self.slopes), account.plan, account.cells(t)
        self.weigh(view, beta * t)
        self.bias(account, self.slopes, out[:, Knows.BIAS.value])
        self.bias(account, self.soft_slopes, out[:, Knows.SOFT_BIAS.value])
        self.noise(account, 4 * beta, out[:, Knows.NOISE.value])
        expected = 0.0
        for i in range(n):
            expected += self.slopes[i] * (account.planned.middle(i) + 1)
        for x in range(n + 1):
            self.expected[x] = expected + out[x, Knows.BIAS.value]
            expected -= self.slopes[x] if x < n else 0.0
            out[x, Knows.BIAS.value] *= 8
            out[x, Knows.SOFT_BIAS.value] *= 16
            out[x, Knows.RECENT.value] = 3 * account.belief.recent[x]
            out[x, Knows.STEADY.value] = 3 * account.belief.steady[x]
        scale = cells / account.span(t)
        for i in range(n):
            estimate = t * (view[AdversarySees.CDF.value, i] + view[AdversarySees.ERROR.value, i])
            hidden = 2 * scale * (account.credits[i] + plan.correction[i] - estimate)
            width = scale * (account.planned.upper[i] - account.planned.lower[i])
            below, above = out[i + 1], out[i]
            below[Knows.BORROWED_BELOW.value] = 1 - share_of(plan.down_rate[i], plan.chances[i])
            above[Knows.BORROWED_ABOVE.value] = 1 - share_of(plan.up_rate[i], plan.chances[i])
            below[Knows.HIDDEN_BELOW.value] = above[Knows.HIDDEN_ABOVE.value] = hidden
            correction = 2 * scale * plan.correction[i]
            below[Knows.CORRECTION_BELOW.value] = above[Knows.CORRECTION_ABOVE.value] = correction
            below[Knows.WIDTH_BELOW.value] = above[Knows.WIDTH_ABOVE.value] = width
        for column in range(Knows.BORROWED_BELOW.value, Knows.WIDTH_ABOVE.value, 2):
            out[0, column] = out[n, column + 1] = 0.0


def _describe_all(
    outlooks: Outlook, accounts: Account, t: int, beta: float, views: Observation, out: Observation
) -> None:
    for game in range(len(views)):
        known = out[game, :, WITH_HISTORY:]
        row(outlooks, game).describe(row(accounts, game), t, beta, views[game], known)


class Insight:
    """The features of each sample, through one batch of games against `estimator`."""

    def __init__(self, estimator: EstimatorBatch) -> None:
        self.estimator, self.account = estimator, estimator.state.account
        games, n = estimator.estimates.shape
        self.outlook = Outlook(
            *(np.zeros((games, n + (name == "expected"))) for name in Outlook._fields)
        )
        example = np.empty((1, 1, 1), np.float32)
        self._describe = bind(
            _describe_all, self.outlook, self.account, then=(0, 0.0, example, example)
        )
        self._memory: Observation | None = None

    def features(self, views: Observation, out: Observation | None = None) -> Observation:
        t, horizon = self.estimator.t, self.account.horizon
        if out is None:
            out = np.empty((len(views), views.shape[2] + 1, WITH_INSIGHT), np.float32)
        _, self._memory = history_features(views, self._memory, out)
        beta = sharpness_at(t / horizon, horizon / self.account.cells(t), SHARPNESS)
        self._describe(t, beta, views, out)
        return out

    def luck(self, samples: Ints) -> Floats:
        """Return what the latest draw added to the soft maximum, to first order. Its mean is 0."""
        happened = np.einsum("gi,gi->g", self.outlook.slopes, self.account.planned.middle(...))
        return happened - self.outlook.expected[np.arange(len(samples)), samples]

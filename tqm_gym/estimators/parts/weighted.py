"""An estimator whose query chances an agent chooses, read out by an importance-weighted `Account`.

The agent sets the chances and nothing else. The rest of each round's plan is the plain one, which
the self-play estimator follows when its network outputs zeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation, Shared, kernel
from tqm_gym.base.errors import InputError
from tqm_gym.base.randomness import Stream
from tqm_gym.estimators.exp3_plus import Exp3PlusBatch
from tqm_gym.estimators.parts.account import EVEN_SHARE, Account
from tqm_gym.estimators.parts.planning import INPUTS, Sets, describe, make_plan
from tqm_gym.estimators.parts.readout import BOUNDS, Readout, ReadoutBatch
from tqm_gym.estimators.parts.weights import show_weights
from tqm_gym.game.checks import reals
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.referee import Exchange
from tqm_gym.game.settings import Guarantee
from tqm_gym.game.views import EstimatorSees

WEIGHTED = "weighted"


def to_chances(levels: Floats) -> Floats:
    """Weigh each threshold by `(1 + level)**4`. Near 0 that acts as a softmax, but it reaches
    every distribution, at any `n`, from within [-1, 1]."""
    weights = np.square(np.square(1 + levels))
    weights[~weights.any(axis=-1)] = 1.0
    shares = weights / weights.sum(axis=-1, keepdims=True)
    return (1 - EVEN_SHARE) * shares + EVEN_SHARE / levels.shape[-1]


class Weighted(NamedTuple):
    submitted: Floats  # The agent's latest chances, with the even share mixed in.
    account: Account
    tally: Readout  # Keeps the channels that every readout shows alike.
    inputs: Shared  # Scratch space.
    no_changes: Shared  # To the plain plan.

    @kernel
    def query(self, t: int, stream: Stream, queries: Ints) -> int:
        describe(self.account, t, self.inputs.array)
        make_plan(self.account, t, self.inputs.array, self.no_changes.array)
        for i in range(len(self.submitted)):
            self.account.plan.chances[i] = self.submitted[i]
        return self.account.draw(stream, queries)

    @kernel
    def update(self, t: int, queries: Ints, answers: Floats) -> None:
        self.account.add(t, queries, answers)
        self.tally.update(t, queries, answers)

    @kernel
    def estimate(self, t: int, out: Floats) -> None:
        self.account.estimate(t, out)

    @kernel
    def reveal(self, t: int, weights: Observation, chances: Observation) -> None:
        """Its weights are the widths. A chance is the expected number of asks, up to 1."""
        for i in range(len(weights)):
            weights[i] = self.width(i)
            chances[i] = min(self.account.k * self.submitted[i], 1.0)
        show_weights(weights, weights)

    @kernel
    def width(self, i: int) -> float:
        return max(self.account.coarse.upper[i] - self.account.coarse.lower[i], 0.0)

    @kernel
    def show(self, t: int, horizon: int, exchange: Exchange, view: Observation) -> None:
        self.tally.show(t, horizon, exchange, view)
        self.account.estimate(t, view[EstimatorSees.ESTIMATE.value])
        for i in range(len(self.submitted)):
            view[EstimatorSees.WIDTH.value, i] = min(self.width(i) / max(t, 1), 1.0)

    @property
    def chances(self) -> Floats:
        """What `reveal` promises, for `examine` to hold against the queries of copies."""
        return np.minimum(self.account.k * self.submitted, 1.0)

    def band(self, t: int, delta: float, crosstalk: float = 0.0) -> tuple[Floats, Floats]:
        return self.account.band(t, delta, crosstalk)


class WeightedBatch(ReadoutBatch, Exp3PlusBatch):
    def submit(self, action: Any, batch: tuple[int, ...]) -> None:
        """Check an action whose batch axis is `batch`, and make it the coming round's chances."""
        n = self.algorithm.n
        levels = reals("the action", action, (*batch, n), low=-1)
        self.state.submitted[:] = to_chances(levels.reshape(-1, n))


def weighted_algorithm(
    n: int, k: int, horizon: int, delay: int, batch: Callable[[Algorithm, int], WeightedBatch]
) -> Algorithm:
    if delay:
        raise InputError(
            f'readout="weighted" needs each answer before the next round, so it cannot play with '
            f'delay={delay}: use delay=0, or readout="isotonic" or "bounds"'
        )
    inputs, no_changes = (Shared(np.zeros((n, size), np.float32)) for size in (INPUTS, len(Sets)))
    account, tally = Account.empty(n, k, horizon), Readout.empty(n, k, BOUNDS)
    state = Weighted(np.full(n, 1 / n), account, tally, inputs, no_changes)
    guarantee = Guarantee("it is a learned policy, and only its band is proved")
    return Algorithm(state, n, k, guarantee, batch=batch, name="agent")

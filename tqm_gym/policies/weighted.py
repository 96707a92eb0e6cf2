"""An actor in the estimator's seat, whose actions are those of `readout="weighted"`."""

from functools import partial
from typing import Any

from tqm_gym.base.compiled import Floats, Ints, Keys
from tqm_gym.estimators.parts.weighted import WEIGHTED, WeightedBatch, weighted_algorithm
from tqm_gym.game.estimator import Algorithm, EstimatorBatch
from tqm_gym.game.registry import Factory
from tqm_gym.game.settings import DEFAULT_HORIZON
from tqm_gym.policies.agent import Actor, _pick
from tqm_gym.policies.predictor import Predictor


class WeighingEstimators(WeightedBatch):
    """As in the env, the actor submits its chances before the adversary looks, and the draw comes
    after. Submitted chances are public, so a copy keeps them."""

    def __init__(self, actor: Actor, horizon: int, algorithm: Algorithm, games: int) -> None:
        super().__init__(horizon, algorithm, games)
        self.actor = actor
        self.memory: Any = None
        self.acted_at = -1

    def reset(self, keys: Keys) -> None:
        super().reset(keys)
        self.memory, self.acted_at = None, -1

    def imagine(self, source: EstimatorBatch, games: Ints, keys: Keys) -> None:
        assert isinstance(source, WeighingEstimators)
        super().imagine(source, games, keys)
        self.memory, self.acted_at = _pick(source.memory, games), source.acted_at

    def before_query(self) -> None:
        if self.acted_at != self.t:
            coins = self.stream.draw(self.algorithm.n)
            levels, memory = self.actor.act(self.observe(), self.memory, coins)
            self.submit(levels, (len(coins),))
            self.memory, self.acted_at = memory, self.t

    def before_estimate(self) -> None:
        """A match calls this before it shows the game to the adversary."""
        if self.t < self.horizon:
            self.before_query()

    def estimate(self) -> Floats:
        """The estimate does not depend on the coming chances, so the actor is not asked."""
        self._estimate(self.t)
        return self.estimates


def as_weighted_estimator(
    actor: Actor, n: int, k: int = 1, horizon: int = DEFAULT_HORIZON, delay: int = 0
) -> Algorithm:
    return weighted_algorithm(n, k, horizon, delay, partial(WeighingEstimators, actor, horizon))


def find_weighted_predictor(player: Any) -> Factory | None:
    if hasattr(player, "predict") and getattr(player, "readout", None) == WEIGHTED:
        return partial(as_weighted_estimator, Predictor(player))
    return None

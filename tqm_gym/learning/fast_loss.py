"""The gradient of SB3's PPO loss, worked out by hand for `FastNetwork`."""

import math
from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Ints, Observation, bind, kernel
from tqm_gym.base.lanes import LANES, Matrix, prefetch
from tqm_gym.learning.fast_network import FastNetwork, Layers


class Experience(NamedTuple):
    """Steps of play, a row each."""

    features: Observation
    actions: Ints
    log_chances: Observation
    advantages: Observation
    returns: Observation


class Loss(NamedTuple):
    """With `imitating`, the first term is minus the log-chance of the action that was taken."""

    clip_range: float
    ent_coef: float
    vf_coef: float
    imitating: bool = False
    advantage_mean: float = 0.0
    advantage_scale: float = 1.0

    @kernel
    def blame(self, layers: Layers, steps: Experience, step: int, value: float) -> None:
        """Set the derivatives of one step's loss by the scores and by the value."""
        logs, actions = layers.score.output, steps.actions[step]
        log_chance = 0.0
        for head in range(len(actions)):
            log_chance += logs[actions[head], head]
        ratio = math.exp(log_chance - steps.log_chances[step])
        advantage = (steps.advantages[step] - self.advantage_mean) * self.advantage_scale
        clipped = (ratio - 1 if advantage > 0 else 1 - ratio) > self.clip_range
        pull = 1.0 if self.imitating else 0.0 if clipped else advantage * ratio

        for head in range(len(actions)):
            chances, entropy = layers.chances[head], 0.0
            for i in range(len(chances)):
                entropy -= chances[i] * logs[i, head]
            for i in range(len(chances)):
                spreading = self.ent_coef * (logs[i, head] + entropy)
                layers.score.blame[i, head] = chances[i] * (pull + spreading)
            layers.score.blame[actions[head], head] -= pull
        layers.value.blame[0, 0] = 2 * self.vf_coef * (value - steps.returns[step])


@kernel
def _fetch_third(features: Matrix, third: int) -> None:
    """A rollout outgrows the cache, and only so many fetches can be under way at once."""
    for i in range(third * len(features) // 3, (third + 1) * len(features) // 3):
        for j in range(0, features.shape[1], LANES):
            prefetch(features, i, j)


def _add_gradients(layers: Layers, steps: Experience, loss: Loss, picked: Ints) -> None:
    layers.turn()
    for j, step in enumerate(picked):
        coming = steps.features[picked[min(j + 1, len(picked) - 1)]]
        _fetch_third(coming, 0)
        value = layers.forward(steps.features[step])
        _fetch_third(coming, 1)
        loss.blame(layers, steps, step, value)
        _fetch_third(coming, 2)
        layers.backward(steps.features[step])


class Gradient:
    """Sums the gradient of a loss over some of the `steps`, which may change between calls."""

    def __init__(self, network: FastNetwork, steps: Experience) -> None:
        self.total = network.gradient
        example = Loss(0.0, 0.0, 0.0), np.empty(1, np.int64)
        self._add: Any = bind(_add_gradients, network.layers, steps, then=example)

    def __call__(self, loss: Loss, picked: Ints) -> Observation:
        self.total[:] = 0
        self._add(loss, picked)
        return self.total

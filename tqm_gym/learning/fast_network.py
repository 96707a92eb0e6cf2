"""The network of `policies/network.py` and its critic as kernels, forwards and backwards.

All weights lie in one flat vector, so that an optimiser's step is one operation. A game passes
through every layer while it is in the processor's first cache, which a batched library cannot do.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation, bind, kernel
from tqm_gym.base.lanes import (
    LANES,
    Matrix,
    add_product,
    add_times,
    dense,
    if_above,
    load,
    rectify,
    spread,
    store,
)
from tqm_gym.policies.network import Array, critic_sizes, layer_sizes


class Layer(NamedTuple):
    weights: Matrix  # A row for each input, and last the bias.
    gradient: Matrix
    turned: Matrix  # The transpose of the weights, for the way back.
    output: Matrix
    blame: Matrix  # The loss's derivative by the output.

    @kernel
    def forward(self, inputs: Matrix) -> None:
        dense(self.output, inputs, self.weights)

    @kernel
    def learn(self, inputs: Matrix, rectified: bool) -> None:
        """Add this game's part to the gradient."""
        for j in range(0, self.output.shape[1], LANES):
            bias = load(self.gradient, len(self.gradient) - 1, j)
            for i in range(len(self.output)):
                blame = load(self.blame, i, j)
                if rectified:
                    blame = if_above(load(self.output, i, j), spread(0), blame, spread(0))
                    store(self.blame, i, j, blame)
                bias = add_times(bias, blame, spread(1))
            store(self.gradient, len(self.gradient) - 1, j, bias)
        add_product(self.gradient[:-1], inputs.T, self.blame)

    @kernel
    def pass_back(self, blame: Matrix, used: int) -> None:
        """Add to the blame of the inputs. Only the first `used` outputs have any."""
        add_product(blame, self.blame, self.turned[:used])

    @kernel
    def clear_blame(self) -> None:
        for j in range(0, self.blame.shape[1], LANES):
            for i in range(len(self.blame)):
                store(self.blame, i, j, spread(0))


class Layers(NamedTuple):
    """Weights and scratch space for one game at a time."""

    local: Layer
    summary: Layer
    context: Layer
    mix: Layer
    score: Layer
    critic: Layer
    value: Layer
    pooled: Matrix  # The mean over the actions, then the maximum.
    pooled_blame: Matrix
    ones: Matrix  # A row with an entry for each action.
    chances: Floats  # (heads, actions)

    @kernel
    def forward(self, features: Matrix) -> float:
        """Set the `chances` of the actions, and return the critic's value."""
        self.local.forward(features)
        rectify(self.local.output)
        self.pool()
        self.summary.forward(self.pooled)
        rectify(self.summary.output)
        self.context.forward(self.summary.output)
        self.mix.forward(self.local.output)
        add_product(self.mix.output, self.ones.T, self.context.output)
        rectify(self.mix.output)
        self.score.forward(self.mix.output)
        self.critic.forward(self.summary.output)
        rectify(self.critic.output)
        self.value.forward(self.critic.output)
        for head in range(len(self.chances)):
            self.soften(head)
        return self.value.output[0, 0]

    @kernel
    def pool(self) -> None:
        actions, width = self.local.output.shape
        for j in range(0, width, LANES):
            mean = top = spread(0)
            for i in range(actions):
                value = load(self.local.output, i, j)
                mean = add_times(mean, value, spread(1 / actions))
                top = if_above(value, top, value, top)
            store(self.pooled, 0, j, mean)
            store(self.pooled, 0, width + j, top)

    @kernel
    def soften(self, head: int) -> None:
        """Turn a head's scores into chances, and leave their logarithms in the scores' place."""
        scores, chances = self.score.output[:, head], self.chances[head]
        top, total = scores[0], 0.0
        for i in range(len(scores)):
            top = max(top, scores[i])
        for i in range(len(scores)):
            chances[i] = math.exp(max(scores[i] - top, np.float32(-60)))  # Subnormals are slow.
            total += chances[i]
        shift = top + math.log(total)
        for i in range(len(scores)):
            chances[i] *= 1 / total
            scores[i] -= shift

    @kernel
    def choose(self, head: int, coin: float) -> int:
        chances = self.chances[head]
        for i in range(len(chances) - 1):
            coin -= chances[i]
            if coin < 0:
                return i
        return len(chances) - 1

    @kernel
    def turn(self) -> None:
        """Prepare `backward` for the present weights."""
        for layer in (self.summary, self.context, self.mix, self.score, self.critic, self.value):
            for j in range(len(layer.turned)):
                for i in range(layer.turned.shape[1]):
                    layer.turned[j, i] = layer.weights[i, j]

    @kernel
    def backward(self, features: Matrix) -> None:
        """Add the gradient, given the blame of `score` and `value` after `forward`."""
        for layer in (self.local, self.summary, self.context, self.mix, self.critic):
            layer.clear_blame()
        self.value.learn(self.critic.output, False)
        self.value.pass_back(self.critic.blame, 1)
        self.score.learn(self.mix.output, False)
        self.score.pass_back(self.mix.blame, len(self.chances))
        self.mix.learn(self.local.output, True)
        self.mix.pass_back(self.local.blame, len(self.mix.turned))
        add_product(self.context.blame, self.ones, self.mix.blame)
        self.context.learn(self.summary.output, False)
        self.context.pass_back(self.summary.blame, len(self.context.turned))
        self.critic.learn(self.summary.output, True)
        self.critic.pass_back(self.summary.blame, len(self.critic.turned))
        self.summary.learn(self.pooled, True)
        self.pooled_blame[:] = 0.0
        self.summary.pass_back(self.pooled_blame, len(self.summary.turned))
        self.unpool()
        self.local.learn(features, True)

    @kernel
    def unpool(self) -> None:
        actions, width = self.local.output.shape
        for j in range(0, width, LANES):
            of_mean, of_top = load(self.pooled_blame, 0, j), load(self.pooled_blame, 0, width + j)
            top = load(self.pooled, 0, width + j)
            for i in range(actions):
                value = load(self.local.output, i, j)
                blame = add_times(load(self.local.blame, i, j), of_mean, spread(1 / actions))
                blame = add_times(blame, if_above(top, value, spread(0), of_top), spread(1))
                store(self.local.blame, i, j, blame)
                of_top = if_above(top, value, of_top, spread(0))  # The first maximum takes it all.


class Choices(NamedTuple):
    """What a policy did in a batch of games, with the chance that it gave each choice."""

    actions: Ints  # (games, heads)
    log_chances: Observation
    values: Observation


def _act_all(layers: Layers, features: Matrix, coins: Floats, out: Choices) -> None:
    for game in range(len(features)):
        out.values[game], out.log_chances[game] = layers.forward(features[game]), 0.0
        for head in range(coins.shape[1]):
            action = out.actions[game, head] = layers.choose(head, coins[game, head])
            out.log_chances[game] += layers.score.output[action, head]


class Shape(NamedTuple):
    features: int
    width: int  # A multiple of `LANES`.
    heads: int

    def sizes(self) -> dict[str, tuple[int, int]]:
        """Return each layer's inputs and outputs."""
        return layer_sizes(*self) | critic_sizes(self.width)

    def blank(self) -> Array:
        """Return a flat vector of zeros with room for every layer."""
        sizes = self.sizes().values()
        return _aligned(sum((inputs + 1) * _padded(outputs) for inputs, outputs in sizes))

    def matrices(self, flat: Array) -> Iterator[tuple[str, Matrix]]:
        for name, (inputs, outputs) in self.sizes().items():
            size = (inputs + 1) * _padded(outputs)
            yield name, flat[:size].reshape(inputs + 1, -1)
            flat = flat[size:]

    def named(self, flat: Array) -> dict[str, Array]:
        """View a flat vector as the weights and biases of torch's linear layers."""
        views = {}
        for name, matrix in self.matrices(flat):
            used = matrix[:, : self.sizes()[name][1]]
            views[f"{name}.weight"], views[f"{name}.bias"] = used[:-1].T, used[-1]
        return views


def _padded(outputs: int) -> int:
    return -(-outputs // LANES) * LANES


def _aligned(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(math.prod(shape) + LANES, np.float32)
    start = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[start : start + math.prod(shape)].reshape(shape)


class FastNetwork:
    """One thread's use of the weights `flat`, which it sees change, for this many `actions`."""

    def __init__(self, shape: Shape, flat: Array, actions: int) -> None:
        self.gradient = shape.blank()
        layers, gradients = {}, dict(shape.matrices(self.gradient))
        for name, weights in shape.matrices(flat):
            rows = actions if name in ("local", "mix", "score") else 1
            inputs, outputs = len(weights) - 1, weights.shape[1]
            scratch = _aligned(outputs, inputs), _aligned(rows, outputs), _aligned(rows, outputs)
            layers[name] = Layer(weights, gradients[name], *scratch)
        self.layers = Layers(
            **layers,
            pooled=_aligned(1, 2 * shape.width),
            pooled_blame=_aligned(1, 2 * shape.width),
            ones=np.ones((1, actions), np.float32),
            chances=np.zeros((shape.heads, actions)),
        )

    def act(self, features: Array, coins: Floats) -> Choices:
        """Choose an action for each coin, given as (games, heads)."""
        out = Choices(np.empty(coins.shape, np.int64), *np.empty((2, len(coins)), np.float32))
        self._act(features, coins, out)
        return out

    @cached_property
    def _act(self) -> Any:
        vector = np.empty(1, np.float32)
        choices = Choices(np.empty((1, 1), np.int64), vector, vector)
        example = np.empty((1, 1, 1), np.float32), np.empty((1, 1)), choices
        return bind(_act_all, self.layers, then=example)

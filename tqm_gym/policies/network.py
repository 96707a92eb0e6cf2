"""The network that scores every action with the same weights, and its NumPy form."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
Memory = tuple[Array, Array]  # An LSTM's output and cell.


class Layers(Protocol):
    """The operations of `score_actions`, which torch supplies in training and NumPy after."""

    def linear(self, name: str, x: Any) -> Any: ...

    def relu(self, x: Any) -> Any: ...

    def pool(self, x: Any) -> Any:
        """Join the mean and the maximum over the actions."""


def score_actions(layers: Layers, features: Any, recalled: Any = None) -> tuple[Any, Any]:
    """Return scores as (games, actions, heads), and a summary of each game for the critic."""
    local = layers.relu(layers.linear("local", features))
    summary = layers.linear("summary", layers.pool(local))
    if recalled is not None:
        summary = summary + layers.linear("recall", recalled)
    summary = layers.relu(summary)
    mixed = layers.relu(layers.linear("mix", local) + layers.linear("context", summary)[:, None])
    return layers.linear("score", mixed), summary


class ArrayNetwork:
    """Runs stored weights without torch."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.weights = dict(weights)

    def linear(self, name: str, x: Array) -> Array:
        y = x.reshape(-1, x.shape[-1]) @ self.weights[f"{name}.weight"].T
        y += self.weights[f"{name}.bias"]
        return y.reshape(*x.shape[:-1], -1)

    def relu(self, x: Array) -> Array:
        return np.maximum(x, 0, out=x)

    def pool(self, x: Array) -> Array:
        return np.concatenate([x.mean(axis=1), x.max(axis=1)], axis=1)

    def blank_memory(self, games: int) -> Memory | None:
        if "recall.weight" not in self.weights:
            return None
        shape = games, self.weights["recall.weight"].shape[1]
        return np.zeros(shape, np.float32), np.zeros(shape, np.float32)

    def __call__(self, features: Array, memory: Memory | None) -> tuple[Array, Memory | None]:
        if memory is None:
            return score_actions(self, features)[0], None
        gates = self.linear("lstm_input", self.pool(features)) + self.linear(
            "lstm_state", memory[0]
        )
        admit, keep, candidate, release = np.split(gates, 4, axis=1)
        cell = _sigmoid(keep) * memory[1] + _sigmoid(admit) * np.tanh(candidate)
        recalled = _sigmoid(release) * np.tanh(cell)
        return score_actions(self, features, recalled)[0], (recalled, cell)


def _sigmoid(x: Array) -> Array:
    return (1 + np.tanh(x / 2)) / 2

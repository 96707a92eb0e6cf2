"""A user's own model in a seat."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation
from tqm_gym.base.errors import InputError


@dataclass(frozen=True)
class Predictor:
    """Lets anything with SB3's `predict` take a seat. It flips its own coins."""

    model: Any

    def act(self, views: Observation, memory: Any, coins: Floats) -> tuple[Ints, Any]:
        starts = np.full(len(views), memory is None)
        flat = views.reshape(len(views), -1)
        actions, state = self.model.predict(flat, memory and memory[0], starts)
        if np.size(actions) != coins.size:
            raise InputError(f"predict() gave {np.size(actions)} actions, not {coins.size}")
        return np.reshape(actions, coins.shape), (state,)

"""An SB3 model as an actor, whose every game depends on that game's views and coins alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Observation
from tqm_gym.base.randomness import global_generators_seeded
from tqm_gym.learning.sampling import can_sample, sample
from tqm_gym.learning.surroundings import Surroundings

MAX_ROWS, MAX_ENTRIES = 32, 2**15  # Of the observations in one pass through the network.


@dataclass(frozen=True, eq=False)
class ModelActor:
    """`model` is an algorithm or a bare policy. Its memory is the wrappers' and the LSTM's."""

    model: Any
    surroundings: Surroundings
    deterministic: bool

    @property
    def readout(self) -> str:
        return self.surroundings.readout

    def act(self, views: Observation, memory: Any, coins: Floats) -> tuple[Ints, Any]:
        frames, lstm = memory or (None, None)
        games = len(views)
        seen, frames = self.surroundings.observe(views.reshape(games, -1), frames)
        # Rounding depends on a batch's shape, and can tip a choice. So every pass has the same
        # shape however many games there are, and the last game fills the spare rows.
        rows = int(np.clip(MAX_ENTRIES // seen[0].size, 1, MAX_ROWS)) if self._is_stock() else 1
        passes = np.arange(-(-games // rows) * rows).clip(max=games - 1).reshape(-1, rows)
        actions, states = zip(
            *(self._decide(seen[some], lstm, some, coins[some, 0]) for some in passes), strict=True
        )
        if states[0] is not None:  # SB3 puts the game on the second axis.
            parts = zip(*states, strict=True)
            lstm = tuple(np.concatenate(part, axis=1).swapaxes(0, 1)[:games] for part in parts)
        chosen = self.surroundings.translate(np.concatenate(actions)[:games])
        return chosen.reshape(games, -1), (frames, lstm)

    def _decide(self, seen: Observation, lstm: Any, games: Ints, coins: Floats) -> tuple[Any, Any]:
        state = lstm and tuple(np.ascontiguousarray(part[games].swapaxes(0, 1)) for part in lstm)
        arguments = seen, state, np.full(len(games), lstm is None)
        if not self._is_stock():
            with global_generators_seeded(coins[0]):
                return self._speakers[0].predict(*arguments, deterministic=self.deterministic)
        best, state = self._policy.predict(*arguments, deterministic=True)
        return best if self.deterministic else sample(self.model, self._policy, best, coins), state

    @property
    def _policy(self) -> Any:
        return getattr(self.model, "policy", self.model)

    @property
    def _speakers(self) -> list[Any]:
        """A saved model is not an algorithm, so its policy speaks for it."""
        return [one for one in (self.model, self._policy) if hasattr(one, "predict")]

    def _is_stock(self) -> bool:
        """Say whether it chooses as SB3 does. If not, it flips its own coins, a game at a time."""
        authors = {type(one).predict.__module__.split(".")[0] for one in self._speakers}
        return authors <= {"stable_baselines3", "sb3_contrib"} and can_sample(self._policy)

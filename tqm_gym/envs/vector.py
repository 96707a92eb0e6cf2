"""The native vector envs: equal to `SyncVectorEnv` step for step, on one compiled batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from tqm_gym.base.compiled import Floats, Observation
from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import one_of
from tqm_gym.base.randomness import draw_keys
from tqm_gym.envs.face import METADATA, Face
from tqm_gym.envs.roles import ROLES

Flags = NDArray[np.bool_]


class BatchedEnv(Face, VectorEnv[Observation, Any, Any]):
    """Takes a single env's arguments, and `autoreset_mode`. Its games start and end together."""

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    role: str

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        modes = [known.value for known in AutoresetMode]
        self.autoreset_mode = AutoresetMode(one_of("autoreset_mode", mode, modes))
        super().__init__(ROLES[self.role](num_envs, **arguments), render_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.num_envs = num_envs
        self.single_observation_space = self.setup.observation_space()
        self.single_action_space = self.setup.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._sources: list[np.random.Generator] = []

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Start new games. As in Gymnasium, an integer seeds them `seed, seed + 1, ...`."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError(
                'these games run in step: for reset_mask use vectorization_mode="sync"'
            )
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        if len(seeds) != self.num_envs:
            raise InputError(f"{len(seeds)} seeds were given for num_envs={self.num_envs}")
        self._sources = [
            self._sources[game] if one is None and self._sources else seeding.np_random(one)[0]
            for game, one in enumerate(seeds)
        ]
        return self._restart(), {}

    def _restart(self) -> Observation:
        keys = np.concatenate([draw_keys(source) for source in self._sources])
        return self._role.reset(keys).reshape(self.num_envs, -1)

    def step(self, actions: Any) -> tuple[Observation, Floats, Flags, Flags, dict[str, Any]]:
        role, games = self._role, self.num_envs
        never = np.zeros(games, np.bool_)
        if not role.running and self._sources and self.autoreset_mode is AutoresetMode.NEXT_STEP:
            return self._restart(), np.zeros(games), never.copy(), never, {}
        observations = role.step(actions, (games,)).reshape(games, -1)
        rewards = role.pay(role.match.referee.error[:, 0])
        if self.render_mode == "human":
            self._draw(0)
        if role.running:
            return observations, rewards, never.copy(), never, {}
        infos = self._for_all(role.outcome())
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            last = np.fromiter(observations, object, games)
            infos = self._for_all({"final_obs": last, "final_info": infos})
            observations = self._restart()
        return observations, rewards, ~never, never, infos

    def _for_all(self, infos: dict[str, Any]) -> dict[str, Any]:
        return infos | {f"_{key}": np.ones(self.num_envs, np.bool_) for key in infos}

    def render(self) -> tuple[Any, ...]:
        return tuple(self._draw(game) for game in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        self._close_screen()


class EstimatorVectorEnv(BatchedEnv):
    role = "estimator"


class AdversaryVectorEnv(BatchedEnv):
    role = "adversary"

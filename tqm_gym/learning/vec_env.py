"""SB3's `VecEnv` interface on the batched core."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from tqm_gym.base.compiled import Observation
from tqm_gym.base.errors import InputError
from tqm_gym.base.randomness import Purpose, derive_seeds
from tqm_gym.envs.vector import BatchedEnv


class BatchedVecEnv(VecEnv):
    """Adapts a native vector env in same-step mode. Last infos carry Monitor's `episode` too."""

    def __init__(self, env: BatchedEnv, seed: int | None) -> None:
        self.env, self.setup = env, env.setup
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self._returns, self._steps = np.zeros(env.num_envs), 0
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """SB3's usual `seed + i` would let seeds 0 and 1 share all but one of their streams."""
        self._seeds = list(derive_seeds(seed, Purpose.TRAINING, self.num_envs))
        return self._seeds

    def reset(self) -> Observation:
        observations, _ = self.env.reset(seed=self._seeds)
        self._reset_seeds()
        self._returns[:], self._steps = 0, 0
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _, final = self.env.step(self._actions)
        self._returns += rewards
        self._steps += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if final:
            for game, info in enumerate(infos):
                outcome = final["final_info"].items()
                info.update({key: values[game] for key, values in outcome if key[0] != "_"})
                info["terminal_observation"] = final["final_obs"][game]
                info["TimeLimit.truncated"] = False
                info["episode"] = {"r": float(self._returns[game]), "l": self._steps}
            self._returns[:], self._steps = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        return self.env.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("these games share one env, so a call cannot pick some of them")

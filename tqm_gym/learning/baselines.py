"""The Learners board's baselines. Each is entered as a user's learner is, and does as one could."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from tqm_gym.base.compiled import Ints, Observation
from tqm_gym.base.randomness import pick_by_coins
from tqm_gym.learning.network import SharedLstmPolicy, SharedPolicy, SharedQPolicy
from tqm_gym.learning.vec_env import BatchedVecEnv
from tqm_gym.policies.features import action_features
from tqm_gym.policies.network import ArrayNetwork, Memory


@dataclass(frozen=True)
class Baseline:
    algorithm: Any
    policy: Any
    learning_rate: float
    num_envs: int
    options: dict[str, Any] = field(default_factory=dict)
    greedy: bool = False

    def __call__(self, env: Any, steps: int, seed: int) -> Any:
        stock = isinstance(self.policy, str)
        envs = VecNormalize(BatchedVecEnv(env.vector(self.num_envs), seed), norm_obs=stock)
        rate = LinearSchedule(self.learning_rate, self.learning_rate / 20, 1.0)
        model = self.algorithm(self.policy, envs, rate, seed=seed, device="cpu", **self.options)
        model.learn(steps)
        if stock:
            return StockActor(model, envs, self.greedy)
        return SharedActor(ArrayNetwork(model.policy.arrays()), env.role, self.greedy, seed)


@dataclass
class StockActor:
    """An SB3 model behind the scaling of observations that it was trained with."""

    model: Any
    scaling: VecNormalize
    greedy: bool

    def predict(self, observations: Observation, state: Any, starts: Any) -> Any:
        scaled = self.scaling.normalize_obs(observations)
        return self.model.predict(scaled, state, starts, deterministic=self.greedy)


class SharedActor:
    """A shared network outside SB3, which would refuse the observations of another `n`."""

    def __init__(self, network: ArrayNetwork, role: str, greedy: bool, seed: int) -> None:
        self.network, self.role, self.greedy = network, role, greedy
        self.coins = np.random.default_rng(seed)

    def predict(
        self, observations: Observation, memory: Memory | None, starts: Any
    ) -> tuple[Ints, Memory | None]:
        features = action_features(self.role, observations)
        scores, memory = self.network(features, memory or self.network.blank_memory(len(features)))
        scores = scores[..., 0]
        if self.greedy:
            return scores.argmax(axis=1), memory
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return pick_by_coins(odds, self.coins.random(len(odds))), memory


_PPO = {
    "n_steps": 16,
    "batch_size": 256,
    "n_epochs": 4,
    "gamma": 1.0,
    "gae_lambda": 0.8,
    "ent_coef": 0.01,
}
_A2C = {
    "n_steps": 5,
    "gamma": 1.0,
    "gae_lambda": 0.8,
    "ent_coef": 0.01,
    "normalize_advantage": True,
}
_DQN = {
    "gamma": 0.98,
    "batch_size": 128,
    "buffer_size": 100_000,
    "train_freq": 1,
    "learning_starts": 1024,
    "target_update_interval": 1024,
    "exploration_fraction": 0.3,
    "n_steps": 3,
}
_LSTM = _PPO | {"n_steps": 8}

ppo = Baseline(PPO, "MlpPolicy", 3e-3, 64, _PPO)
ppo_shared = Baseline(PPO, SharedPolicy, 5e-3, 64, _PPO)
a2c = Baseline(A2C, "MlpPolicy", 2e-3, 32, _A2C)
a2c_shared = Baseline(A2C, SharedPolicy, 3e-3, 32, _A2C)
dqn = Baseline(DQN, "MlpPolicy", 2e-3, 64, _DQN, greedy=True)
dqn_shared = Baseline(DQN, SharedQPolicy, 2e-3, 64, _DQN, greedy=True)
recurrent_ppo = Baseline(
    RecurrentPPO, "MlpLstmPolicy", 3e-3, 128, _LSTM | {"policy_kwargs": {"lstm_hidden_size": 64}}
)
recurrent_ppo_shared = Baseline(RecurrentPPO, SharedLstmPolicy, 5e-3, 128, _LSTM)

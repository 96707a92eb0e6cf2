"""Loading the models that SB3 saved."""

from pathlib import Path
from typing import Any

from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.dqn.policies import DQNPolicy

from tqm_gym.base.errors import InputError


def load_model(path: Path) -> BaseAlgorithm:
    """Unpickle a model that SB3 saved, whichever of the algorithms it was."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    policy = (load_from_zip_file(path, device="cpu")[0] or {})["policy_class"]
    recurrent = issubclass(policy, RecurrentActorCriticPolicy)
    algorithm: Any = DQN if issubclass(policy, DQNPolicy) else RecurrentPPO if recurrent else PPO
    return algorithm.load(path, device="cpu")

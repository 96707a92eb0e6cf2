"""Training with Stable-Baselines3. Only this package imports torch, and only when called."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from tqm_gym.base.errors import InputError, require_extra
from tqm_gym.base.storage import PathLike
from tqm_gym.envs.vector import BatchedEnv
from tqm_gym.game.registry import ADVERSARIES, ESTIMATORS, Factory
from tqm_gym.policies.agent import as_adversary, as_estimator
from tqm_gym.policies.predictor import Predictor

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

    from tqm_gym.learning.recipe import Recipe


def require_training() -> None:
    require_extra("train", "stable_baselines3", "sb3_contrib", "tensorboard", "tomli_w")


def make_sb3_vec_env(
    env_id: str, num_envs: int = 64, seed: int | None = None, **env_kwargs: Any
) -> "VecEnv":
    """Make an SB3 `VecEnv` whose games all run in one compiled batch."""
    require_training()
    from tqm_gym.learning.vec_env import BatchedVecEnv

    env = gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **env_kwargs)
    assert isinstance(env, BatchedEnv)
    return BatchedVecEnv(env, seed)


def train(
    recipe: "Recipe", out: PathLike, *, resume: bool = False, progress: bool = True
) -> dict[str, Any]:
    """Train an agent into the folder `out`, and return its evaluation."""
    require_training()
    from tqm_gym.learning.training import run

    return run(recipe, Path(out), resume, progress)


def _unpickle(path: Path, allow_pickle: bool) -> Predictor:
    if allow_pickle is not True:
        raise InputError(
            f"{path} is a pickle, and loading it runs its author's code: if you trust them, give "
            "this player the option allow_pickle=true"
        )
    require_training()
    from tqm_gym.learning.models import load_model

    return Predictor(load_model(path))


def _pickled_adversary(path: Path, allow_pickle: bool = False) -> Any:
    return as_adversary(_unpickle(path, allow_pickle))


def _pickled_estimator(
    path: Path, n: int, horizon: int, k: int = 1, allow_pickle: bool = False
) -> Any:
    return as_estimator(_unpickle(path, allow_pickle), n, horizon, k)


def _find_pickled(factory: Factory, player: Any) -> Factory | None:
    if isinstance(player, str | os.PathLike) and Path(player).suffix == ".zip":
        return partial(factory, Path(player))
    return None


ADVERSARIES.loaders.append(partial(_find_pickled, _pickled_adversary))
ESTIMATORS.loaders.append(partial(_find_pickled, _pickled_estimator))

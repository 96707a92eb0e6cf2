"""A training run on disk. Every file is replaced atomically, and none is a pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import torch
from filelock import FileLock, Timeout
from stable_baselines3.common.base_class import BaseAlgorithm

from tqm_gym.base.errors import InputError
from tqm_gym.base.storage import (
    STAMP,
    load_arrays,
    load_json,
    make_folder,
    save_arrays,
    save_json,
    write_atomically,
)
from tqm_gym.learning.recipe import Recipe
from tqm_gym.policies.zoo import CARD, RECIPE, WEIGHTS

LATEST = "latest.npz"
LOCK = ".lock"
PACKAGES = "tqm-gym", "gymnasium", "numpy", "numba", "stable-baselines3", "sb3-contrib", "torch"


@dataclass
class Progress:
    """At each checkpoint, `curve` gets the step and the validation error, and `training_curve`
    the step and the error of the latest training episodes, which explore."""

    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = field(default_factory=list)
    training_curve: list[tuple[int, float]] = field(default_factory=list)
    best: tuple[int, float] | None = None


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.weights = path / WEIGHTS

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder for one trainer."""
        lock = FileLock(make_folder(self.path) / LOCK)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"another process is training in {self.path}") from None
        try:
            yield
        finally:
            lock.release()

    def check_free(self) -> None:
        if self.path.is_dir() and any(entry.name != LOCK for entry in self.path.iterdir()):
            raise InputError(f"{self.path} is not empty: pass --resume, or choose another --out")

    def resumed(self, recipe: Recipe) -> Recipe:
        """A resumed run may move its end, and must otherwise stay the run that it was."""
        if not (self.path / RECIPE).is_file():
            raise InputError(f"there is no run to resume in {self.path}")
        earlier = Recipe.load(self.path / RECIPE)
        recipe, stored = recipe.resuming(earlier), asdict(earlier)
        for name, value in asdict(recipe.named()).items():
            if name != "timesteps" and value != stored[name]:
                raise InputError(
                    f"{self.path} has {name}={stored[name]!r}: it cannot resume with {value!r}"
                )
        card = self.path / CARD
        done = min(load_json(card, "card")["steps"], stored["timesteps"]) if card.exists() else 0
        if recipe.timesteps < done:
            raise InputError(f"{self.path} has had {done:,} steps, and --timesteps counts them all")
        return recipe

    def has_checkpoint(self) -> bool:
        return (self.path / LATEST).exists()

    def write_recipe(self, recipe: Recipe) -> None:
        write_atomically(self.path / RECIPE, recipe.to_toml())

    def write_card(self, recipe: Recipe, progress: Progress, evaluation: Any = None) -> None:
        versions = {"python": python_version()} | {
            name: metadata.version(name) for name in PACKAGES
        }
        about = {"role": recipe.role, "opponent": recipe.opponent_name, "seed": recipe.seed}
        card = about | asdict(progress) | {"evaluation": evaluation, "versions": versions}
        save_json(self.path / CARD, "card", card)

    def save_latest(self, model: BaseAlgorithm, progress: Progress) -> None:
        tensors = {f"policy/{name}": value for name, value in model.policy.state_dict().items()}
        for index, moments in model.policy.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": value for name, value in moments.items()}
        arrays = {name: value.numpy() for name, value in tensors.items()}
        save_arrays(self.path / LATEST, "checkpoint", asdict(progress), arrays)

    def restore_latest(self, model: BaseAlgorithm) -> Progress:
        """Load the latest checkpoint. A run killed before its first one starts from step 0."""
        if not self.has_checkpoint():
            return Progress()
        header, arrays = load_arrays(self.path / LATEST, "checkpoint")
        weights: dict[str, torch.Tensor] = {}
        optimizer = model.policy.optimizer.state_dict()
        for key, array in arrays.items():
            *owner, name = key.split("/")
            into = (
                weights if owner == ["policy"] else optimizer["state"].setdefault(int(owner[1]), {})
            )
            into[name] = torch.from_numpy(array)
        model.policy.load_state_dict(weights)
        model.policy.optimizer.load_state_dict(optimizer)
        model.num_timesteps = header["steps"]
        return Progress(**{key: value for key, value in header.items() if key not in STAMP})

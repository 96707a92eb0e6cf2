"""The hyperparameters of self-play."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import MAX_HORIZON, fraction, one_of, whole

MAX_N = 512  # The loss takes time and memory that grow as its square.


@dataclass(frozen=True)
class Rules:
    """`sharpness` and `caution` are those of the loss."""

    learning_rate: float = 1.2e-3
    updates: int = 14  # Of the estimator, for each rollout of the learning adversary.
    sharpness: float = 7.0
    caution: float = 0.7
    memory: int = 400  # The latest records of each size, which it learns from.
    other_sizes: Any = ()  # More pairs of n and horizon to play at.

    @classmethod
    def of(cls, hyperparameters: Mapping[str, Any]) -> "Rules":
        for name in hyperparameters:
            one_of("hyperparameter of self-play", name, [known.name for known in fields(cls)])
        return cls(**hyperparameters)

    def __post_init__(self) -> None:
        fraction("learning_rate", self.learning_rate)
        fraction("caution", self.caution, allow_zero=True)
        whole("updates", self.updates, 1, 10**4)
        whole("memory", self.memory, 1, 10**4)
        if not isinstance(self.sharpness, Real) or not 0 < float(self.sharpness) <= 20:
            raise InputError(f"sharpness={self.sharpness!r} must be a number above 0, up to 20")
        sizes = self.other_sizes if isinstance(self.other_sizes, list | tuple) else [None]
        for size in sizes:
            if not isinstance(size, list | tuple) or len(size) != 2:
                raise InputError("other_sizes must list pairs of n and horizon, as in [[8, 32]]")
            check_size(*size)


def check_size(n: int, horizon: int) -> None:
    whole("the n of self-play", n, 1, MAX_N)
    whole("horizon", horizon, 1, MAX_HORIZON)

"""Seating an SB3 model whose env has `readout="weighted"`. Importing this does not load torch."""

from functools import partial
from typing import Any

from gymnasium import spaces

from tqm_gym.base.errors import InputError
from tqm_gym.estimators.parts.weighted import WEIGHTED
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.registry import Factory
from tqm_gym.game.settings import DEFAULT_HORIZON
from tqm_gym.learning.players import find_model
from tqm_gym.policies.weighted import as_weighted_estimator


def find_weighted_model(role: str, player: Any) -> Factory | None:
    env = getattr(player, "env", None) if find_model(role, player) else None
    if env is None or not isinstance(env.action_space, spaces.Box):
        return None
    from tqm_gym.learning.surroundings import Surroundings

    found = Surroundings.of(env)
    if found.readout != WEIGHTED:
        return None
    if role != "estimator":
        raise InputError("this model was made for the estimator's seat, not the adversary's")
    return partial(_seat, player, found)


def _seat(
    model: Any,
    found: Any,
    n: int,
    k: int | None = None,
    horizon: int = DEFAULT_HORIZON,
    delay: int = 0,
    deterministic: bool = False,
) -> Algorithm:
    """Chances suit any budget, so the one that it trained with is only the default."""
    from tqm_gym.learning.actor import ModelActor

    if not isinstance(deterministic, bool):
        raise InputError(f"deterministic must be true or false, not {deterministic!r}")
    if found.action_space.shape != (n,):
        raise InputError(f"this model was made for n={found.action_space.shape[0]}, not n={n}")
    actor = ModelActor(model, found, deterministic)
    return as_weighted_estimator(actor, n, k or model.env.get_attr("k")[0], horizon, delay)

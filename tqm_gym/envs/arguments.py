"""The keywords that the envs take, read from the signatures of the roles."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

from tqm_gym.base.errors import InputError
from tqm_gym.envs.roles import ROLES

OPPONENTS = {"estimator": "adversary", "adversary": "estimator"}
DEFAULTS = {
    name: {key: p.default for key, p in signature(role).parameters.items() if key != "games"}
    for name, role in ROLES.items()
}
ARGUMENTS = {key for defaults in DEFAULTS.values() for key in defaults}


class KeywordError(InputError, TypeError):
    """Also a `TypeError`, which is what Python raises for an unknown keyword."""


def with_defaults(given: Mapping[str, Any], defaults: Mapping[str, Any], *more: str) -> Any:
    """Fill in the `defaults`. `more` are the keywords that the env has already taken."""
    if unknown := sorted(given.keys() - defaults.keys()):
        known = ", ".join([*defaults, *more])
        raise KeywordError(f"unknown keyword {unknown[0]!r}: choose from {known}")
    return {**defaults, **given}

"""Who plays in a suite, and the fingerprints that tell when a player has changed."""

import ast
import hashlib
import importlib
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from tqm_gym.analysis.bench import suite as frozen
from tqm_gym.base.fingerprint import is_ours
from tqm_gym.base.storage import digest
from tqm_gym.game.registry import ADVERSARIES, ESTIMATORS
from tqm_gym.policies.zoo import find_agent

REGISTRIES = {"estimator": ESTIMATORS, "adversary": ADVERSARIES}


@dataclass(frozen=True, eq=False)
class Player:
    """`name` is for the boards, and `seat` and `options` are for `play`."""

    name: str
    seat: Any
    fingerprint: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def described(self) -> tuple[Any, ...]:
        return self.name, self.fingerprint, *sorted(self.options.items())


BLIND = Player(frozen.TRIVIAL["estimator"], frozen.Blind)


def lineup(suite: int, role: str, setting: frozen.Setting, given: Sequence[str]) -> list[Player]:
    """Return the built-in players, then the entrants. An unknown name is refused here, up front."""
    more = {
        "estimator": (frozen.TUNED, *frozen.LATER_ESTIMATORS),
        "adversary": frozen.MORE_ADVERSARIES,
    }
    players = []
    for name in dict.fromkeys([*frozen.PANELS[role], *(more[role] if suite > 1 else ()), *given]):
        if suite == 1 or (role, name) != ("estimator", frozen.TUNED):
            players.append(Player(name, name, fingerprint(suite, role, name)))
        elif options := frozen.TUNED_OPTIONS.get(setting.name):
            players.append(Player(name, "exp3", fingerprint(suite, role, "exp3"), options))
    return players


def fingerprint(suite: int, role: str, name: str) -> str:
    """Digest a player's weights, its file or its source."""
    factory = REGISTRIES[role].find(name)
    if agent := find_agent(role, name):
        parts = [repr((agent.greedy, agent.readout)).encode()]
        parts += [array.tobytes() for array in agent.weights.values()]
        parts += [b"unmasks"] if suite > 1 and agent.unmasks else []
    elif name not in REGISTRIES[role] and (content := digest(name)):
        parts = [content]
    elif suite > 1 and is_ours(factory):
        parts = [repr(_code_of(factory.__module__)).encode()]
    else:
        source = getattr(inspect.getmodule(factory), "__file__", None)
        parts = [Path(source).read_bytes()] if source else []
    return hashlib.sha256(b"".join(parts)).hexdigest()


@cache
def _code_of(module: str) -> list[Any]:
    """Describe a built-in player's module, and those that it imports from its own package."""
    tree = ast.parse(inspect.getsource(importlib.import_module(module)))
    package = ".".join(module.split(".")[:2])
    imported = (node.module or "" for node in tree.body if isinstance(node, ast.ImportFrom))
    return [_shape(tree), *(_code_of(name) for name in imported if name.startswith(f"{package}."))]


def _shape(node: Any) -> Any:
    """Leave out the wording, so that editing a comment does not void the shipped results. Unlike
    `ast.dump`, this is the same in every version of Python."""
    if isinstance(node, list):
        return [_shape(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.JoinedStr | ast.Raise):
        return type(node).__name__
    if isinstance(node, ast.AST):
        fields = [(key, value) for key, value in ast.iter_fields(node) if value not in (None, [])]
        return type(node).__name__, [(key, _shape(value)) for key, value in fields]
    return node


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)

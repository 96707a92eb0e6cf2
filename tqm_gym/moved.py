"""The first release's module paths, which users' programs and pickles may still name."""

import sys
from importlib import import_module

_BASE = "compiled errors limits randomness storage"
_PARTS = "bounds guide martingale monotone_fit readout uniform_queries weight_tree weights"
MOVED = {
    "adversaries.data": "data",
    **{f"game.{name}": f"base.{name}" for name in _BASE.split()},
    **{f"estimators.{name}": f"estimators.parts.{name}" for name in _PARTS.split()},
    **{f"analysis.{name}": f"analysis.exact.{name}" for name in ("best_response", "search")},
}


def keep_old_paths() -> None:
    for old, new in MOVED.items():
        package, name = old.split(".")
        module = sys.modules[f"tqm_gym.{old}"] = import_module(f"tqm_gym.{new}")
        setattr(import_module(f"tqm_gym.{package}"), name, module)

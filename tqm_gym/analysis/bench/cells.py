"""A cell is one estimator against one adversary in one setting: the unit of work."""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from tqm_gym.analysis.bench.suite import (
    CURVE_POINTS,
    DATA_EPISODES,
    EPISODES,
    EVALUATION_SEED,
    PANELS,
    SUITE_VERSION,
    TRIVIAL,
    Blind,
    Setting,
)
from tqm_gym.game.play import play
from tqm_gym.game.registry import ADVERSARIES, ESTIMATORS
from tqm_gym.policies.zoo import find_agent

DATA = "data"  # The name of a user's sequence, as an adversary.
REGISTRIES = {"estimator": ESTIMATORS, "adversary": ADVERSARIES}


@dataclass(frozen=True, eq=False)
class Cell:
    setting: Setting
    estimator: str
    adversary: str
    episodes: int
    seed: int

    def key(self, fingerprints: Mapping[tuple[str, str], str]) -> str:
        """Name everything that the result depends on, so that a stale one is never reused."""
        setting = self.setting
        data = b"" if setting.samples is None else setting.samples.tobytes()
        players = [
            (name, fingerprints.get((role, name)))
            for role, name in (("estimator", self.estimator), ("adversary", self.adversary))
        ]
        game = setting.n, setting.k, setting.horizon, self.episodes, self.seed
        described = repr((SUITE_VERSION, _release(), game, players)).encode()
        return hashlib.sha256(described + data).hexdigest()[:24]


@cache
def _release() -> str:
    return metadata.version("tqm-gym")


def fingerprint(role: str, name: str) -> str:
    """Digest an entrant's weights or source file. An unknown name is refused here, up front."""
    factory = REGISTRIES[role].find(name)
    if agent := find_agent(role, name):
        parts = [repr((agent.greedy, agent.readout)).encode()]
        parts += [array.tobytes() for array in agent.weights.values()]
    else:
        source = getattr(inspect.getmodule(factory), "__file__", None)
        parts = [Path(source).read_bytes()] if source else []
    return hashlib.sha256(b"".join(parts)).hexdigest()


def list_cells(
    settings: Sequence[Setting], entrants: Mapping[str, Sequence[str]], size: str, seed: int
) -> Iterator[Cell]:
    for setting in settings:
        for estimator in entrants["estimator"]:
            if setting.samples is not None:
                yield Cell(setting, estimator, DATA, DATA_EPISODES[size], seed)
                continue
            on_panel = estimator in PANELS["estimator"]
            for adversary in entrants["adversary"] if on_panel else PANELS["adversary"]:
                yield Cell(setting, estimator, adversary, EPISODES[size], seed)


def run_cell(index: int, cell: Cell, search_path: Sequence[str]) -> tuple[int, dict[str, Any]]:
    """Play a cell, perhaps in another process. An entrant that raises fails this cell alone."""
    sys.path.extend(entry for entry in search_path if entry not in sys.path)
    setting = cell.setting
    estimator = Blind if cell.estimator == TRIVIAL["estimator"] else cell.estimator
    adversary = cell.adversary if setting.samples is None else setting.samples
    game = setting.n, setting.k, setting.horizon, cell.episodes, EVALUATION_SEED + cell.seed
    try:
        with redirect_stdout(sys.stderr):  # An entrant's prints must not reach --json's output.
            result = play(estimator, adversary, *game, curve=CURVE_POINTS)
    except (Exception, SystemExit) as error:
        return index, {"failure": f"{type(error).__name__}: {error}"}
    assert result.curves is not None
    return index, {"errors": result.errors.tolist(), "curve": result.curves.mean(axis=0).tolist()}

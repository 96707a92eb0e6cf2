"""Run the suite, resuming from finished cells, and gather the results."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from tqm_gym.analysis.bench.backends import BACKENDS
from tqm_gym.analysis.bench.cells import DATA, Cell, fingerprint, list_cells
from tqm_gym.analysis.bench.report import write_csv, write_html
from tqm_gym.analysis.bench.scores import interval, leaderboard, resampled_means
from tqm_gym.analysis.bench.suite import (
    CURVE_POINTS,
    PANELS,
    SETTINGS,
    SUITE_VERSION,
    TRIVIAL,
    Setting,
)
from tqm_gym.base.errors import require_extra
from tqm_gym.base.integrity import ROUNDING, checking, entry, within
from tqm_gym.base.limits import one_of, whole
from tqm_gym.base.storage import PathLike, load_json, make_folder, save_json
from tqm_gym.game.checks import numbers
from tqm_gym.game.play import curve_rounds

MAX_WORKERS = 4096


def bench(
    out: PathLike,
    *,
    estimators: Sequence[str] = (),
    adversaries: Sequence[str] = (),
    settings: Sequence[Setting] = SETTINGS,
    quick: bool = False,
    seed: int = 0,
    backend: str = "joblib",
    workers: int | None = None,
) -> dict[str, Any]:
    """Score the panels and these entrants, and write the JSON, CSV and HTML into `out`."""
    if one_of("backend", backend, BACKENDS) == "ray":
        require_extra("ray", "ray")
    workers = whole("workers", joblib.cpu_count() if workers is None else workers, 1, MAX_WORKERS)
    given = {"estimator": estimators, "adversary": adversaries}
    named = {role: (*PANELS[role], *given[role]) for role in PANELS}
    prints = {(role, name): fingerprint(role, name) for role in named for name in named[role]}
    entrants = {role: list(dict.fromkeys([*named[role], TRIVIAL[role]])) for role in named}
    size = "quick" if quick else "full"
    cells = list(list_cells(settings, entrants, size, whole("seed", seed, 0, 2**63)))

    store = make_folder(Path(out, "cells"))
    paths = [store / f"{cell.key(prints)}.json" for cell in cells]
    outcomes = {i: _load_cell(path, cells[i]) for i, path in enumerate(paths) if path.exists()}
    if missing := {i: cell for i, cell in enumerate(cells) if i not in outcomes}:
        finished = BACKENDS[backend](missing, workers)
        for i, outcome in tqdm(finished, "cells", total=len(cells), initial=len(outcomes)):
            outcomes[i] = outcome
            if "failure" not in outcome:  # A failed cell is tried again by the next run.
                save_json(paths[i], "cell", outcome)

    played = {cell: outcomes[i] for i, cell in enumerate(cells)}
    summaries = [_summarise(setting, entrants, played) for setting in settings]
    results = {"suite": SUITE_VERSION, "size": size, "seed": seed, "settings": summaries}
    save_json(Path(out, "results.json"), "bench", results)
    write_csv(results, Path(out, "results.csv"))
    write_html(results, Path(out, "report.html"))
    return results


def _load_cell(path: Path, cell: Cell) -> dict[str, Any]:
    stored, lengths = load_json(path, "cell"), {"errors": cell.episodes, "curve": CURVE_POINTS}
    with checking(path, "delete it, and that cell is played again"):
        for key, length in lengths.items():
            within(key, numbers(key, entry(stored, key, list), (length,)), 0, 1 + ROUNDING)
    return {key: stored[key] for key in lengths}


def _summarise(
    setting: Setting, entrants: Mapping[str, Sequence[str]], played: Mapping[Cell, dict[str, Any]]
) -> dict[str, Any]:
    rows, means = [], {}
    for cell, outcome in played.items():
        if cell.setting is not setting:
            continue
        row = {"estimator": cell.estimator, "adversary": cell.adversary, "episodes": cell.episodes}
        if "failure" in outcome:
            rows.append(row | {"failure": outcome["failure"]})
        else:
            means[cell.estimator, cell.adversary] = resampled = resampled_means(outcome["errors"])
            rows.append(row | interval(resampled) | {"curve": outcome["curve"]})
    scripted = setting.samples is None
    panel = PANELS["adversary"] if scripted else (DATA,)
    attackers = entrants["adversary"] if scripted else ()
    return {
        "name": setting.name,
        "n": setting.n,
        "k": setting.k,
        "horizon": setting.horizon,
        "rounds": curve_rounds(setting.horizon, CURVE_POINTS),
        "estimators": leaderboard("estimator", entrants["estimator"], panel, means),
        "adversaries": leaderboard("adversary", attackers, PANELS["estimator"], means),
        "cells": rows,
    }

"""Rank estimators and adversaries on the frozen suite. A rerun resumes from finished cells."""

import argparse
from pathlib import Path
from typing import Any

from tqm_gym.analysis.bench.suite import SETTINGS, Setting
from tqm_gym.cli import arguments
from tqm_gym.cli.tables import table
from tqm_gym.data import load_csv
from tqm_gym.game.scoring import Interval

EXAMPLE = "--quick --estimator my_module:MyEstimator --adversary runs/adversary-vs-mw-1"
DATA_N = 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for role in "estimator", "adversary":
        text = f"add an entrant: {arguments.PLAYER}; may repeat"
        parser.add_argument(f"--{role}", metavar="NAME", action="append", default=[], help=text)
    parser.add_argument("--quick", action="store_true", help="fewer episodes, wider intervals")
    names = [setting.name for setting in SETTINGS]
    parser.add_argument("--setting", choices=names, action="append", help="only this; may repeat")
    parser.add_argument("--backend", choices=("joblib", "ray"), default="joblib")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("bench-results"))
    parser.add_argument(
        "--n", type=int, default=DATA_N, help=f"thresholds for --data (default: {DATA_N})"
    )
    arguments.add_data(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from tqm_gym.analysis.bench.run import bench  # Its libraries are slow to import.

    settings = [one for one in SETTINGS if not args.setting or one.name in args.setting]
    if file := arguments.data_arguments(args):
        data = load_csv(n=args.n, **file)
        for note in data.notes():
            print(note)
        name = f"{Path(args.data).name}: {data.name}"
        settings.append(Setting(name, args.n, 1, len(data.samples), data.samples))
    entrants = {"estimators": args.estimator, "adversaries": args.adversary, "settings": settings}
    flags = arguments.given(args, "quick", "seed", "backend", "workers")
    return bench(args.out, **entrants, **flags) | {"out": str(args.out)}


def _leaderboard(role: str, rows: list[dict[str, Any]], measures: list[str]) -> str:
    keys = [f"{measure}_{part}" for measure in measures for part in ("error", "score")]
    lines = ([r["name"], *(Interval(**r[key]) if key in r else "-" for key in keys)] for r in rows)
    return table([role, *(key.replace("_", " ") for key in keys)], lines)


def describe(report: dict[str, Any]) -> str:
    parts = []
    for setting in report["settings"]:
        parts.append("{name}: n={n}, k={k}, horizon={horizon}".format(**setting))
        parts.append(_leaderboard("estimator", setting["estimators"], ["worst", "mean"]))
        if setting["adversaries"]:
            parts.append(_leaderboard("adversary", setting["adversaries"], ["mean"]))
        if failed := [cell for cell in setting["cells"] if "failure" in cell]:
            first = "{estimator} against {adversary}: {failure}".format(**failed[0])
            parts.append(f"{len(failed)} cells failed. The first was {first}")
    return "\n\n".join(
        [*parts, f"Saved report.html, results.json and results.csv in {report['out']}"]
    )

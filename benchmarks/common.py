"""What the benchmarks share: the evaluation seed, timing, training and Markdown tables."""

import argparse
import inspect
import json
import shutil
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import tqm_gym
from tqm_gym.game.scoring import Interval

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs/images"
RUNS = Path("runs/benchmarks")
SEED = 271_828  # For evaluation only: nothing is tuned or trained on it.
TRAINING_SEEDS = 0, 1, 2
REPEATS = 15


def median_seconds(*tasks: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """Time the tasks in turn, after a warm-up, so that a slow spell hits them all alike."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(1 + repeats):
        for task, taken in zip(tasks, times, strict=True):
            start = time.perf_counter()
            task()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def shipped_recipe(name: str) -> tqm_gym.Recipe:
    return tqm_gym.Recipe.load(ROOT / "agents" / name / "recipe.toml")


def trained(name: str, recipe: tqm_gym.Recipe) -> Path:
    """Return the folder of a finished run, training whatever is left of it."""
    folder = RUNS / name
    if not (folder / "card.json").exists() or not card(folder)["evaluation"]:
        tqm_gym.train(recipe, folder, resume=(folder / "recipe.toml").exists())
    return folder


def attacked(name: str, estimator: object, **arguments: object) -> dict:
    """Return the report of a finished attack, running it if there is none."""
    folder = RUNS / f"attack-{name}"
    if not (folder / "report.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        tqm_gym.attack(estimator, folder, seed=SEED, **arguments)
    return json.loads((folder / "report.json").read_text())


def found(report: dict) -> Interval:
    return Interval(*(report["worst"][part] for part in Interval._fields))


def card(folder: Path) -> dict:
    return json.loads((folder / "card.json").read_text())


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(map(str, header))} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def run_parts(description: str, *parts: Callable[..., None]) -> None:
    """Run the parts named on the command line. One that takes an argument gets the data files."""
    parser, known = argparse.ArgumentParser(description=description), {p.__name__: p for p in parts}
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--data", nargs=2, action="append", default=[], metavar=("FILE", "COLUMN"))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(known):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(known)}")
    for part in map(known.get, args.parts or known):
        part(args.data) if inspect.signature(part).parameters else part()

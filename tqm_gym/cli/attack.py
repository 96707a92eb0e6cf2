"""Look for an estimator's worst adversary with scripts, searches, a planner and learners."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

from tqm_gym.analysis.attack.run import DEFAULT_SECONDS, attack
from tqm_gym.cli import arguments
from tqm_gym.cli.tables import game_line, table
from tqm_gym.game.scoring import Interval

EXAMPLE = "--estimator my_module:MyEstimator --n 64 --horizon 1024 --seconds 300"
FLAGS = (
    "delay",
    "n",
    "k",
    "horizon",
    "seconds",
    "steps",
    "episodes",
    "timesteps",
    "seed",
    "estimator_kwargs",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimator", metavar="NAME", required=True, help=arguments.PLAYER)
    arguments.add_options(parser, "estimator")
    arguments.add_game(parser)
    parser.add_argument("--seconds", type=float, help=f"the budget (default: {DEFAULT_SECONDS})")
    parser.add_argument(
        "--steps", type=int, help="a budget in rounds instead, which repeats exactly"
    )
    parser.add_argument("--episodes", type=int, help="for each adversary, whatever the budget")
    parser.add_argument(
        "--timesteps", type=int, help="for each learner, whatever the budget; 0 for none"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: a new folder in runs/")


def run(args: argparse.Namespace) -> dict[str, Any]:
    out = args.out or arguments.numbered_folders(f"attack-{Path(args.estimator).name}")[1]
    return attack(args.estimator, out, **arguments.given(args, *FLAGS)) | {"out": str(out)}


def describe(report: dict[str, Any]) -> str:
    errors, worst, proved = report["errors"], dict(report["worst"]), report["bracket"]["proved"]
    name = worst.pop("adversary")
    rows = (
        [one, Interval(**errors[one]), report["attacks"][one]["episodes"]]
        for one in sorted(errors, key=lambda one: -errors[one]["mean"])
    )
    covered = report["bound"] is not None and report["bound"] < 1
    verdict = ": REFUTED" if report["refuted"] else ": not refuted" if covered else ""
    upper = "no upper bound is proved" if proved is None else f"at most {proved:.4f} is proved"
    lines = [
        f"Attack on {report['estimator']} ({game_line(report | {'episodes': None})})",
        "",
        table(["adversary", "KS error (95% CI)", "episodes"], rows),
        "",
        f"Worst:     {Interval(**worst)} by {name}, measured again on fresh episodes",
        f"Bracket:   {worst['mean']:.4f} is found, and {upper}",
        f"Guarantee: {report['guarantee']}{verdict}",
        *(
            textwrap.fill(f"Warning:   {one}", 100, subsequent_indent=" " * 11)
            for one in report["warnings"]
        ),
        f"Explained: {Path(report['out'], 'report.html')}",
    ]
    if replay := report["replay"]:
        lines += [
            f"Replay a sequence with an error of {replay['ks_error']:.4f}:",
            f"  {replay['command']}",
        ]
    return "\n".join(lines)

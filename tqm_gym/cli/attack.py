"""Look for an estimator's worst adversary: scripted, searched and newly trained."""

import argparse
import json
import shlex
from pathlib import Path
from typing import Any

from tqm_gym.analysis.attack.run import DEFAULT_EPISODES, DEFAULT_TIMESTEPS, attack
from tqm_gym.cli import arguments
from tqm_gym.cli.tables import error_table, game_line
from tqm_gym.game.scoring import Interval

EXAMPLE = "--estimator my_module:MyEstimator --n 64 --horizon 1024"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimator", metavar="NAME", required=True, help=arguments.PLAYER)
    arguments.add_options(parser, "estimator")
    arguments.add_game(parser)
    parser.add_argument(
        "--episodes", type=int, help=f"for each adversary (default: {DEFAULT_EPISODES})"
    )
    parser.add_argument(
        "--timesteps", type=int, help=f"of PPO, 0 to skip it (default: {DEFAULT_TIMESTEPS})"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: a new folder in runs/")


def run(args: argparse.Namespace) -> dict[str, Any]:
    out = args.out or arguments.numbered_folders(f"attack-{Path(args.estimator).name}")[1]
    flags = "n", "k", "horizon", "episodes", "timesteps", "seed", "estimator_kwargs"
    report = attack(args.estimator, out, **arguments.given(args, *flags))
    replay = {"estimator": args.estimator, "adversary": report["replay"]["path"], "k": report["k"]}
    replay |= {"seed": report["replay"]["seed"], "episodes": 1}
    if args.estimator_kwargs:
        replay["estimator-kwargs"] = json.dumps(args.estimator_kwargs)
    words = ["tqm-gym", "play", *(f"--{flag}={value}" for flag, value in replay.items())]
    report["replay"]["command"] = shlex.join(words)
    return report


def describe(report: dict[str, Any]) -> str:
    worst = dict(report["worst"])
    name = worst.pop("adversary")
    verdict = (
        "" if report["bound"] is None else ": REFUTED" if report["refuted"] else ": not refuted"
    )
    return "\n".join(
        [
            f"Attack on {report['estimator']} ({game_line(report)})",
            "",
            error_table("adversary", report["errors"]),
            "",
            f"Worst:     {Interval(**worst)} by {name}, measured again on fresh episodes",
            f"Guarantee: {report['guarantee']}{verdict}",
            f"Replay a sequence with an error of {report['replay']['ks_error']:.4f}:",
            f"  {report['replay']['command']}",
        ]
    )

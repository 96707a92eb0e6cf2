"""The `tqm-gym` command: arguments and printing only.

Each command is a module with `EXAMPLE`, `add_arguments(parser)`, `run(args)`, which returns what
`--json` prints, and `describe(report)`, which puts that in words.
"""

import argparse
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import NoReturn

from tqm_gym import __version__
from tqm_gym.base.errors import InputError, MissingExtraError
from tqm_gym.base.storage import to_json
from tqm_gym.cli import attack, bench, listing, play, train, verify

COMMANDS = {
    "train": train,
    "play": play,
    "verify": verify,
    "attack": attack,
    "bench": bench,
    "list": listing,
}
CLAIM_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tqm-gym", description="Estimators against adversaries, by threshold queries."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  tqm-gym {name} {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # An abbreviation would break when a later flag shares its start.
        )
        module.add_arguments(command)
        seed = None if module is train else 0  # A recipe has its own.
        command.add_argument("--seed", type=int, default=seed, help="random seed (default: 0)")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    sys.path.append(str(Path.cwd()))  # For a user's module:Class.
    try:
        args = _parser().parse_args(argv)
        command = COMMANDS[args.command]
        with redirect_stdout(sys.stderr):  # A user's player may print.
            report = command.run(args)
    except (InputError, MissingExtraError, OSError) as error:
        print("tqm-gym:", *str(error).splitlines(), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        print("tqm-gym: interrupted", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return INTERRUPTED
    print(to_json(report).rstrip() if args.json else command.describe(report))
    return CLAIM_FAILED if report.get("holds") is False else 0

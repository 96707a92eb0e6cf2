"""What the store and the backends ask of a unit of work."""

import hashlib
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache
from importlib import metadata
from typing import Any, Protocol

Outcome = dict[str, Any]


class Job(Protocol):
    def key(self) -> str:
        """Name everything that the outcome depends on, so that a stale one is never reused."""

    def play(self) -> Outcome:
        """Do the work, and return what JSON can hold."""

    def vet(self, stored: Outcome) -> Outcome:
        """Return the outcome within a stored record, or raise an `InputError`."""


def run_job(index: int, job: Job, search_path: Sequence[str]) -> tuple[int, Outcome]:
    """Play a job, perhaps in another process. An entrant that raises fails this job alone."""
    sys.path.extend(entry for entry in search_path if entry not in sys.path)
    try:
        with redirect_stdout(sys.stderr):  # An entrant's prints must not reach --json's output.
            return index, job.play()
    except (Exception, SystemExit) as error:
        return index, {"failure": f"{type(error).__name__}: {error}"}


def short_digest(described: object, data: bytes = b"") -> str:
    return hashlib.sha256(repr(described).encode() + data).hexdigest()[:24]


@cache
def release() -> str:
    return metadata.version("tqm-gym")

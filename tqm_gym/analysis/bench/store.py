"""Getting each job's outcome: from an earlier run, from the package, or else by playing it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tqdm import tqdm

from tqm_gym.analysis.bench.attacks import AttackCell
from tqm_gym.analysis.bench.backends import BACKENDS
from tqm_gym.analysis.bench.cells import Cell
from tqm_gym.analysis.bench.jobs import Job, Outcome
from tqm_gym.base.integrity import checking, entry
from tqm_gym.base.storage import load_arrays, load_json, make_folder, save_arrays, save_json

SHIPPED = Path(__file__).with_name("known") / "results.npz"
SHIPPED_KIND = "shipped-cells"


@dataclass(frozen=True)
class Store:
    """A `fresh` store takes nothing from the package."""

    folder: Path
    fresh: bool = False

    def find(self, job: Job) -> Outcome | None:
        if (path := self._path(job)).exists():
            return load_outcome(path, job)
        return None if self.fresh else shipped_outcome(job)

    def gather(self, jobs: Sequence[Job], backend: str, workers: int) -> dict[Job, Outcome]:
        make_folder(self.folder)
        outcomes = {job: found for job in jobs if (found := self.find(job)) is not None}
        if missing := {i: job for i, job in enumerate(jobs) if job not in outcomes}:
            finished = BACKENDS[backend](missing, workers)
            for i, outcome in tqdm(finished, "cells", total=len(jobs), initial=len(outcomes)):
                outcomes[jobs[i]] = outcome
                if "failure" not in outcome:  # A failed job is tried again by the next run.
                    save_json(self._path(jobs[i]), "cell", outcome)
        return {job: outcomes[job] for job in jobs}

    def _path(self, job: Job) -> Path:
        return self.folder / f"{job.key()}.json"


def load_outcome(path: Path, job: Job) -> Outcome:
    stored = load_json(path, "cell")
    with checking(path, "delete it, and that cell is played again"):
        return job.vet(stored)


def shipped_outcome(job: Job) -> Outcome | None:
    """Its key holds the players' code but not the release, so it outlives a change of version."""
    if not isinstance(job, Cell | AttackCell):
        return None
    stored = _shipped(SHIPPED).get(job.key_in(None))
    with checking(SHIPPED, "install tqm-gym again, or pass --fresh"):
        return None if stored is None else job.vet(stored)


@cache
def _shipped(path: Path) -> dict[str, Outcome]:
    if not path.exists():
        return {}
    header = load_arrays(path, SHIPPED_KIND)[0]
    with checking(path, "install tqm-gym again, or pass --fresh"):
        return entry(header, "outcomes", dict)


def ship(outcomes: Mapping[Cell | AttackCell, Outcome]) -> None:
    """Replace the package's results. Of the winners' files, only the best known attacks ship."""
    slim = {
        job.key_in(None): {key: value for key, value in sorted(outcome.items()) if key != "file"}
        for job, outcome in outcomes.items()
    }
    if slim != _shipped(SHIPPED):
        save_arrays(SHIPPED, SHIPPED_KIND, {"outcomes": slim}, {})
        _shipped.cache_clear()

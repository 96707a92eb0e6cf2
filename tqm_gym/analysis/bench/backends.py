"""Running jobs in parallel. Results come back as they finish, so each can be saved at once."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import joblib

from tqm_gym.analysis.bench.jobs import Job, Outcome, run_job
from tqm_gym.base.errors import InputError

Finished = Iterator[tuple[int, Outcome]]
PRIVATE = "local"  # Ray's own address for a new instance.


def on_joblib(jobs: Mapping[int, Job], workers: int) -> Finished:
    tasks = (joblib.delayed(run_job)(*item, _search_path()) for item in jobs.items())
    yield from joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(tasks)


def on_ray(jobs: Mapping[int, Job], workers: int) -> Finished:
    """Use the cluster that `RAY_ADDRESS` names, or else a private instance on loopback."""
    with _connected_ray(workers) as ray:
        task = ray.remote(run_job)
        pending = [task.remote(*item, _search_path()) for item in jobs.items()]
        while pending:
            done, pending = ray.wait(pending)
            yield from ray.get(done)


@contextmanager
def _connected_ray(workers: int) -> Iterator[Any]:
    address = os.environ.get("RAY_ADDRESS") or PRIVATE
    with ExitStack() as undo:
        undo.enter_context(mock.patch.dict(os.environ, RAY_USAGE_STATS_ENABLED="0"))
        import ray

        if ray.is_initialized():
            raise InputError(
                "Ray is already running in this process, with settings of its own: "
                "call ray.shutdown() first, or take ray.init() out of the entrant"
            )
        undo.callback(ray.shutdown)
        if address == PRIVATE:
            # Ray reads this variable on import. That is enough for its child processes, but here
            # the import has happened, so the constant that it sets is changed too.
            os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # On any system: loopback only.
            undo.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
            # Even with the dashboard and usage reports off, Ray's API server probes the metadata
            # addresses of three clouds when it starts. Tasks do not need it.
            undo.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
            ray.init(
                PRIVATE, num_cpus=workers, num_gpus=0, include_dashboard=False, log_to_driver=False
            )
        else:
            ray.init(address, log_to_driver=False)
        yield ray


def _search_path() -> list[str]:
    """Workers must find a user's `module:Class` wherever this process would."""
    return [str(Path(entry).resolve()) for entry in sys.path]


BACKENDS = {"joblib": on_joblib, "ray": on_ray}

import csv
import hashlib
import json
import os
import pickle
import shutil
import sys
from functools import reduce
from html.parser import HTMLParser
from unittest import mock

import numpy as np
import pytest
from support import ROOT, run_python

import tqm_gym
from tqm_gym.analysis.bench import suite
from tqm_gym.analysis.bench.backends import on_ray
from tqm_gym.analysis.bench.run import bench
from tqm_gym.analysis.bench.scores import leaderboard, resampled_means

TINY = {"settings": [suite.Setting("tiny", n=6, k=2, horizon=20)], "quick": True}
ENTRANTS = {"estimators": ["support:RoundRobin"], "adversaries": ["support:Contrarian"]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("bench")
    bench(out, workers=1, **TINY, **ENTRANTS)
    return out


def results_in(out):
    return json.loads((out / "results.json").read_text())


def test_the_suite_is_frozen():
    sizes = [(one.name, one.n, one.k, one.horizon) for one in suite.SETTINGS]
    assert sizes == [("easy", 32, 3, 256), ("medium", 32, 1, 256), ("hard", 256, 1, 1024)]
    assert (suite.SUITE_VERSION, suite.EVALUATION_SEED) == (1, 7305112026)
    assert suite.EPISODES == {"full": 200, "quick": 16}
    agents = (name for panel in suite.PANELS.values() for name in panel if name.startswith("ppo"))
    weights = b"".join(
        (ROOT / "agents" / name / "weights.npz").read_bytes() for name in sorted(agents)
    )
    assert hashlib.sha256(weights).hexdigest().startswith("22c663d16e28")


def test_a_cell_is_a_game_that_anyone_can_play(finished):
    cells = results_in(finished)["settings"][0]["cells"]
    (cell,) = (c for c in cells if (c["estimator"], c["adversary"]) == ("exp3", "mixed"))
    played = tqm_gym.play("exp3", "mixed", 6, 2, 20, 16, suite.EVALUATION_SEED)
    assert cell["low"] < cell["mean"] == played.error.mean < cell["high"]
    assert cell["curve"][-1] == pytest.approx(cell["mean"])


def test_scores_run_from_the_trivial_player_to_the_best_analytic_one():
    errors = {"blind": (0.5, 0.9), "mw": (0.3, 0.3), "exp3": (0.0, 0.4), "mine": (0.1, 0.15)}
    means = {
        (e, a): resampled_means([x]) for e in errors for a, x in zip("ab", errors[e], strict=True)
    }
    rows = leaderboard("estimator", [*errors, "failed"], "ab", means)
    assert [row["name"] for row in rows] == ["mine", "mw", "exp3", "blind", "failed"]
    assert [row["worst_score"]["mean"] for row in rows[:4]] == pytest.approx([1.25, 1, 5 / 6, 0])
    assert [row["mean_score"]["mean"] for row in rows[:4]] == pytest.approx([1.15, 0.8, 1, 0])
    assert [row["mean_rank"] for row in rows[:4]] == [1, 3, 2, 4]


def test_the_bootstrap_has_the_width_of_the_normal_interval():
    errors = np.random.default_rng(0).normal(size=400)
    assert resampled_means(errors)[1:].std() == pytest.approx(errors.std() / 20, rel=0.1)


def test_results_do_not_depend_on_the_workers(finished, tmp_path):
    run_python(
        "from tqm_gym.analysis.bench import run, suite\n"
        f"run.bench({str(tmp_path)!r}, settings=[suite.Setting('tiny', 6, 2, 20)], quick=True, "
        f"workers=2, **{ENTRANTS})",
        cwd=ROOT / "tests",
    )
    assert results_in(tmp_path) == results_in(finished)


@pytest.fixture
def ray(monkeypatch):
    """A stand-in for Ray, imported already, which notes its settings and runs tasks in place."""
    ray = mock.MagicMock(name="ray")
    constants, node = ray._private.ray_constants, ray._private.node.Node
    constants.ENABLE_RAY_CLUSTER, api_server = True, node.start_api_server

    def init(address, **options):
        ray.settings = {
            "address": address,
            "loopback": not constants.ENABLE_RAY_CLUSTER,
            "children on loopback": os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") == "0",
            "no dashboard": options.get("include_dashboard") is False,
            "no API server": node.start_api_server is not api_server,
            "reports": os.environ.get("RAY_USAGE_STATS_ENABLED"),
        }

    def remote(function):
        return mock.Mock(remote=lambda *args: function(*pickle.loads(pickle.dumps(args))))

    ray.configure_mock(init=init, remote=remote, get=list, wait=lambda jobs: (jobs[-1:], jobs[:-1]))
    ray.is_initialized.return_value = False
    for name in "", "._private", "._private.ray_constants", "._private.node":
        monkeypatch.setitem(sys.modules, f"ray{name}", reduce(getattr, name.split(".")[1:], ray))
    monkeypatch.setattr("tqm_gym.analysis.bench.run.require_extra", lambda *names: None)
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", raising=False)
    return ray


@pytest.mark.parametrize(("address", "private"), [("", True), ("local", True), ("head:1", False)])
def test_a_private_ray_stays_on_loopback(address, private, ray, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", address)
    before = dict(os.environ)
    assert list(on_ray({}, workers=2)) == []
    guards = "loopback", "children on loopback", "no dashboard", "no API server"
    expected = {"address": address or "local", "reports": "0"} | dict.fromkeys(guards, private)
    assert ray.settings == expected
    assert (dict(os.environ), ray._private.ray_constants.ENABLE_RAY_CLUSTER) == (before, True)
    ray.shutdown.assert_called_once()


def test_an_instance_that_is_already_running_is_left_alone(ray):
    ray.is_initialized.return_value = True
    with pytest.raises(tqm_gym.InputError, match="already running"):
        list(on_ray({}, workers=2))
    ray.shutdown.assert_not_called()


def test_results_do_not_depend_on_the_backend(ray, finished, tmp_path):
    bench(tmp_path, backend="ray", **TINY, **ENTRANTS)
    assert results_in(tmp_path) == results_in(finished)


def test_resumes_from_finished_cells(finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "copy")
    lost, *kept = sorted((out / "cells").iterdir())
    lost.unlink()
    stamps = [path.stat().st_mtime_ns for path in kept]
    bench(out, workers=1, **TINY, **ENTRANTS)
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == stamps
    assert results_in(out) == results_in(finished)


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_a_raising_entrant_fails_alone_and_names_stay_text(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=1+<script>$\\x$"
    shutil.copytree(ROOT / "agents/ppo-estimator", name)
    out = shutil.copytree(finished, tmp_path / "copy")
    (setting,) = bench(out, workers=1, estimators=["support:Crashes", name], **TINY)["settings"]
    assert {c["estimator"] for c in setting["cells"] if "failure" in c} == {"support:Crashes"}
    assert setting["estimators"][-1] == {"name": "support:Crashes"}

    page = Tags((out / "report.html").read_text())
    assert {"table", "img"} <= page.tags
    assert not {"script", "b"} & page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    with (out / "results.csv").open() as file:
        assert f"'{name}" in {row["estimator"] for row in csv.DictReader(file)}


def test_an_edited_entrant_is_played_again(finished, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    out, counts = shutil.copytree(finished, tmp_path / "copy"), []
    for comment in "# one", "# two":
        (tmp_path / "edited.py").write_text(
            f"import support\nclass A(support.Contrarian): ... {comment}"
        )
        bench(out, workers=1, adversaries=["edited:A"], **TINY)
        counts.append(len([*(out / "cells").iterdir()]))
    assert counts[1] - counts[0] == len(suite.PANELS["estimator"])


def test_the_command_adds_a_users_sequence(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("tqm_gym.cli.bench.SETTINGS", TINY["settings"])
    (tmp_path / "a.csv").write_text("price\n" + "1\n2\n4\n" * 10)
    status, out, _ = cli("bench", "--quick", "--workers", 1, "--data", "a.csv", "--n", 4)
    assert status == 0
    assert "a.csv: price: n=4, k=1, horizon=30" in out
    assert len(results_in(tmp_path / "bench-results")["settings"]) == 2

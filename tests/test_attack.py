import json
import shlex
from types import SimpleNamespace

import hiders
import numpy as np
import pytest

import tqm_gym
from tqm_gym.analysis.attack.explain import summarise
from tqm_gym.analysis.attack.learners import is_rising
from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.analysis.attack.trace import trace
from tqm_gym.game.settings import Settings

SMALL = {"n": 4, "horizon": 12, "episodes": 6, "timesteps": 0, "steps": 60_000, "progress": False}


def test_refutes_a_users_claim_and_saves_a_sequence_that_replays(report, tmp_path):
    game = "--n", 6, "--horizon", 12, "--episodes", 10, "--timesteps", 100, "--steps", 50_000
    found = report("attack", "--estimator", "support:RoundRobin", *game)
    assert {"ppo", "beam search", "pigeonhole", "greedy", "planner, step"} < set(found["errors"])
    assert (found["bound"], found["refuted"]) == (0.05, True)
    assert found["worst"]["mean"] > 0.5
    assert (tmp_path / "runs/attack-support-RoundRobin-1/report.json").exists()
    replayed = report(*shlex.split(found["replay"]["command"])[1:])
    assert replayed["ks_error"] == found["replay"]["ks_error"]


def test_replays_exactly_against_a_random_estimator_in_an_awkward_folder(report):
    options = (
        "--estimator-kwargs",
        '{"epsilon": 0.5}',
        "--out",
        "it's $HOME; here",
        "--steps",
        10**6,
    )
    found = report("attack", "--estimator", "exp3", "--episodes", 20, "--timesteps", 0, *options)
    assert (found["bound"], found["refuted"]) == (None, False)
    assert found["worst"]["low"] < found["worst"]["mean"] < found["worst"]["high"]
    replayed = report(*shlex.split(found["replay"]["command"])[1:])
    assert replayed["ks_error"] == found["replay"]["ks_error"]
    assert (
        report(*shlex.split(found["repeat"]["command"])[1:])["ks_error"] == found["worst"]["mean"]
    )


def test_does_not_refute_a_theorem(cli):
    status, out, _ = cli(
        "attack", "--estimator", "mw", "--episodes", 5, "--timesteps", 0, "--steps", 10**6
    )
    assert status == 0
    assert "by beam search" in out
    assert "0.1445 is found, and at most 0.1626 is proved" in out
    assert "(Theorem 4.1): not refuted" in out


@pytest.mark.parametrize(
    ("estimator", "n", "horizon"), [("isotonic", 1024, 4096), ("noisy-search", 64, 1024)]
)
def test_at_least_doubles_the_error_of_the_iid_estimators(estimator, n, horizon, tmp_path):
    found = tqm_gym.attack(
        estimator,
        tmp_path,
        n=n,
        horizon=horizon,
        episodes=30,
        timesteps=0,
        steps=10**6,
        progress=False,
    )
    assert found["worst"]["low"] > 2 * found["errors"]["uniform"]["high"]
    with pytest.raises(ValueError, match="not empty"):
        tqm_gym.attack(estimator, tmp_path, timesteps=0)


def test_a_budget_in_steps_repeats_the_whole_attack(tmp_path):
    game = {"n": 4, "horizon": 8, "steps": 60_000, "progress": False}
    first, again = (tqm_gym.attack("isotonic", tmp_path / name, **game) for name in "ab")
    assert {"ppo", "planner, step", "commit, tuned"} < set(first["errors"])
    assert (first["errors"], first["worst"]) == (again["errors"], again["worst"])
    assert 0.5 * 60_000 < first["budget"]["used"] < 1.3 * 60_000


@pytest.mark.parametrize(
    ("estimator", "warning"),
    [
        (hiders.Locked, '"Locked" cannot be copied: TypeError'),
        (hiders.Shuffles, 'could not be reseeded: "Shuffles" keeps coins'),
    ],
)
def test_says_when_it_could_not_simulate_the_estimator(estimator, warning, tmp_path):
    found = tqm_gym.attack(estimator, tmp_path, **SMALL | {"steps": 10_000})
    assert any(warning in line for line in found["warnings"])
    assert not found["failures"]
    assert not any(name.startswith("planner") for name in found["errors"])
    assert found["explanation"]["bias"] is None


def test_an_estimator_that_raises_keeps_the_finished_attacks(cli, tmp_path):
    game = "--n", 4, "--horizon", 12, "--timesteps", 0, "--steps", 10_000, "--out", "run"
    status, out, _ = cli("attack", "--estimator", "hiders:Brittle", *game)
    found, page = (
        json.loads((tmp_path / "run/report.json").read_text()),
        tmp_path / "run/report.html",
    )
    assert status == 2
    assert '"hiders:Brittle" raised ZeroDivisionError: <b>no mass</b> (hiders.py' in out
    assert "uniform" in found["errors"]
    assert "best constant" in found["failures"]
    assert "&lt;b&gt;no mass" in page.read_text()
    assert "<b>" not in page.read_text()


def test_an_estimator_that_always_raises_is_refused_by_name(cli):
    status, out, err = cli("attack", "--estimator", "support:Crashes", "--timesteps", 0)
    assert (status, out) == (2, "")
    assert '"support:Crashes" raised RuntimeError: <b>boom</b>' in err


def test_says_when_a_script_beat_the_learners(tmp_path):
    found = tqm_gym.attack(
        "mw", tmp_path, n=16, horizon=48, timesteps=1, steps=20_000, progress=False
    )
    assert any(line.startswith("A script beat the learners") for line in found["warnings"])


@pytest.mark.parametrize(
    ("errors", "rising"),
    [
        (np.linspace(0.1, 0.3, 10), True),
        ([0.1, 0.2, 0.25, 0.29, 0.3, 0.3, 0.3, 0.3, 0.301, 0.3], False),
        ([0.1, 0.3, 0.3, 0.3, 0.28, 0.32, 0.28, 0.33, 0.29, 0.33], False),
    ],
)
def test_a_curve_is_rising_only_beyond_its_own_jitter(errors, rising):
    assert is_rising(SimpleNamespace(curve=list(enumerate(errors)))) == rising


@pytest.mark.parametrize(("estimator", "bias_share", "slack"), [("mw", 1, 1e-6), ("naive", 0, 0.2)])
def test_tells_bias_from_noise(estimator, bias_share, slack):
    """`mw` flips no coins, and `naive` is unbiased while its estimate stays below 1."""
    target = Target(estimator, None, Settings(4, 1, 200), 0)
    target.examine()
    explained = summarise(trace(target, Attempt("", "", [4, 4, 1] * 67), 100))
    error, bias, noise = (explained[part]["mean"] for part in ("error", "bias", "noise"))
    assert bias + noise == pytest.approx(error)
    assert bias / error == pytest.approx(bias_share, abs=slack)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--seconds", 0), "above 0"),
        (("--seconds", "nan"), "above 0"),
        (("--seconds", 1, "--steps", 9), "twice"),
    ],
)
def test_a_bad_budget_is_refused_before_it_leaves_a_folder(flags, message, refusal, tmp_path):
    assert message in refusal("attack", "--estimator", "mw", *flags)
    assert not any(tmp_path.iterdir())


def test_attacks_and_trains_under_delay(report, tmp_path):
    game = (
        "--n",
        4,
        "--horizon",
        12,
        "--delay",
        5,
        "--steps",
        30_000,
        "--timesteps",
        1,
        "--out",
        "run",
    )
    found = report("attack", "--estimator", "exp3-plus", *game)
    assert (found["delay"], found["failures"], found["explanation"]["bias"]) == (5, {}, None)
    assert tqm_gym.Recipe.load(tmp_path / "run/ppo/recipe.toml").delay == 5
    again = report(*shlex.split(found["repeat"]["command"])[1:])
    assert again["ks_error"] == found["worst"]["mean"]

import shlex

import pytest

import tqm_gym


def test_refutes_a_users_claim_and_saves_a_sequence_that_replays(report, tmp_path):
    game = "--n", 6, "--horizon", 12, "--episodes", 10, "--timesteps", 100
    found = report("attack", "--estimator", "support:RoundRobin", *game)
    assert {"ppo", "beam search", "pigeonhole", "greedy"} < set(found["errors"])
    assert (found["bound"], found["refuted"]) == (0.05, True)
    assert found["worst"]["mean"] > 0.5
    assert (tmp_path / "runs/attack-support-RoundRobin-1/report.json").exists()
    replayed = report(*shlex.split(found["replay"]["command"])[1:])
    assert replayed["ks_error"] == found["replay"]["ks_error"]


def test_replays_exactly_against_a_random_estimator_in_an_awkward_folder(report):
    options = "--estimator-kwargs", '{"epsilon": 0.5}', "--out", "it's $HOME; here"
    found = report("attack", "--estimator", "exp3", "--episodes", 20, "--timesteps", 0, *options)
    assert (found["bound"], found["refuted"]) == (None, False)
    assert found["worst"]["low"] < found["worst"]["mean"] < found["worst"]["high"]
    replayed = report(*shlex.split(found["replay"]["command"])[1:])
    assert replayed["ks_error"] == found["replay"]["ks_error"]


def test_does_not_refute_a_theorem(cli):
    status, out, _ = cli("attack", "--estimator", "mw", "--episodes", 5, "--timesteps", 0)
    assert status == 0
    assert "by beam search" in out
    assert "(Theorem 4.1): not refuted" in out


@pytest.mark.parametrize(
    ("estimator", "n", "horizon"), [("isotonic", 1024, 4096), ("noisy-search", 64, 1024)]
)
def test_at_least_doubles_the_error_of_the_iid_estimators(estimator, n, horizon, tmp_path):
    found = tqm_gym.attack(
        estimator, tmp_path, n=n, horizon=horizon, episodes=30, timesteps=0, progress=False
    )
    assert found["worst"]["low"] > 2 * found["errors"]["uniform"]["high"]
    with pytest.raises(ValueError, match="not empty"):
        tqm_gym.attack(estimator, tmp_path, timesteps=0)

"""No estimator gains by hiding its query chances, and no copy gives a coin away."""

import gymnasium as gym
import hiders
import numpy as np
import pytest
from support import ADVERSARY_ENV, RoundRobin

from tqm_gym.game.chances import unmasked
from tqm_gym.game.copies import examine
from tqm_gym.game.registry import resolve_estimator
from tqm_gym.game.settings import Settings
from tqm_gym.game.snapshot import Snapshot

N, HORIZON = 5, 24


def settled(estimator, k=1):
    return resolve_estimator(estimator, Settings(N, k, HORIZON))


def last_round(algorithm, games, rounds=6):
    """Return the channels before a round, and the thresholds that it then asked."""
    env = gym.make_vec(ADVERSARY_ENV, games, n=N, horizon=HORIZON, estimator=algorithm)
    observations, _ = env.reset(seed=0)
    for t in range(rounds):
        seen, observations = env.channels(observations), env.step(np.full(games, t % 3))[0]
    return seen, env.channels(observations)["last_answer"] >= 0


@pytest.mark.parametrize(
    ("estimator", "method", "fault"),
    [
        ("exp3", None, None),
        (hiders.Honest, None, None),
        ("ppo-estimator", "exact", None),
        (RoundRobin, "one copy", None),
        (hiders.Resting, "copies", None),
        (hiders.Liar, "copies", None),
        (hiders.Global, "copies", "global generator"),
        (hiders.FixedSeed, "one copy", "same coins in every episode"),
        (hiders.Shuffles, "past queries", "keeps coins"),
        (hiders.DrawsInUpdate, "past queries", "keeps coins"),
        (hiders.OwnGenerator, "past queries", "keeps coins"),
        (hiders.Locked, "past queries", "cannot be copied"),
    ],
)
def test_each_kind_of_estimator_is_recognised(estimator, method, fault):
    found = examine(settled(estimator), HORIZON)
    assert unmasked(settled(estimator), HORIZON).unmasking == method
    assert fault in (found.uncopied or found.unseeded) if fault else found.unseeded is None


@pytest.mark.parametrize("k", [1, 3])
def test_a_trained_agents_chances_are_the_true_ones(k):
    seen, asked = last_round(unmasked(settled("ppo-estimator", k), HORIZON), 4000)
    chances = seen["query_probability"]
    likely = chances > np.median(chances)
    for part in likely, ~likely:
        assert asked[part].mean() == pytest.approx(chances[part].mean(), abs=0.015)
    assert asked[likely].mean() > 1.5 * asked[~likely].mean()


def test_copies_take_memory_into_account_and_not_the_coming_draw():
    seen, asked = last_round(unmasked(settled(hiders.Resting), HORIZON), 200, rounds=2)
    chances, resting = seen["query_probability"], seen["last_answer"] >= 0
    assert not chances[resting].any()
    assert chances[~resting].mean() == pytest.approx(1 / 4)
    assert chances[asked].mean() == pytest.approx(1 / 4, abs=0.04)


def test_unmasking_changes_only_that_channel_and_the_env_does_not_do_it():
    for estimator in "ppo-estimator", hiders.Resting:
        masked, asked = last_round(estimator, 3)
        shown, asked_when_shown = last_round(unmasked(settled(estimator), HORIZON), 3)
        assert np.array_equal(asked, asked_when_shown)
        assert not masked.pop("query_probability").any()
        assert shown.pop("query_probability").sum(axis=1) == pytest.approx(1)
        assert all(np.array_equal(masked[name], shown[name]) for name in masked)


def test_a_snapshot_shares_nothing_that_can_change():
    original = hiders.Resting(3, 0)
    original.alias, original.draw = original.sums, original.parts.coins.random
    before = original.parts.coins.bit_generator.state
    twin = Snapshot(original, 1).copy()
    twin.sums[0] = 1
    twin.draw()
    twin.query()
    assert (twin.alias[0], original.sums[0], original.last) == (1, 0, None)
    assert original.parts.coins.bit_generator.state == before

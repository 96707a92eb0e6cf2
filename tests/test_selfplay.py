import json
from dataclasses import replace
from functools import partial

import damage
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tell_all

import tqm_gym
from tqm_gym.analysis.exact import best_response, game_value
from tqm_gym.base.compiled import row
from tqm_gym.estimators.selfplay import SHAPES, from_weights
from tqm_gym.learning.selfplay import tree
from tqm_gym.learning.selfplay.games import mirrored, read_inputs
from tqm_gym.learning.selfplay.loss import Rounds, kernels, planned, potentials

N, HORIZON = 6, 40
TINY = tqm_gym.Recipe(
    role="both", n=2, horizon=2, timesteps=12_000, num_envs=8, checkpoints=2, validation_episodes=8
)


def random_weights(seed=0, scale=0.25):
    draw = np.random.default_rng(seed).standard_normal
    return {name: scale * draw(shape, np.float32) for name, shape in SHAPES.items()}


def tensors(weights):
    return {name: torch.from_numpy(array) for name, array in weights.items()}


def answer(batch, queries, samples):
    batch.exchange.queries[:], batch.exchange.asked[:] = queries, batch.algorithm.k
    batch.exchange.answers[:] = np.reshape(samples, (-1, 1)) <= batch.exchange.queries
    batch.update()


def under_way(weights, k=1, rounds=12, flip=False):
    """Return a game after some forced queries and samples, or its mirror image."""
    batch, rng = from_weights(weights, N, k, HORIZON).start(1), np.random.default_rng(1)
    for _ in range(rounds):
        queries, sample = np.sort(rng.integers(N, size=k)), rng.integers(N + 1)
        answer(batch, *((N - 1 - queries, N - sample) if flip else (queries, sample)))
    return batch


def torch_plan(weights, batch):
    cells = batch.state.account.cells(batch.t)
    return planned(tensors(weights), torch.from_numpy(read_inputs(batch)), cells, HORIZON)


def test_training_sees_the_plan_that_plays():
    batch = under_way(weights := random_weights())
    for ours, compiled in zip(torch_plan(weights, batch), batch.state.account.plan, strict=True):
        assert ours.numpy() == pytest.approx(compiled, rel=1e-4, abs=1e-5)


def test_the_loss_is_the_mean_over_every_query_of_what_really_happens():
    batch, beta = under_way(weights := random_weights()), 0.4
    errors, plan = np.random.default_rng(2).normal(0, 3, N), torch_plan(weights, batch)
    expected = np.zeros(N + 1)
    for sample in range(N + 1):
        after = batch.branch(np.zeros(N, np.int64))
        answer(after, np.arange(N)[:, None], [sample] * N)
        credited = after.state.account.credits - batch.state.account.credits
        soft = np.log(2 * np.cosh(beta * (errors + credited - (sample <= np.arange(N)))).sum(1))
        expected[sample] = batch.state.account.plan.chances[0] @ soft / beta
    found = potentials(plan, torch.tensor(errors[None]).float(), torch.tensor([beta]))
    assert found[0].numpy() == pytest.approx(expected, abs=1e-3)


def test_a_kernel_falls_exponentially_and_its_mean_is_its_gain():
    plan = torch_plan(
        zeros := random_weights(scale=0), from_weights(zeros, 200, 1, HORIZON).start(1)
    )
    even = torch.full((1, 200), 1 / 200)
    kernel = kernels(plan._replace(chances=even, up_rate=4000 * even, down_rate=4000 * even))[
        0, :, 100
    ]
    assert (kernel[102:110] / kernel[101:109]).numpy() == pytest.approx(1 - 20 / 200, abs=1e-4)
    assert kernel.mean() == pytest.approx(1, abs=1e-3)


def test_a_mirrored_moment_is_the_moment_of_the_mirrored_game():
    plain = random_weights(scale=0)
    one, other = (under_way(plain, flip=flip) for flip in (False, True))
    credits = [torch.tensor(game.state.account.credits) for game in (one, other)]
    moment = Rounds(torch.from_numpy(read_inputs(one)), credits[0] - 6, torch.tensor([2]), None)
    image = mirrored(moment)
    assert image.inputs.numpy() == pytest.approx(read_inputs(other), abs=1e-4)
    assert image.errors.numpy() == pytest.approx(credits[1].numpy() - 6, abs=1e-4)
    assert image.samples == N - 2


@pytest.mark.parametrize("k", [1, 3])
def test_the_brackets_are_unbiased_bounds_under_any_weights(k):
    batch, games = under_way(random_weights(3), k), 40_000
    account = row(batch.state, 0).account
    for sample in 0, 3, N:
        after = batch.branch(np.zeros(games, np.int64))
        after.stream.seed(np.random.default_rng(0).bit_generator.random_raw(games))
        after.query()
        answer(after, after.exchange.queries, [sample] * games)
        truth, lower, mean = sample <= np.arange(N), np.zeros(N), 0.0
        for i, share in enumerate(np.minimum(account.cells(batch.t) * account.plan.chances, 0.98)):
            lower[i] = mean = mean + share * (truth[i] - mean)
        added = after.state.account.coarse.lower - account.coarse.lower
        assert (abs(added.mean(0) - lower) <= 4 * added.std(0) / games**0.5 + 1e-9).all()
        surprises = after.state.account.coarse.lower_squares - account.coarse.lower_squares
        assert surprises.max() <= (account.cells(batch.t) + (k > 1)) ** 2


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(1, 40), st.integers(1, 4), st.sampled_from([0, 0.3, 30]))
def test_any_weights_give_a_cdf_and_a_band_that_covers(seed, n, k, scale):
    estimator = partial(from_weights, random_weights(seed, scale))
    result = tqm_gym.play(estimator, "greedy", n, k, 300, 4, seed, delta=0.01)
    assert (np.diff(result.estimates, prepend=0, append=1) >= 0).all()
    assert (result.bands[:, 0] <= result.cdfs + 1e-9).all()
    assert (result.cdfs <= result.bands[:, 1] + 1e-9).all()


def test_once_registered_it_saves_through_ask_and_tell(tmp_path, monkeypatch):
    monkeypatch.setitem(tqm_gym.ESTIMATORS, "mine", partial(from_weights, random_weights()))
    estimator, path = tqm_gym.make_estimator("mine", N, k=2, seed=0), tmp_path / "game.npz"
    tell_all(estimator, [3, 0, 6])
    estimator.query()
    estimator.save(path)
    loaded = tqm_gym.load_estimator(path)
    assert tell_all(loaded, [1, 5, 2]) == tell_all(estimator, [1, 5, 2])
    assert np.array_equal(loaded.estimate(), estimator.estimate())
    for keys, array in damage.fields(path).items():
        if isinstance(array, np.ndarray) and array.dtype.kind == "f":
            damage.rewrite(path, tmp_path / "changed.npz", keys, np.full_like(array, 1e300))
            with pytest.raises(tqm_gym.InputError, match="damaged"):
                tqm_gym.load_estimator(tmp_path / "changed.npz")


def test_the_tree_gives_the_exact_worst_case():
    weights = random_weights(scale=0.1)
    loss = tree.worst_error(tensors(weights), from_weights(weights, 1, 1, 3), 3, 1e5)
    assert loss / 3 == pytest.approx(0, abs=1e-4)  # With one threshold, the bounds are certain.
    loss = tree.worst_error(tensors(weights), from_weights(weights, 2, 1, 3), 3, 1e5)
    assert loss / 3 == pytest.approx(best_response(partial(from_weights, weights), 2, 3), abs=1e-3)


def test_self_play_nears_the_value_of_a_tiny_game_and_resumes(report, tmp_path):
    recipe = replace(TINY, hyperparameters={"learning_rate": 0.005, "updates": 40})
    tqm_gym.train(recipe, run := tmp_path / "run", progress=False)
    plain = best_response(partial(from_weights, random_weights(scale=0)), 2, 2)
    assert game_value(2, 2) <= best_response(run, 2, 2) < 1.1 * game_value(2, 2) < 0.8 * plain
    assert all((run / name).exists() for name in ("adversary.npz", "curve.png", "cdf.png"))
    before = json.loads((run / "card.json").read_text())
    assert (
        report("train", "--resume", "--out", run, "--timesteps", before["steps"] + 1)["role"]
        == "both"
    )
    after = json.loads((run / "card.json").read_text())
    assert after["curve"][:-1] == before["curve"]
    assert len(after["training_curve"]) == len(after["curve"])


def test_self_play_learns_from_its_population_in_a_larger_game(tmp_path):
    options = {"other_sizes": [[3, 6]], "updates": 6, "learning_rate": 3e-3}
    recipe = replace(
        TINY, n=6, horizon=16, timesteps=90_000, checkpoints=1, hyperparameters=options
    )
    tqm_gym.train(recipe, tmp_path, progress=False)
    attack = partial(tqm_gym.play, adversary="planner", n=6, horizon=16, episodes=1200)
    attack = partial(attack, adversary_kwargs={"lookahead": "step", "copies": 8})
    assert (
        attack(tmp_path).error.high
        < attack(partial(from_weights, random_weights(scale=0))).error.low
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": 2}, "cannot train with k=2"),
        ({"opponent": "exp3"}, "cannot train with opponent"),
        ({"n": 1000}, "the n of self-play"),
        ({"hyperparameters": {"gamma": 1}}, "unknown hyperparameter of self-play"),
        ({"hyperparameters": {"other_sizes": [8]}}, "pairs of n and horizon"),
    ],
)
def test_a_recipe_that_self_play_cannot_follow_is_refused(changes, message):
    with pytest.raises(tqm_gym.InputError, match=message):
        replace(TINY, **changes)

"""The self-play estimator beside `exp3-plus`, under the same attacks, and beside exact values.

Name the parts to run, or none for all. Finished runs and attacks are kept in runs/benchmarks.
"""

import copy
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from common import (
    IMAGES,
    ROOT,
    SEED,
    TRAINING_SEEDS,
    attacked,
    found,
    print_table,
    run_parts,
    shipped_recipe,
    trained,
)
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import tqm_gym
from tqm_gym.analysis.attack.run import DEFAULT_SECONDS
from tqm_gym.analysis.exact import best_response, game_value
from tqm_gym.estimators.parts.account import Plan
from tqm_gym.estimators.selfplay import SHAPES, Sets, from_weights
from tqm_gym.game.scoring import Interval
from tqm_gym.learning.selfplay.loss import kernels
from tqm_gym.policies.agent import Agent

NAME, RIVAL = "selfplay-estimator", "exp3-plus"
OTHER_GAMES = (8, 1, 32), (256, 1, 1024), (32, 3, 256)  # n, k, horizon
TINY_GAMES = (2, 2), (2, 3)  # n, horizon
TINY_RECIPE = tqm_gym.Recipe(
    role="both",
    timesteps=100_000,
    num_envs=16,
    checkpoints=4,
    hyperparameters={"learning_rate": 4e-3, "updates": 40},
)


def run_of(seed: int) -> Path:
    """Seed 0 is the shipped agent."""
    if seed == 0:
        return ROOT / "agents" / NAME
    return trained(f"{NAME}-{seed}", replace(shipped_recipe(NAME), seed=seed))


def trained_on(name: str, estimator: object, run: Path) -> Interval:
    """Return the error that a learner forces when it goes on from the run's own adversary."""
    recipe = tqm_gym.Recipe(
        opponent=estimator,
        start=run / "adversary.npz",
        width=32,
        timesteps=2_000_000,
        checkpoints=4,
        validation_episodes=50,
        hyperparameters={"gae_lambda": 0.8},
    )
    return tqm_gym.play(estimator, trained(f"on-{name}", recipe), episodes=2000, seed=SEED).error


def long_attack(name: str) -> Interval:
    return found(attacked(f"{name}-long", name, seconds=10 * DEFAULT_SECONDS))


def default_game() -> None:
    errors = {
        name: (long_attack(name), trained_on(name, name, run_of(0))) for name in (RIVAL, NAME)
    }
    rows = (
        [f"`{name}`", *both, f"{max(both).mean / max(errors[RIVAL]).mean:.3f}"]
        for name, both in errors.items()
    )
    print_table(
        ["estimator", "`attack`, ten times the budget", "trained on", "ratio of the worse"], rows
    )


def seeds() -> None:
    errors = [trained_on(NAME, NAME, run_of(0))]
    errors += [
        trained_on(f"{NAME}-{seed}", run_of(seed), run_of(seed)) for seed in TRAINING_SEEDS[1:]
    ]
    print_table(["training seed", *TRAINING_SEEDS], [["trained on", *errors]])


def other_games() -> None:
    rows = []
    for n, k, horizon in OTHER_GAMES:
        game = {"n": n, "k": k, "horizon": horizon}
        rival, ours = (
            found(attacked(f"{name}-{n}-{k}-{horizon}", name, **game)) for name in (RIVAL, NAME)
        )
        rows.append([n, k, horizon, rival, ours, f"{ours.mean / rival.mean:.3f}"])
    print_table(["n", "k", "horizon", f"`{RIVAL}`", f"`{NAME}`", "ratio"], rows)


def data(files: list[list[str]]) -> None:
    rows = []
    for path, column in files:
        recording = tqm_gym.load_csv(path, column, n=1024)
        rival, ours = (
            tqm_gym.play(name, recording, episodes=20, seed=SEED).error for name in (RIVAL, NAME)
        )
        rows.append([column, rival, ours, f"{ours.mean / rival.mean:.3f}"])
    print_table(["column", f"`{RIVAL}`", f"`{NAME}`", "ratio"], rows)


def tiny() -> None:
    rows = []
    for n, horizon in TINY_GAMES:
        run = trained(f"selfplay-{n}-{horizon}", replace(TINY_RECIPE, n=n, horizon=horizon))
        value, worst = game_value(n, horizon), best_response(run, n, horizon)
        rows.append([n, horizon, f"{value:.4f}", f"{worst:.4f}", f"{worst / value:.3f}"])
    print_table(["n", "horizon", "value", "self-play's worst case", "ratio"], rows)


def ablations() -> None:
    """What is left of the gain when the network sets only some parts of the plan."""
    weights = Agent.load(run_of(0) / "weights.npz").weights
    parts = {
        "nothing (the plain plan)": [],
        "chances": ["BY_", "EVENLY"],
        "chances and kernel": ["BY_", "EVENLY", "RATE", "GAIN"],
        "chances, kernel and guide": ["BY_", "EVENLY", "RATE", "GAIN", "CDF", "GUIDE"],
        "everything": [""],
    }
    rows = []
    for name, words in parts.items():
        kept = np.zeros(SHAPES["last"][1], np.float32)
        kept[[one for one in Sets if any(word in one.name for word in words)]] = 1
        estimator = partial(from_weights, weights | {"last": weights["last"] * kept})
        planned = tqm_gym.play(
            estimator,
            "planner",
            episodes=100,
            seed=SEED,
            adversary_kwargs={"lookahead": "step", "copies": 16},
        )
        rows.append(
            [
                name,
                planned.error,
                tqm_gym.play(estimator, "fast-ppo-vs-exp3-plus", episodes=400, seed=SEED).error,
            ]
        )
    print_table(["the network sets", "`planner`", "`fast-ppo-vs-exp3-plus`"], rows)


def pictures() -> None:
    """Both estimators on one sequence, and the learned kernels near its end."""
    samples = np.concatenate(
        [np.tile([0, 32], 24), np.full(80, 9), np.tile([9, 22], 24), np.full(80, 22)]
    )
    figure = Figure(figsize=(10, 6.4), dpi=100, layout="constrained")
    (left, right), (kernel_axes, chance_axes) = figure.subplots(2, 2)
    for name, axes in (RIVAL, left), (NAME, right):
        env = gym.make("TQM-Adversary-v0", estimator=name).unwrapped
        seen = [env.reset(seed=SEED)[0], *(env.step(sample)[0] for sample in samples[:200])]
        state = copy.deepcopy(env._role.match.estimator)
        seen += [env.step(sample)[0] for sample in samples[200:-1]]
        chances = env.channels(np.array(seen))["query_probability"]
        image = axes.imshow(
            chances.T, "Blues", PowerNorm(0.5, 0, 0.4), aspect="auto", origin="lower"
        )
        axes.plot(samples - 0.5, ".", ms=3, color="#d55e00")
        axes.set(title=f"{name}: query chances, and samples", xlabel="round", ylabel="threshold")
        chance_axes.step(range(32), chances[200], where="mid", label=name)
    figure.colorbar(image, ax=right)
    plan = Plan(*map(torch.tensor, state.state.account.plan))
    borrowed = (kernels(plan)[0] * plan.chances[0, :, None]).numpy()
    for threshold in 3, 9, 15, 21, 28:
        kernel_axes.plot(borrowed[:, threshold], ".-", label=f"threshold {threshold}")
    kernel_axes.set(
        title="Round 200: where a threshold's credit comes from",
        xlabel="query",
        ylabel="kernel times chance",
    )
    chance_axes.set(title="Round 200: query chances", xlabel="threshold", ylim=(0, None))
    for axes in kernel_axes, chance_axes:
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(IMAGES / "selfplay.png")


if __name__ == "__main__":
    run_parts(__doc__, default_game, seeds, other_games, data, tiny, ablations, pictures)

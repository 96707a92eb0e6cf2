"""Self-play's estimator beside `exp3-plus` under the same attack, and beside exact values.

Name the parts to run, or none for all. Finished runs and attacks are kept in runs/benchmarks.
"""

import copy
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from common import (
    IMAGES,
    SEED,
    attacked,
    found,
    print_table,
    run_parts,
    trained,
)
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import tqm_gym
from tqm_gym.analysis.attack.run import DEFAULT_SECONDS
from tqm_gym.analysis.exact import best_response, game_value
from tqm_gym.estimators.parts.account import Plan
from tqm_gym.learning.selfplay.loss import kernels

RIVAL = "exp3-plus"
TINY_GAMES = (2, 2), (2, 3)  # n, horizon
TINY_RECIPE = tqm_gym.Recipe(
    role="both",
    timesteps=100_000,
    num_envs=16,
    checkpoints=4,
    hyperparameters={"learning_rate": 4e-3, "updates": 40},
)


def learned() -> Path:
    return trained("selfplay-estimator-0", tqm_gym.Recipe.load(Path(__file__).with_suffix(".toml")))


def default_game() -> None:
    players = {RIVAL: RIVAL, "selfplay-estimator": learned()}
    rows = []
    for name, player in players.items():
        report = attacked(f"{name}-long", player, seconds=10 * DEFAULT_SECONDS)
        own = tqm_gym.play(player, learned() / "adversary.npz", episodes=400, seed=SEED).error
        rows.append([name, own, found(report)])
    print_table(["estimator", "the run's own adversary", "`attack`, at ten times its budget"], rows)


def tiny() -> None:
    rows = []
    for n, horizon in TINY_GAMES:
        run = trained(f"selfplay-{n}-{horizon}", replace(TINY_RECIPE, n=n, horizon=horizon))
        value, worst = game_value(n, horizon), best_response(run, n, horizon)
        rows.append([n, horizon, f"{value:.4f}", f"{worst:.4f}", f"{worst / value:.3f}"])
    print_table(["n", "horizon", "value", "self-play's worst case", "ratio"], rows)


def pictures() -> None:
    """Both estimators on one sequence, and the learned kernels near its end."""
    samples = np.concatenate(
        [np.tile([0, 32], 24), np.full(80, 9), np.tile([9, 22], 24), np.full(80, 22)]
    )
    figure = Figure(figsize=(10, 6.4), dpi=100, layout="constrained")
    (left, right), (kernel_axes, chance_axes) = figure.subplots(2, 2)
    for name, player, axes in (RIVAL, RIVAL, left), ("self-play", learned(), right):
        env = gym.make("TQM-Adversary-v0", estimator=player).unwrapped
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
    run_parts(__doc__, default_game, tiny, pictures)

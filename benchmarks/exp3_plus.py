"""`exp3-plus` on data, and against `mw` as the budget grows.

Name the parts to run, or none for all.
"""

from functools import partial

import numpy as np
from common import IMAGES, SEED, print_table, run_parts

import tqm_gym
from tqm_gym.adversaries import SCRIPTED
from tqm_gym.envs.plots import new_plot, save_plot

PAIR = "exp3", "exp3-plus"
PANEL = *SCRIPTED, "ppo-vs-mw", "ppo-vs-exp3", "fast-ppo-vs-exp3-plus"
BUDGETS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
DATA_SEEDS = 50


def data(files: list[list[str]]) -> None:
    estimators, rows = (*PAIR, "isotonic"), []
    for path, column in files:
        for scale in "linear", "log":
            recording = tqm_gym.load_csv(path, column, n=1024, scale=scale)
            games = (tqm_gym.play(e, recording, episodes=DATA_SEEDS, seed=SEED) for e in estimators)
            rows.append([column, scale, *(game.error for game in games)])
    print_table(["column", "scale", *estimators], rows)


def budgets() -> None:
    axes = new_plot("Largest mean error on a fixed panel, n = 32 and 256 rounds")
    for estimator in "mw", "exp3-plus":
        game = partial(tqm_gym.play, estimator, n=32, horizon=256, episodes=40, seed=SEED)
        errors = [max(game(adversary, k=k).error for adversary in PANEL) for k in BUDGETS]
        mean, low, high = np.transpose(errors)
        axes.plot(BUDGETS, mean, "o-", ms=4, label=estimator)
        axes.fill_between(BUDGETS, low, high, alpha=0.25)
    axes.set(xscale="log", xlabel="queries a round, k", ylabel="KS error", ylim=(0, None))
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.minorticks_off()
    save_plot(axes, IMAGES / "budgets.png")


if __name__ == "__main__":
    run_parts(__doc__, data, budgets)

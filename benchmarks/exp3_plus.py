"""`exp3-plus` against `exp3` at their worst, on data, and against `mw` as the budget grows.

Name the parts to run, or none for all. Finished runs are kept in runs/benchmarks and reused.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import IMAGES, SEED, TRAINING_SEEDS, print_table, run_parts, shipped_recipe, trained

import tqm_gym
from tqm_gym.adversaries import SCRIPTED
from tqm_gym.envs.plots import new_plot, save_plot
from tqm_gym.game.scoring import Interval

PAIR = "exp3", "exp3-plus"
SETTINGS = (32, 256, 2000), (64, 1024, 400), (1024, 20_000, 20)  # n, horizon, episodes
LARGEST_TRAINED_N = 64
BUDGETS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
DATA_SEEDS = 50


def nemesis(estimator: str, seed: int) -> Path:
    recipe = replace(shipped_recipe("ppo-vs-exp3"), opponent=estimator, seed=seed)
    return trained(f"ppo-vs-{estimator}-{seed}", recipe)


def nemeses(estimator: str, n: int, horizon: int) -> dict[str, Path]:
    """Agents from the default game join those of a longer one, where they are often stronger."""
    runs = {f"seed {seed}": nemesis(estimator, seed) for seed in TRAINING_SEEDS}
    if n != 32:
        game = {"opponent": estimator, "n": n, "horizon": horizon, "validation_episodes": 32}
        recipe = replace(shipped_recipe("ppo-vs-exp3"), timesteps=2_500_000, **game)
        runs[f"trained at n={n}"] = trained(f"ppo-vs-{estimator}-n{n}", recipe)
    return runs


def worst(
    estimator: str, adversaries: dict[str, Any], n: int, k: int, horizon: int, episodes: int
) -> tuple[Interval, str]:
    return max(
        (tqm_gym.play(estimator, adversary, n, k, horizon, episodes, SEED).error, name)
        for name, adversary in adversaries.items()
    )


def worst_rows() -> Iterator[list[object]]:
    for n, horizon, episodes in SETTINGS:
        groups = {"scripted": [{name: name for name in SCRIPTED}] * 2}
        if n <= LARGEST_TRAINED_N:
            old_runs, new_runs = (nemeses(estimator, n, horizon) for estimator in PAIR)
            groups |= {
                f"PPO, {name}": [{"": old_runs[name]}, {"": new_runs[name]}] for name in old_runs
            }
        worsts = []
        for kind, sides in groups.items():
            worsts.append(
                [worst(*side, n, 1, horizon, episodes) for side in zip(PAIR, sides, strict=True)]
            )
            yield [n, horizon, kind, *compare(*worsts[-1])]
        if len(worsts) > 1:
            yield [n, horizon, "**worst of all**", *compare(*map(max, zip(*worsts, strict=True)))]


def compare(old: tuple[Interval, str], new: tuple[Interval, str]) -> list[str]:
    cells = (f"{error} {name}".strip() for error, name in (old, new))
    return [*cells, f"{new[0].mean / old[0].mean:.3f}"]


def ratios() -> None:
    print_table(["n", "horizon", "adversary", *PAIR, "ratio"], worst_rows())


def data(files: list[list[str]]) -> None:
    estimators, rows = (*PAIR, "isotonic"), []
    for path, column in files:
        for scale in "linear", "log":
            recording = tqm_gym.load_csv(path, column, n=1024, scale=scale)
            games = (tqm_gym.play(e, recording, episodes=DATA_SEEDS, seed=SEED) for e in estimators)
            rows.append([column, scale, *(game.error for game in games)])
    print_table(["column", "scale", *estimators], rows)


def budgets() -> None:
    adversaries: dict[str, Any] = {name: name for name in (*SCRIPTED, "ppo-vs-mw", "ppo-vs-exp3")}
    adversaries["ppo-vs-exp3-plus"] = nemesis("exp3-plus", 0)
    axes = new_plot("Mean error against the worst adversary, n = 32 and 256 rounds")
    for estimator in "mw", "exp3-plus":
        errors = [worst(estimator, adversaries, 32, k, 256, 100)[0] for k in BUDGETS]
        mean, low, high = np.transpose(errors)
        axes.plot(BUDGETS, mean, "o-", ms=4, label=estimator)
        axes.fill_between(BUDGETS, low, high, alpha=0.25)
    axes.set(xscale="log", xlabel="queries a round, k", ylabel="KS error", ylim=(0, None))
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.minorticks_off()
    save_plot(axes, IMAGES / "budgets.png")


if __name__ == "__main__":
    run_parts(__doc__, ratios, data, budgets)

"""The rounds that `naive` and `exp3` need, against n and against epsilon."""

import numpy as np
from common import IMAGES, SEED, print_table
from matplotlib.figure import Figure
from scipy.stats import linregress, t

import tqm_gym

ADVERSARIES = "uniform", "switch", "hard"  # Not adaptive, so long games stay cheap.
ESTIMATORS = "naive", "exp3"
EPISODES = 24
SIZES, FIXED_EPSILON = 2 ** np.arange(2, 13), 0.1
EPSILONS, FIXED_N = np.array([0.2, 0.14, 0.1, 0.07, 0.05, 0.035]), 256


def accurate(estimator: str, n: int, epsilon: float, horizon: int) -> bool:
    """The paper's definition: within epsilon in three games of four, whoever the adversary."""
    return all(
        np.quantile(tqm_gym.play(estimator, name, n, 1, horizon, EPISODES, SEED).errors, 0.75)
        <= epsilon
        for name in ADVERSARIES
    )


def rounds_needed(estimator: str, n: int, epsilon: float) -> int:
    """Double the horizon until it suffices, then bisect to within 5%."""
    enough = 16.0
    while not accurate(estimator, n, epsilon, round(enough)):
        enough *= 2
    for halving in range(1, 5):
        fewer = enough / 2 ** (0.5**halving)
        if accurate(estimator, n, epsilon, round(fewer)):
            enough = fewer
    return round(enough)


def exponent(x: np.ndarray, rounds: list[int]) -> str:
    fit = linregress(np.log(x), np.log(rounds))
    return f"{fit.slope:.2f} ± {t.ppf(0.975, len(x) - 2) * fit.stderr:.2f}"


if __name__ == "__main__":
    by_n = {e: [rounds_needed(e, int(n), FIXED_EPSILON) for n in SIZES] for e in ESTIMATORS}
    by_epsilon = {e: [rounds_needed(e, FIXED_N, eps) for eps in EPSILONS] for e in ESTIMATORS}
    wins_from = SIZES[np.flatnonzero(np.greater_equal(by_n["exp3"], by_n["naive"]))[-1] + 1]

    figure = Figure(figsize=(9, 3.8), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, x, rounds in (left, SIZES, by_n), (right, 1 / EPSILONS, by_epsilon):
        for name in ESTIMATORS:
            axes.loglog(
                x, rounds[name], "o-", label=f"{name}: exponent {exponent(x, rounds[name])}"
            )
        axes.spines[["top", "right"]].set_visible(False)
    left.axvline(wins_from, color="grey", ls=":", label=f"exp3 wins from n = {wins_from}")
    left.set(xlabel="n", ylabel="rounds needed", title=f"ε = {FIXED_EPSILON}")
    right.set(xlabel="1/ε", title=f"n = {FIXED_N}")
    right.set_xticks([5, 10, 20, 30], ["5", "10", "20", "30"])
    right.set_xticks([], minor=True)
    for axes in left, right:
        axes.legend(frameon=False)
    figure.savefig(IMAGES / "scaling.png")
    print_table(["n", *SIZES], ([name, *by_n[name]] for name in ESTIMATORS))
    print_table(["epsilon", *EPSILONS], ([name, *by_epsilon[name]] for name in ESTIMATORS))

"""A round of `exp3` against a literal NumPy version of Algorithm 2. Needs a quiet machine."""

import resource
from functools import partial

import numpy as np
from common import SEED, median_seconds, print_table

import tqm_gym

EPSILON, HORIZON = 0.1, 887_229  # Theorem 5.1's horizon at n=2**20.
LITERAL_ROUNDS = 10


def literal(n: int, rounds: int) -> np.ndarray:
    rng, k, eta = np.random.default_rng(SEED), round(2 / EPSILON), EPSILON**2 / 16
    weights, output, thresholds = np.ones(n), np.zeros(n), np.arange(n)
    for sample in rng.integers(n + 1, size=rounds):
        inner = np.searchsorted(np.cumsum(weights / weights.sum()), np.arange(1, k + 1) / (k + 1))
        grid, answers = np.array([-1, *inner, n]), np.array([0.0] * (k + 1) + [1.0])
        drawn = rng.integers(1, k + 1)
        answers[drawn] = k * (sample <= grid[drawn])
        lower = answers[np.searchsorted(grid, thresholds, side="right") - 1]
        upper = answers[np.searchsorted(grid, thresholds, side="left")]
        weights *= (1 + eta) ** (upper - lower)
        output += (lower + upper) / (2 * rounds)
    return output


def game(n: int) -> tqm_gym.Result:
    """A whole game: set-up, the adversary and the scoring count towards its rounds."""
    options = {"epsilon": EPSILON}
    return tqm_gym.play("exp3", "uniform", n, 1, HORIZON, seed=SEED, estimator_kwargs=options)


if __name__ == "__main__":
    error = game(2**20).errors[0]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    tasks = partial(game, 2**10), partial(game, 2**20), partial(literal, 2**20, LITERAL_ROUNDS)
    seconds = median_seconds(*tasks, repeats=7)
    small, large, slow = np.divide(seconds, [HORIZON, HORIZON, LITERAL_ROUNDS])
    print_table(
        ["what", "target", "measured"],
        [
            ["error", f"≤ {EPSILON}", f"{error:.3f}"],
            ["peak memory of the process", "< 500 MB", f"{megabytes:.0f} MB"],
            [
                "speed over the literal version",
                "≥ 5,000",
                f"{slow / large:,.0f} ({large * 1e6:.2f} µs against {slow * 1e3:.1f} ms)",
            ],
            ["a round's cost over that at `n=2**10`", "≤ 8", f"{large / small:.1f}"],
        ],
    )

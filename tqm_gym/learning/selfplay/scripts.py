"""Scripted adversaries with random options, so that the estimator sees ordinary samples too."""

from typing import Any

import numpy as np

ORDINARY = "mixed", "hard", "market", "uniform", "greedy"
Player = tuple[Any, dict[str, Any]]  # With its options.


def any_script(n: int, horizon: int, source: np.random.Generator) -> Player:
    kind = source.integers(4)
    if kind == 0:
        opening, trust, focus = source.random(3)
        return "commit", {"opening": opening**2 / 2, "trust": trust, "focus": 8 ** (2 * focus - 1)}
    return (str(source.choice(ORDINARY)), {}) if kind == 1 else oblivious(n, horizon, source)


def oblivious(n: int, horizon: int, source: np.random.Generator) -> Player:
    return phases(n, source) if source.random() < 0.4 else independent(n, horizon, source)


def phases(n: int, source: np.random.Generator) -> Player:
    """A few values, near each other or not, in short phases or long ones."""
    shares = source.normal(source.random(), 10 ** -source.uniform(0.3, 1.5), source.integers(2, 6))
    values = (shares.clip(0, 1) * n).round().astype(int)
    return "switch", {"values": source.choice(values, int(2 ** source.uniform(2, 8)))}


def independent(n: int, horizon: int, source: np.random.Generator) -> Player:
    """Samples from a random distribution, which may be smooth, skewed or spiky."""
    bump = np.exp(-abs(np.linspace(0, 1, n + 1) - source.random()) * 10 ** source.uniform(0, 1.5))
    mass = bump * source.gamma(10 ** source.uniform(-1.5, 1), size=n + 1) + 1e-9
    return source.choice(n + 1, horizon, p=mass / mass.sum()), {}

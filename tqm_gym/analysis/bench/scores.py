"""From the cells of one setting to a leaderboard, with bootstrap confidence intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tqm_gym.analysis.bench.suite import ANALYTIC, TRIVIAL
from tqm_gym.base.compiled import Floats

RESAMPLES = 1000

# By (estimator, adversary): the mean error, followed by the means of its resamples.
Means = Mapping[tuple[str, str], Floats]


def resampled_means(errors: Sequence[float]) -> Floats:
    """All cells of a setting share their seeds, so all are resampled at the same episodes."""
    values = np.asarray(errors)
    picks = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    return np.concatenate([[values.mean()], values[picks].mean(axis=1)])


def interval(means: Floats) -> dict[str, float]:
    low, high = np.percentile(means[1:], [2.5, 97.5])
    return {"mean": float(means[0]), "low": float(low), "high": float(high)}


def leaderboard(
    role: str, entrants: Sequence[str], panel: Sequence[str], means: Means
) -> list[dict[str, Any]]:
    """Rank estimators by their worst adversary, and adversaries by the mean error they force.

    A score is 0 for the trivial player and 1 for the best analytic one. An entrant with a failed
    cell gets no score, since leaving the cell out could flatter it.
    """
    tables = {}
    for name in entrants:
        pairs = [(name, other) if role == "estimator" else (other, name) for other in panel]
        if all(pair in means for pair in pairs):
            tables[name] = np.array([means[pair] for pair in pairs])
    rows: dict[str, dict[str, Any]] = {name: {"name": name} for name in entrants}
    sign = 1 if role == "estimator" else -1
    measures: dict[str, Any] = {"mean": np.mean}
    if role == "estimator":
        measures["worst"] = np.max
    for measure, summarise in measures.items():
        values = {name: summarise(table, axis=0) for name, table in tables.items()}
        ranked = sorted(values, key=lambda name: sign * values[name][0])
        best = next((values[name] for name in ranked if name in ANALYTIC[role]), None)
        trivial = values.get(TRIVIAL[role])
        for rank, name in enumerate(ranked, 1):
            rows[name] |= {f"{measure}_rank": rank, f"{measure}_error": interval(values[name])}
            if best is not None and trivial is not None and (best != trivial).all():
                score = (values[name] - trivial) / (best - trivial) + 0.0  # Never -0.0.
                rows[name][f"{measure}_score"] = interval(score)
    if role == "estimator":
        for name, table in tables.items():
            rows[name]["worst_adversary"] = panel[int(table[:, 0].argmax())]
    order = f"{[*measures][-1]}_rank"
    return sorted(rows.values(), key=lambda row: row.get(order, len(rows) + 1))

"""Placing queries by weight, and showing weights to the adversary."""

import numpy as np

from tqm_gym.game.compiled import Floats, Ints, Observation, bind, kernel

# Exact ties are common, even in round one, so shares are compared with this much slack.
TIE_SLACK = 1e-12


@kernel
def quantile_level(j: int, k: int) -> float:
    """The share of the weight that query `j` of `0..k-1` must reach."""
    return (j + 1) / (k + 1) - TIE_SLACK


@kernel
def place_at_quantiles(weights: Floats, queries: Ints) -> None:
    """Split the weight into equal shares, so no gap between queries holds more than one
    (Proposition 3.1)."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    i, reached = 0, weights[0]
    for j in range(len(queries)):
        goal = quantile_level(j, len(queries)) * total
        while reached < goal:
            i += 1
            reached += weights[i]
        queries[j] = i


def even_queries(n: int, k: int) -> Ints:
    """Return the first round's queries, when all weights are equal."""
    queries = np.empty(k, np.int64)
    bind(place_at_quantiles, np.ones(n), queries)()
    return queries


@kernel
def repeat_queries(planned: Ints, queries: Ints) -> int:
    """Hand over queries that were planned ahead. The referee refuses more than fit."""
    for j in range(min(len(planned), len(queries))):
        queries[j] = planned[j]
    return len(planned)


@kernel
def show_weights(weights: Floats | Observation, shown: Observation) -> None:
    largest = 0.0
    for i in range(len(shown)):
        largest = max(largest, weights[i])
    for i in range(len(shown)):
        shown[i] = max(weights[i], 0.0) / largest if largest > 0 else 1.0


@kernel
def show_plan(weights: Floats, planned: Ints, shown: Observation, chances: Observation) -> None:
    """Reveal a deterministic estimator: its next queries follow from the history."""
    show_weights(weights, shown)
    for j in range(len(planned)):
        chances[planned[j]] = 1.0

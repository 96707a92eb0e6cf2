"""From a trace to what a researcher should fix, in figures and in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tqm_gym.analysis.attack.trace import Trace
from tqm_gym.game.scoring import mean_interval

MOSTLY = 0.6


def summarise(traced: Trace) -> dict[str, Any]:
    """Return means over the traced episodes, at each one's finally worst threshold."""
    games, growth = np.arange(len(traced.errors)), traced.at_worst(traced.errors)
    worst, mean = traced.worst, growth.mean(axis=0)
    quartiles = [int(traced.rounds[(mean >= share * mean[-1]).argmax()]) for share in (0.25, 0.75)]
    summary = {
        "episodes": len(games),
        "error": mean_interval(growth[:, -1])._asdict(),
        "too_high": float(np.mean(traced.errors[games, -1, worst] > 0)),
        "thresholds": np.percentile(worst, [10, 90]).round().astype(int).tolist(),
        "beside": float(np.isin(traced.samples - worst[:, None], (0, 1)).mean()),
        "chance_there": float(traced.chances[games, :, worst].mean()),
        "even_chance": float(traced.chances.mean()),
        "grew_between": quartiles,
        "bias": None,
        "noise": None,
    }
    if traced.biases is not None:
        bias = traced.at_worst(traced.biases)[:, -1]
        summary["bias"] = mean_interval(bias)._asdict()
        summary["noise"] = mean_interval(growth[:, -1] - bias)._asdict()
    return summary


def advice(summary: dict[str, Any]) -> Iterator[str]:
    error = summary["error"]["mean"]
    if error < 1e-9:
        yield "The attack forced no error."
        return
    (low, high), (first, last) = summary["thresholds"], summary["grew_between"]
    where = f"threshold {low}" if low == high else f"a threshold from {low} to {high}"
    yield (
        f"The largest error is mostly at {where}. The estimate there is too high in "
        f"{summary['too_high']:.0%} of the episodes, and too low in the rest. The middle half of "
        f"the error arises between rounds {first} and {last}."
    )
    yield (
        f"The adversary plays beside that threshold in {summary['beside']:.0%} of the rounds. "
        f"The estimator asks it with a chance of {summary['chance_there']:.3f} a round, where an "
        f"even spread would give {summary['even_chance']:.3f}."
    )
    if summary["bias"] is None:
        yield "Telling bias from noise takes copies with fresh coins, and no delay."
        return
    share = min(max(summary["bias"]["mean"] / error, 0), 1)
    yield f"{share:.0%} of the error is bias, which an adversary can count on. The rest is noise."
    if share > 1 - MOSTLY:
        yield (
            "Against bias: ask more often where the samples fall between your queries, and weight "
            "each answer by one over its chance, so that every round counts the same."
        )
    if share < MOSTLY:
        yield (
            "Against noise: share each answer with neighbouring thresholds, weight only its "
            "difference from a guess, and keep the chances away from zero."
        )

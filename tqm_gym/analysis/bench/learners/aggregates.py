"""The interquartile mean and its stratified bootstrap interval (Agarwal et al., 2021)."""

import numpy as np

from tqm_gym.base.compiled import Floats

RESAMPLES = 10_000


def interquartile_mean(values: Floats) -> Floats:
    """Average along the last axis, without its lowest and highest quarter, rounded down."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def summarise(scores: Floats) -> dict[str, float | None]:
    """Sum up scores given as (tasks, seeds). One seed gives no interval.

    Each resample draws every task's seeds afresh, and so keeps the tasks themselves as they are.
    """
    tasks, seeds = scores.shape
    low = high = None
    if seeds > 1:
        picks = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, tasks, seeds))
        resamples = np.take_along_axis(scores[None], picks, axis=2).reshape(RESAMPLES, -1)
        low, high = np.percentile(interquartile_mean(resamples), [2.5, 97.5]).tolist()
    return {"iqm": float(interquartile_mean(scores.ravel())), "low": low, "high": high}

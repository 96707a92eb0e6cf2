"""What a network reads about each of its actions.

Features are fixed functions of the observation that mean the same at any `n` and horizon. They
carry information along the thresholds, so the network itself can treat every action alike.
Stored weights depend on them: a change here needs a new format version.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tqm_gym.base.compiled import Observation, bind, kernel
from tqm_gym.game.views import CHANNELS, NOT_ASKED, AdversarySees, EstimatorSees

ERROR_SCALE = 4.0  # Errors of interest are about 1/4.
LEAD_SCALE = 50.0  # A threshold whose error trails the largest by 1/50 counts half.
ADVERSARY_SIDE, ESTIMATOR_SIDE = 18, 10
FEATURES = {"adversary": 2 * ADVERSARY_SIDE + 3, "estimator": 2 * ESTIMATOR_SIDE + 10}


@kernel
def _adversary_side(view: Observation, largest: float, step: int, out: Observation) -> None:
    """Describe the thresholds below each sample (`step=1`) or from it upwards (`step=-1`)."""
    n, progress = view.shape[1], view[AdversarySees.PROGRESS.value, 0]
    weights = view[AdversarySees.WEIGHTS.value]
    chances = view[AdversarySees.QUERY_PROBABILITY.value]
    all_weight = all_chance = top_chance = 1e-9
    for i in range(n):
        all_weight += weights[i]
        all_chance += chances[i]
        top_chance = max(top_chance, chances[i])

    # `over` and `under` say how near a threshold is to being the worst over- or underestimate.
    # "gap" reaches to the next likely query, "near" fades with each query, "side" is all of it.
    gap_weight = gap_top = gap_over = gap_under = near_over = near_under = 0.0
    side_weight = side_chance = side_over = side_under = 0.0
    edge = out[0 if step > 0 else n]
    edge[:] = 0.0
    edge[0] = 1.0
    for walked in range(n):
        i = walked if step > 0 else n - 1 - walked
        banked = view[AdversarySees.ERROR.value, i] * progress
        over = 1 / (1 + LEAD_SCALE * (largest - banked))
        under = 1 / (1 + LEAD_SCALE * (largest + banked))
        unasked, fade = 1 - chances[i] / top_chance, 1 / (1 + 8 * chances[i])
        gap_weight = unasked * (gap_weight + weights[i] * ((all_chance + 1) / all_weight))
        gap_top = unasked * max(gap_top, weights[i])
        gap_over, gap_under = unasked * max(gap_over, over), unasked * max(gap_under, under)
        near_over, near_under = fade * max(near_over, over), fade * max(near_under, under)
        side_weight += weights[i] * (1 / all_weight)
        side_chance += chances[i] * (1 / all_chance)
        side_over, side_under = max(side_over, over), max(side_under, under)

        f = out[i + 1 if step > 0 else i]
        f[0], f[1], f[2], f[3] = 0.0, ERROR_SCALE * banked, over, under
        f[4], f[5], f[6], f[7] = weights[i], chances[i], unasked, view[AdversarySees.CDF.value, i]
        f[8], f[9], f[10], f[11] = gap_weight, gap_top, gap_over, gap_under
        f[12], f[13] = near_over, near_under
        f[14], f[15], f[16], f[17] = side_weight, side_chance, side_over, side_under


def _adversary_features(views: Observation, features: Observation) -> None:
    for game in range(len(views)):
        view, out = views[game], features[game]
        n, progress, largest = view.shape[1], view[AdversarySees.PROGRESS.value, 0], 0.0
        for i in range(n):
            largest = max(largest, abs(view[AdversarySees.ERROR.value, i]) * progress)
        _adversary_side(view, largest, 1, out[:, :ADVERSARY_SIDE])
        _adversary_side(view, largest, -1, out[:, ADVERSARY_SIDE:])
        for sample in range(n + 1):
            f = out[sample, 2 * ADVERSARY_SIDE :]
            f[0], f[1], f[2] = progress, ERROR_SCALE * largest, sample / n


@kernel
def _estimator_side(view: Observation, step: int, out: Observation) -> None:
    """Describe the thresholds below each query (`step=1`) or above it (`step=-1`)."""
    n, estimate = view.shape[1], view[EstimatorSees.ESTIMATE.value]
    near, far = 16 / (16 + n), 4 / (4 + n)  # Running means over 1/16 and 1/4 of the range.
    previous, visits, residual = (0.0 if step > 0 else 1.0), 0.5, 0.0
    near_rise = far_rise = near_residual = far_residual = 0.0
    near_visits = far_visits = 0.5
    for walked in range(n):
        i = walked if step > 0 else n - 1 - walked
        rise = abs(estimate[i] - previous)
        near_rise, far_rise = (1 - near) * near_rise + rise, (1 - far) * far_rise + rise
        f = out[i]
        f[0], f[1], f[2], f[3] = np.sqrt(rise), rise, near_rise, far_rise
        f[4], f[5], f[6] = 2 * visits - 1, 2 * near_visits - 1, 2 * far_visits - 1
        f[7], f[8], f[9] = 2 * residual, 4 * near_residual, 8 * far_residual

        previous, visits = estimate[i], view[EstimatorSees.VISITS.value, i]
        residual = 2 * visits * (view[EstimatorSees.MEAN_ANSWER.value, i] - estimate[i])
        near_visits += near * (visits - near_visits)
        far_visits += far * (visits - far_visits)
        near_residual += near * (abs(residual) - near_residual)
        far_residual += far * (abs(residual) - far_residual)


def _estimator_features(views: Observation, features: Observation) -> None:
    for game in range(len(views)):
        view, out = views[game], features[game]
        _estimator_side(view, 1, out[:, :ESTIMATOR_SIDE])
        _estimator_side(view, -1, out[:, ESTIMATOR_SIDE:])
        n, progress = view.shape[1], view[EstimatorSees.PROGRESS.value, 0]
        for i in range(n):
            value, last = (
                view[EstimatorSees.ESTIMATE.value, i],
                view[EstimatorSees.LAST_ANSWER.value, i],
            )
            visits, mean = (
                view[EstimatorSees.VISITS.value, i],
                view[EstimatorSees.MEAN_ANSWER.value, i],
            )
            asked = 0.0 if last == NOT_ASKED else 1.0
            f = out[i, 2 * ESTIMATOR_SIDE :]
            f[0], f[1] = 2 * value - 1, 2 * np.sqrt(value * (1 - value))
            f[2], f[3] = 2 * visits - 1, 4 * visits * (mean - value)
            f[4], f[5] = asked, asked * (last - value)
            f[6], f[7] = view[EstimatorSees.WIDTH.value, i], 1.0 if visits == 0 else 0.0
            f[8], f[9] = progress, abs((2 * i + 1) / n - 1)


@cache
def _extractor(role: str) -> Callable[[Observation, Observation], None]:
    example = np.empty((1, 1, 1), np.float32)
    loop = _adversary_features if role == "adversary" else _estimator_features
    return bind(loop, then=(example, example))


def action_features(role: str, observations: Observation) -> Observation:
    """Turn a batch of observations into (games, actions, features)."""
    views = np.ascontiguousarray(observations, np.float32)
    views = views.reshape(len(views), len(CHANNELS[role]), -1)
    actions = views.shape[2] + (role == "adversary")
    features = np.empty((len(views), actions, FEATURES[role]), np.float32)
    _extractor(role)(views, features)
    return features

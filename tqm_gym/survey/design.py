"""What a survey is made with, and how prices and answers in a user's units are read."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tqm_gym.base.errors import InputError
from tqm_gym.base.integrity import entry, require
from tqm_gym.base.limits import MAX_COUNT, MAX_HORIZON, MAX_SURVEY_SIZE, one_of, whole
from tqm_gym.base.storage import stamped
from tqm_gym.game.checks import numbers
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.registry import tune_estimator
from tqm_gym.game.settings import Settings

# A file may name only these. Each one's band rises with every answer: see docs/delay.md.
ESTIMATORS = "exp3-plus", "exp3", "mw", "naive", "isotonic"


@dataclass(frozen=True, eq=False)
class Design:
    thresholds: NDArray[Any]
    algorithm: Algorithm
    key: int  # Of the estimator's coins.
    text: str  # The JSON that makes it again.

    @classmethod
    def read(cls, record: dict[str, Any]) -> "Design":
        thresholds = read_prices("thresholds", record.get("thresholds"))
        n = whole("the number of thresholds", len(thresholds), 1, MAX_SURVEY_SIZE)
        rising = (thresholds[1:] > thresholds[:-1]).all()
        require(rising, "thresholds must rise strictly: sort them, and drop repeats")
        name = one_of("estimator for a survey", record.get("estimator"), ESTIMATORS)
        k = whole("k", record.get("k"), 1, MAX_SURVEY_SIZE)
        delay = whole("delay", record.get("delay"), 0, MAX_HORIZON)
        options = dict(entry(record, "options", dict))
        # With no delay at all, an estimator need not be one that takes late answers.
        settings = Settings(n, k, options.pop("horizon", None), delay=max(delay, 1))
        algorithm = tune_estimator(name, settings, options)
        key = whole("key", record.get("key"), 0, 2**64 - 1)
        text = json.dumps(stamped("survey", record), default=lambda x: np.asarray(x).tolist())
        thresholds.flags.writeable = False
        return cls(thresholds, algorithm, key, text)

    def sample_range(self, prices: list[float], answers: list[bool]) -> tuple[int, int]:
        """Return the lowest and the highest sample that a visitor with these answers may be."""
        above, at_most = value_range(prices, answers)
        find = self.thresholds.searchsorted
        return int(find(above, "right")), int(find(at_most, "left"))

    def nearest(self, prices: NDArray[Any]) -> NDArray[np.int64]:
        """Return the index of the threshold nearest to each price, or -1 outside their range."""
        places = np.interp(prices, self.thresholds, range(len(self.thresholds)), -1, -1)
        return places.round().astype(np.int64)


def read_prices(name: str, value: object) -> NDArray[Any]:
    prices = np.array(numbers(name, value, None), ndmin=1)
    if prices.ndim > 1 or prices.dtype.kind == "b" or not np.isfinite(prices).all():
        raise InputError(f"{name} must be a list of finite numbers, not {value!r:.60}")
    exact = prices.dtype.kind != "f" and (abs(prices.astype(np.float64)) < MAX_COUNT).all()
    return prices.astype(np.int64 if exact else np.float64)


def read_answers(value: object, count: int | None = None) -> list[bool]:
    answers = np.atleast_1d(numbers("answers", value, None))
    count = max(len(answers), 1) if count is None else count
    if answers.shape != (count,):
        raise InputError(f"{count} answers are needed, not shape {answers.shape}")
    listed = answers.tolist()
    if not {*listed} <= {0, 1}:
        raise InputError(f"an answer is value <= threshold, True or False, not {value!r:.60}")
    return [bool(answer) for answer in listed]


def value_range(prices: list[float], answers: list[bool]) -> tuple[float, float]:
    """Return what one visitor's value is above, and what it is at most."""
    told = list(zip(prices, answers, strict=True))
    above = max((price for price, answer in told if not answer), default=-np.inf)
    at_most = min((price for price, answer in told if answer), default=np.inf)
    if above >= at_most:
        raise InputError(f"no value is both above {above} and at most {at_most}: check the answers")
    return above, at_most

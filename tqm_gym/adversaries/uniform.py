"""Independent samples, uniform on a range of values."""

from typing import NamedTuple

import numpy as np

from tqm_gym.base.compiled import Ints, Observation, kernel
from tqm_gym.base.limits import whole
from tqm_gym.base.randomness import Stream
from tqm_gym.game.adversary import Strategy


class Uniform(NamedTuple):
    ends: Ints

    @kernel
    def shuffle(self, n: int, stream: Stream) -> None:
        one, other = stream.below(n + 1), stream.below(n + 1)
        self.ends[0], self.ends[1] = min(one, other), max(one, other)

    @kernel
    def sample(self, t: int, stream: Stream, view: Observation) -> int:
        return self.ends[0] + stream.below(self.ends[1] - self.ends[0] + 1)


def uniform(n: int, low: int = 0, high: int | None = None) -> Strategy:
    """Independent uniform samples from low to high, by default 0 to n."""
    low = whole("low", low, 0, n)
    return Strategy(Uniform(np.array([low, whole("high", n if high is None else high, low, n)])))

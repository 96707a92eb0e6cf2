"""The frozen suite. A change to any value here makes a new `SUITE_VERSION`."""

from dataclasses import dataclass

import numpy as np

from tqm_gym.base.compiled import Floats, Ints

SUITE_VERSION = 1
EVALUATION_SEED = 7_305_112_026
EPISODES = {"full": 200, "quick": 16}
DATA_EPISODES = {"full": 50, "quick": 4}
CURVE_POINTS = 16


@dataclass(frozen=True, eq=False)
class Setting:
    name: str
    n: int
    k: int
    horizon: int
    samples: Ints | None = None  # A user's own sequence, which replaces the adversaries.


SETTINGS = (
    Setting("easy", n=32, k=3, horizon=256),
    Setting("medium", n=32, k=1, horizon=256),
    Setting("hard", n=256, k=1, horizon=1024),
)

# Everyone is scored against these panels alone, so one entrant never changes another's score.
ANALYTIC = {
    "estimator": ("mw", "blackwell", "exp3", "exp3-plus", "naive", "isotonic", "noisy-search"),
    "adversary": (
        *("constant", "uniform", "drift", "switch", "greedy", "mixed"),
        *("hard", "pigeonhole", "market"),
    ),
}
PANELS = {
    "estimator": (*ANALYTIC["estimator"], "ppo-estimator"),
    "adversary": (*ANALYTIC["adversary"], "ppo-vs-mw", "ppo-vs-exp3"),
}
TRIVIAL = {"estimator": "blind", "adversary": "constant"}


class Blind:
    """The trivial estimator: it asks nothing and answers with the uniform CDF."""

    def __init__(self, n: int) -> None:
        self.line = np.arange(1, n + 1) / (n + 1)

    def query(self) -> list[int]:
        return []

    def update(self, answers: Floats) -> None:
        """There are none."""

    def estimate(self) -> Floats:
        return self.line

"""The estimator under attack, and measuring an adversary on it within a budget."""

from dataclasses import dataclass, field
from typing import Any

from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.base.randomness import Purpose, derive_seeds
from tqm_gym.game.copies import Findings, examine
from tqm_gym.game.play import Result, play
from tqm_gym.game.registry import Options, label, resolve_estimator
from tqm_gym.game.scoring import Interval
from tqm_gym.game.settings import Settings

FIRST_EPISODES, GROWTH = 2, 8
REPEATS_THAT_SETTLE = 16  # This many equal errors show that neither side flips coins.


@dataclass
class Attempt:
    """An adversary as `play` takes it, and how it did once it has been measured.

    `kind` is "script", "search", "planner", "shipped" or "learner".
    """

    name: str
    kind: str
    adversary: Any
    options: dict[str, Any] = field(default_factory=dict)
    weight: int = 1  # Steps for each round that it plays.
    result: Result = field(init=False)
    pace: float = field(init=False)  # The budget that a round took.
    spent: float = 0.0  # On finding and measuring it.
    curve: list[tuple[int, float]] = field(default_factory=list)  # A learner's, on validation.
    rising: bool = False

    @property
    def error(self) -> Interval:
        return self.result.error


class Target:
    def __init__(self, estimator: Any, options: Options, settings: Settings, seed: int) -> None:
        assert settings.horizon is not None
        self.estimator, self.options, self.settings = estimator, options, settings
        self.name, self.n, self.horizon = label(estimator), settings.n, settings.horizon
        self.algorithm = resolve_estimator(estimator, settings, options)
        self.seed = seed
        self.search_seed, self.confirming_seed = derive_seeds(seed, Purpose.SEARCH, 2)
        # A user's code may not be safe in two threads, and would hold the GIL anyway.
        self.compiled = not self.algorithm.start(1).steered
        self.findings = Findings(flips_coins=True, reveals=False)  # Until it has been examined.

    def examine(self) -> None:
        self.findings = examine(self.algorithm, self.horizon)

    def play(
        self, attempt: Attempt, budget: Budget, episodes: int, seed: int, **extra: Any
    ) -> Result:
        budget.charge(episodes * self.horizon * attempt.weight)
        game = self.n, self.settings.k, self.horizon, episodes, seed, None, attempt.options
        return play(self.algorithm, attempt.adversary, *game, **extra)

    def measure(
        self, attempt: Attempt, budget: Budget, most: int, seed: int, least: int = FIRST_EPISODES
    ) -> tuple[Result, float]:
        """Play as many episodes as the budget allows, within limits. Return the pace too."""
        episodes = min(least, most)
        while True:
            trial = budget.part(budget.left)
            result = self.play(attempt, trial, episodes, seed)
            each = max(trial.used, 1e-9) / episodes
            more = min(most, GROWTH * episodes, int(budget.left / each))
            settled = episodes >= REPEATS_THAT_SETTLE and (result.errors == result.errors[0]).all()
            settled = settled and not self.findings.flips_coins
            if settled or more <= episodes or more < min(most, 1.3 * episodes):
                return result, each / self.horizon
            episodes = more

"""Attacks that search: over constants, over a script's options, and over sequences."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tqm_gym.adversaries.recorded import save_sequence
from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.analysis.exact.search import BEAM_WIDTH, SHARPNESS, beam_search
from tqm_gym.base.compiled import Floats
from tqm_gym.base.randomness import Purpose, key_source
from tqm_gym.game.play import Result

CONSTANTS_TRIED = 65  # Every value up to n=64, and evenly spaced ones beyond.
SCREENING_EPISODES = 64
POPULATION, ELITE, GENERATIONS = 16, 4, 10
PHASES, SLOTS = 3, 50  # A phase is a run of equal slots.
PLAIN_BEAM_WIDTH = 8  # Branching a Python object means copying it.
MAX_BEAM_CELLS = 2**28  # Of width * k * n * horizon; past it the beam narrows.
WIDENING = 4


def best_constant(
    game: Callable[..., Result], n: int, horizon: int, episodes: int, tried: int = CONSTANTS_TRIED
) -> dict[str, Any]:
    """Return the constant sequence that does best in `game`, under its name."""
    values = np.unique(np.linspace(0, n, tried).round().astype(int)).tolist()
    screening = min(episodes, SCREENING_EPISODES)
    best = max(
        values,
        key=lambda x: game(
            "constant", episodes=screening, adversary_kwargs={"value": x}
        ).errors.mean(),
    )
    return {f"constant {best}": np.full(horizon, best)}


def find_constant(target: Target, budget: Budget, pace: float, most: int) -> Attempt:
    def game(name: str, episodes: int, adversary_kwargs: dict[str, Any]) -> Result:
        attempt = Attempt(name, "script", name, adversary_kwargs)
        return target.play(attempt, budget, episodes, target.search_seed)

    affordable = int(budget.left / (pace * target.horizon))
    tried = min(max(affordable // 4, 3), CONSTANTS_TRIED)
    episodes = min(max(affordable // tried, 1), most)
    ((name, samples),) = best_constant(game, target.n, target.horizon, episodes, tried).items()
    return Attempt(name, "script", "constant", {"value": int(samples[0])})


class Tuning:
    """The cross-entropy method on a script's options, each mapped from [0, 1]. It averages the best
    of each generation, which copes with errors that are measured on a few episodes."""

    script: str
    start: tuple[tuple[float, float], ...]  # Each option's mean and spread.

    def __init__(self, target: Target, most_episodes: int) -> None:
        self.target, self.most_episodes = target, most_episodes
        self.mean, self.spread = np.array(self.start).T
        self.source = key_source(target.search_seed, Purpose.SEARCH)

    def options(self, point: Floats) -> dict[str, Any]:
        raise NotImplementedError

    def samples(self, shares: Floats) -> list[int]:
        return (shares * self.target.n).round().astype(int).tolist()

    def attempt(self, point: Floats) -> Attempt:
        return Attempt(
            f"{self.script}, tuned", "search", self.script, self.options(point.clip(0, 1))
        )

    def __call__(self, budget: Budget) -> Attempt:
        """Search on from where the last call stopped, with more episodes for each candidate."""
        episodes = min(4, self.most_episodes)
        for left in range(GENERATIONS - 1, -1, -1):
            generation = budget.part(budget.left)
            if not self.evolve(generation, episodes):
                break
            room = budget.left / max(left, 1) / max(generation.used, 1e-9)
            episodes = min(max(int(episodes * min(room, 4)), episodes // 2, 2), self.most_episodes)
        self.most_episodes *= WIDENING
        return self.attempt(self.mean)

    def evolve(self, budget: Budget, episodes: int) -> bool:
        points = self.source.normal(self.mean, self.spread, (POPULATION, len(self.mean)))
        seed, errors = int(self.source.integers(2**63)), []  # All candidates meet the same coins.
        for point in points:
            if not budget.left:
                return False
            errors.append(
                self.target.play(self.attempt(point), budget, episodes, seed).errors.mean()
            )
        elite = points[np.argsort(errors)[-ELITE:]].clip(-0.2, 1.2)
        self.mean = 0.3 * self.mean + 0.7 * elite.mean(axis=0)
        self.spread = np.maximum(0.6 * self.spread + 0.4 * elite.std(axis=0), 0.02)
        return True


class CommitTuning(Tuning):
    script, start = "commit", ((0.15, 0.15), (0.5, 0.25), (0.5, 0.4), (-0.1, 0.3), (1.1, 0.3))

    def options(self, point: Floats) -> dict[str, Any]:
        return {
            "opening": round(0.9 * float(point[0]), 3),
            "focus": round(2 ** float(8 * point[1] - 4), 3),
            "trust": round(float(point[2]), 3),
            "values": self.samples(point[3:]),
        }


class PhaseTuning(Tuning):
    """A value for each phase, and then where each phase but the last one ends."""

    script, start = "switch", ((0.5, 0.7),) * PHASES + ((0.5, 0.35),) * (PHASES - 1)

    def options(self, point: Floats) -> dict[str, Any]:
        slots = (np.arange(SLOTS) + 0.5) / SLOTS
        return {"values": self.samples(point[np.searchsorted(np.sort(point[PHASES:]), slots)])}


class Beam:
    """Beam search, for an estimator that flips no coins. Each call widens it."""

    def __init__(self, target: Target, folder: Path) -> None:
        self.target, self.folder = target, folder
        self.widest = MAX_BEAM_CELLS // (target.algorithm.k * target.n * target.horizon)
        self.width, self.cost_a_width = 0, 0.0

    def __call__(self, budget: Budget) -> Attempt | None:
        target, first = self.target, BEAM_WIDTH if self.target.compiled else PLAIN_BEAM_WIDTH
        wanted = (
            min(WIDENING * self.width, budget.left / self.cost_a_width) if self.width else first
        )
        if (width := min(int(wanted), self.widest)) <= self.width:
            return None
        search, k = budget.part(budget.left), target.algorithm.k
        search.charge(len(SHARPNESS) * width * (k + 1) * target.horizon)
        steady = replace(target.algorithm, deterministic=True)
        found = beam_search(steady, target.n, target.settings.k, target.horizon, width)
        self.width, self.cost_a_width = width, max(search.used, 1e-9) / width
        save_sequence(path := self.folder / f"beam-{width}.json", found.samples, target.n)
        return Attempt("beam search", "search", path)

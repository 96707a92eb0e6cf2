"""Attacks that learn: from nothing, or from the best attack so far."""

import math
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.base.storage import load_json
from tqm_gym.game.settings import DEFAULT_N
from tqm_gym.learning.defaults import FAST, FAST_ROLLOUT
from tqm_gym.learning.recipe import Recipe
from tqm_gym.policies.zoo import CARD, find_agent

CHECKPOINTS = 9
VALIDATION_SHARE, IMITATION_SHARE = 0.1, 0.25
WIDTH = 32  # Twice what `train` takes: slower to learn, but it ends higher.
EPOCH_SECONDS = 6e-6  # Of a step at n=32. It only sizes the first run, which times the later ones.
FROM_NOTHING = {"learning_rate": 7e-3, "ent_coef": 0.025}
FEW_EPISODES = 200  # A learner cannot do much with fewer.
OVERRUN = 1.15  # Of its budget, at which a run that was sized too large is stopped.
FEW_STEPS = 700_000  # A shorter run learns from each step more than once.
RISE = 0.02  # Of the error, between the last two thirds of a run.


class Learners:
    """`pace` is the budget that a network takes to play a round."""

    def __init__(
        self, target: Target, folder: Path, pace: float, steps: int | None, progress: bool
    ) -> None:
        self.target, self.folder, self.steps, self.progress = target, folder, steps, progress
        self.pace, self.runs, self.correction = pace, 0, 1.0

    def recipe(self, budget: Budget, start: Attempt | None) -> tuple[Recipe, float]:
        """Size a run to the budget, and say what it should cost."""
        target, cost = self.target, 1.0
        imitating = teaches(start)
        amount = budget.left * (1 - IMITATION_SHARE * imitating) / (1 + VALIDATION_SHARE)
        # A slow estimator's steps are worth more epochs, but equal steps must buy equal attacks.
        for epochs in 1, 2 if target.compiled or budget.in_steps else 4:
            if not budget.in_steps:
                playing = self.pace * (0.7 if target.compiled else 1)
                cost = self.correction * (playing + epochs * EPOCH_SECONDS * target.n / DEFAULT_N)
            steps = self.steps or max(int(amount / cost), 1)
            if steps >= FEW_STEPS:
                break
        games = int(VALIDATION_SHARE * steps / (2 * (CHECKPOINTS + 1) * target.horizon))
        options: dict[str, Any] = {"n_epochs": epochs, "gae_lambda": 0.8}
        recipe = Recipe(
            opponent=target.estimator,
            opponent_kwargs=dict(target.options or {}),
            n=target.n,
            k=target.settings.k,
            horizon=target.horizon,
            delay=target.settings.delay,
            timesteps=steps,
            seed=(target.seed + self.runs) % 2**63,
            width=WIDTH,
            checkpoints=CHECKPOINTS,
            validation_episodes=min(max(games, 4), 400),
            hyperparameters=options if start else options | FROM_NOTHING,
        )
        if start is not None:
            affordable = int(IMITATION_SHARE * budget.left / start.pace)
            imitation = max(min(affordable, steps // 4, Recipe.imitation), 1)
            recipe = replace(
                recipe, start=start.adversary, start_kwargs=start.options, imitation=imitation
            )
        return recipe, steps * cost * (1 + VALIDATION_SHARE)

    def can_afford(self, budget: Budget, start: Attempt | None) -> bool:
        """A run is at least one rollout and its validation, and a teacher plays one too."""
        if start is not None and self.recipe(budget, None)[0].algo != FAST:
            return False  # The game is too large for the one learner that can start from another.
        recipe, cost = self.recipe(budget, start)
        rollout = recipe.num_envs * FAST_ROLLOUT
        teaching = rollout * start.pace if start and teaches(start) else 0
        least = max(rollout, FEW_EPISODES * recipe.horizon)
        if self.steps:
            return teaching <= max(budget.left, cost)
        return least <= recipe.timesteps and teaching <= budget.left / 2

    def train(self, name: str, budget: Budget, start: Attempt | None = None) -> Attempt:
        from tqm_gym.learning.training import run  # torch is slow to import.

        out = self.folder / name.replace(", ", "-").replace(" ", "-")
        recipe, expected = self.recipe(budget, start)
        self.runs += 1
        run_budget = budget.part(budget.left)
        limit = math.inf if self.steps else OVERRUN * run_budget.amount
        run(recipe, out, False, self.progress, leash=lambda: run_budget.used <= limit)
        card = load_json(out / CARD, "card")
        taught = start.weight * recipe.imitation if start and teaches(start) else 0
        budget.charge(int(card["steps"] * (1 + VALIDATION_SHARE)) + taught)
        if start is None:
            self.correction = run_budget.used / expected * recipe.timesteps / card["steps"]
        return Attempt(name, "learner", out, curve=card["curve"])


def teaches(start: Attempt | None) -> bool:
    """Say whether a learner has to imitate `start`, where it could not just take its weights."""
    agent = start and find_agent("adversary", start.adversary)
    return start is not None and not (agent and agent.reads_history)


def is_rising(learner: Attempt) -> bool:
    """Say whether the last third of its curve is clearly above the middle third."""
    errors = [error for _, error in learner.curve[1:]]
    third = len(errors) // 3
    if not third:
        return True
    gain = fmean(errors[-third:]) - fmean(errors[-2 * third : -third])
    jitter = fmean(abs(a - b) for a, b in zip(errors[-third - 1 :], errors[-third:], strict=False))
    return gain > max(RISE * errors[-1], jitter)

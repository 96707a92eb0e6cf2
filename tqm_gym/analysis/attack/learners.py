"""Attacks that learn: from nothing, or from the best attack so far."""

from pathlib import Path
from statistics import fmean
from typing import Any

from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.analysis.attack.target import Attempt, Target
from tqm_gym.base.storage import load_json
from tqm_gym.game.settings import DEFAULT_N
from tqm_gym.learning.defaults import FAST_ROLLOUT
from tqm_gym.learning.recipe import Recipe
from tqm_gym.policies.zoo import CARD

CHECKPOINTS = 9
VALIDATION_SHARE, IMITATION_SHARE = 0.1, 0.25
WIDTH = 32  # Twice what `train` takes: slower to learn, but it ends higher.
EPOCH_SECONDS = 6e-6  # Of a step at n=32. It only sizes the first run, which times the later ones.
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
        imitating = start is not None and start.kind != "learner"
        amount = budget.left * (1 - IMITATION_SHARE * imitating) / (1 + VALIDATION_SHARE)
        for epochs in 1, 2 if target.compiled else 4:
            if not budget.in_steps:
                playing = self.pace * (0.7 if target.compiled else 1)
                cost = self.correction * (playing + epochs * EPOCH_SECONDS * target.n / DEFAULT_N)
            steps = self.steps or max(int(amount / cost), 1)
            if steps >= FEW_STEPS:
                break
        games = int(VALIDATION_SHARE * steps / (2 * (CHECKPOINTS + 1) * target.horizon))
        settings: dict[str, Any] = {
            "n": target.n,
            "k": target.settings.k,
            "horizon": target.horizon,
        }
        settings |= {
            "opponent_kwargs": dict(target.options or {}),
            "seed": (target.seed + self.runs) % 2**63,
        }
        settings |= {"checkpoints": CHECKPOINTS, "validation_episodes": min(max(games, 4), 400)}
        if start is not None:
            settings |= {"start": start.adversary, "start_kwargs": start.options}
            affordable = int(IMITATION_SHARE * budget.left / start.pace)
            settings["imitation"] = max(min(affordable, steps // 4, Recipe.imitation), 1)
        options: dict[str, Any] = {"n_epochs": epochs, "gae_lambda": 0.8}
        if start is None:
            options |= {"learning_rate": 7e-3, "ent_coef": 0.025}
        settings["width"] = WIDTH
        recipe = Recipe(
            "adversary", target.estimator, timesteps=steps, hyperparameters=options, **settings
        )
        return recipe, steps * cost * (1 + VALIDATION_SHARE)

    def can_afford(self, budget: Budget, start: Attempt | None) -> bool:
        """A run is at least one rollout and its validation, and a teacher plays one too."""
        recipe, cost = self.recipe(budget, start)
        rollout = recipe.num_envs * FAST_ROLLOUT
        teaching = 0 if start is None or start.kind == "learner" else rollout * start.pace
        least = rollout + 5 * recipe.validation_episodes * recipe.horizon
        if self.steps:
            return teaching <= max(budget.left, cost)
        return least <= recipe.timesteps and teaching <= budget.left / 2

    def train(self, name: str, budget: Budget, start: Attempt | None = None) -> Attempt:
        from tqm_gym.learning.training import run  # torch is slow to import.

        out = self.folder / name.replace(", ", "-").replace(" ", "-")
        recipe, expected = self.recipe(budget, start)
        self.runs += 1
        run_budget = budget.part(budget.left)
        run(recipe, out, resume=False, show_progress=self.progress, rivals=False)
        card = load_json(out / CARD, "card")
        taught = start.weight * recipe.imitation if start and start.kind != "learner" else 0
        budget.charge(int(card["steps"] * (1 + VALIDATION_SHARE)) + taught)
        if start is None:
            self.correction = run_budget.used / expected * recipe.timesteps / card["steps"]
        return Attempt(name, "learner", out, curve=card["curve"])


def is_rising(learner: Attempt) -> bool:
    """Say whether the last third of its curve is clearly above the middle third."""
    errors = [error for _, error in learner.curve[1:]]
    third = len(errors) // 3
    if not third:
        return True
    gain = fmean(errors[-third:]) - fmean(errors[-2 * third : -third])
    jitter = fmean(abs(a - b) for a, b in zip(errors[-third - 1 :], errors[-third:], strict=False))
    return gain > max(RISE * errors[-1], jitter)

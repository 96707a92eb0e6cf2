"""The fixed set of attacks, and how the budget is shared out among them.

Each stage gets a share of what is left, so what a cheap stage saves goes to the later ones.
"""

import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from tqm_gym.adversaries import SCRIPTED
from tqm_gym.adversaries.planner import steps_a_round
from tqm_gym.analysis.attack.budget import Budget
from tqm_gym.analysis.attack.learners import Learners, is_rising
from tqm_gym.analysis.attack.searches import Beam, CommitTuning, PhaseTuning, find_constant
from tqm_gym.analysis.attack.target import FIRST_EPISODES, Attempt, Target
from tqm_gym.base.errors import InputError
from tqm_gym.base.threads import side_by_side
from tqm_gym.policies.zoo import shipped_names

Finder = Callable[[Budget], Attempt | None]  # `None` means that the budget was too small.

DEFAULT_EPISODES = 500
TUNING_EPISODES = 32
MEASURING_SHARE = 0.15  # Of a search's or a learner's budget.
NETWORK_SECONDS = 2e-7  # For each threshold in each round.
PRECISION = 0.02  # Of the final figure, where the budget allows it.
CONTENDER = 0.9  # An attack with this share of the leader's error may get more time.
HOPE = 1.05  # What a learner that is still rising is credited with.


class Campaign:
    """`episodes` and `timesteps` hold whatever the budget, unless they are `None`. `pool` names
    the shipped adversaries to try, by default all."""

    def __init__(
        self,
        target: Target,
        budget: Budget,
        folder: Path,
        episodes: int | None,
        timesteps: int | None,
        progress: bool,
        pool: Sequence[str] | None = None,
    ) -> None:
        self.pool = shipped_names("adversary") if pool is None else pool
        self.target, self.budget, self.folder = target, budget, folder
        self.episodes, self.exact_episodes = episodes or DEFAULT_EPISODES, episodes is not None
        self.timesteps, self.progress = timesteps, progress
        self.attempts: dict[str, Attempt] = {}
        self.failures: dict[str, str] = {}
        self.skipped: list[str] = []
        self.improvers: dict[str, Finder] = {}

    def run(self) -> None:
        self.stage("scripts", 0.06, {name: partial(self.script, name) for name in SCRIPTED})
        if not self.attempts:
            raise InputError(next(iter(self.failures.values())))
        self.pace = max(attempt.pace for attempt in self.of_kind("script")[:3])
        shipped = {name: partial(self.shipped, name) for name in self.pool}
        self.stage("shipped agents", 0.05, shipped)
        self.stage("searches", 0.14, self.searches(), searching=True)
        if not self.target.findings.unfair:
            plans = {f"planner, {way}": partial(self.planner, way) for way in ("step", "end")}
            self.stage("planner", 0.07, plans)
        if self.timesteps != 0:
            self.learn()
        self.back_the_leaders(1 - self.share_to_confirm())

    def of_kind(self, *kinds: str) -> list[Attempt]:
        """Return the finished attacks of these kinds, or of all, the strongest first."""
        chosen = [one for one in self.attempts.values() if one.kind in kinds or not kinds]
        return sorted(chosen, key=lambda attempt: (-attempt.error.mean, attempt.name))

    def surest(self) -> Attempt:
        """Return the attack with the highest lower confidence bound."""
        return max(self.of_kind(), key=lambda attempt: np.nan_to_num(attempt.error.low, nan=-1))

    def stage(
        self, title: str, share: float, finders: Mapping[str, Finder], searching: bool = False
    ) -> None:
        threaded = self.target.compiled and len(finders) > 1
        side = 2 if threaded and not self.budget.in_steps else 1
        amount = share * self.budget.left * side / len(finders)
        with tqdm(desc=title, total=len(finders), disable=not self.progress, leave=False) as bar:

            def work(name: str) -> Attempt | str | None:
                outcome = self.pursue(finders[name], self.budget.part(amount), searching)
                bar.update()
                return outcome

            outcomes = side_by_side(work, finders, threaded)
        for name, outcome in zip(finders, outcomes, strict=True):
            self.note(name, outcome)

    def pursue(self, finder: Finder, budget: Budget, searching: bool) -> Attempt | str | None:
        """Find an adversary and measure it. Return the cause if the estimator fails."""
        target, reserve = self.target, budget.amount * (MEASURING_SHARE if searching else 1)
        try:
            attempt = finder(budget.part(budget.amount - reserve) if searching else budget)
            if attempt is not None:
                exact = self.exact_episodes and attempt.kind != "planner"
                least = self.episodes if exact else FIRST_EPISODES
                attempt.result, attempt.pace = target.measure(
                    attempt, budget.part(reserve), self.episodes, target.seed, least
                )
                attempt.spent = budget.used
        except Exception as error:
            return blame(target.name, error)
        return attempt

    def note(self, name: str, outcome: Attempt | str | None) -> None:
        if isinstance(outcome, str):
            self.failures[name] = outcome
        elif outcome is not None:
            outcome.rising = outcome.kind == "learner" and is_rising(outcome)
            earlier = self.attempts.get(outcome.name, outcome)
            better = max(outcome, earlier, key=lambda attempt: attempt.error.mean)
            better.spent = outcome.spent + (earlier.spent if earlier is not outcome else 0)
            self.attempts[outcome.name] = better
        elif name not in self.attempts:
            self.skipped.append(name)

    def affords(self, budget: Budget, pace: float) -> bool:
        return FIRST_EPISODES * self.target.horizon * pace <= 2 * budget.left

    def script(self, name: str, budget: Budget) -> Attempt:
        return Attempt(name, "script", name)

    def shipped(self, name: str, budget: Budget) -> Attempt | None:
        pace = self.pace + (0 if budget.in_steps else NETWORK_SECONDS * self.target.n)
        attempt = Attempt(name, "shipped", name, {"unmask": True})
        return attempt if self.affords(budget, pace) else None

    def searches(self) -> dict[str, Finder]:
        target, episodes = self.target, min(self.episodes, TUNING_EPISODES)
        self.improvers["commit, tuned"] = CommitTuning(target, episodes)
        self.improvers["switch, tuned"] = PhaseTuning(target, episodes)
        if not target.findings.flips_coins and not target.findings.uncopied:
            self.improvers["beam search"] = Beam(target, self.folder)
        constant = partial(find_constant, target, pace=self.pace, most=self.episodes)
        return {**self.improvers, "best constant": constant}

    def planner(self, lookahead: str, budget: Budget) -> Attempt | None:
        target = self.target
        weight = steps_a_round(target.algorithm, lookahead, target.findings.flips_coins)
        attempt = Attempt(
            f"planner, {lookahead}", "planner", "planner", {"lookahead": lookahead}, weight
        )
        cheapest = min(one.pace for one in self.of_kind("script"))
        return attempt if self.affords(budget, weight * cheapest) else None

    def learn(self) -> None:
        shipped = self.of_kind("shipped")
        pace = min(one.pace for one in shipped) if shipped else 10 * self.pace
        self.learners = Learners(self.target, self.folder, pace, self.timesteps, self.progress)
        teachers = self.of_kind()
        self.train("ppo", 0.35, [None])
        # Imitation is for an attack that the learner does not reach by itself.
        reached = self.attempts["ppo"].error.high if "ppo" in self.attempts else 0.0
        if ahead := [one for one in teachers if one.error.low > reached]:
            self.train("ppo from the best", 0.35, ahead)

    def train(self, name: str, share: float, starts: list[Attempt] | list[None]) -> None:
        finder = partial(self.learner, name, starts)
        self.note(name, self.pursue(finder, self.budget.part(share * self.budget.left), True))
        if name in self.attempts and self.timesteps is None:
            self.improvers[name] = partial(self.learner, "ppo, longer", [self.attempts[name]])

    def learner(
        self, name: str, starts: list[Attempt] | list[None], budget: Budget
    ) -> Attempt | None:
        """Train from the first of the `starts` that the budget allows."""
        for start in starts:
            if self.learners.can_afford(budget, start):
                return self.learners.train(name, budget, start)
        return None

    def share_to_confirm(self) -> float:
        """Return the share of what is left that it takes to measure the leader precisely."""
        leader = self.surest()
        errors = leader.result.errors
        episodes = (2 * errors.std() / (PRECISION * errors.mean() + 1e-9)) ** 2
        needed = 2 * min(episodes, self.episodes) * self.target.horizon * leader.pace
        return min(max(needed / max(self.budget.left, 1e-9), 0.15), 0.7)

    def back_the_leaders(self, share: float) -> None:
        """Spend this share on the leading attack that can use it, and on a close rival of another
        kind."""

        def promise(attempt: Attempt) -> float:
            return attempt.error.mean * (HOPE if attempt.rising else 1)

        ranked = [one for one in self.of_kind() if one.name in self.improvers]
        if not ranked:
            return
        leader = max(ranked, key=promise)
        close = [one for one in ranked if promise(one) >= CONTENDER * promise(leader)]
        rivals = [one for one in close if one.kind != leader.kind][:1]
        stage = self.budget.part(share * self.budget.left)
        # A search stops when it has settled, and a learner takes all that it gets. So it goes last.
        for attempt in sorted([leader, *rivals], key=lambda one: one.kind == "learner"):
            portion = (
                1 if attempt.kind == "learner" or not rivals else 0.6 if attempt is leader else 0.3
            )
            finder = self.improvers[attempt.name]
            self.note(attempt.name, self.pursue(finder, stage.part(portion * stage.left), True))


def blame(estimator: str, error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error) if f'"{estimator}"' in str(error) else f'"{estimator}": {error}'
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{Path(place.filename).name}, line {place.lineno}"
    return f'"{estimator}" raised {type(error).__name__}: {error} ({where})'

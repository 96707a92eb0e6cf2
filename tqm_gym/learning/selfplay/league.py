"""One estimator and its population of adversaries, which take turns to learn.

The population is a `fast-ppo` learner, its own past selves, the shipped adversaries and scripts
with random options. In a tiny game the estimator learns from the exact best response instead.
"""

from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from tqm_gym.envs import ENV_IDS
from tqm_gym.estimators.parts.account import Account
from tqm_gym.estimators.selfplay import SHAPES, from_weights
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.play import play
from tqm_gym.game.scoring import Interval
from tqm_gym.game.settings import Settings
from tqm_gym.learning import make_sb3_vec_env
from tqm_gym.learning.algorithms import build_model
from tqm_gym.learning.checkpoint import Learners, learners_of
from tqm_gym.learning.fast_ppo import SHARDS
from tqm_gym.learning.recipe import Recipe
from tqm_gym.learning.selfplay import tree
from tqm_gym.learning.selfplay.games import Replay, record
from tqm_gym.learning.selfplay.loss import loss
from tqm_gym.learning.selfplay.rules import Rules
from tqm_gym.learning.soap import Soap
from tqm_gym.learning.start import start_from
from tqm_gym.policies.agent import SELF_PLAY, Agent

SHIPPED = "ppo-vs-mw", "ppo-vs-exp3"
ORDINARY = "mixed", "hard", "market", "uniform", "greedy"
LEARNER = {"learning_rate": 3e-3, "ent_coef": 0.005, "gae_lambda": 0.8, "n_epochs": 1}
RETIRE_EVERY = 25  # Turns, after which a copy of the learner joins the population.
CATCH_UP = 6  # The learner's rollouts against a frozen estimator, before that is judged.
LONG_GAME = 2048  # Past this many rounds, another size meets only the quick, oblivious scripts.
TREE_SHARPNESS = 20.0  # At first. It grows as the learning rate falls.
LOSS_CELLS, MOST_ROWS = 2**18, 1024  # Of rows * n * n in one update.
GAME_CELLS, MOST_GAMES = 2**18, 128  # Of games * n * horizon in one record.

Player = tuple[Any, dict[str, Any]]  # With its options.


class League:
    def __init__(self, recipe: Recipe, seed: int) -> None:
        self.rules = rules = Rules.of(recipe.hyperparameters)
        torch.manual_seed(seed)
        self.weights = {name: torch.zeros(shape) for name, shape in SHAPES.items()}
        for name in "first", "second":  # The last layer stays 0, which gives the plain plan.
            torch.nn.init.orthogonal_(self.weights[name][:-1], 2**0.5)
        self.optimizer = Soap(self.weights.values(), rules.learning_rate)
        self.main = recipe.n, recipe.horizon
        self.others = [(n, horizon) for n, horizon in rules.other_sizes]
        self.replays = {size: Replay(rules.memory) for size in (self.main, *self.others)}
        self.turns = self.steps = 0
        self.recent_errors: list[float] = []

        options = LEARNER | {"n_steps": min(256, 16 * recipe.horizon)}
        learner = replace(
            recipe.named(),
            role="adversary",
            opponent="exp3",
            hyperparameters=options,
            start=recipe.start,
        )
        game: dict[str, Any] = {
            "n": recipe.n,
            "horizon": recipe.horizon,
            "estimator": self.estimator(*self.main),
        }
        games = max(recipe.num_envs // SHARDS, 1)
        env, *more = (make_sb3_vec_env(ENV_IDS["adversary"], games, **game) for _ in range(SHARDS))
        self.learner: Any = build_model(learner, env, seed, *more)
        self.learner.set_logger(Logger(None, []))
        if recipe.start is not None:
            start_from(learner, self.learner)
        self.veterans: list[Any] = [*SHIPPED, self.adversary()]

    def reseed(self, seed: int) -> None:
        self.source = np.random.default_rng([seed, 1])
        self.learner.set_random_seed(seed)

    def learners(self) -> Learners:
        return {"": (self.weights, self.optimizer), **learners_of(self.learner, "adversary/")}

    def agent(self) -> Agent:
        arrays = {name: layer.numpy().copy() for name, layer in self.weights.items()}
        return Agent("estimator", arrays, readout=SELF_PLAY)

    def estimator(self, n: int, horizon: int) -> Algorithm:
        return from_weights(self.agent().weights, n, 1, horizon)

    def adversary(self, greedy: bool = False) -> Agent:
        return Agent("adversary", self.learner.policy.arrays(), greedy, unmasks=True)

    def turn(self, share_left: float) -> None:
        self.train_adversary(1)
        self.meet(*self.main)
        if self.others:
            self.meet(*self.others[self.turns % len(self.others)])
        self.optimizer.param_groups[0]["lr"] = self.rules.learning_rate * max(share_left, 0.02)
        for _ in range(self.rules.updates):
            self.update(share_left)
        self.turns += 1
        if self.turns % RETIRE_EVERY == 0:
            self.veterans.append(self.adversary())

    def train_adversary(self, rollouts: int) -> None:
        for env in self.learner.envs:
            env.set_attr("estimator", self.estimator(*self.main))
        before = self.learner.num_timesteps
        self.learner.go_on(rollouts)
        self.steps += self.learner.num_timesteps - before

    def meet(self, n: int, horizon: int) -> None:
        """Play the learner, a veteran and a script, and keep moments of the games."""
        games, source = min(max(GAME_CELLS // (n * horizon), 1), MOST_GAMES), self.source
        veteran = self.veterans[source.integers(len(self.veterans))]
        estimator, settings = self.estimator(n, horizon), Settings(n, 1, horizon)
        players: list[Player] = [(self.adversary(), {}), (veteran, {}), self.script(n)]
        if horizon > LONG_GAME and (n, horizon) != self.main:
            players = [self.phases(n), self.independent(n, horizon), self.independent(n, horizon)]
        for adversary, options in players:
            rounds, errors = record(estimator, settings, adversary, options, games, source)
            self.replays[n, horizon].records.append(rounds)
            self.steps += games * horizon
            if (n, horizon) == self.main:
                self.recent_errors += errors.tolist()

    def script(self, n: int) -> Player:
        source, kind = self.source, self.source.integers(3)
        if kind == 0:
            opening, trust, focus = source.random(3)
            return "commit", {
                "opening": opening**2 / 2,
                "trust": trust,
                "focus": 8 ** (2 * focus - 1),
            }
        return self.phases(n) if kind == 1 else (str(source.choice(ORDINARY)), {})

    def phases(self, n: int) -> Player:
        """A few values, near each other or not, in short phases or long ones."""
        source = self.source
        shares = source.normal(
            source.random(), 10 ** -source.uniform(0.3, 1.5), source.integers(2, 6)
        )
        values = (shares.clip(0, 1) * n).round().astype(int)
        return "switch", {"values": source.choice(values, int(2 ** source.uniform(2, 8)))}

    def independent(self, n: int, horizon: int) -> Player:
        """Samples from a random distribution, which may be smooth, skewed or spiky."""
        source = self.source
        bump = np.exp(
            -abs(np.linspace(0, 1, n + 1) - source.random()) * 10 ** source.uniform(0, 1.5)
        )
        mass = bump * source.gamma(10 ** source.uniform(-1, 1), size=n + 1) + 1e-9
        return source.choice(n + 1, horizon, p=mass / mass.sum()), {}

    def update(self, share_left: float) -> None:
        weights = {name: layer.detach().requires_grad_() for name, layer in self.weights.items()}
        if tree.fits(*self.main):
            sharpness = TREE_SHARPNESS / max(share_left, 0.05)
            total = tree.worst_error(weights, self.estimator(*self.main), self.main[1], sharpness)
        else:
            total = self.loss_at(*self.main, weights, LOSS_CELLS)
        if others := [size for size in self.others if self.replays[size].records]:
            other = others[self.source.integers(len(others))]
            total = total + self.loss_at(*other, weights, LOSS_CELLS // 2) / 2
        gradients = torch.autograd.grad(total, [*weights.values()])
        for layer, gradient in zip(self.weights.values(), gradients, strict=True):
            layer.grad = gradient
        self.optimizer.step()

    def loss_at(
        self, n: int, horizon: int, weights: dict[str, torch.Tensor], size: int
    ) -> torch.Tensor:
        rows = min(max(size // (n + 4) ** 2, 4), MOST_ROWS)
        rounds, cells = (
            self.replays[n, horizon].sample(rows, self.source),
            Account.empty(n, 1, horizon).cells(0),
        )
        return loss(weights, rounds, cells, horizon, self.rules.sharpness, self.rules.caution)

    def error_in_self_play(self) -> float:
        """Return the mean error against the population since the last call."""
        errors, self.recent_errors = self.recent_errors, []
        return fmean(errors)

    def attacks(self) -> dict[str, Player]:
        """Return what an estimator is judged by. The planner costs about 25 times a script."""
        trained = {
            "its adversary": self.adversary(greedy=True),
            "its first adversary": self.veterans[len(SHIPPED)],
        }
        players = trained | {name: name for name in ("commit", "hard", *SHIPPED)}
        planner = "planner", {"lookahead": "step", "copies": 8}
        return {**{name: (player, {}) for name, player in players.items()}, "planner": planner}

    def errors(self, estimator: Any, episodes: int, seed: int) -> dict[str, Interval]:
        (n, horizon), found = self.main, {}
        for name, (player, options) in self.attacks().items():
            count = max(episodes // 4, 2) if name == "planner" else episodes
            found[name] = play(estimator, player, n, 1, horizon, count, seed, None, options).error
        return found

    def error_under_attack(self, episodes: int, seed: int) -> Interval:
        """Freeze the estimator, let the learner catch up, and return the worst of the attacks."""
        self.train_adversary(CATCH_UP)
        estimator, horizon = self.estimator(*self.main), self.main[1]
        if tree.fits(*self.main):
            exact = tree.worst_error(self.weights, estimator, horizon, 1e5).item() / horizon
            return Interval(exact, exact, exact)
        return max(self.errors(estimator, episodes, seed).values())

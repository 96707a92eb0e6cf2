"""A user's own model in a seat."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Keys, Observation
from tqm_gym.base.errors import InputError
from tqm_gym.base.randomness import global_generators_seeded
from tqm_gym.envs.roles import Setup, read_moves
from tqm_gym.game.adversary import AdversaryBatch, Moves, Strategy
from tqm_gym.game.settings import Settings
from tqm_gym.policies.agent import Actor


@dataclass(frozen=True, eq=False)
class _Share:
    """One game's claim on a state whose layout only its model knows."""

    state: Any
    game: int
    games: int


@dataclass(frozen=True)
class Predictor:
    """Lets anything with SB3's `predict` take a seat. It is asked about all games at once."""

    model: Any

    def act(self, views: Observation, memory: Any, coins: Floats) -> tuple[Ints, Any]:
        games = len(views)
        state, starts = self._recall(memory), np.full(games, memory is None)
        with global_generators_seeded(coins[0, 0]):
            actions, state = self.model.predict(views.reshape(games, -1), state, starts)
        if np.size(actions) != coins.size:
            raise InputError(f"predict() gave {np.size(actions)} actions, not {coins.size}")
        shares = (
            None if state is None else np.array([_Share(state, g, games) for g in range(games)])
        )
        return np.reshape(actions, coins.shape), (shares,)

    @staticmethod
    def _recall(memory: Any) -> Any:
        if memory is None or memory[0] is None:
            return None
        (shares,) = memory
        if [share.game for share in shares] != list(range(shares[0].games)):
            raise InputError(
                "this model's predict() keeps one state for all its games, so they cannot be "
                "copied apart: pass the SB3 model itself, or write the player as a class"
            )
        return shares[0].state


class FunctionAdversaries(AdversaryBatch):
    """Plays an actor's continuous actions as the env does under `samples="cdf"`."""

    def __init__(self, actor: Actor, strategy: Strategy, games: int) -> None:
        super().__init__(strategy, games)
        self.actor = actor
        self.memory: Any = None

    def reset(self, keys: Keys) -> None:
        super().reset(keys)
        self.memory = None

    def move(self, t: int, rounds: int = 1, view: Observation | None = None) -> Moves:
        assert view is not None
        levels, self.memory = self.actor.act(view, self.memory, self.stream.draw(1))
        setup = Setup("adversary", Settings(view.shape[-1]), samples="cdf")
        return read_moves(setup, levels, (self.games,))


def as_function_adversary(actor: Actor) -> Strategy:
    batch = partial(FunctionAdversaries, actor)
    return Strategy(None, adaptive=True, plays_functions=True, batch=batch)

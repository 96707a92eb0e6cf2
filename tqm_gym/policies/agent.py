"""A trained agent: plain arrays that choose actions, and that can take either seat in a game."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from tqm_gym.base.compiled import Floats, Ints, Keys, Observation
from tqm_gym.base.errors import InputError
from tqm_gym.base.randomness import Stream
from tqm_gym.base.storage import PathLike, load_arrays, save_arrays
from tqm_gym.estimators.parts.readout import ReadoutBatch, readout_algorithm
from tqm_gym.game.adversary import AdversaryBatch, Moves, Strategy
from tqm_gym.game.checks import integers
from tqm_gym.game.estimator import Algorithm
from tqm_gym.policies.features import action_features
from tqm_gym.policies.network import Array, ArrayNetwork, Memory


class Actor(Protocol):
    def act(self, views: Observation, memory: Any, coins: Floats) -> tuple[Ints, Any]:
        """Return an action for each coin, and the new memory. `memory` is `None` at first."""


@dataclass(frozen=True, eq=False)
class Agent:
    """`greedy` says whether it takes its best action or samples one, as validation preferred."""

    role: str
    weights: dict[str, Array]
    greedy: bool = False
    k: int = 1
    readout: str = "isotonic"

    def act(
        self, views: Observation, memory: Memory | None, coins: Floats
    ) -> tuple[Ints, Memory | None]:
        network = ArrayNetwork(self.weights)
        features = action_features(self.role, views)
        scores, memory = network(features, memory or network.blank_memory(len(views)))
        # One head for each query; with a larger budget than in training, the heads repeat.
        scores = scores[:, :, np.arange(coins.shape[1]) % scores.shape[2]]
        if self.greedy:
            return scores.argmax(axis=1), memory
        odds = np.exp(scores - scores.max(axis=1, keepdims=True)).cumsum(axis=1, dtype=np.float64)
        return (odds < coins[:, None] * odds[:, -1:]).sum(axis=1), memory

    def save(self, path: PathLike) -> None:
        header = asdict(self)
        save_arrays(path, "agent", header, header.pop("weights"))

    @classmethod
    def load(cls, path: PathLike) -> "Agent":
        header, weights = load_arrays(path, "agent")
        try:
            agent = cls(header["role"], weights, header["greedy"], header["k"], header["readout"])
            agent.act(np.zeros((1, 6), np.float32), None, np.zeros((1, 1)))
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} is damaged: its arrays do not fit ({error})") from error
        return agent


class _Seat:
    """An actor's memory and coins through one batch of games."""

    def __init__(self, actor: Actor, stream: Stream, actions: int) -> None:
        self.actor, self.stream, self.actions = actor, stream, actions
        self.memory: Any = None

    def act(self, views: Observation, highest: int) -> Ints:
        actions, self.memory = self.actor.act(views, self.memory, self.stream.draw(self.actions))
        return integers("the agent's action", actions, highest)


class ActingAdversaries(AdversaryBatch):
    def __init__(self, actor: Actor, strategy: Strategy, games: int) -> None:
        super().__init__(strategy, games)
        self.seat = _Seat(actor, self.stream, 1)

    def reset(self, keys: Keys) -> None:
        super().reset(keys)
        self.seat.memory = None

    def move(self, t: int, rounds: int = 1, view: Observation | None = None) -> Moves:
        assert view is not None
        return self.seat.act(view, highest=view.shape[-1])


class ActingEstimators(ReadoutBatch):
    def __init__(self, actor: Actor, horizon: int, algorithm: Algorithm, games: int) -> None:
        super().__init__(horizon, algorithm, games)
        self.seat = _Seat(actor, self.stream, algorithm.k)

    def reset(self, keys: Keys) -> None:
        super().reset(keys)
        self.seat.memory = None

    def before_query(self) -> None:
        self.choose(self.seat.act(self.observe(), highest=self.algorithm.n - 1))


def as_adversary(actor: Actor) -> Strategy:
    return Strategy(None, adaptive=True, batch=partial(ActingAdversaries, actor))


def as_estimator(actor: Actor, n: int, horizon: int, k: int | None = None) -> Algorithm:
    k, readout = k or getattr(actor, "k", 1), getattr(actor, "readout", "isotonic")
    return readout_algorithm(n, k, readout, partial(ActingEstimators, actor, horizon))

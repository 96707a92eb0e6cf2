"""A batch of games between an estimator and whoever supplies the adversary's moves."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tqm_gym.game.adversary import AdversaryBatch, Moves
from tqm_gym.game.checks import check_budget
from tqm_gym.game.compiled import Floats, Keys, Observation, bind, refill, row, stack
from tqm_gym.game.estimator import Algorithm, ask, tell
from tqm_gym.game.randomness import ESTIMATOR, NOISE, Stream
from tqm_gym.game.referee import Exchange, Referee
from tqm_gym.game.settings import Settings
from tqm_gym.game.views import blank_view, show_adversary, show_round

BLOCK = 2**18  # Moves drawn ahead at once, so that memory does not grow with the horizon.


def _play_rounds(
    states: Any, streams: Stream, exchanges: Exchange, referees: Referee, t: int, moves: Moves
) -> int:
    """Play a round for each move. Return 0, or the number of queries that broke the budget."""
    for game in range(len(moves)):
        state, exchange, referee = row(states, game), row(exchanges, game), row(referees, game)
        for ahead in range(moves.shape[1]):
            asked = ask(state, t + ahead, row(streams, game), exchange)
            if asked > len(exchange.queries):
                return asked
            referee.answer(moves[game, ahead], exchange.queries[:asked], exchange.answers)
            tell(state, t + ahead, exchange)
    return 0


def _score(states: Any, referees: Referee, estimates: Floats, t: int) -> None:
    for game in range(len(estimates)):
        row(states, game).estimate(t, estimates[game])
        row(referees, game).score(t, estimates[game])


def _review(
    states: Any,
    exchanges: Exchange,
    referees: Referee,
    estimates: Floats,
    horizon: int,
    t: int,
    views: Observation,
) -> None:
    for game in range(len(views)):
        state, referee = row(states, game), row(referees, game)
        state.estimate(t, estimates[game])
        referee.score(t, estimates[game])
        show_adversary(state, t, estimates[game], referee.cdf, views[game])
        show_round(row(exchanges, game), t / horizon, views[game])


class Match:
    """The play loop behind `play`, the envs and the searches."""

    def __init__(self, settings: Settings, algorithm: Algorithm, games: int) -> None:
        assert settings.horizon is not None
        self.n, self.horizon, self.games = settings.n, settings.horizon, games
        self.estimator = algorithm.start(games)
        self._fresh_referee = Referee.seated(settings)
        self.referee = stack(self._fresh_referee, games)

    def reset(self, keys: Keys) -> None:
        self.estimator.reset(keys[:, ESTIMATOR])
        refill(self.referee, self._fresh_referee)
        self.referee.stream.seed(keys[:, NOISE])

    def play(self, moves: Moves) -> None:
        """Play checked moves: a single round if the estimator is steered."""
        estimator = self.estimator
        estimator.before_query()
        play_rounds = self._play_samples if moves.ndim == 2 else self._play_functions
        if asked := play_rounds(estimator.t, moves):
            check_budget(asked, estimator.algorithm.k)
        estimator.after_update()
        estimator.t += moves.shape[1]

    def advance(self, adversary: AdversaryBatch, rounds: int = 1) -> Moves:
        """Play up to `rounds` rounds against `adversary`, and return the moves it made."""
        if adversary.strategy.adaptive:
            moves = adversary.move(self.estimator.t, 1, self.review())
        else:
            size = self.games * (self.n if adversary.strategy.plays_functions else 1)
            at_once = 1 if self.estimator.steered else max(1, BLOCK // size)
            moves = adversary.move(self.estimator.t, min(rounds, at_once))
        self.play(moves)
        return moves

    def score(self) -> Floats:
        """Return each game's KS error so far."""
        self.estimator.before_estimate()
        self._score(self.estimator.t)
        return self.referee.error[:, 0]

    def review(self) -> Observation:
        """Score the games and return what the adversary sees, as (games, channels, n)."""
        views = blank_view("adversary", self.games, self.n)
        self.estimator.before_estimate()
        self._review(self.estimator.t, views)
        return views

    def _bind_play(self, moves: Moves) -> Callable[[int, Moves], int]:
        seat = self.estimator
        fixed = seat.state, seat.stream, seat.exchange, self.referee
        return bind(_play_rounds, *fixed, then=(0, moves))

    @cached_property
    def _play_samples(self) -> Callable[[int, Moves], int]:
        return self._bind_play(np.empty((1, 1), np.int64))

    @cached_property
    def _play_functions(self) -> Callable[[int, Moves], int]:
        return self._bind_play(np.empty((1, 1, 1)))

    @cached_property
    def _score(self) -> Callable[[int], None]:
        seat = self.estimator
        return bind(_score, seat.state, self.referee, seat.estimates, then=(0,))

    @cached_property
    def _review(self) -> Callable[[int, Observation], None]:
        seat = self.estimator
        fixed = seat.state, seat.exchange, self.referee, seat.estimates, self.horizon
        return bind(_review, *fixed, then=(0, blank_view("adversary", 1, 1)))

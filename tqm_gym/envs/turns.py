"""An env's step as one compiled pass: each game is played, scored and shown while in the cache.

Like `Table.play`, a turn returns 0, or the number of queries if that broke the budget.
"""

from tqm_gym.base.compiled import Observation, row
from tqm_gym.game.adversary import Moves
from tqm_gym.game.match import Table


def _adversary_turn(tables: Table, t: int, moves: Moves, views: Observation) -> int:
    for game in range(len(views)):
        table = row(tables, game)
        asked = table.play(t, moves[game, 0])
        if asked:
            return asked
        table.review(t + 1, views[game])
    return 0


def _estimator_turn(tables: Table, t: int, moves: Moves, views: Observation) -> int:
    for game in range(len(views)):
        table = row(tables, game)
        table.play(t, moves[game, 0])  # An action has room for no more than the budget.
        table.score(t + 1)
        table.estimator.show(t + 1, table.horizon, table.exchange, views[game])
    return 0


TURNS = {"adversary": _adversary_turn, "estimator": _estimator_turn}

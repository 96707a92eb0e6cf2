"""How often each band covers the true CDF, and how wide it is."""

from collections.abc import Iterator

from common import SEED, print_table

import tqm_gym
from tqm_gym.adversaries import SCRIPTED
from tqm_gym.game.scoring import mean_interval

DELTA = 0.05
ADVERSARIES = *SCRIPTED, "ppo-vs-mw", "ppo-vs-exp3"
RANDOM, CERTAIN = ("exp3-plus", "exp3", "naive"), ("mw", "blackwell", "sqrt-grid", "bisect")
GAMES = [(32, 256, 200, RANDOM + CERTAIN), (32, 8192, 60, RANDOM)]  # n, horizon, episodes, who


def rows() -> Iterator[list[object]]:
    for n, horizon, episodes, estimators in GAMES:
        for estimator in estimators:
            covered, widths = [], []
            for adversary in ADVERSARIES:
                game = tqm_gym.play(
                    estimator, adversary, n, None, horizon, episodes, SEED, delta=DELTA
                )
                lower, upper = game.bands.swapaxes(0, 1)
                covered.append(((lower <= game.cdfs) & (game.cdfs <= upper)).all(axis=1).sum())
                widths.append(mean_interval((upper - lower).mean(axis=1)))
            least = f"{min(covered)} of {episodes}"
            yield [f"`{estimator}`", game.k, horizon, least, min(widths), max(widths)]


if __name__ == "__main__":
    print_table(["estimator", "k", "horizon", "least covered", "narrowest", "widest"], rows())

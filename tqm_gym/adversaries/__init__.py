"""The scripted adversaries, one strategy a file."""

from tqm_gym.adversaries import (
    constant,
    drift,
    greedy,
    hard,
    market,
    mixed,
    pigeonhole,
    recorded,
    switch,
    uniform,
)
from tqm_gym.game.registry import ADVERSARIES

ADVERSARIES.update(
    constant=constant.constant,
    uniform=uniform.uniform,
    drift=drift.drift,
    switch=switch.switch,
    greedy=greedy.greedy,
    mixed=mixed.mixed,
    hard=hard.hard,
    pigeonhole=pigeonhole.pigeonhole,
    market=market.market,
)
ADVERSARIES.loaders.append(recorded.find_recording)

SCRIPTED = tuple(ADVERSARIES)  # Fixed here, so that what users register does not join it.

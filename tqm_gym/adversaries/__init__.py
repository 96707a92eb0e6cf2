"""The scripted adversaries, one strategy a file."""

from tqm_gym.adversaries import (
    commit,
    constant,
    drift,
    greedy,
    hard,
    market,
    mixed,
    pigeonhole,
    planner,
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
    commit=commit.commit,
)
ADVERSARIES.loaders.append(recorded.find_recording)

SCRIPTED = tuple(ADVERSARIES)  # Fixed here, so that what users register does not join it.
ADVERSARIES["planner"] = planner.planner  # It simulates, so it costs far more than a script.

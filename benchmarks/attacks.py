"""What `attack` finds with its defaults: on the built-in estimators, and on planted weaknesses.

Name the parts to run, or none for all. Finished attacks are kept in runs/benchmarks and reused.
"""

from common import SEED, attacked, found, print_table, run_parts
from planted import HORIZON, PLANTED, N

import tqm_gym

GAMES = [  # The estimator, n, k and the horizon.
    ("mw", 32, 3, 256),
    ("exp3", 32, 1, 256),
    ("exp3-plus", 32, 1, 256),
    ("isotonic", 32, 3, 256),
    ("isotonic", 32, 1, 256),
    ("isotonic", 256, 1, 1024),
    ("ppo-estimator", 32, 1, 256),
    ("ppo-estimator", 256, 1, 1024),
]


def built_in() -> None:
    rows = []
    for name, n, k, horizon in GAMES:
        report = attacked(f"{name}-{n}-{k}-{horizon}", name, n=n, k=k, horizon=horizon)
        uniform = tqm_gym.play(name, "uniform", n, k, horizon, 200, SEED).error
        rows.append(
            [f"`{name}`", n, k, horizon, uniform, found(report), report["worst"]["adversary"]]
        )
    print_table(["estimator", "n", "k", "horizon", "`uniform`", "default `attack`", "by"], rows)


def slow_planner() -> None:
    """The planner on a trained agent, which is too slow for `attack` to measure well."""
    options = {"lookahead": "end"}
    print(
        tqm_gym.play(
            "ppo-estimator", "planner", episodes=150, seed=SEED, adversary_kwargs=options
        ).error
    )


def planted() -> None:
    rows = []
    for estimator, by_hand in PLANTED.items():
        report = attacked(estimator.__name__, estimator, n=N, horizon=HORIZON)
        written = tqm_gym.play(estimator, by_hand, N, 1, HORIZON, 500, SEED).error
        share = f"{found(report).mean / written.mean:.1%}"
        rows.append(
            [f"`{estimator.__name__}`", written, found(report), report["worst"]["adversary"], share]
        )
    print_table(["estimator", "written attack", "`attack`", "by", "share"], rows)


if __name__ == "__main__":
    run_parts(__doc__, built_in, slow_planner, planted)

"""The error that a short `attack` finds against the delay: what adaptivity is worth.

Finished attacks are kept in runs/benchmarks and reused.
"""

import numpy as np
from common import IMAGES, attacked, found, print_table

from tqm_gym.envs.plots import new_plot, save_plot

ESTIMATOR, HORIZON, SECONDS = "exp3-plus", 256, 50
DELAYS = 0, 4, 16, 64, HORIZON


def main() -> None:
    reports = [attacked(f"delay-{d}", ESTIMATOR, delay=d, seconds=SECONDS) for d in DELAYS]
    rows = ([r["delay"], found(r), r["worst"]["adversary"]] for r in reports)
    print_table(["delay", "error found", "by"], rows)
    mean, low, high = np.transpose([found(report) for report in reports])
    axes, places = (
        new_plot(f"{ESTIMATOR} under attack, n = 32 and {HORIZON} rounds"),
        range(len(DELAYS)),
    )
    axes.plot(places, mean, "o-", label=f"error found in {SECONDS} s, with its 95% interval")
    axes.fill_between(places, low, high, alpha=0.25)
    axes.set_xticks(places, ["none", *map(str, DELAYS[1:-1]), "the whole game"])
    axes.set(xlabel="delay, in rounds", ylabel="KS error", ylim=(0, None))
    save_plot(axes, IMAGES / "delay.png")


if __name__ == "__main__":
    main()

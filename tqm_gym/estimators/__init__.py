"""The estimators, one algorithm a file."""

from tqm_gym.estimators import (
    bisect,
    blackwell,
    exp3,
    exp3_plus,
    full,
    isotonic,
    mw,
    naive,
    noisy_search,
    sqrt_grid,
)
from tqm_gym.game.registry import ESTIMATORS

ESTIMATORS.update(
    {
        "mw": mw.mw,
        "exp3": exp3.exp3,
        "exp3-plus": exp3_plus.exp3_plus,
        "naive": naive.naive,
        "isotonic": isotonic.isotonic,
        "full": full.full,
        "blackwell": blackwell.blackwell,
        "sqrt-grid": sqrt_grid.sqrt_grid,
        "sqrt-grid-robust": sqrt_grid.sqrt_grid_robust,
        "bisect": bisect.bisect,
        "noisy-search": noisy_search.noisy_search,
    }
)

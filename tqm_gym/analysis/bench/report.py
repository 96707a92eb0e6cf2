"""The benchmark's results as a CSV file and as one self-contained page."""

import csv
import io
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.colors import to_hex

from tqm_gym.analysis.pages import data_url, write_page
from tqm_gym.base.storage import current_version, write_atomically
from tqm_gym.envs.plots import new_plot

COLUMNS = "estimator", "adversary", "episodes", "mean", "low", "high", "failure"
DARKEST_ERROR = 0.5
LONGEST_LABEL = 28


def write_csv(results: dict[str, Any], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["version", "suite", "setting", "n", "k", "horizon", *COLUMNS])
    versions = current_version("bench"), results["suite"]
    for setting in results["settings"]:
        game = [*versions, *map(setting.get, ("name", "n", "k", "horizon"))]
        for cell in setting["cells"]:
            writer.writerow(map(_inert, [*game, *map(cell.get, COLUMNS)]))
    write_atomically(path, text.getvalue())


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_html(results: dict[str, Any], path: Path) -> None:
    write_page(__package__, path, results | {"shade": _shade, "curves": _curves, "grid": _grid})


def _grid(setting: dict[str, Any]) -> dict[tuple[str, str], dict[str, Any]]:
    return {(cell["estimator"], cell["adversary"]): cell for cell in setting["cells"]}


def _shade(error: float) -> str:
    depth = min(error / DARKEST_ERROR, 1.0)
    ink = "#fff" if depth > 0.65 else "#111"
    return f"background:{to_hex(colormaps['OrRd'](depth * 0.95))};color:{ink}"


def _curves(setting: dict[str, Any]) -> str:
    """Plot each estimator's error against its worst adversary, as a data URL."""
    axes, cells = new_plot("Mean error against the worst adversary"), _grid(setting)
    rows = [row for row in setting["estimators"] if "worst_adversary" in row]
    for index, row in enumerate(sorted(rows, key=lambda row: row["name"])):
        curve = cells[row["name"], row["worst_adversary"]]["curve"]
        name = row["name"][-LONGEST_LABEL:].lstrip("_")  # A legend hides labels that start so.
        axes.plot(setting["rounds"], curve, "-" if index < 10 else "--", label=name)
    axes.set(xlabel="rounds", ylabel="KS error", ylim=(0, 1))
    return data_url(axes)

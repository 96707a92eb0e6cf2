"""Self-contained HTML pages, in which a user's text stays text."""

import base64
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.axes import Axes

from tqm_gym.base.storage import write_atomically
from tqm_gym.envs.plots import render_plot


def data_url(axes: Axes) -> str:
    return "data:image/png;base64," + base64.b64encode(render_plot(axes, "png")).decode()


def write_page(package: str | None, path: Path, values: Mapping[str, Any]) -> None:
    """Fill in the `report.html` that lies in `package`."""
    template = resources.files(str(package)).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    write_atomically(path, environment.from_string(template).render(values))

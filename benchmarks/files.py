"""`load_csv` against `pandas.read_csv`, in time and in peak memory. Needs Linux."""

import argparse
import multiprocessing
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import SEED, print_table

import tqm_gym

ROWS_TIMED = 5 * 10**6  # A smaller file is read several times, and the median taken.
PERIOD = 250_000  # Rows repeat after so many, which is more than either reader holds at once.
# The header, a row, and the options without which pandas cannot read the file.
FILES: dict[str, tuple[str, Callable[[int, float], str], dict[str, str]]] = {
    "whole numbers": ("price", lambda i, x: f"{x:.0f}", {}),
    "17-digit floats": ("price", lambda i, x: repr(x), {}),
    "id and price, 5% `NA`": ("id,price", lambda i, x: f"{i},{x:.2f}" if i % 20 else f"{i},NA", {}),
    "last column mostly empty": (
        "price,note",
        lambda i, x: f"{x:.2f},{'' if i % 9 else 'sale'}",
        {},
    ),
    "quoted names": ("name,price", lambda i, x: f'"Shop, {i}",{x:.2f}', {}),
    "`$1,234.50`, which pandas leaves as text": ("id,price", lambda i, x: f'{i},"${x:,.2f}"', {}),
    "decimal commas": (
        "id;price",
        lambda i, x: f"{i};{x:.2f}".replace(".", ","),
        {"sep": ";", "decimal": ","},
    ),
}


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024


def measure(task: Callable[[], object]) -> tuple[float, float]:
    before, start = megabytes("VmRSS"), time.perf_counter()
    task()
    return time.perf_counter() - start, megabytes("VmHWM") - before


def in_new_process(task: Callable[[], object]) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(measure, task).result()


def write(path: Path, kind: str, rows: int) -> None:
    header, line, _ = FILES[kind]
    prices = np.random.default_rng(SEED).lognormal(5, 1, PERIOD).tolist()
    period = "".join(f"{line(i, price)}\n" for i, price in enumerate(prices))
    path.write_text(f"{header}\n{period * (rows // PERIOD)}")


def compare(path: Path, kind: str, rows: int) -> list[str]:
    in_new_process(partial(write, path, kind, rows))  # Memory freed here would be reused unseen.
    tasks = (
        partial(tqm_gym.load_csv, path, "price", n=1024),
        partial(pd.read_csv, path, **FILES[kind][2]),
    )
    repeats = max(1, ROWS_TIMED // rows)
    runs = np.array([[in_new_process(task) for task in tasks] for _ in range(repeats)])
    cells = [kind, f"{rows:,}"]
    for (ours, peer), unit in zip(runs.T, ("{:.2f} s", "{:.0f} MB"), strict=True):
        ours, peer = statistics.median(ours), statistics.median(peer)
        cells.append(f"{ours / peer:.1f} ({unit.format(ours)} against {unit.format(peer)})")
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10], help="of rows")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            ["file", "rows", "time over pandas' (≤ 4)", "added memory over pandas' (≤ 3)"],
            (
                compare(Path(folder, "table.csv"), kind, millions * 10**6)
                for millions in args.millions
                for kind in FILES
            ),
        )

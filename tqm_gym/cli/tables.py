"""Plain-text tables."""

from collections.abc import Iterable, Mapping, Sequence

from tqm_gym.game.scoring import Interval


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def error_table(role: str, errors: Mapping[str, Mapping[str, float]]) -> str:
    """List players with their errors, the strongest first."""
    names = sorted(errors, key=lambda name: errors[name]["mean"], reverse=role == "adversary")
    return table([role, "KS error (95% CI)"], ([name, Interval(**errors[name])] for name in names))


def game_line(report: Mapping[str, object]) -> str:
    keys = "n", "k", "horizon", "episodes", "delay"
    return ", ".join(f"{key}={report[key]}" for key in keys if report.get(key))

"""Telling a row that sums up others from one that is only named so, like the film Total Recall."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqm_gym.data.numerals import quote

_TOTAL = r"(?:grand |sub-? ?)?total[es]?|sum|summe|zwischensumme|gesamt(?:ergebnis|summe)?"
_MEAN = "average|avg|mean|mittelwert"
_OTHER = "count|min(?:imum)?|max(?:imum)?|median|std|stdev"
LABEL = re.compile(
    rf"(?:(?P<total>{_TOTAL})|(?P<mean>{_MEAN})|{_OTHER})(?: ?:.*| *)"
    rf"|(?P<part>(?:{_TOTAL})\b.*|.* (?:sub)?total:? *)",
    re.IGNORECASE,
)
_HINT = re.compile(rf"\n(?:{_TOTAL}|{_MEAN}|{_OTHER})\b")
_TOTAL_AT_END = re.compile(r"total:? *\n")


class Labelled(NamedTuple):
    """A row with a cell that matches `LABEL`."""

    at: int  # Its place among the column's values.
    line: int
    label: str
    leads: bool  # No other filled cell but the value comes before the label.
    among_keys: bool  # The label stands where other rows have ids or dates.


def labels_among(cells: list[str]) -> set[str]:
    """Return the cells that match `LABEL`. Most columns have none, which one search can show."""
    joined = "\n".join(["", *cells, ""]).lower()
    if _HINT.search(joined) or _TOTAL_AT_END.search(joined):
        return set(filter(LABEL.fullmatch, set(cells)))
    return set()


def find_summaries(
    values: NDArray[np.float64], labelled: list[Labelled]
) -> tuple[NDArray[np.float64], int, list[str]]:
    """Return the values that are data, the number that are not, and any doubt about those kept."""
    if not labelled:
        return values, 0, []
    by_label = defaultdict(list)
    for row in labelled:
        by_label[row.label].append(row)
    kinds = {label: _kind(label) for label in by_label}
    certain = {row.at for row in labelled if row.leads and row.among_keys}
    sums = _Sums(values, certain | {row.at for row in labelled if kinds[row.label]})
    footer, labelled_places = len(values), {row.at for row in labelled}
    while footer - 1 in labelled_places:
        footer -= 1

    found = set(certain)
    for label, rows in by_label.items():
        at_an_end = all(row.leads and (row.at == 0 or row.at >= footer) for row in rows)
        adds_up = kinds[label] and all(sums.match(row.at, kinds[label] == "mean") for row in rows)
        if adds_up or (kinds[label] == "total" and at_an_end):
            found.update(row.at for row in rows)
    # Under the final total, "Count" and "Max" are statistics too.
    below = min((at for at in found if at >= footer), default=len(values))
    found.update(row.at for row in labelled if row.leads and row.at > below)

    kept = [row for row in labelled if kinds[row.label] and row.at not in found]
    doubts = [
        f"On {quote(row.line, row.label)} is read as data, since it does not sum up other rows. "
        "Delete such rows if they are summaries."
        for row in kept[:1]
    ]
    return np.delete(values, list(found)), len(found), doubts


def _kind(label: str) -> str | None:
    match = LABEL.fullmatch(label)
    return match and match.lastgroup


class _Sums:
    """The runs of values between the rows that may be summaries."""

    def __init__(self, values: NDArray[np.float64], breaks: set[int]) -> None:
        self.values, places = values, sorted(breaks)
        self.run_above = {at: run for run, at in enumerate(places)}
        runs = zip([-1, *places], [*places, len(values)], strict=True)
        with np.errstate(all="ignore"):
            self.runs = np.array([(values[a + 1 : b].sum(), b - a - 1) for a, b in runs])
            self.so_far = self.runs.cumsum(axis=0)

    def match(self, at: int, mean: bool) -> bool:
        """Tell whether a value is the sum or mean of the run beside it, of all above, or of all."""
        value, run = float(self.values[at]), self.run_above[at]
        rounding = 0.5 * 10.0 ** -len(np.format_float_positional(value).partition(".")[2])
        slack = rounding + 1e-9 * abs(value)
        spans = self.runs[run], self.runs[run + 1], self.so_far[run], self.so_far[-1]
        return any(
            count and abs(total / (count if mean else 1) - value) <= slack
            for total, count in map(np.ndarray.tolist, spans)
        )

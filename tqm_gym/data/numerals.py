"""Numbers as people write them: `1,234.5`, `1.234,5 €`, `($12)`.

A cell alone may not show which mark is the decimal one, so a column is read as a whole.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tqm_gym.base.errors import InputError

DECIMAL_MARKS = (".", ",")
NEUTRAL_SEPARATORS = " \u00a0\u2009\u202f'\u2019"
MINUS = re.compile("[\u2212\u2013]")
CURRENCY = re.compile(
    r"[A-Z]{0,2}[$£¤¥฿\u20a0-\u20c0\uffe5]|kr\.?|Rs\.?|Fr\.|zł|Kč|Ft|円|元"
    r"|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RUB|KRW|ZAR"
)
SIGNS = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}{NEUTRAL_SEPARATORS}])"
    grouped += r"(?:(?:\d{3}(?P=gap))*|(?:\d{2}(?P=gap))+)\d{3}"  # Indian groups are pairs.
    # A mark right after a letter ends an abbreviation: "Rs.50" is not a half.
    digits = rf"(?:\d+|{grouped})(?:{mark}\d*)?|(?<!\w){mark}\d+"
    return re.compile(
        rf"(?P<before>\D{{0,16}}?)(?P<digits>(?:{digits})(?:[eE][+-]?\d+)?)(?P<after>\D{{0,16}})"
    )


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return any(_parse(cell, decimal) for decimal in DECIMAL_MARKS)


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, is_point: Callable[[str], bool]
) -> NDArray[np.float64]:
    """Read every cell under the one decimal mark that fits them all.

    When both fit and disagree, `is_point` says if the file around a cell shows a decimal point.
    """
    marks = (decimal,) if decimal else DECIMAL_MARKS
    readings = [_read_while_valid(cells, lines, mark) for mark in marks]
    complete = [values for values in readings if len(values) == len(cells)]
    if not complete:
        raise _unreadable(cells, lines, [len(values) for values in readings], decimal)
    disputed = np.flatnonzero(complete[0] != complete[-1])
    if disputed.size and not is_point(cells[at := disputed[0]]):
        raise InputError(
            f"{quote(lines[at], cells[at])} could be {complete[0][at]:g} or {complete[1][at]:g}, "
            "and no other value tells which: pass --decimal . or --decimal ,"
        )
    return complete[0]


def quote(line: int, cell: str) -> str:
    """Point at a cell in an error message, on one short line."""
    return f"line {line}: {cell if len(cell) <= 40 else cell[:37] + '...'!r}"


def _read_while_valid(
    cells: Sequence[str], lines: Sequence[int], decimal: str
) -> NDArray[np.float64]:
    values = []
    currency = ""
    for line, cell in zip(lines, cells, strict=True):
        parsed = _parse(cell, decimal)
        if parsed is None:
            break
        value, unit = parsed
        currency = currency or unit
        if unit and unit != currency:
            raise InputError(
                f"{quote(line, cell)} follows values in {currency}: convert them to one currency"
            )
        values.append(value)
    return np.array(values, dtype=np.float64)


def _parse(cell: str, decimal: str) -> tuple[float, str] | None:
    """Return the cell's finite value and its currency, if it is a number."""
    match = GRAMMARS[decimal].fullmatch(cell)
    if match is None:
        return None
    before, digits, gap, after = match.groups()
    sign, currency = _sign_and_currency(before, after)
    value = float((digits.replace(gap, "") if gap else digits).replace(",", "."))
    return (sign * value, currency) if sign and math.isfinite(value) else None


@lru_cache(maxsize=256)
def _sign_and_currency(before: str, after: str) -> tuple[int, str]:
    """Read the text around the digits. The sign is 0 if that text holds anything else."""
    currencies = CURRENCY.findall(before) + CURRENCY.findall(after)
    left, right = (MINUS.sub("-", "".join(CURRENCY.sub("", s).split())) for s in (before, after))
    return SIGNS.get((left, right), 0), " ".join(currencies)


def _unreadable(
    cells: Sequence[str], lines: Sequence[int], stops: list[int], decimal: str | None
) -> InputError:
    """Explain a column that no mark fits, given the index at which each reading stopped."""
    first, last = min(stops), max(stops)
    culprit = quote(lines[last], cells[last])
    if not is_number(cells[last]):
        way_out = "fix or empty the cell" + ("" if last else ", or check --column and --header")
        return InputError(f"{culprit} is not a finite number: {way_out}")
    if decimal:
        return InputError(f"{culprit} is not a number with --decimal {decimal}")
    return InputError(
        f"{culprit} has another decimal mark than {quote(lines[first], cells[first])}: "
        "write them all one way"
    )

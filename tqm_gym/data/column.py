"""Read one numeric column of a CSV file, without dropping or misreading a value in silence."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tqm_gym.base.errors import InputError
from tqm_gym.base.limits import MAX_FILE_BYTES, whole
from tqm_gym.data.layout import locate
from tqm_gym.data.numerals import DECIMAL_MARKS, parse_numbers, quote
from tqm_gym.data.rows import (
    Row,
    find_delimiter,
    head_rows,
    split_rows,
    take_declaration,
    usual_width,
)
from tqm_gym.data.text import read_text

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t"}
PLAIN_DECIMAL = re.compile(r"[+-]?\d+\.\d+")
SUMMARY_LABEL = re.compile(
    r"(grand |sub-?)?totals?\b.*|(sum|summe|gesamt|gesamtergebnis|totale|average|mean) ?:?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Column:
    """A column's values in file order, and the number of empty cells left out of them."""

    name: str
    values: NDArray[np.float64]
    empty: int = 0


def read_column(
    path: str | PathLike[str],
    column: str | int | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> Column:
    """Read the column with this name or 1-based position, or the file's only column.

    The keywords are detected when left out. `decimal` is "." or ",", and `header` is the header's
    1-based line number, or 0 for none. A file that is broken or ambiguous raises `InputError`.
    """
    delimiter = _checked_delimiter(delimiter)
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"--decimal {decimal!r} must be '.' or ','")
    if header is not None:
        header = whole("--header", header, 0, MAX_FILE_BYTES)
    guessed = False
    try:
        text, guessed = read_text(Path(path), encoding)
        return _read(text, None if column is None else str(column), delimiter, decimal, header)
    except InputError as error:
        garbled = guessed and not str(error).isascii()
        hint = " (read as cp1252: pass --encoding if that is wrong)" if garbled else ""
        raise InputError(f"{path}: {error}{hint}") from None


def _checked_delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    delimiter = DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n' or delimiter.isalnum():
        raise InputError(f"--delimiter {delimiter!r} must be one character such as ';', or 'tab'")
    return delimiter


def _read(
    text: str, column: str | None, delimiter: str | None, decimal: str | None, header: int | None
) -> Column:
    text, declared = take_declaration(text)
    delimiter = delimiter or declared or find_delimiter(text, column, decimal, header or 1)
    head = head_rows(text, delimiter, header or 1)
    if not head:
        raise InputError(f"--header {header} is past the last row" if header else "it is empty")
    names, index = locate(head, column, header)
    name = (names and names.cell(index)) or f"column {index + 1}"
    start = names.line + 1 if names else head[0].line
    width = usual_width(row for row in head if row.line >= start)
    body = (row for row in split_rows(text, delimiter) if row.line >= start)
    cells, lines, empty = _collect(_aligned(body, names, width, delimiter), index)
    if not cells:
        raise InputError(f"{name!r} has no values")
    if width == 1:
        # Spreadsheets save an empty cell of a lone column as a blank line.
        empty = max(empty, lines[-1] - start + 1 - len(cells))

    def is_point(cell: str) -> bool:
        # Programs that put commas between bare numbers do not group thousands with dots.
        return delimiter == "," and bool(PLAIN_DECIMAL.fullmatch(cell)) and f'"{cell}"' not in text

    return Column(name, parse_numbers(cells, lines, decimal, is_point), empty)


def _aligned(rows: Iterable[Row], header: Row | None, usual: int, delimiter: str) -> Iterator[Row]:
    """Pass the rows on, up to one whose cells may have slipped into other columns."""
    width = len(header.cells) if header else usual
    named = max(header.filled(), default=0) + 1 if header else usual
    for row in rows:
        count = len(row.cells)
        # Some writers end the header with a delimiter, and others every row but the header.
        if count != width and not (count == usual >= named and not any(row.cells[named:])):
            raise InputError(
                f"{quote(row.line, delimiter.join(row.cells))} has {count} "
                f"{'cell' if count == 1 else 'cells'} instead of {width}: "
                "fix the row, or check --delimiter and --header"
            )
        yield row


def _collect(rows: Iterable[Row], index: int) -> tuple[list[str], list[int], int]:
    """Return the column's filled cells, their line numbers and the number of empty cells."""
    cells, lines, empty = [], [], 0
    last = None
    for row in rows:
        if cell := row.cell(index):
            cells.append(cell)
            lines.append(row.line)
            last = row
        else:
            empty += 1
    if last:
        _refuse_summary(last, index)
    return cells, lines, empty


def _refuse_summary(row: Row, index: int) -> None:
    for label in map(str.strip, row.cells):
        if SUMMARY_LABEL.fullmatch(label):
            raise InputError(
                f"{quote(row.line, row.cell(index))} is in a summary row, {label[:40]!r}: "
                "delete the row, or relabel it if it is data"
            )

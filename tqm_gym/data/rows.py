"""From text to rows of cells, and the choice of the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from tqm_gym.base.errors import InputError
from tqm_gym.data.numerals import is_number, quote

# Ties go to the earlier one, because commas also turn up inside numbers.
DELIMITERS = ("\t", ";", "|", ",")
NO_DELIMITER = "\0"
EXCEL_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
LINE = re.compile(r".*\n?")
HEAD_ROWS = 200


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index].strip() if index < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [index for index, cell in enumerate(self.cells) if cell.strip()]

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.cells)


def fold(name: str) -> str:
    """Reduce a name to what is compared when case, spaces and underscores are ignored."""
    return "".join(name.replace("_", "").split()).casefold()


def split_rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank, each with the line it starts on."""
    lines = (match[0] for match in LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            # A lone "" is how writers tell an empty cell from a blank line.
            if "".join(cells).strip() or (cells == [""] and delimiter == NO_DELIMITER):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        reason = str(error).replace(NO_DELIMITER, "\\n")
        raise InputError(f"line {line}: {reason}: check its quotes, or pass --delimiter") from None


def head_rows(text: str, delimiter: str, start: int = 1) -> list[Row]:
    """Return the first rows from line `start` on. Quotes may be broken under a trial delimiter."""
    rows = split_rows(text, delimiter, strict=False)
    return list(islice((row for row in rows if row.line >= start), HEAD_ROWS))


def usual_width(rows: Iterable[Row]) -> int:
    """Return the commonest number of cells. Later rows win a tie, since titles come first."""
    widths = Counter(reversed([len(row.cells) for row in rows]))
    return max(widths, key=widths.__getitem__, default=0)


def take_declaration(text: str) -> tuple[str, str | None]:
    """Blank out Excel's `sep=;` line, which keeps the line numbers, and return its delimiter."""
    match = EXCEL_DECLARATION.match(text)
    return (text[match.end() :], match[1]) if match else (text, None)


def find_delimiter(text: str, column: str | None, decimal: str | None, start: int) -> str:
    """Return the delimiter that splits the rows most evenly, or `NO_DELIMITER` for one column."""
    scores = {mark: _score(head_rows(text, mark, start), column) for mark in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if not any(scores[best]):
        return NO_DELIMITER
    lines = head_rows(text, NO_DELIMITER, start)
    return NO_DELIMITER if _is_one_column(lines, best, column, decimal) else best


def _score(rows: list[Row], column: str | None) -> tuple[bool, int]:
    width = usual_width(rows)
    named = column is not None and any(len(row.cells) > 1 and row.has(column) for row in rows)
    return named, sum(len(row.cells) == width > 1 for row in rows)


def _is_one_column(
    lines: list[Row], delimiter: str, column: str | None, decimal: str | None
) -> bool:
    """Tell whether what looks like a delimiter is part of the numbers, as in `1,5`."""
    numeric = [is_number(row.cell(0)) for row in lines]
    first = numeric.index(True) if any(numeric) else len(lines)
    if 2 * sum(numeric) <= len(lines) - first:
        return False
    if decimal == delimiter:
        return True
    if column is not None and not column.isdecimal():
        return first > 0 and lines[first - 1].has(column)
    if first > 0:
        return column in (None, "1") and delimiter not in lines[first - 1].cells[0]
    if column == "1" and delimiter == "," and decimal is None:
        raise InputError(
            f"{quote(lines[0].line, lines[0].cell(0))} could be one number or several columns: "
            "leave out --column for one number, or pass --delimiter ,"
        )
    return column is None

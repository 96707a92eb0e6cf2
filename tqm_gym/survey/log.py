"""A survey's log as a CSV file, from which the whole survey can be made again."""

import csv
import io
import json
import math
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tqm_gym.base.errors import InputError
from tqm_gym.base.integrity import checking, require
from tqm_gym.base.limits import one_of
from tqm_gym.base.storage import PathLike, write_atomically
from tqm_gym.survey.book import Book, read_design, spell
from tqm_gym.survey.store import Store

EVENTS = "ask", "tell", "silence", "cancel", "observe", "timeout"


class Entry(NamedTuple):
    entry: str
    time: str
    event: str
    ticket: str
    thresholds: str
    answers: str
    detail: str


def export(store: Store, path: PathLike) -> None:
    if Path(path).exists() and Path(path).samefile(store.path):
        raise InputError(f"{path} is the survey itself: export to another file")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Entry._fields)
    with store.transaction(write=False):
        writer.writerows(store.run("SELECT * FROM log ORDER BY entry"))
    write_atomically(path, text.getvalue())


def replay(log: PathLike, path: PathLike) -> None:
    with closing(_entries(log)) as entries:
        first = next(entries, None)
        if first is None:
            raise InputError(f"{log} is not a tqm-gym survey's log: pass a file from export()")
        design = read_design(log, first.detail)
        with checking(log):
            created = _time(first)
        with Book.create(path, design, created) as book:
            for entry in entries:
                with checking(f"{log}, at entry {entry.entry:.20},"):
                    _enter(book, entry)
                    require(entry.entry == str(book.entry), "an entry is missing or repeated")
    book.store.close()


def _entries(log: PathLike) -> Generator[Entry, None, None]:
    try:
        with Path(log).open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) == [*Entry._fields]:
                yield from map(Entry._make, rows)
    except OSError as error:
        raise InputError(f"cannot read {log}: {error.strerror}") from error
    except (csv.Error, TypeError, UnicodeDecodeError) as error:
        raise InputError(f"{log} is damaged or of another kind ({error})") from error


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split()]
    except ValueError:
        raise InputError(f"{text!r:.60} is not a list of numbers") from None


def _time(entry: Entry) -> float:
    times = _numbers(entry.time)
    require(len(times) == 1 and math.isfinite(times[0]), "it has no time")
    return times[0]


def _enter(book: Book, entry: Entry) -> None:
    now, event = _time(entry), one_of("event", entry.event, EVENTS)
    prices, answers = _numbers(entry.thresholds), _numbers(entry.answers)
    number = int(entry.ticket) if entry.ticket.isdecimal() and len(entry.ticket) < 20 else None
    if event == "ask":
        ticket, asked = book.ask(now)
        same = ticket == number and spell(book.prices(asked)) == entry.thresholds
        require(same, "this ticket is not the one that follows from the entries before it")
    elif event == "cancel":
        book.cancel(now, number)
    elif event == "observe":
        book.observe(now, prices, answers)
    elif event == "timeout":
        seconds = [None] if entry.detail == json.dumps(None) else _numbers(entry.detail)
        book.set_timeout(now, seconds[0] if len(seconds) == 1 else seconds, answers)
    else:
        book.tell(now, number, answers, prices, event)

"""A survey's SQLite file: its tables, and transactions that are safe across threads and forks."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqm_gym.base.errors import InputError
from tqm_gym.base.integrity import checking, require
from tqm_gym.base.storage import PathLike, check_stamp, current_version

APPLICATION_ID = int.from_bytes(b"TQMS")
WAIT_SECONDS = 60  # For another process to finish its transaction.
SCHEMA = (
    "CREATE TABLE log (entry INTEGER PRIMARY KEY, time REAL, event TEXT, ticket INTEGER, "
    "thresholds TEXT, answers TEXT, detail TEXT)",
    "CREATE UNIQUE INDEX closings ON log (ticket) WHERE event != 'ask'",
    # The other two tables follow from the log. `time` is null once no answer is awaited.
    "CREATE TABLE unanswered (ticket INTEGER PRIMARY KEY, time REAL, queries BLOB, slip BLOB, "
    "lowest INTEGER, highest INTEGER)",
    "CREATE INDEX waiting ON unanswered (time)",
    "CREATE TABLE state (entry INTEGER, issued INTEGER, answered INTEGER, cancelled INTEGER, "
    "timeout REAL, silence INTEGER, arrays BLOB)",
)


class Store:
    def __init__(self, path: PathLike, new: bool = False) -> None:
        self.lock = threading.RLock()
        self._connection: sqlite3.Connection | None = None
        self.path, self._new = Path(path).absolute(), new
        with _registry_lock:
            _stores.add(self)

    def run(self, statement: str, *values: Any) -> sqlite3.Cursor:
        """Run a statement within a `transaction`."""
        assert self._connection is not None
        return self._connection.execute(statement, values)

    @contextmanager
    def transaction(self, write: bool) -> Iterator[None]:
        """Commit to the disk at the end of the block, or change nothing if it raises."""
        with self.lock:
            try:
                connection = self._connection = self._connection or self._connect()
                with connection:
                    connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield
            except sqlite3.OperationalError as error:  # Such as a full disk: the file may be sound.
                raise InputError(f"cannot use {self.path}: {error}") from error
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                raise InputError(f"{self.path} is damaged or of another kind ({error})") from error

    def _connect(self) -> sqlite3.Connection:
        if not self._new and not self.path.is_file():
            raise InputError(f"there is no survey at {self.path}: make one with Survey.create")
        connection = sqlite3.connect(
            f"{self.path.as_uri()}?mode={'rwc' if self._new else 'rw'}",
            uri=True,
            timeout=WAIT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            connection.execute("PRAGMA synchronous = FULL")
            if self._new:
                self._require_empty(connection)
                connection.execute("PRAGMA journal_mode = WAL")
        except BaseException:
            connection.close()
            raise
        self._new = False
        return connection

    def _require_empty(self, connection: Any) -> None:
        if connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{self.path} exists: open it with Survey(path), or name a new file")

    def make_tables(self) -> None:
        self._require_empty(self._connection)  # Another process may have been quicker.
        for statement in SCHEMA:
            self.run(statement)
        self.run(f"PRAGMA application_id = {APPLICATION_ID}")
        self.run(f"PRAGMA user_version = {current_version('survey')}")

    def check_tables(self) -> None:
        ours = self.run("PRAGMA application_id").fetchone() == (APPLICATION_ID,)
        (version,) = self.run("PRAGMA user_version").fetchone()
        check_stamp(self.path, "survey", ours and {"format": "tqm-gym/survey", "version": version})
        # SQLite's own tables, such as the statistics of ANALYZE, do no harm.
        found = self.run("SELECT sql FROM sqlite_master WHERE name NOT LIKE 'sqlite%'")
        with checking(self.path):
            require({sql for (sql,) in found} == {*SCHEMA}, "its tables have been changed")

    def close(self) -> None:
        """The next transaction connects again."""
        with self.lock:
            if self._connection is not None:
                self._connection.close()
                self._connection = None

    __del__ = close


# A connection that crosses a fork believes in file locks that the child does not hold, and can lose
# commits. Web servers do fork, so every connection is closed first.
_stores: weakref.WeakSet[Store] = weakref.WeakSet()
_registry_lock = threading.Lock()
_paused: list[Store] = []


def _pause() -> None:
    _registry_lock.acquire()
    _paused.extend(_stores)
    for store in _paused:
        store.lock.acquire()
        store.close()


def _resume() -> None:
    while _paused:
        _paused.pop().lock.release()
    _registry_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_resume)

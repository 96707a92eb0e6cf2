"""`Survey`: an estimator that any number of threads and processes share through one file."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike, NDArray

from tqm_gym.base.compiled import Floats
from tqm_gym.base.randomness import ESTIMATOR, Purpose, draw_keys, key_source
from tqm_gym.base.storage import PathLike
from tqm_gym.game.scoring import quantile
from tqm_gym.survey import log
from tqm_gym.survey.book import Book
from tqm_gym.survey.design import Design, read_prices


@dataclass(frozen=True, eq=False)
class Ticket:
    """What to ask one visitor: `thresholds` in rising order. `time` is that of `time.time()`."""

    id: int
    thresholds: NDArray[Any]
    time: float


class Survey:
    """Opens a file from `Survey.create`. What a method has done is on the disk when it returns, and
    a method that raises has changed nothing.

    Attributes:
        path: the file.
        thresholds: in the user's own units. Estimates and bands have an entry for each.
    """

    def __init__(self, path: PathLike) -> None:
        self._book = Book.open(path)
        self.path, self.thresholds = self._book.store.path, self._book.design.thresholds

    @classmethod
    def create(
        cls,
        path: PathLike,
        thresholds: ArrayLike,
        estimator: str = "exp3-plus",
        k: int = 1,
        seed: int | None = None,
        *,
        delay: int = 0,
        **options: Any,
    ) -> Self:
        """Make a new survey. An existing file is refused.

        Args:
            thresholds: all that may be asked, in rising order.
            estimator: `"exp3-plus"`, `"exp3"`, `"mw"`, `"naive"` or `"isotonic"`.
            k: the most thresholds on a ticket.
            delay: about how many tickets are asked while one waits for its answer. It only tunes
                the estimator: the band holds whatever the real delays are.
            options: the estimator's own, such as `epsilon` or `horizon`.
        """
        record = {
            "thresholds": read_prices("thresholds", thresholds).tolist(),
            "estimator": estimator,
            "k": k,
            "delay": delay,
            "options": options,
            "key": int(draw_keys(key_source(seed, Purpose.ASK_TELL))[0, ESTIMATOR]),
        }
        with Book.create(path, Design.read(record), time.time()) as book:
            pass
        book.store.close()
        return cls(path)

    @classmethod
    def replay(cls, exported: PathLike, path: PathLike) -> Self:
        """Make a new survey at `path` from an exported log. It goes on as the original would."""
        log.replay(exported, path)
        return cls(path)

    def ask(self) -> Ticket:
        """Open a ticket for one visitor. Any number may be open."""
        with self._writing() as now:
            ticket, asked = self._book.ask(now)
        return Ticket(ticket, self.thresholds[asked.queries], now)

    def tell(self, ticket: int, answers: ArrayLike, shown: ArrayLike | None = None) -> None:
        """Close a ticket with `value <= threshold` for each of its thresholds.

        Telling the same again is harmless. If the visitor was asked other thresholds than the
        ticket's, pass them as `shown`: the band then allows for all that they leave open.
        """
        with self._writing() as now:
            self._book.tell(now, ticket, answers, shown)

    def cancel(self, ticket: int) -> None:
        """Drop a ticket that was never shown, for a reason that is not its thresholds."""
        with self._writing() as now:
            self._book.cancel(now, ticket)

    def observe(self, thresholds: ArrayLike, answers: ArrayLike) -> None:
        """Enter answers from visitors without tickets, such as an old log: one threshold each.

        They guide `exp3-plus`. The estimate and the band stay about the visitors with tickets.
        """
        with self._writing() as now:
            self._book.observe(now, thresholds, answers)

    def set_timeout(self, seconds: float | None, answer: bool = True) -> None:
        """Let a ticket count as `answer` once it has been open this long, or never with `None`.

        This is stored in the file, and applies to tickets that are already open too.
        """
        with self._writing() as now:
            self._book.set_timeout(now, seconds, answer)

    def pending(self) -> list[Ticket]:
        """Return the open tickets, oldest first."""
        with self._reading():
            found = self._book.unanswered("time IS NOT NULL")
        return [Ticket(i, self.thresholds[asked.queries], at or 0.0) for i, at, asked in found]

    def estimate(self) -> Floats:
        """Estimate the share of values at or below each threshold, from the answered tickets."""
        with self._reading():
            return self._book.engine.batch.estimate()[0].copy()

    def band(self, delta: float = 0.05) -> tuple[Floats, Floats]:
        """Bound that share among all tickets but the cancelled ones, whatever the open ones hold.

        The bounds hold at all thresholds and all times together, with probability `1 - delta`.
        """
        with self._reading():
            engine, unanswered = self._book.engine.copy(), self._book.all_unanswered()
        return engine.band(unanswered, delta)

    def quantile(self, p: float) -> float | None:
        """Return the first threshold where the estimate reaches `p`, or `None` if none does."""
        index = quantile(self.estimate(), p)
        return self.thresholds[index].item() if index < len(self.thresholds) else None

    def export(self, path: PathLike) -> None:
        """Write the log as a CSV file, for `Survey.replay`. It gives away the coming coins."""
        self._expire()
        log.export(self._book.store, path)

    def close(self) -> None:
        """Let go of the file until the next call."""
        self._book.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    @contextmanager
    def _writing(self) -> Iterator[float]:
        with self._book.transaction(write=True):
            now = time.time()
            self._book.expire(now)
            yield now

    @contextmanager
    def _reading(self) -> Iterator[None]:
        self._expire()
        with self._book.transaction(write=False):
            yield

    def _expire(self) -> None:
        """A reader takes the writers' lock only if a ticket has timed out."""
        with self._book.transaction(write=False):
            overdue = self._book.overdue(time.time())
        if overdue:
            with self._writing():
                pass

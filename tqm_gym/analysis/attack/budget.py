"""What an attack may spend: seconds, or steps where the result must not depend on the machine."""

import threading
import time
from functools import cache
from typing import Any

from numba.core import event


class _Clock(event.Listener):
    """Seconds, which stand still while any thread compiles or loads compiled code."""

    def __init__(self) -> None:
        self._depth, self._stopped_at, self._lost = 0, 0.0, 0.0
        self._lock = threading.RLock()

    def now(self) -> float:
        with self._lock:
            return self._stopped_at if self._depth else time.monotonic() - self._lost

    def on_start(self, event: Any) -> None:
        with self._lock:
            self._stopped_at = self.now()
            self._depth += 1

    def on_end(self, event: Any) -> None:
        with self._lock:
            self._lost = time.monotonic() - self._stopped_at
            self._depth -= 1


@cache
def _clock() -> _Clock:
    event.register("numba:compiler_lock", clock := _Clock())
    return clock


class Budget:
    """A step is a round of the estimator, played or simulated. Time spent compiling is free."""

    def __init__(self, amount: float, in_steps: bool, parent: "Budget | None" = None) -> None:
        self.amount, self.in_steps, self._parent = amount, in_steps, parent
        self._charges: list[int] = []  # Two threads may append, where they could not add.
        self._start = self._reading()

    def _reading(self) -> float:
        return sum(self._charges) if self.in_steps else _clock().now()

    @property
    def used(self) -> float:
        return self._reading() - self._start

    @property
    def left(self) -> float:
        return max(self.amount - self.used, 0.0)

    def part(self, amount: float) -> "Budget":
        """Return a budget that starts now, and whose spending counts here too."""
        return Budget(amount, self.in_steps, self)

    def charge(self, steps: int) -> None:
        self._charges.append(steps)
        if self._parent is not None:
            self._parent.charge(steps)

"""Plain-Python estimators that hide their chances, their coins or their state."""

import threading
from types import SimpleNamespace

import numpy as np


class Resting:
    """Never repeats its last query. Its generator lies one level down."""

    def __init__(self, n, seed):
        self.parts = SimpleNamespace(coins=np.random.default_rng(seed))
        self.n, self.last = n, None
        self.sums, self.counts = np.zeros(n), np.zeros(n)

    def pick(self):
        others = [i for i in range(self.n) if i != self.last]
        return others[self.parts.coins.integers(len(others))]

    def query(self):
        self.last = self.pick()
        return [self.last]

    def update(self, answers):
        self.sums[self.last] += answers[0]
        self.counts[self.last] += 1

    def estimate(self):
        return self.sums / np.maximum(self.counts, 1)


class Honest(Resting):
    def reveal(self):
        allowed = np.arange(self.n) != self.last
        return np.ones(self.n), allowed / allowed.sum()


class Liar(Resting):
    def reveal(self):
        return np.ones(self.n), np.eye(self.n)[0]


class Shuffles(Resting):
    """Draws a whole sweep ahead, from its second round on."""

    sweep = (0,)

    def pick(self):
        first, *self.sweep = self.sweep or self.parts.coins.permutation(self.n).tolist()
        return first


class DrawsInUpdate(Resting):
    coming = 0

    def pick(self):
        return self.coming

    def update(self, answers):
        super().update(answers)
        self.coming = int(self.parts.coins.integers(self.n))


class OwnGenerator(Resting):
    def __init__(self, n, seed):
        super().__init__(n, seed)
        self.word = seed

    def pick(self):
        self.word = (self.word * 1103515245 + 12345) % 2**31
        return (self.word >> 16) % self.n


class FixedSeed(Resting):
    def __init__(self, n):
        super().__init__(n, 0)


class Global(Resting):
    def pick(self):
        return np.random.randint(self.n)  # noqa: NPY002


class Locked(Resting):
    def __init__(self, n, seed):
        super().__init__(n, seed)
        self.lock = threading.Lock()


class Brittle(Resting):
    """Fails once it has heard nothing but no for a while."""

    def update(self, answers):
        super().update(answers)
        if self.counts.sum() > 10 and not self.sums.any():
            raise ZeroDivisionError("<b>no mass</b>")

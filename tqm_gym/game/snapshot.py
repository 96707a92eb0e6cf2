"""Quick copies of a plain-Python player, with new random generators in place of its own."""

import copy
import io
import pickle
import random
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_GENERATORS: dict[type, Callable[[int], Any]] = {
    np.random.Generator: np.random.default_rng,
    np.random.RandomState: lambda seed: np.random.RandomState(seed % 2**32),
    random.Random: random.Random,
}
_PLAIN = {int, float, bool, str, type(None), list, tuple, dict}
_SHARED = type, FunctionType, ModuleType, np.generic


class Snapshot:
    """Pickling finds a generator however deep it lies, and unpickling is several times as fast as
    `deepcopy`. The bytes never leave this object."""

    def __init__(self, player: Any, seed: int) -> None:
        """All copies draw from the same new generators, so each flips other coins."""
        self._seed, self._places = seed, dict[int, int]()
        self._aside: list[Any] = []  # What does not go through the pickle.
        self._originals: list[Any] = []  # Kept alive, since `_places` goes by their ids.
        self._to_copy: list[int] = []
        buffer = io.BytesIO()
        writer = _Writer(buffer, pickle.HIGHEST_PROTOCOL)
        writer.set_aside = self._set_aside
        writer.dump(player)
        self._bytes = buffer.getvalue()

    def _set_aside(self, value: Any) -> int | None:
        if id(value) not in self._places:
            renew = _GENERATORS.get(type(value))
            if renew is None and not isinstance(value, _SHARED):
                if not hasattr(value, "__deepcopy__"):
                    return None
                self._to_copy.append(len(self._aside))
            self._places[id(value)] = len(self._aside)
            self._originals.append(value)
            self._aside.append(value if renew is None else renew(self._seed + len(self._aside)))
        return self._places[id(value)]

    def copy(self) -> Any:
        reader, memo = _Reader(io.BytesIO(self._bytes)), dict[int, Any]()
        reader.aside = aside = self._aside.copy()
        for place in self._to_copy:
            value = aside[place]
            numeric = type(value) is np.ndarray and not value.dtype.hasobject
            aside[place] = value.copy() if numeric else copy.deepcopy(value, memo)
        return reader.load()


class _Writer(pickle.Pickler):
    set_aside: Callable[[Any], int | None]

    def persistent_id(self, value: Any) -> int | None:
        return None if type(value) in _PLAIN else self.set_aside(value)


class _Reader(pickle.Unpickler):
    aside: list[Any]

    def persistent_load(self, place: int) -> Any:
        return self.aside[place]

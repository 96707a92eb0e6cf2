"""An estimator for use outside a simulation: ask it for queries, tell it the answers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tqm_gym.base.compiled import Floats, Ints, named_arrays
from tqm_gym.base.errors import InputError, OrderError
from tqm_gym.base.limits import one_of, whole
from tqm_gym.base.randomness import ESTIMATOR, Purpose, draw_keys, key_source
from tqm_gym.base.storage import PathLike, load_arrays, save_arrays
from tqm_gym.game.checks import monotone, reals
from tqm_gym.game.estimator import Algorithm
from tqm_gym.game.registry import ESTIMATORS, resolve_estimator
from tqm_gym.game.scoring import quantile
from tqm_gym.game.settings import Settings


class Estimator:
    """One game of an estimator, made by `make_estimator`. It may play on past its horizon.

    Attributes:
        n, k, horizon: the settings; `horizon` is `None` if it was left open.
        guarantee: what is promised of `estimate()`; print it for a sentence.
    """

    def __init__(self, algorithm: Algorithm, seed: int | None) -> None:
        self.algorithm = algorithm
        self.n, self.k, self.guarantee = algorithm.n, algorithm.k, algorithm.guarantee
        implied = self.guarantee.rounds if algorithm.arguments.get("epsilon") else None
        self.horizon: int | None = algorithm.arguments.get("horizon") or implied
        self._batch = algorithm.start(1)
        self._batch.reset(draw_keys(key_source(seed, Purpose.ASK_TELL))[:, ESTIMATOR])
        self._waiting = False

    @property
    def rounds(self) -> int:
        """The number of rounds answered so far."""
        return self._batch.t

    def query(self) -> Ints:
        """Return at most `k` thresholds: the same ones until `update` has their answers."""
        if not self._waiting:
            self._batch.query()
            self._waiting = True
        exchange = self._batch.exchange
        return exchange.queries[0, : exchange.asked[0, 0]].copy()

    def update(self, answers: ArrayLike) -> None:
        """Take `x <= q`, or a value in [0, 1], for each query, in the order asked."""
        if not self._waiting:
            raise OrderError("update() needs a query to answer: call query() first")
        queries = self.query()
        checked = np.atleast_1d(reals("answers", answers, None))
        if checked.shape != queries.shape:
            raise InputError(f"{len(queries)} answers are needed, not shape {checked.shape}")
        if len(queries) > 1 and not self.algorithm.noise_allowed:
            order = np.argsort(queries, kind="stable")
            monotone("the list of answers, by threshold,", checked[order], None)
            if np.diff(checked[order])[np.diff(queries[order]) == 0].any():
                raise InputError("a threshold that was asked twice got two different answers")
        self._batch.exchange.answers[0, : len(queries)] = checked
        self._batch.update()
        self._waiting = False

    def estimate(self) -> Floats:
        """Return the estimate of the empirical CDF at each threshold."""
        return self._batch.estimate()[0].copy()

    def quantile(self, p: float) -> int:
        """Return the first threshold where the estimate reaches `p`, or `n` if none does."""
        return quantile(self.estimate(), p)

    def band(self, delta: float = 0.05) -> tuple[Floats, Floats]:
        """Return bounds that hold at all thresholds together with probability `1 - delta`."""
        lower, upper = self._batch.band(delta)
        return lower[0], upper[0]

    def save(self, path: PathLike) -> None:
        """Store the whole state, an unanswered query included, for `load_estimator`."""
        name = self.algorithm.name
        if self._batch.steered or name not in ESTIMATORS:
            raise InputError(f'only built-in estimators can be saved, and "{name}" is not one')
        header = {
            "name": name,
            "arguments": self.algorithm.arguments,
            "rounds": self.rounds,
            "waiting": self._waiting,
        }
        save_arrays(path, "estimator", header, self._arrays())

    def _arrays(self) -> dict[str, NDArray[Any]]:
        parts = "state", "stream", "exchange"
        return dict(item for p in parts for item in named_arrays(getattr(self._batch, p), p))


def make_estimator(
    name: Any,
    n: int,
    *,
    k: int | None = None,
    horizon: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimator:
    """Make an estimator for ask/tell use. `options` are its own, such as `epsilon` and `eta`."""
    return Estimator(resolve_estimator(name, Settings(n, k, horizon), options), seed)


def load_estimator(path: PathLike) -> Estimator:
    """Restore an estimator from `Estimator.save`. It goes on exactly as the original would."""
    header, stored = load_arrays(path, "estimator")
    # A file may only name a registered estimator: "module:Class" would let it run code.
    name = one_of("estimator", header.get("name"), ESTIMATORS)
    rounds = whole(f"the count of rounds in {path}", header.get("rounds"), 0, 2**63 - 1)
    estimator = make_estimator(name, **header["arguments"])
    for key, array in estimator._arrays().items():
        if key not in stored or stored[key].shape != array.shape:
            raise InputError(f"{path} is damaged: {key} is missing or has the wrong shape")
        array[:] = stored[key]
    estimator._batch.t, estimator._waiting = rounds, header["waiting"]
    return estimator

"""The bridge to numba: write a rule for one game, run it compiled on a batch.

A player's state is a `NamedTuple` of arrays and constants whose `@kernel` methods play one game.
`stack` gives every array a leading batch axis, `row` takes one game back out inside a kernel, and
`bind` compiles a loop over the batch. Nothing is compiled on import.

Kernels cannot allocate. That frees them of reference counting, which would otherwise cost more
than the arithmetic of a round.
"""

import contextlib
import functools
import hashlib
import operator
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba import types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, overload, register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]
Observation = NDArray[np.float32]
State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

# The two fast-math flags make `min` and `max` one instruction. They never change a result.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"nnan", "nsz"}}
_INLINED = {**_OPTIONS, "forceinline": True}
_kernels: set[object] = set()


def kernel(function: Function) -> Function:
    """Let compiled code call a function, or a `NamedTuple`'s method. Python still can too."""
    _kernels.add(function)

    @lower_builtin((function, "method"), types.VarArg(types.Any))
    def call_as_method(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        plain = context.typing_context.resolve_value_type(function)
        found = plain.get_call_type(context.typing_context, signature.args, {})
        return context.get_function(plain, found)(builder, args)

    return register_jitable(**_INLINED)(function)


@infer_getattr
class _KernelMethods(AttributeTemplate):
    """Type `state.method(...)` as `method(state, ...)`."""

    key = types.BaseNamedTuple

    def generic_resolve(self, kind: Any, name: str) -> Any:
        method = getattr(kind.instance_class, name, None)
        if not _is_kernel(method):
            return None

        class Call(AbstractTemplate):
            key = (method, "method")

            def generic(self, args: Any, keywords: Any) -> Any:
                plain = self.context.resolve_value_type(method)
                return plain.get_call_type(self.context, (kind, *args), keywords).as_method()

        return types.BoundFunction(Call, kind)


def _is_kernel(value: object) -> bool:
    return isinstance(value, FunctionType) and value in _kernels


@kernel
def to_bits(value: float) -> int:
    """Positive floats sort as their bits do, and LLVM vectorises only an integer maximum."""
    return int(np.float64(value).view(np.int64))


@kernel
def from_bits(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))


@kernel
def largest(values: Floats | Observation) -> float:
    """Return the largest value, or 0 if none is positive."""
    top = 0
    for i in range(len(values)):
        top = max(top, to_bits(values[i]))
    return from_bits(top)


@kernel
def running_sum(values: Floats | Observation, out: Floats | Observation) -> float:
    """Fill `out`, which may be `values`, with the running sum, and return the total.

    Adding four at a time shortens the chain of additions that wait for each other.
    """
    total, whole = 0.0, len(out) // 4
    for block in range(whole):
        i = 4 * block
        one = values[i]
        two = one + values[i + 1]
        three = two + values[i + 2]
        four = three + values[i + 3]
        out[i], out[i + 1], out[i + 2] = total + one, total + two, total + three
        total = out[i + 3] = total + four
    for i in range(len(out) % 4):
        total = out[4 * whole + i] = total + values[4 * whole + i]
    return total


def scalar_or_array(on_scalar: Callable[..., Any], on_array: Callable[..., Any]) -> Any:
    """Join two functions of two arguments into a kernel that picks by the first one's type."""

    def either(first: Any, second: Any) -> Any:
        return (on_array if np.ndim(first) else on_scalar)(first, second)

    @overload(either, jit_options=_INLINED, strict=False)
    def choose(first: Any, second: Any) -> Callable[..., Any]:
        return on_array if isinstance(first, types.Array) else on_scalar

    return either


class Shared(NamedTuple):
    """An array that every game of a batch reads, so that it gets no batch axis."""

    array: NDArray[Any]


def _map_arrays(state: Any, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Any:
    if isinstance(state, np.ndarray):
        return change(state)
    if isinstance(state, tuple) and not isinstance(state, Shared):
        return type(state)(*(_map_arrays(field, change) for field in state))
    return state


def stack(state: State, games: int) -> State:
    """Copy one game's state into a batch."""
    return _map_arrays(state, lambda array: np.repeat(array[None], games, axis=0))


def named_arrays(state: Any, path: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the arrays of a state under dotted names."""
    if isinstance(state, np.ndarray):
        yield path, state
    elif isinstance(state, tuple) and not isinstance(state, Shared):
        for name, field in state._asdict().items():  # type: ignore[attr-defined]
            yield from named_arrays(field, f"{path}.{name}" if path else name)


def refill(batch: State, state: State) -> None:
    """Overwrite a batch in place, with one game's state or with another batch."""
    for (_, rows), (_, array) in zip(named_arrays(batch), named_arrays(state), strict=True):
        rows[:] = array


def row(batch: State, game: int | Ints) -> State:
    """View one game of a batch. In Python, `game` may also list several."""
    return _map_arrays(batch, lambda array: array[game])


@overload(row, jit_options=_INLINED, strict=False)
def _row_overload(batch: Any, game: Any) -> Callable[..., Any]:
    return lambda batch, game: _row(batch, game)


@intrinsic
def _row(typing_context: Any, batch: Any, game: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def take(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                getitem = context.get_function(operator.getitem, _row_type(kind)(kind, game))
                return getitem(builder, (value, args[1]))
            if _is_batched(kind):
                fields = [take(k, builder.extract_value(value, i)) for i, k in enumerate(kind)]
                return context.make_tuple(builder, _row_type(kind), fields)
            return value

        return take(batch, args[0])

    return _row_type(batch)(batch, game), build


def _is_batched(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple) and kind.instance_class is not Shared


def _row_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return kind.copy(ndim=kind.ndim - 1)
    if _is_batched(kind):
        return types.BaseTuple.from_types([_row_type(k) for k in kind], kind.instance_class)
    return kind


class _Bound(functools.partial[Any]):
    """Machine code with its first arguments filled in. Copies and pickles bind afresh."""

    recipe: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind, self.recipe


def bind(function: Callable[..., Any], *fixed: Any, then: tuple[Any, ...] = ()) -> _Bound:
    """Compile `function(*fixed, *rest)` and fill in `fixed`.

    `then` holds an example of each remaining argument. Calls skip numba's type dispatch, which
    takes longer than a round, so they must pass exactly these types, in C order.
    """
    return _bind(function, fixed, tuple(numba.typeof(example) for example in then))


def _bind(function: Callable[..., Any], fixed: tuple[Any, ...], rest: tuple[Any, ...]) -> _Bound:
    signature = (*(numba.typeof(value) for value in fixed), *rest)
    bound = _Bound(_specialise(function, signature).overloads[signature].entry_point, *fixed)
    bound.recipe = function, fixed, rest
    return bound


@functools.cache
def _specialise(function: FunctionType, signature: tuple[Any, ...]) -> Any:
    # numba names cache files after the function and watches only that function's own file. A
    # name made from the signature and every source involved keeps stale code out, and keeps
    # parallel workers from writing different code to one file.
    modules = sorted(_sources([function, *_classes(signature)], set()))
    clone = FunctionType(function.__code__, function.__globals__)
    if all(module.startswith("tqm_gym.") for module in modules):
        sources = [Path(str(sys.modules[module].__file__)).read_bytes() for module in modules]
        digest = hashlib.sha256(b"".join([repr(signature).encode(), *sources])).hexdigest()
        clone.__qualname__ = f"{function.__name__}_{digest[:16]}"
        with contextlib.suppress(OSError, RuntimeError):  # No writable cache: compile in memory.
            return numba.njit([signature], cache=True, nogil=True, **_OPTIONS)(clone)
    return numba.njit([signature], nogil=True, **_OPTIONS)(clone)


def _classes(kinds: Any) -> Iterator[type]:
    for kind in kinds:
        if isinstance(kind, types.BaseNamedTuple):
            yield kind.instance_class
            yield from _classes(kind)


def _sources(definitions: list[Any], seen: set[str]) -> set[str]:
    """Name the modules of `definitions` and of every kernel that those import."""
    seen.add(__name__)
    for module in {definition.__module__ for definition in definitions} - seen:
        seen.add(module)
        names = vars(sys.modules[module]).values() if module in sys.modules else ()
        _sources([value for value in names if _holds_kernels(value)], seen)
    return seen


def _holds_kernels(value: object) -> bool:
    return any(map(_is_kernel, vars(value).values() if isinstance(value, type) else [value]))

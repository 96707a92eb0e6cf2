"""Sixteen floats that kernels treat as one value, and the matrix product built on them.

A small network's rows are too short for a compiler to vectorise their loops, and too short to pay
for a call to BLAS. `Lanes` spells the vectors out, and LLVM fits them to the processor. In plain
Python a value is an array of sixteen.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin as lower
from numba.extending import models, register_model, type_callable

from tqm_gym.base.compiled import Observation, kernel

LANES = 16
Matrix = Observation  # Two axes of float32. Lanes run along the second, which has no gaps.
Lanes = Observation
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_ZERO = ir.Constant(_VECTOR, None)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _compiled_as(build: Callable[..., Any], returns: Any = None) -> Callable[[Any], Any]:
    """Give a function the machine code that `build(context, builder, types, *args)` emits."""

    def register(function: Any) -> Any:
        result = returns or _LanesType()
        typers = {
            1: lambda a: result,
            2: lambda a, b: result,
            3: lambda a, b, c: result,
            4: lambda a, b, c, d: result,
        }
        type_callable(function)(lambda context: typers[function.__code__.co_argcount])
        lower(function, types.VarArg(types.Any))(
            lambda context, builder, signature, args: build(context, builder, signature.args, *args)
        )
        return function

    return register


def _address(context: Any, builder: Any, kinds: Any, matrix: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, matrix)
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, [row, column])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _load(context: Any, builder: Any, kinds: Any, *place: Any) -> Any:
    return builder.load(_address(context, builder, kinds, *place), align=4)


def _store(context: Any, builder: Any, kinds: Any, *args: Any) -> Any:
    builder.store(args[3], _address(context, builder, kinds, *args[:3]), align=4)
    return context.get_dummy_value()


def _prefetch(context: Any, builder: Any, kinds: Any, *place: Any) -> Any:
    address, word = _address(context, builder, kinds, *place), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for_reading, into_second_cache, as_data = word(0), word(2), word(1)
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    builder.call(fetch, [pointer, for_reading, into_second_cache, as_data])
    return context.get_dummy_value()


def _spread(context: Any, builder: Any, kinds: Any, value: Any) -> Any:
    single = context.cast(builder, value, kinds[0], types.float32)
    first = builder.insert_element(_ZERO, single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _ZERO, ir.VectorType(ir.IntType(32), LANES)(None))


def _add_times(context: Any, builder: Any, kinds: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


def _if_above(context: Any, builder: Any, kinds: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


@_compiled_as(_load)
def load(matrix: Matrix, row: int, column: int) -> Lanes:
    return matrix[row, column : column + LANES].copy()


@_compiled_as(_store, types.none)
def store(matrix: Matrix, row: int, column: int, lanes: Lanes) -> None:
    matrix[row, column : column + LANES] = lanes


@_compiled_as(_prefetch, types.none)
def prefetch(matrix: Matrix, row: int, column: int) -> None:
    """Start fetching these lanes from memory, and go on without waiting."""


@_compiled_as(_spread)
def spread(value: float) -> Lanes:
    return np.full(LANES, value, np.float32)


@_compiled_as(_add_times)
def add_times(total: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return total + a * b


@_compiled_as(_if_above)
def if_above(a: Lanes, b: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    return np.where(a > b, yes, no)


@kernel
def add_product(out: Matrix, a: Matrix, b: Matrix) -> None:
    """`out += a @ b`, where the width of `out` is a multiple of `LANES`. `a` may be a transpose."""
    rows = len(out)
    for j in range(0, out.shape[1], LANES):
        # Four sums at a time, since an addition must wait for the one before it.
        for block in range(rows // 4):
            i = 4 * block
            one, two = load(out, i, j), load(out, i + 1, j)
            three, four = load(out, i + 2, j), load(out, i + 3, j)
            for k in range(len(b)):
                factor = load(b, k, j)
                one = add_times(one, factor, spread(a[i, k]))
                two = add_times(two, factor, spread(a[i + 1, k]))
                three = add_times(three, factor, spread(a[i + 2, k]))
                four = add_times(four, factor, spread(a[i + 3, k]))
            store(out, i, j, one)
            store(out, i + 1, j, two)
            store(out, i + 2, j, three)
            store(out, i + 3, j, four)
        for i in range(rows - rows % 4, rows):
            one = load(out, i, j)
            for k in range(len(b)):
                one = add_times(one, load(b, k, j), spread(a[i, k]))
            store(out, i, j, one)


@kernel
def dense(out: Matrix, inputs: Matrix, weights: Matrix) -> None:
    """Apply a linear layer whose `weights` have a row for each input, and last the bias."""
    for j in range(0, out.shape[1], LANES):
        bias = load(weights, len(weights) - 1, j)
        for i in range(len(out)):
            store(out, i, j, bias)
    add_product(out, inputs, weights[:-1])


@kernel
def rectify(matrix: Matrix) -> None:
    for j in range(0, matrix.shape[1], LANES):
        for i in range(len(matrix)):
            value = load(matrix, i, j)
            store(matrix, i, j, if_above(value, spread(0), value, spread(0)))

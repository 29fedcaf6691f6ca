"""Rows of six numbers, which kernels load, combine and store with vector instructions.

Six is the size of a camera's step, so such rows make up the blocks of the normal equations. Numba
vectorises only long loops, so each function here is also given as LLVM instructions.

An index counts the entries of a contiguous float64 array, whatever its shape, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from slam_core.arrays import Array, Whole

Row = tuple[float, ...]

ZERO_ROW: Row = (0.0,) * 6

_ROW, _VECTOR = types.UniTuple(types.float64, 6), ir.VectorType(ir.DoubleType(), 6)


def load_row(array: Array, index: Whole) -> Row:
    return tuple(array.flat[index : index + 6])


def store_row(array: Array, index: Whole, row: Row) -> None:
    array.flat[index : index + 6] = row


def add_scaled(row: Row, factor: float, other: Row) -> Row:
    """`row + factor * other`."""
    return tuple(x + factor * y for x, y in zip(row, other, strict=True))


def _holds_rows(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


type_callable(load_row)(lambda _: lambda array, index: _ROW if _holds_rows(array) else None)
type_callable(store_row)(
    lambda _: lambda array, index, row: types.none if _holds_rows(array) else None
)
type_callable(add_scaled)(lambda _: lambda row, factor, other: _ROW)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _as_vector(builder: Any, row: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for i in range(6):
        vector = builder.insert_element(vector, builder.extract_value(row, i), ir.IntType(32)(i))
    return vector


def _as_row(context: Any, builder: Any, vector: Any) -> Any:
    entries = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(6)]
    return context.make_tuple(builder, _ROW, entries)


@lower_builtin(load_row, types.Array, types.int64)
def _load_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return _as_row(context, builder, builder.load(address, align=8))


@lower_builtin(store_row, types.Array, types.int64, _ROW)
def _store_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    builder.store(_as_vector(builder, arguments[2]), address, align=8)
    return context.get_dummy_value()


@lower_builtin(add_scaled, _ROW, types.float64, _ROW)
def _add_scaled(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    row, factor, other = arguments
    factors = _as_vector(builder, context.make_tuple(builder, _ROW, [factor] * 6))
    product = builder.fmul(factors, _as_vector(builder, other), flags=["contract"])
    total = builder.fadd(_as_vector(builder, row), product, flags=["contract"])
    return _as_row(context, builder, total)

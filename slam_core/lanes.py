"""Vectors of eight float32, for kernels that work on patches and rows of an image.

Numba vectorises only long loops, so each function here is also given as LLVM instructions, which
LLVM fits to any processor. Lanes take +, -, * and /, with other lanes or a number on the right.

An index counts the entries of a contiguous array of uint8, uint32 or float32, whatever its shape,
and is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from slam_core.arrays import Array, Whole, kernel

LANES = 8
Lanes = Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


def inlined(function: _Function) -> _Function:
    """A kernel that is copied into its callers, since passing it arrays would cost too much."""
    compiled = kernel(function)
    getattr(compiled, "targetoptions", {})["forceinline"] = True
    return compiled


def splat(value: float) -> Lanes:
    """The value in every lane."""
    return np.full(LANES, value, dtype=np.float32)


def load(array: Array, index: Whole) -> Lanes:
    return array.flat[index : index + LANES].astype(np.float32)


def store(array: Array, index: Whole, lanes: Lanes) -> None:
    """Write the lanes; into integers they are rounded down."""
    array.flat[index : index + LANES] = lanes


def total(lanes: Lanes) -> float:
    return float(lanes.sum())


def root(lanes: Lanes) -> Lanes:
    return np.sqrt(lanes)


def larger(one: Lanes, other: Lanes) -> Lanes:
    return np.where(one > other, one, other)


def smaller(one: Lanes, other: Lanes) -> Lanes:
    return np.where(one < other, one, other)


def exceeds(one: Lanes, other: Lanes) -> bool:
    """Whether it does in any lane."""
    return bool((one > other).any())


def whole(lanes: Lanes) -> Lanes:
    """Rounded towards zero."""
    return np.trunc(lanes)


def between(row: Array, origin: Whole, offsets: Array, index: Whole, shares: Lanes) -> Lanes:
    """Each lane a share of the way from an entry of a uint8 array to the next one. The entries
    are `origin` plus the uint32 `offsets` from `index` on."""
    at = origin + offsets[index : index + LANES].astype(int)
    return row.flat[at] * (1 - shares) + row.flat[at + 1] * shares


class _LanesType(types.Type):
    pass


def _vector_of(bits: int, count: int = LANES) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


_LANES, _FLOATS, _I32 = _LanesType("Lanes"), ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FUSED = ["contract"]
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _compiled(function: Any, result: Any, *kinds: Any) -> Callable[[Any], None]:
    """Register `emit(builder, *values)` as the function's code for these kinds of argument.

    An array arrives as Numba's record of it, and a float as lanes.
    """

    def result_for(*given: Any) -> Any:
        for each, kind in zip(given, kinds, strict=True):
            if not isinstance(each, kind):
                return None
            if kind is types.Array and (each.layout != "C" or each.dtype.name not in _DTYPES):
                return None
        return result

    def lower(emit: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, each, value in zip(kinds, signature.args, arguments, strict=True):
            if kind is types.Array:
                values.append(context.make_array(each)(context, builder, value))
            elif kind is types.Number:
                values.append(_spread(builder, context.cast(builder, value, each, types.float32)))
            else:
                is_index = kind is types.Integer
                values.append(
                    context.cast(builder, value, each, types.int64) if is_index else value
                )
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else emitted

    typers: dict[int, Any] = {  # Numba reads a typer's signature
        1: lambda a: result_for(a),
        2: lambda a, b: result_for(a, b),
        3: lambda a, b, c: result_for(a, b, c),
        5: lambda a, b, c, d, e: result_for(a, b, c, d, e),
    }
    type_callable(function)(lambda _: typers[len(kinds)])
    return lambda emit: lower_builtin(function, *kinds)(lambda *parts: lower(emit, *parts))


_DTYPES = "uint8", "uint32", "float32"


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_vector_of(32, len(order)), order))


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _address(builder: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """A pointer to the vector at an index, and that vector's type."""
    kind = ir.VectorType(array.data.type.pointee, LANES)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer()), kind


@_compiled(load, _LANES, types.Array, types.Integer)
def _load(builder: Any, array: Any, index: Any) -> Any:
    address, kind = _address(builder, array, index)
    value = builder.load(address, align=1)
    return value if kind == _FLOATS else builder.uitofp(value, _FLOATS)


@_compiled(store, types.none, types.Array, types.Integer, _LanesType)
def _store(builder: Any, array: Any, index: Any, lanes: Any) -> None:
    address, kind = _address(builder, array, index)
    builder.store(
        lanes
        if kind == _FLOATS
        else builder.fptosi(lanes, _vector_of(32))
        if kind == _vector_of(32)
        else builder.fptoui(lanes, kind),
        address,
        align=1,
    )


@_compiled(total, types.float64, _LanesType)
def _total(builder: Any, lanes: Any) -> Any:
    for half in (4, 2, 1):
        parts = (_shuffle(builder, lanes, list(range(at, at + half))) for at in (0, half))
        lanes = builder.fadd(*parts)
    return builder.fpext(builder.extract_element(lanes, _I32(0)), ir.DoubleType())


@_compiled(root, _LANES, _LanesType)
def _root(builder: Any, lanes: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
    return builder.call(function, [lanes])


@_compiled(exceeds, types.boolean, _LanesType, _LanesType)
def _exceeds(builder: Any, one: Any, other: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", one, other), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_compiled(whole, _LANES, _LanesType)
def _whole(builder: Any, lanes: Any) -> Any:
    return builder.sitofp(builder.fptosi(lanes, _vector_of(32)), _FLOATS)


@_compiled(between, _LANES, types.Array, types.Integer, types.Array, types.Integer, _LanesType)
def _between(builder: Any, row: Any, origin: Any, offsets: Any, index: Any, shares: Any) -> Any:
    pairs, integers = _vector_of(16)(ir.Undefined), _vector_of(32)
    start, offsets = builder.gep(row.data, [origin]), builder.gep(offsets.data, [index])
    for i in range(LANES):  # two neighbours come in one load
        offset = builder.zext(builder.load(builder.gep(offsets, [_I32(i)])), origin.type)
        address = builder.bitcast(builder.gep(start, [offset]), ir.IntType(16).as_pointer())
        pairs = builder.insert_element(pairs, builder.load(address, align=1), _I32(i))
    pairs = builder.zext(pairs, integers)
    low = builder.sitofp(builder.and_(pairs, integers([255] * LANES)), _FLOATS)
    high = builder.sitofp(builder.lshr(pairs, integers([8] * LANES)), _FLOATS)
    left, right = (low, high) if np.little_endian else (high, low)
    change = builder.fmul(shares, builder.fsub(right, left), flags=_FUSED)
    return builder.fadd(left, change, flags=_FUSED)


def _arithmetic(name: str) -> Any:
    return lambda builder, one, other: getattr(builder, name)(one, other, flags=_FUSED)


def _choice(test: str) -> Any:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(test, a, b), a, b)


_compiled(splat, _LANES, types.Number)(lambda _, lanes: lanes)
_compiled(larger, _LANES, _LanesType, _LanesType)(_choice(">"))
_compiled(smaller, _LANES, _LanesType, _LanesType)(_choice("<"))
for _operator, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    for _right in (_LanesType, types.Number):
        _compiled(_operator, _LANES, _LanesType, _right)(_arithmetic(_name))

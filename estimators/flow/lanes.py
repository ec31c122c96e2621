"""Thirty-two numbers that numba kernels load, combine and store as one.

Left to itself, numba widens 16-bit arithmetic to 64 bits, keeps running sums in memory and cannot
turn a comparison into a bit mask. These operations are plain LLVM vector instructions, so they
compile to whatever the processor has. Arrays must be C-ordered with a last axis of `WIDTH`; a
"row" counts along all the other axes, and is not bounds-checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from estimators.flow.jit import intrinsic

WIDTH = 32
ALL_LANES = (1 << WIDTH) - 1
_CACHE_LINE = 64

_Definition = tuple[Any, Callable[..., ir.Value | None]]  # a signature and its code generator


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """An array `[*shape, WIDTH]` whose rows do not straddle more cache lines than they must."""
    size = math.prod(shape) * WIDTH * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(*shape, WIDTH)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


class Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


@intrinsic
def load(_: Any, array: types.Array, row: types.Integer) -> _Definition | None:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.load(_address(context, builder, array, *args), align=1)

    return (Lanes(array.dtype)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: types.Array, row: types.Integer, lanes: Lanes) -> _Definition | None:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    fits = array.layout == "C" and array.dtype == lanes.dtype
    return (types.void(array, types.intp, lanes), generate) if fits else None


@intrinsic
def repeat(_: Any, value: types.Number) -> _Definition:
    """The same value in every lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        empty = context.get_value_type(signature.return_type)(ir.Undefined)
        first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return Lanes(value)(value), generate


@intrinsic
def widen(_: Any, lanes: Lanes, like: types.Array) -> _Definition:
    """Signed integers converted to the element type of `like`; floats stay as they are."""
    wide = Lanes(like.dtype)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        convert = builder.sitofp if wide.is_float else builder.sext
        return args[0] if lanes == wide else convert(args[0], context.get_value_type(wide))

    return wide(lanes, like), generate


@intrinsic
def minimum(_: Any, left: Lanes, right: Lanes) -> _Definition:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.select(_compare(builder, left, "<", *args), *args)

    return left(left, left), generate


@intrinsic
def maximum(_: Any, left: Lanes, right: Lanes) -> _Definition:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.select(_compare(builder, left, ">", *args), *args)

    return left(left, left), generate


@intrinsic
def at_most(_: Any, left: Lanes, right: Lanes) -> _Definition:
    """A mask with bit i set where `left[i] <= right[i]`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        mask = builder.bitcast(_compare(builder, left, "<=", *args), ir.IntType(WIDTH))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(left, left), generate


@intrinsic
def keep(_: Any, lanes: Lanes, mask: types.Integer) -> _Definition:
    """Zero in each lane whose bit of `mask` is clear."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        bits = builder.trunc(args[1], ir.IntType(WIDTH))
        chosen = builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))
        return builder.select(chosen, args[0], args[0].type(None))

    return lanes(lanes, types.int64), generate


@intrinsic
def add_up(_: Any, lanes: Lanes) -> _Definition:
    """The sum over integer lanes."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        vector = args[0].type
        name = f"llvm.vector.reduce.add.v{WIDTH}{vector.element}"
        kind = ir.FunctionType(vector.element, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return lanes.dtype(lanes), generate


@intrinsic
def first_lane(_: Any, mask: types.Integer) -> _Definition:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def _address(
    context: Any, builder: ir.IRBuilder, array: types.Array, value: ir.Value, row: ir.Value
) -> ir.Value:
    data = context.make_array(array)(context, builder, value).data
    start = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(start, context.get_value_type(Lanes(array.dtype)).as_pointer())


def _compare(builder: ir.IRBuilder, lanes: Lanes, relation: str, *args: ir.Value) -> ir.Value:
    return (builder.fcmp_ordered if lanes.is_float else builder.icmp_signed)(relation, *args)


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Lanes, right: Lanes) -> _Definition:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            return getattr(builder, "f" + instruction if left.is_float else instruction)(*args)

        return left(left, left), generate

    def choose(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)

    for each in operators:
        overload(each)(choose)


_define_arithmetic("add", operator.add, operator.iadd)
_define_arithmetic("sub", operator.sub)
_define_arithmetic("mul", operator.mul)

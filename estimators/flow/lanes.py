"""Thirty-two numbers that numba kernels load, combine and store as one.

Left to itself, numba widens 16-bit arithmetic to 64 bits, keeps running sums in memory and cannot
turn a comparison into a bit mask. These operations are plain LLVM vector instructions, so they
compile to whatever the processor has. Arrays must be C-ordered with a last axis of `WIDTH`; a
"row" counts along all the other axes, and is not bounds-checked. The functions named for a
"band" do the same with `BAND` numbers, so that one loop's overhead is spread over more of them.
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
BAND = 4 * WIDTH
ALL_LANES = (1 << WIDTH) - 1
_CACHE_LINE = 64

_Definition = tuple[Any, Callable[..., ir.Value | None]]  # a signature and its code generator


def empty(shape: tuple[int, ...], dtype: DTypeLike, width: int = WIDTH) -> NDArray:
    """An array `[*shape, width]` whose rows do not straddle more cache lines than they must."""
    size = math.prod(shape) * width * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(*shape, width)


def zeros(shape: tuple[int, ...], dtype: DTypeLike, width: int = WIDTH) -> NDArray:
    array = empty(shape, dtype, width)
    array.fill(0)
    return array


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _loader(width: int, stride: int) -> Callable[..., Any]:
    @intrinsic
    def load(_: Any, array: types.Array, row: types.Integer) -> _Definition | None:
        lanes = Lanes(array.dtype, width)

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            return builder.load(_address(context, builder, array, lanes, stride, *args), align=1)

        return (lanes(array, types.intp), generate) if array.layout == "C" else None

    return load


load, load_band = _loader(WIDTH, WIDTH), _loader(BAND, BAND)
#: From any element of an array of any shape, counted as if it were flat.
load_from, load_band_from = _loader(WIDTH, 1), _loader(BAND, 1)


@intrinsic
def load_nibbles(_: Any, array: types.Array, row: types.Integer) -> _Definition | None:
    """A band from half as many bytes: first their low four bits, then their high four."""
    half = Lanes(types.uint8, BAND // 2)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        both = builder.load(_address(context, builder, array, half, half.width, *args), align=1)
        low, high = builder.and_(both, both.type(15)), builder.lshr(both, both.type(4))
        return builder.shuffle_vector(
            low, high, ir.VectorType(ir.IntType(32), BAND)([*range(BAND)])
        )

    return (Lanes(types.uint8, BAND)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: types.Array, row: types.Integer, lanes: Lanes) -> _Definition | None:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, lanes, lanes.width, *args[:2])
        builder.store(args[2], address, align=1)

    fits = array.layout == "C" and array.dtype == lanes.dtype
    return (types.void(array, types.intp, lanes), generate) if fits else None


def _repeater(width: int) -> Callable[..., Any]:
    @intrinsic
    def repeat(_: Any, value: types.Number) -> _Definition:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            empty = context.get_value_type(signature.return_type)(ir.Undefined)
            first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
            return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)(None))

        return Lanes(value, width)(value), generate

    return repeat


#: The same value in every lane.
repeat, repeat_band = _repeater(WIDTH), _repeater(BAND)


@intrinsic
def widen(_: Any, lanes: Lanes, like: types.Array) -> _Definition:
    """Integers converted to the element type of `like`; floats stay as they are."""
    wide = Lanes(like.dtype, lanes.width)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        if lanes == wide:
            return args[0]
        extend = builder.sext if lanes.dtype.signed else builder.zext
        return (builder.sitofp if wide.is_float else extend)(args[0], context.get_value_type(wide))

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


@intrinsic
def count_lanes(_: Any, mask: types.Integer) -> _Definition:
    """The number of set bits."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.ctpop(args[0])

    return types.int64(types.int64), generate


def _address(
    context: Any,
    builder: ir.IRBuilder,
    array: types.Array,
    lanes: Lanes,
    stride: int,
    value: ir.Value,
    row: ir.Value,
) -> ir.Value:
    data = context.make_array(array)(context, builder, value).data
    start = builder.gep(data, [builder.mul(row, row.type(stride))])
    return builder.bitcast(start, context.get_value_type(lanes).as_pointer())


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

"""Operations on 64-bit words that numba lacks. They are callable only from compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distbp.base.jit import Ints, inner

_WORD = ir.IntType(64)
_WIDE = ir.IntType(128)


def _primitive(function: Any) -> Any:
    return intrinsic(function)


@_primitive
def word_at(_: Any, array: Any, index: Any) -> Any:
    """The eight bytes of an array or pointer from `index` on, the first lowest. They must all exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if isinstance(array, types.Array):
            data = context.make_array(array)(context, builder, data).data
        return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), _WORD.as_pointer()), align=1)

    return types.int64(array, types.int64), generate


@_primitive
def high_product(_: Any, left: Any, right: Any) -> Any:
    """The upper half of the 128-bit product of two words, taken as unsigned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.mul(*(builder.zext(argument, _WIDE) for argument in arguments))
        return builder.trunc(builder.lshr(product, _WIDE(64)), _WORD)

    return types.int64(types.int64, types.int64), generate


@_primitive
def wrapping_product(_: Any, left: Any, right: Any) -> Any:
    """The lower half of that product. numba's own operator may assume that it does not overflow."""
    return types.int64(types.int64, types.int64), lambda c, b, s, a: b.mul(*a)


@_primitive
def wrapping_sum(_: Any, left: Any, right: Any) -> Any:
    return types.int64(types.int64, types.int64), lambda c, b, s, a: b.add(*a)


@_primitive
def below(_: Any, left: Any, right: Any) -> Any:
    """left < right, both taken as unsigned."""
    return types.boolean(types.int64, types.int64), lambda c, b, s, a: b.icmp_unsigned("<", *a)


@_primitive
def leading_zeros(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda c, b, s, a: b.ctlz(a[0], ir.IntType(1)(0))


@_primitive
def trailing_zeros(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(0))


@_primitive
def matches(_: Any, array: Any, index: Any, value: Any) -> Any:
    """A word whose bit k says whether array[index + k] is `value`, for eight 32-bit integers. They must all exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half, data = ir.IntType(32), context.make_array(array)(context, builder, arguments[0]).data
        eight = ir.VectorType(half, 8)
        found = builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), eight.as_pointer()), align=4)
        one = builder.insert_element(ir.Constant(eight, None), builder.trunc(arguments[2], half), half(0))
        equal = builder.icmp_signed("==", found, builder.shuffle_vector(one, one, ir.Constant(eight, None)))
        return builder.zext(builder.bitcast(equal, ir.IntType(8)), _WORD)

    return types.int64(array, types.int64, types.int64), generate


@inner
def find(values: Ints, first: Any, last: Any, value: int) -> int:
    """Where `value` first is among values[first : last], or `last`. A short run takes no unpredictable branch."""
    while first + 8 <= len(values):
        at = trailing_zeros(matches(values, first, value))
        if (at < 8) | (first + 8 >= last):
            return min(first + at, last)
        first += 8
    while first < last and values[first] != value:
        first += 1
    return first

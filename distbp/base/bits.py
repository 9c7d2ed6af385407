"""Operations on 64-bit words that numba lacks. They are callable only from compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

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

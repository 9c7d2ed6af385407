"""Two of `simd`'s vectors in one register, where the processor has registers of 512 bits.

Each double goes through the same operations as in a plain vector, so the width never changes a bit.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from distbp.base.simd import allow_arithmetic, vector

_DOUBLES = ir.VectorType(ir.DoubleType(), 8)


class Pair(types.Type):
    """The numba type of eight doubles."""

    def __init__(self) -> None:
        super().__init__(name="vector8")


pair = Pair()


@register_model(Pair)
class _PairModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _primitive(function: Any) -> Any:
    return intrinsic(function)


def _pair_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _DOUBLES.as_pointer())


@_primitive
def has_pairs(_: Any) -> Any:
    """Whether the processor has such registers, as a constant. Elsewhere a pair is two registers, and no gain."""
    return types.boolean(), lambda c, b, s, a: ir.IntType(1)("+avx512f" in c.codegen().magic_tuple()[2])


@_primitive
def twice(_: Any, value: Any) -> Any:
    both = ir.Constant(ir.VectorType(ir.IntType(32), 8), [0, 1, 2, 3] * 2)
    return pair(vector), lambda c, b, s, a: b.shuffle_vector(a[0], a[0], both)


@_primitive
def load_pair(_: Any, pointer: Any, index: Any) -> Any:
    return pair(pointer, types.int64), lambda c, b, s, a: b.load(_pair_at(b, *a), align=8)


@_primitive
def put_pair(_: Any, pointer: Any, index: Any, value: Any, fresh: Any) -> Any:
    """Add a pair to memory, or write it there if fresh."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, (value, fresh) = _pair_at(builder, *arguments[:2]), arguments[2:]
        with builder.if_else(fresh) as (written, added):
            with written:
                builder.store(value, place, align=8)
            with added:
                builder.store(builder.fadd(value, builder.load(place, align=8)), place, align=8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, pair, types.boolean), generate


@_primitive
def minus_pairs(_: Any, total: Any, left: Any, right: Any) -> Any:
    """As `simd.minus_product`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f64")
        return builder.call(fused, [builder.fneg(arguments[1]), arguments[2], arguments[0]])

    return pair(pair, pair, pair), generate


allow_arithmetic(Pair)

"""Primitives that numba lacks: unchecked pointers, prefetching, and vectors of four doubles.

They are callable only from compiled code. A vector is one AVX2 register; on other processors LLVM splits it.
A pointer does not keep its array alive, so take pointers only to a kernel's arguments.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_INT = ir.IntType(32)


class Vector(types.Type):
    """The numba type of four doubles."""

    def __init__(self) -> None:
        super().__init__(name="vector4")


vector = Vector()


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _primitive(function: Any) -> Any:
    return intrinsic(function)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _DOUBLES.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INT, 4), [0] * 4))


@_primitive
def raw(_: Any, array: Any) -> Any:
    """The array as a pointer, which skips the test for negative indices. NUMBA_BOUNDSCHECK=1 undoes this."""
    if config.BOUNDSCHECK:  # type: ignore[attr-defined]

        def same(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if context.enable_nrt:
                context.nrt.incref(builder, array, arguments[0])
            return arguments[0]

        return array(array), same
    return types.CPointer(array.dtype)(array), lambda c, b, s, a: _data(c, b, array, a[0])


@_primitive
def pointer(_: Any, array: Any) -> Any:
    """The array as a pointer even where bounds are checked, for `shift`, `load` and `store`."""
    return types.CPointer(array.dtype)(array), lambda c, b, s, a: _data(c, b, array, a[0])


@_primitive
def vectors(_: Any, array: Any) -> Any:
    """A float array that starts on a 32-byte boundary, as a pointer to vectors."""
    return types.CPointer(vector)(array), lambda c, b, s, a: b.bitcast(
        _data(c, b, array, a[0]), _DOUBLES.as_pointer()
    )


@_primitive
def doubles_at(_: Any, place: Any) -> Any:
    """A pointer to the double at this place in memory: its address over 8. See `scratch.place_of`."""
    return types.CPointer(types.float64)(types.int64), lambda c, b, s, a: b.inttoptr(
        b.shl(a[0], a[0].type(3)), ir.DoubleType().as_pointer()
    )


@_primitive
def shift(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements on."""
    return pointer(pointer, types.int64), lambda c, b, s, a: b.gep(a[0], [a[1]])


@_primitive
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for array[index] to be brought into the cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(_data(context, builder, array, arguments[0]), [arguments[1]])
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@_primitive
def span(_: Any, pointer: Any) -> Any:
    """The pointer's elements in one vector, as a constant: 4 for doubles, 1 for vectors."""
    count = 1 if pointer.dtype == vector else 4
    return types.int64(pointer), lambda c, b, s, a: ir.IntType(64)(count)


@_primitive
def load(_: Any, pointer: Any, index: Any) -> Any:
    """The vector that starts at pointer[index]."""
    return vector(pointer, types.int64), lambda c, b, s, a: b.load(_vector_at(b, *a), align=8)


@_primitive
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector from pointer[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _vector_at(builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, vector), generate


@_primitive
def spread(_: Any, value: Any) -> Any:
    """A double in all four lanes. A vector stays as it is."""
    if value == vector:
        return vector(vector), lambda c, b, s, a: a[0]
    return vector(types.float64), lambda c, b, s, a: _splat(b, a[0])


@_primitive
def four(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """A vector of four doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_DOUBLES, ir.Undefined)
        for lane, value in enumerate(arguments):
            result = builder.insert_element(result, value, _INT(lane))
        return result

    return vector(*[types.float64] * 4), generate


@_primitive
def lane_of(_: Any, value: Any, lane: Any) -> Any:
    """One double of a vector."""
    return types.float64(vector, types.int64), lambda c, b, s, a: b.extract_element(*a)


@_primitive
def farther(_: Any, best: Any, value: Any) -> Any:
    """In each lane, |value| if that is above `best`, and otherwise `best`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = _call(builder, "llvm.fabs.v4f64", _DOUBLES, [arguments[1]])
        return builder.select(builder.fcmp_ordered(">", size, arguments[0]), size, arguments[0])

    return vector(vector, vector), generate


@_primitive
def loose_sum(_: Any, total: Any, term: Any) -> Any:
    """total + term, for a running sum whose terms the compiler may take in any fixed order."""
    return types.float64(types.float64, types.float64), lambda c, b, s, a: b.fadd(*a, flags=("reassoc",))


@_primitive
def element(_: Any, pointer: Any, value: Any) -> Any:
    """A double as an element of the pointer: itself, or in all four lanes."""
    return pointer.dtype(pointer, types.float64), (
        lambda c, b, s, a: _splat(b, a[1]) if pointer.dtype == vector else a[1]
    )


@_primitive
def minus_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total − left · right on vectors, fused where the processor can."""
    return vector(vector, vector, vector), lambda c, b, s, a: _call(
        b, "llvm.fmuladd.v4f64", _DOUBLES, [b.fneg(a[1]), a[2], a[0]]
    )


@_primitive
def root(_: Any, value: Any) -> Any:
    """The square root of a double or a vector. NaN below zero."""
    name = "llvm.sqrt.v4f64" if value == vector else "llvm.sqrt.f64"
    return value(value), lambda c, b, s, a: _call(b, name, a[0].type, [a[0]])


def _define(kind: type, symbol: Any, instruction: str) -> None:
    @_primitive
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda c, b, s, a: getattr(b, instruction)(*a)

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def select(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, kind) and left == right else None

    overload(symbol, strict=False, jit_options={"forceinline": True})(select)


def allow_arithmetic(kind: type) -> None:
    """Let compiled code add, subtract, multiply and divide two vectors of this class of types, lane by lane."""
    symbols = (operator.add, operator.iadd, operator.sub, operator.mul, operator.truediv)
    for symbol, instruction in zip(symbols, ("fadd", "fadd", "fsub", "fmul", "fdiv"), strict=True):
        _define(kind, symbol, instruction)


allow_arithmetic(Vector)

"""Vectors of sixteen numbers, single or double, and *octets* of eight such vectors, for compiled code.

Sixteen singles are one AVX-512 register and sixteen doubles are two. On other processors LLVM splits them.
An octet is the block of a matrix product that stays in registers. Pointers are those of `base.simd`.
"""

from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from distbp.base.simd import allow_arithmetic

LANES = 16

Singles = Annotated[NDArray[np.float32], "float32", "read"]
SinglesOut = Annotated[NDArray[np.float32], "float32", "write"]

_INT, _LONG = ir.IntType(32), ir.IntType(64)


class Sixteen(types.Type):
    """The numba type of sixteen numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"sixteen({dtype})")


@register_model(Sixteen)
class _SixteenModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _machine(kind.dtype))


def _machine(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


def _primitive(function: Any) -> Any:
    return intrinsic(function)


def _octet(pointer: Any) -> Any:
    return types.UniTuple(Sixteen(pointer.dtype), 8)


def _at(builder: Any, pointer: Any, dtype: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _machine(dtype).as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    single = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INT, LANES), [0] * LANES))


def _less(builder: Any, total: Any, left: Any, right: Any) -> Any:
    name = f"llvm.fmuladd.v16f{32 if total.type.element == ir.FloatType() else 64}"
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(total.type, [total.type] * 3), name
    )
    return builder.call(fused, [builder.fneg(left), right, total])


def _scalar(builder: Any, pointer: Any, index: Any) -> Any:
    return _splat(builder, builder.load(builder.gep(pointer, [index])))


@_primitive
def get(_: Any, pointer: Any, index: Any) -> Any:
    """The vector that starts at pointer[index]."""
    return Sixteen(pointer.dtype)(pointer, types.int64), lambda c, b, s, a: b.load(
        _at(b, a[0], pointer.dtype, a[1]), align=4
    )


@_primitive
def put(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector from pointer[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _at(builder, arguments[0], pointer.dtype, arguments[1]), align=4)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, Sixteen(pointer.dtype)), generate


@_primitive
def every(_: Any, pointer: Any, value: Any) -> Any:
    """A number in all lanes, in the pointer's precision."""
    return Sixteen(pointer.dtype)(pointer, pointer.dtype), lambda c, b, s, a: _splat(b, a[1])


@_primitive
def like(_: Any, pointer: Any, value: Any) -> Any:
    """A vector in the pointer's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value.dtype == pointer.dtype:
            return arguments[1]
        convert = builder.fptrunc if pointer.dtype == types.float32 else builder.fpext
        return convert(arguments[1], _machine(pointer.dtype))

    return Sixteen(pointer.dtype)(pointer, value), generate


@_primitive
def less(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total − left · right, fused where the processor can."""
    return total(total, total, total), lambda c, b, s, a: _less(b, *a)


@_primitive
def across(_: Any, value: Any) -> Any:
    """The sum of a vector's lanes, added in halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for half in (8, 4, 2, 1):
            masks = [ir.Constant(ir.VectorType(_INT, half), list(range(k, k + half))) for k in (0, half)]
            total = builder.fadd(*(builder.shuffle_vector(total, total, mask) for mask in masks))
        return builder.extract_element(total, _INT(0))

    return value.dtype(value), generate


@_primitive
def eight(_: Any, value: Any) -> Any:
    """An octet of one vector."""
    return types.UniTuple(value, 8)(value), lambda c, b, s, a: cgutils.pack_array(b, [a[0]] * 8)


@_primitive
def get_eight(_: Any, pointer: Any) -> Any:
    """The octet that starts at the pointer."""
    return _octet(pointer)(pointer), lambda c, b, s, a: cgutils.pack_array(
        b, [b.load(_at(b, a[0], pointer.dtype, _LONG(LANES * i)), align=4) for i in range(8)]
    )


@_primitive
def put_eight(_: Any, pointer: Any, octet: Any) -> Any:
    """Write an octet from the pointer on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for i, row in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            builder.store(row, _at(builder, arguments[0], pointer.dtype, _LONG(LANES * i)), align=4)
        return context.get_dummy_value()

    return types.void(pointer, _octet(pointer)), generate


@_primitive
def less_outer(_: Any, octet: Any, pointer: Any, step: Any, vector: Any) -> Any:
    """octet[i] − pointer[i · step] · vector, for each i."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, factors, stride, value = arguments
        return cgutils.pack_array(
            builder,
            [
                _less(builder, row, _scalar(builder, factors, builder.mul(stride, _LONG(i))), value)
                for i, row in enumerate(cgutils.unpack_tuple(builder, rows))
            ],
        )

    return octet(octet, pointer, types.int64, vector), generate


def _substitution(transposed: bool) -> Any:
    def typer(_: Any, octet: Any, triangle: Any, reciprocals: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            rows, order = (
                cgutils.unpack_tuple(builder, arguments[0]),
                list(range(8))[:: 1 if transposed else -1],
            )
            for done, i in enumerate(order):
                rows[i] = builder.fmul(rows[i], _scalar(builder, arguments[2], _LONG(i)))
                for j in order[done + 1 :]:
                    factor = _scalar(builder, arguments[1], _LONG(LANES * min(i, j) + max(i, j)))
                    rows[j] = _less(builder, rows[j], factor, rows[i])
            return cgutils.pack_array(builder, rows)

        return octet(octet, triangle, reciprocals), generate

    return _primitive(typer)


solve_forward = _substitution(True)
"""(octet, U, reciprocals) gives U⁻ᵀ octet. U is upper triangular with 16 to a row, and reciprocals[i] = 1 / U_ii."""
solve_backward = _substitution(False)
"""The same for U⁻¹ octet."""


allow_arithmetic(Sixteen)

"""Plain conjugate gradients on I − R or I − |R|, step by step, for proving and disproving definiteness."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph


@dataclass(frozen=True)
class Step:
    """The iterate, which the next step overwrites, and pᵀAp / pᵀp along the direction just taken."""

    x: Floats
    largest_residual: float
    curvature: float


def product(graph: Graph, x: Floats, out: FloatsOut, absolute: bool = False) -> tuple[float, float]:
    """out = A x, for A = I − R or I − |R|. Returns xᵀAx and xᵀx."""
    sums = over_rows(
        lambda a, b: _product(graph.indptr, graph.indices, graph.r, absolute, x, a, b, out), graph.n
    )
    return sum(part[0] for part in sums), sum(part[1] for part in sums)


def conjugate_gradients(graph: Graph, b: Floats, absolute: bool) -> Iterator[Step]:
    """The steps towards A x = b. They end at an exact solution, or where the curvature is not positive."""
    x, residual, direction, image = np.zeros(graph.n), b.copy(), b.copy(), np.empty(graph.n)
    square = float(np.square(b).sum())
    while square > 0:
        energy, length = product(graph, direction, image, absolute)
        if not energy > 0:
            yield Step(x, np.inf, energy / length if np.isfinite(energy) else -np.inf)
            return
        previous = square
        square, largest = _advance(square / energy, direction, image, x, residual)
        yield Step(x, largest, energy / length)
        direction *= square / previous
        direction += residual


@kernel
def _product(
    indptr: Longs, indices: Ints, r: Floats, absolute: bool, x: Floats, start: int, stop: int, out: FloatsOut
) -> tuple[float, float]:
    rows, columns, values, source = raw(indptr), raw(indices), raw(r), raw(x)
    energy = length = 0.0
    for i in range(start, stop):
        total = source[i]
        for e in range(rows[i], rows[i + 1]):
            total -= (abs(values[e]) if absolute else values[e]) * source[columns[e]]
        out[i] = total
        energy += total * source[i]
        length += source[i] * source[i]
    return energy, length


@kernel
def _advance(
    step: float, direction: Floats, image: Floats, x: FloatsOut, residual: FloatsOut
) -> tuple[float, float]:
    square = largest = 0.0
    for i in range(len(x)):
        x[i] += step * direction[i]
        residual[i] -= step * image[i]
        square += residual[i] * residual[i]
        largest = max(largest, abs(residual[i]))
    return square, largest

"""What one factorisation can prove of its own rounding. docs/method.md has the argument.

The computed factor has −diag(s) ⪯ L Lᵀ − A ⪯ diag(s), where the *measured slack* s_i is u times the entries in row i
of L, times Σ_t |L_it| ‖column t‖₁. What that does to the determinant is bounded by the trace of diag(s) (L Lᵀ)⁻¹.
A block of columns keeps its own share of this trace, and hands *weights* on to its rows that bound the rest.

A front's three vectors hold, for each of its rows: the entries so far, that sum so far, and the weight.
"""

import math

from distbp.base.jit import inner
from distbp.base.simd import loose_sum, shift
from distbp.factor.symbolic import SLACK
from distbp.factor.tiled.dense import BLOCK, Pointer, column, divide_right

USELESS = 0.5
"""A trace from here on is not used."""
_DOUBT = 2.0**-12
"""The largest residual of a block's substitution for which `_SPARE` is enough."""
_SPARE = 1.001
"""Covers (1 − _DOUBT)⁻², 1 + _DOUBT, and the rounding of the positive sums here."""
_ROWS = 256


@inner
def _size(values: Pointer, top: int, bottom: int) -> float:
    total = 0.0
    for i in range(top, bottom):
        total = loose_sum(total, abs(values[i]))
    return total


@inner
def _add_sizes(target: Pointer, values: Pointer, factor: float, top: int, bottom: int) -> None:
    for i in range(top, bottom):
        target[i] += factor * abs(values[i])


@inner
def weigh(panel: int, k: int, m: int, vectors: Pointer, slack: Pointer) -> None:
    """Add a finished panel to its rows' counts and sums. That completes the slack of its pivots."""
    counts, sums, weights = vectors, shift(vectors, m), shift(vectors, 2 * m)
    for j in range(k):
        values = column(panel, 0, k, m, j)[0]
        _add_sizes(sums, values, _size(values, j, m), j, m)
        slack[j] = SLACK * (counts[j] + j + 16) * sums[j]
        weights[j] += slack[j]
    for i in range(k, m):
        counts[i] += k


@inner
def regress(
    gemm: int, block: Pointer, ld: int, width: int, square: Pointer, lengths: Pointer, sums: Pointer
) -> None:
    """Overwrite L₂₁ with G = L₂₁ L₁₁⁻¹. Give the squared length of each column of L₁₁⁻¹, and Σ |G| of each."""
    for i in range(width * width):
        square[i] = 0.0
    for j in range(width):
        square[j * width + j] = 1.0
    for top in range(width - _ROWS, ld, _ROWS):
        y, ldy, rows = shift(block, top), ld, min(_ROWS, ld - top)
        if top < width:
            y, ldy, rows = square, width, width
        divide_right(gemm, y, ldy, rows, block, ld, width)
    for j in range(width):
        total = 0.0
        for i in range(j * width, (j + 1) * width):
            total = loose_sum(total, square[i] * square[i])
        lengths[j], sums[j] = total, _size(shift(block, j * ld), width, ld)


@inner
def carry(panel: int, k: int, m: int, vectors: Pointer, shares: Pointer, sums: Pointer) -> float:
    """Turn the lengths into shares of the trace, block by block, and return the largest block's.

    G W Gᵀ is below the diagonal of its row sums.
    """
    weights, largest = shift(vectors, 2 * m), 0.0
    for left in range(0, k, BLOCK):
        right = min(left + BLOCK, k)
        squares = trace = 0.0
        for j in range(left, right):
            squares += shares[j] + sums[j] * sums[j]
            shares[j] *= _SPARE * weights[j]
            trace += shares[j]
            _add_sizes(weights, column(panel, 0, k, m, j)[0], _SPARE * weights[j] * sums[j], right, m)
        residual = SLACK * (right - left + 3) * math.sqrt((right - left) * squares)
        if not residual <= _DOUBT:
            shares[left] = math.inf
        for i in range(right, m):
            weights[i] += 2 / _DOUBT * residual * residual * trace
        largest = max(largest, trace)
    return largest

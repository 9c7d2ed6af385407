"""Cholesky of four banded matrices diag(d) − R that differ on the diagonal. A band needs no ordering and no analysis.

Columns go four at a time. Each four take their update from the earlier columns that reach them, which lie in a window
that slides along the band. Entry (i, j) is at j · ld + i from an origin that moves with the window.
"""

from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, kernel
from distbp.base.scratch import scratch
from distbp.base.simd import element, load, pointer, raw, shift, spread, store, vectors
from distbp.factor.numeric import sum_lanes
from distbp.factor.panels import eliminate_below, eliminate_corner, tiles
from distbp.factor.symbolic import SLACK

_TALL = 6
"""The rows of a tile of products. A tile may hang over a column's end, so as many zeros follow it."""
_SLIDE = 128
"""The window has room for so many columns beyond those in use. Then what is still needed is copied to its start."""


class Band(NamedTuple):
    """R's entries below the diagonal, by rising column, and four diagonals d ≤ 1 with their lanes adjacent.

    No entry is more than `width` below the diagonal.
    """

    rows: Ints
    columns: Ints
    r: Floats
    diagonals: Floats
    width: int


def band_bytes(band: Band) -> int:
    """The memory to factor it."""
    return 32 * (_column(band) + _SLIDE) * _column(band) + 9 * len(band.diagonals)


def _column(band: Band) -> int:
    """The elements from one pivot to the next. Columns then start on cache lines, and not in the same few sets."""
    return (band.width + 4 + _TALL) | 3


def band_logdets(band: Band, sides: Floats) -> Floats:
    """As `numeric.logdets`. A row of the factor has at most `width` entries, and a column one more."""
    n, ld = len(band.diagonals) // 4, _column(band)
    work, pivots = scratch("fronts", 4 * (ld + _SLIDE) * ld), scratch("pivots", 4 * n + 12)
    slack, firsts = SLACK * (band.width + 16) * (band.width + 1), np.empty(n + _TALL, np.int32)
    _factor(band.rows, band.columns, band.r, band.diagonals, sides, slack, ld - 1, firsts, work, pivots)
    return sum_lanes(pivots[: 4 * n], sides)


@kernel
def _factor(
    row_list: Ints, column_list: Ints, r: Floats, diagonals: Floats, sides: Floats, slack: float, ld: int,
    firsts: IntsOut, work: FloatsOut, results: FloatsOut,
) -> None:  # fmt: skip
    """firsts[i] becomes the first column that reaches row i. No column so far reaches the row `end`."""
    rows, columns, values, first = raw(row_list), raw(column_list), raw(r), raw(firsts)
    window, pivots, moves = vectors(work), vectors(results), load(pointer(sides), 0) * spread(slack)
    n, room, zero = len(diagonals) // 4, len(work) // 4 // (ld + 1) - 6, spread(0.0)
    for i in range(len(firsts)):
        first[i] = n
    oldest = end = q = 0
    for j in range(0, n, 4):
        if j - oldest > room:
            kept = j
            for i in range(j, end):
                kept = min(kept, first[i])
            for t in range(j - kept):
                for at in range(t * ld + j - kept, t * ld + end - kept + _TALL):
                    store(window, at, load(window, (kept - oldest) * (ld + 1) + at))
            oldest = kept
        origin, count, reached, last = shift(window, -oldest * (ld + 1)), min(4, n - j), end, q
        corner, end = shift(origin, j * ld + j), max(end, j + 4)
        while last < len(r) and columns[last] < j + 4:
            end, last = max(end, rows[last] + 1), last + 1
        for i in range(j, reached, _TALL):
            t = min(j, first[i], first[i + 1], first[i + 2], first[i + 3], first[i + 4], first[i + 5])
            earlier, height = shift(origin, t * ld), min(_TALL, reached - i)
            tiles(shift(earlier, i), shift(earlier, j), ld, j - t, shift(corner, i - j), ld, True, height)
        for i in range(max(reached - j, 0), end - j + _TALL - 1):
            for t in range(4):
                store(corner, t * ld + i, zero)
        for t in range(count):
            corner[t * ld + t] += load(pointer(diagonals), 4 * (j + t)) + moves
        for t in range(count, 4):
            corner[t * ld + t] = spread(1.0)
        for p in range(q, last):
            origin[columns[p] * ld + rows[p]] += element(window, -values[p])
            first[rows[p]] = min(first[rows[p]], columns[p])
        eliminate_below(corner, ld, end - j, eliminate_corner(corner, ld, shift(pivots, j)))
        q = last

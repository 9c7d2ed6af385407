"""The kernel of selected inversion: Takahashi's recurrence, front by front from the root down.

With Z = (L Lᵀ)⁻¹, the lower triangle of Z L = L⁻ᵀ reads Σ_{t ≥ j} Z_it L_tj = δ_ij / L_jj. Solved for Z_ij
from the last column to the first, it never leaves the front of column j. This is the factorisation run
backwards: where a front passed an update up, it is handed its square of Z, in the same place.

Elements are doubles or vectors, as in `multifrontal`. The front's Z is a full square, stored by columns. A
tile overhangs upwards and to the left, into entries that are not yet due and into padding.
"""

from distbp.base.jit import Bytes, FloatsOut, Ints, Longs, inner, kernel
from distbp.base.simd import (
    element,
    load,
    minus_product,
    pointer,
    prefetch,
    raw,
    shift,
    span,
    spread,
    store,
    vectors,
)
from distbp.factor.panels import Pointer, put

_WIDTH = 48
"""Columns that share one pass over the rest of the square."""
_DEPTH = 64
"""Terms in one pass, so that a strip of the square stays in the first-level cache."""


@inner
def _tile(a: Pointer, b: Pointer, c: Pointer, ld: int, depth: int, fresh: bool) -> None:
    """C −= A B, or C = −A B if fresh, on 3 registers by 4 columns."""
    step = span(a)
    c00 = c10 = c20 = c01 = c11 = c21 = c02 = c12 = c22 = c03 = c13 = c23 = spread(0.0)
    for _ in range(depth):
        a0, a1, a2 = load(a, 0), load(a, step), load(a, 2 * step)
        prefetch(a, -3 * step)
        x = spread(b[0])
        c00, c10, c20 = minus_product(c00, a0, x), minus_product(c10, a1, x), minus_product(c20, a2, x)
        x = spread(b[ld])
        c01, c11, c21 = minus_product(c01, a0, x), minus_product(c11, a1, x), minus_product(c21, a2, x)
        x = spread(b[2 * ld])
        c02, c12, c22 = minus_product(c02, a0, x), minus_product(c12, a1, x), minus_product(c22, a2, x)
        x = spread(b[3 * ld])
        c03, c13, c23 = minus_product(c03, a0, x), minus_product(c13, a1, x), minus_product(c23, a2, x)
        a, b = shift(a, ld), shift(b, 1)
    put(c, fresh, c00, c10, c20)
    put(shift(c, ld), fresh, c01, c11, c21)
    put(shift(c, 2 * ld), fresh, c02, c12, c22)
    put(shift(c, 3 * ld), fresh, c03, c13, c23)


@inner
def _subtract(
    z: Pointer, panel: Pointer, ld: int, top: int, bottom: int, left: int, right: int, first: int, last: int,
    fresh: bool,
) -> None:  # fmt: skip
    """Z[top:bottom, left:right] −= Z[top:bottom, first:last] L[first:last, left:right]."""
    height = 3 * span(z)
    for t in range(first, max(last, first + fresh), _DEPTH):
        for i in range(bottom - height, top - height, -height):
            for j in range(right - 4, left - 4, -4):
                a, b, c = shift(z, t * ld + i), shift(panel, j * ld + t), shift(z, j * ld + i)
                _tile(a, b, c, ld, min(_DEPTH, last - t), fresh and t == first)


@inner
def _finish_below(z: Pointer, panel: Pointer, ld: int, m: int, left: int, right: int) -> None:
    """Complete up to four columns below their corner, and mirror them."""
    step = span(z)
    for j in range(right - 1, left - 1, -1):
        column = shift(z, j * ld)
        for t in range(j + 1, right):
            later, factor = shift(z, t * ld), spread(panel[j * ld + t])
            for i in range(right, m, step):
                store(column, i, minus_product(load(column, i), load(later, i), factor))
        scale = spread(element(z, 1.0) / panel[j * ld + j])
        for i in range(right, m, step):
            store(column, i, load(column, i) * scale)
        for i in range(right, m):
            z[i * ld + j] = column[i]


@inner
def _finish_corner(z: Pointer, panel: Pointer, ld: int, left: int, right: int) -> None:
    for j in range(right - 1, left - 1, -1):
        scale = element(z, 1.0) / panel[j * ld + j]
        for i in range(right - 1, j - 1, -1):
            total = z[j * ld + i]
            for t in range(j + 1, right):
                total = total - z[t * ld + i] * panel[j * ld + t]
            if i == j:
                total = total + scale
            z[j * ld + i] = z[i * ld + j] = total * scale


@inner
def _invert_front(z: Pointer, panel: Pointer, ld: int, k: int, m: int) -> None:
    """Fill in the first k rows and columns of the square, given the rest."""
    for end in range(k, 0, -_WIDTH):
        begin = max(end - _WIDTH, 0)
        for right in range(end, begin, -4):
            left = max(right - 4, 0)
            # One call site for the three products keeps the compiled code small.
            for stage in range(3):
                top, bottom, start, first, last, fresh = left, right, left, right, m, True
                if stage == 0 and right == end:
                    top, bottom, start = end, m, begin
                elif stage == 0:
                    top, bottom, last, fresh = end, m, end, False
                elif stage == 1:
                    top, bottom = right, end
                else:
                    _finish_below(z, panel, ld, m, left, right)
                _subtract(z, panel, ld, top, bottom, start, right, first, last, fresh)
            _finish_corner(z, panel, ld, left, right)


@inner
def _invert(
    work: Pointer, square: Pointer, diagonal: Pointer, entries: Pointer, squares: Pointer, paths: Pointer,
    with_entries: bool, begin: int, end: int, needed: Pointer, order: Pointer, starts: Pointer,
    row_starts: Pointer, parent: Pointer, rows: Pointer, relative: Pointer, entry_starts: Pointer,
    sources: Pointer, targets: Pointer, places: Pointer, links: Pointer,
) -> None:  # fmt: skip
    """The fronts begin : end, last first.

    squares[j] is the sum of squares of column j of Z, from the diagonal down. paths[f] sums
    (m + 4)² ‖Z's square‖²_F over the columns from front f to the root, which is what rounding is bounded by.
    """
    padding = 3 * span(work) - 1
    for front in range(end - 1, begin - 1, -1):
        if not needed[front]:
            continue
        first, below = starts[front], row_starts[front]
        k, u = starts[front + 1] - first, row_starts[front + 1] - below
        m = k + u
        ld = m + padding
        z, given = shift(square, 3 * ld + padding), shift(work, places[2 * front + 1])
        total = element(work, 0.0)
        for j in range(u):
            total = total + squares[rows[below + j]]
            for i in range(j, u):
                z[(k + j) * ld + k + i] = z[(k + i) * ld + k + j] = given[j * u + i]
        _invert_front(z, shift(work, places[2 * front]), ld, k, m)
        for j in range(k):
            column, own = shift(z, j * ld), element(work, 0.0)
            for i in range(j, m):
                own = own + column[i] * column[i]
            diagonal[order[first + j]], squares[first + j], total = column[j], own, total + own
            if with_entries:
                for q in range(entry_starts[first + j], entry_starts[first + j + 1]):
                    entries[sources[q]] = column[targets[q]]
        paths[front] = paths[parent[front]] + total * element(work, 2.0 * k * (m + 4.0) * (m + 4.0))
        child = links[3 * front]
        while child >= 0:
            at, target = row_starts[child], shift(work, places[2 * child + 1])
            size = row_starts[child + 1] - at if needed[child] else 0
            for j in range(size):
                column = shift(z, relative[at + j] * ld)
                for i in range(j, size):
                    target[j * size + i] = column[relative[at + i]]
            child = links[3 * child + 1]


@kernel
def invert_lanes(
    work: FloatsOut, square: FloatsOut, diagonal: FloatsOut, entries: FloatsOut, squares: FloatsOut,
    paths: FloatsOut, begin: int, end: int, needed: Bytes, order: Ints, starts: Ints, row_starts: Longs,
    parent: Ints, rows: Ints, relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints, places: Longs,
    links: Ints,
) -> None:  # fmt: skip
    """Four matrices at once. The arrays of floats start on 32-byte boundaries."""
    _invert(
        vectors(work), vectors(square), vectors(diagonal), vectors(entries), vectors(squares), vectors(paths),
        len(entries) > 0, begin, end, raw(needed), raw(order), raw(starts), raw(row_starts), raw(parent),
        raw(rows), raw(relative), raw(entry_starts), raw(sources), raw(targets), raw(places), raw(links),
    )  # fmt: skip


@kernel
def invert_single(
    work: FloatsOut, square: FloatsOut, diagonal: FloatsOut, entries: FloatsOut, squares: FloatsOut,
    paths: FloatsOut, begin: int, end: int, needed: Bytes, order: Ints, starts: Ints, row_starts: Longs,
    parent: Ints, rows: Ints, relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints, places: Longs,
    links: Ints,
) -> None:  # fmt: skip
    """One matrix."""
    _invert(
        pointer(work), pointer(square), pointer(diagonal), pointer(entries), pointer(squares), pointer(paths),
        len(entries) > 0, begin, end, raw(needed), raw(order), raw(starts), raw(row_starts), raw(parent),
        raw(rows), raw(relative), raw(entry_starts), raw(sources), raw(targets), raw(places), raw(links),
    )  # fmt: skip

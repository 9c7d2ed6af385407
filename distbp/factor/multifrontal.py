"""The numeric kernel: multifrontal Cholesky of diag(d) − R.

One source serves two kinds of element. With vectors, four matrices that differ on the diagonal are factored
in the lanes of one register. With doubles, a register holds four rows of one matrix.

A front is a *panel*, its pivot columns, and an *update*, the square below and right of them. Both are stored
by columns. Only their lower triangles mean anything, and they are padded so that a tile of 3 registers by 4
columns may overhang. Updates wait on two stacks, by the parity of their depth in the tree, so that a parent
never has to move its own past its children's.
"""

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.simd import element, load, pointer, raw, shift, span, spread, store, vectors
from distbp.factor.panels import Pointer, eliminate, tiles

_GROUP = 12
"""Rows that are packed together: a whole number of tiles both ways, for both kinds of element."""
_UNPACKED = 2048
"""A panel of so few elements is read where it lies."""
_CHUNK = 16 * _GROUP
"""Packed rows that stay in the second-level cache while the columns go by."""


@inner
def _depth(step: int) -> int:
    """Pivots applied in one pass, so that two packed groups fit the first-level cache."""
    return 32 if step == 1 else 96


@inner
def stride(rows: int, step: int) -> int:
    """Elements from one column to the next. `step` is the elements in a register: 1 or 4."""
    return rows + 3 * step - 1


@inner
def _panel_size(k: int, u: int, step: int) -> int:
    return stride(k + u, step) * (k if k <= 4 else (k + 3) & -4)


@inner
def _update_size(u: int, step: int) -> int:
    return stride(u, step) * ((u + 3) & -4)


@inner
def _subtract(
    a: Pointer, lda: int, rows: int, columns: int, depth: int, c: Pointer, ldc: int, fresh: bool
) -> None:
    """The lower part of C[:rows, :columns] −= A A[:columns]ᵀ, straight from the panel."""
    for j in range(0, columns, 4):
        tiles(shift(a, j), shift(a, j), lda, depth, shift(c, j * ldc + j), ldc, fresh, rows - j)


@inner
def _subtract_packed(
    a: Pointer,
    lda: int,
    rows: int,
    columns: int,
    depth: int,
    c: Pointer,
    ldc: int,
    fresh: bool,
    pack: Pointer,
) -> None:
    """As `_subtract`, through a copy of A that the caches can stream."""
    step = span(a)
    for top in range(0, rows, _GROUP):
        for t in range(depth):
            for i in range(0, _GROUP, step):
                store(pack, top * depth + t * _GROUP + i, load(a, t * lda + top + i))
    for chunk in range(0, rows, _CHUNK):
        end = min(chunk + _CHUNK, rows)
        for left in range(0, min(columns, end), _GROUP):
            for top in range(max(chunk, left), end, _GROUP):
                for j in range(left, min(left + _GROUP, columns), 4):
                    b = shift(pack, left * depth + j - left)
                    i = top + max(j - top, 0) // (3 * step) * (3 * step)
                    source, count = shift(pack, top * depth + i - top), min(top + _GROUP, rows) - i
                    tiles(source, b, _GROUP, depth, shift(c, j * ldc + i), ldc, fresh, count)


@inner
def _factor_front(panel: Pointer, k: int, u: int, update: Pointer, pack: Pointer, pivots: Pointer) -> None:
    """Factor the panel in place, and set the update to −L₂₁ L₂₁ᵀ."""
    step, m = span(panel), k + u
    ld, ldu = stride(m, step), stride(u, step)
    for first in range(0, k, _depth(step)):
        last = min(first + _depth(step), k)
        done = shift(panel, first * ld)
        for j in range(first, last, 4):
            corner = shift(panel, j * ld + j)
            if j > first:
                _subtract(shift(done, j), ld, m - j, 4, j - first, corner, ld, False)
            eliminate(corner, ld, m - j, min(4, last - j), shift(pivots, j))
        if u * (last - first) <= _UNPACKED and last == k:
            _subtract(shift(done, k), ld, u, u, last - first, update, ldu, first == 0)
            continue
        for part in range(last == k, 2):
            top, columns, target, ldt = last, k - last, shift(panel, last * ld + last), ld
            if part:
                top, columns, target, ldt = k, u, update, ldu
            fresh = part == 1 and first == 0
            _subtract_packed(shift(done, top), ld, m - top, columns, last - first, target, ldt, fresh, pack)


@inner
def _extend(
    child: Pointer, size: int, relative: Pointer, first: int, last: int, target: Pointer, ld: int
) -> None:
    """Add the columns first : last of a child's update to their places in the parent."""
    jump = stride(size, span(child))
    for j in range(first, last):
        source, column = shift(child, j * jump), shift(target, relative[j] * ld)
        for i in range(j, size):
            column[relative[i]] += source[i]


@inner
def _factor(
    work: Pointer, diagonal: Pointer, r: Pointer, begin: int, end: int, starts: Pointer, row_starts: Pointer,
    relative: Ints, entry_starts: Pointer, sources: Pointer, targets: Pointer, places: Pointer, links: Pointer,
    laned: Pointer, own_r: bool,
) -> None:  # fmt: skip
    """Assemble and factor the fronts begin : end. The diagonal, by columns, is replaced by the pivots.

    With `own_r`, each lane has its own R, and `laned` holds a vector for each of the sources.
    """
    step = span(work)
    for front in range(begin, end):
        first = starts[front]
        k, u = starts[front + 1] - first, row_starts[front + 1] - row_starts[front]
        ld, ldu = stride(k + u, step), stride(u, step)
        panel, update = shift(work, places[2 * front]), shift(work, places[2 * front + 1])
        for i in range(0, _panel_size(k, u, step), step):
            store(panel, i, spread(0.0))
        for j in range(k):
            panel[j * ld + j] = diagonal[first + j]
            for q in range(entry_starts[first + j], entry_starts[first + j + 1]):
                if own_r:
                    store(panel, j * ld + targets[q], spread(0.0) - load(laned, 4 * q))
                else:
                    panel[j * ld + targets[q]] = element(work, -r[sources[q]])
        for stage in range(2):
            child = links[3 * front]
            while child >= 0:
                size, split = row_starts[child + 1] - row_starts[child], links[3 * child + 2]
                low, high, target, ldt = 0, split, panel, ld
                if stage:
                    low, high, target, ldt = split, size, shift(update, -k * (ldu + 1)), ldu
                rows = shift(pointer(relative), row_starts[child])
                _extend(shift(work, places[2 * child + 1]), size, rows, low, high, target, ldt)
                child = links[3 * child + 1]
            if stage == 0:
                _factor_front(panel, k, u, update, work, shift(diagonal, first))


@kernel
def lay_out(
    starts: Ints, row_starts: Longs, parent: Ints, step: int, keep: bool, places: LongsOut, side: IntsOut
) -> int:
    """Place each front's panel and update in the workspace, and return its length in elements.

    With `keep`, every panel has a place of its own, so that the factor remains.
    """
    count = len(parent)
    side[count] = 0
    for front in range(count - 1, -1, -1):
        side[front] = 1 - side[parent[front]]
        places[2 * front] = 0
    places[2 * count] = tallest = even = odd = most_even = most_odd = panels = 0
    for front in range(count):
        k, u = starts[front + 1] - starts[front], row_starts[front + 1] - row_starts[front]
        size, children = _update_size(u, step), places[2 * front]
        places[2 * parent[front]] += size
        places[2 * front], places[2 * front + 1] = panels * keep, odd if side[front] else even
        even, odd = (even - children, odd + size) if side[front] else (even + size, odd - children)
        most_even, most_odd, tallest = max(most_even, even), max(most_odd, odd), max(tallest, k + u)
        panels = panels + _panel_size(k, u, step) if keep else max(panels, _panel_size(k, u, step))
    pack = (tallest + _GROUP) * _depth(step)
    for front in range(count):
        places[2 * front] += pack
        places[2 * front + 1] += pack + panels + _GROUP + side[front] * most_even
    return pack + panels + _GROUP + most_even + most_odd


@kernel
def factor_lanes(
    work: FloatsOut, diagonal: FloatsOut, r: Floats, begin: int, end: int, starts: Ints, row_starts: Longs,
    relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints, places: Longs, links: Ints,
) -> None:  # fmt: skip
    """Four matrices at once. `work` and `diagonal` start on 32-byte boundaries."""
    _factor(
        vectors(work), vectors(diagonal), raw(r), begin, end, raw(starts), raw(row_starts),
        relative, raw(entry_starts), raw(sources), raw(targets), raw(places), raw(links),
        pointer(r), len(r) > 2 * len(sources),
    )  # fmt: skip


@kernel
def factor_single(
    work: FloatsOut, diagonal: FloatsOut, r: Floats, begin: int, end: int, starts: Ints, row_starts: Longs,
    relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints, places: Longs, links: Ints,
) -> None:  # fmt: skip
    """One matrix."""
    _factor(
        pointer(work), pointer(diagonal), raw(r), begin, end, raw(starts), raw(row_starts),
        relative, raw(entry_starts), raw(sources), raw(targets), raw(places), raw(links), pointer(r), False,
    )  # fmt: skip

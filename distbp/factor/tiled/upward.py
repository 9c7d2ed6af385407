"""The kernels of the tiled Cholesky factorisation of diag(d) − R."""

from distbp.base.blas import subtract_product
from distbp.base.jit import BytesOut, Floats, FloatsOut, Ints, IntsOut, Longs, inner, kernel
from distbp.base.simd import doubles_at, pointer, raw, shift
from distbp.factor.tiled.dense import (
    BLOCK,
    STEP,
    STRIP,
    TALL,
    VECTORS,
    WAIT,
    Pointer,
    block_end,
    column,
    eliminate,
    emit,
    first_from,
    stored,
)
from distbp.factor.tiled.rounding import USELESS, carry, regress, weigh

_ENTER, _SUBTRACT, _ADD, _GATHER, _ELIMINATE, _WEIGH, _REGRESS, _CARRY, _FED = (2 << bit for bit in range(9))
"""What a step does, in this order. A front is *fed* if its children are added to it before its own turn."""
NOTHING, SLACK, TRACE = range(3)
"""What to find out about rounding. The trace overwrites the factor."""
_ROWS = 256
"""Rows of a block that stay in the second-level cache while they are eliminated."""


@kernel
def plan(
    starts: Ints, row_starts: Longs, rounding: int, fed: bool, begin: int, end: int, steps: IntsOut
) -> int:
    """Each block of the panel is eliminated and applied to the later ones. Then all are applied to the update."""
    at = 0
    for f in range(begin, end):
        k = starts[f + 1] - starts[f]
        m = k + row_starts[f + 1] - row_starts[f]
        for left in range(0, 0 if fed else k, STRIP):
            at = emit(steps, at, f, _ENTER | _ADD, left, min(left + STRIP, k), left, m, 0, 0)
        at = emit(steps, at, f, WAIT | _ELIMINATE, 0, min(BLOCK, k), 0, min(BLOCK, k), 0, 0)
        for first in range(0, k, BLOCK):
            last = min(first + BLOCK, k)
            for top in range(last, m, 2 * _ROWS):
                kind = _ELIMINATE | WAIT * (top == last)
                at = emit(steps, at, f, kind, first, last, top, min(top + 2 * _ROWS, m), 0, 0)
            if last == k and rounding != NOTHING:
                at = emit(steps, at, f, WAIT | _WEIGH | _GATHER * (not fed), 0, k, 0, m, 0, 0)
            left, wait = last, WAIT * (last < k or rounding == NOTHING)
            while left < (k if last < k else m):
                top, right = left, block_end(k, m, left)
                while top < m:
                    bottom = right if top == left else min(top + TALL, m)
                    # The next square of pivots is eliminated at once, while other threads see to the rest.
                    kind = (
                        _SUBTRACT
                        | wait
                        | ((_FED if fed else _ADD) if last == k else _ELIMINATE * (top == last))
                    )
                    at = emit(steps, at, f, kind, left, right, top, bottom, first * (last < k), last)
                    top, wait = bottom, 0
                left = right
        if rounding == TRACE:
            for left in range(0, k, BLOCK):
                at = emit(
                    steps, at, f, _REGRESS | WAIT * (left == 0), left, min(left + BLOCK, k), left, m, 0, 0
                )
            at = emit(steps, at, f, WAIT | _CARRY, 0, k, 0, m, 0, 0)
    return at


@kernel
def plan_feed(
    starts: Ints, row_starts: Longs, parent: Ints, f: int, fresh: bool, begin: int, end: int, steps: IntsOut
) -> int:  # fmt: skip
    """Add to front f its children among the fronts begin : end, having started it if it is fresh."""
    k, child, left = starts[f + 1] - starts[f], end - 1, 0
    m = k + row_starts[f + 1] - row_starts[f]
    while parent[child] != f:
        child -= 1
    at = 0
    while left < m:
        kind, right = _FED | _ADD | _ENTER * fresh | _GATHER * (left == 0), block_end(k, m, left)
        at, left = emit(steps, at, f, kind, left, right, left, m, begin, child), right
    return at


@inner
def _subtract(
    gemm: int, panel: int, k: int, m: int, target: Pointer, ld: int, left: int, right: int, top: int, bottom: int,
    first: int, last: int, empty: bool,
) -> None:  # fmt: skip
    """Take the products of the columns first : last of L from a rectangle, or from zero if it is `empty`."""
    width = STRIP if top < right else BLOCK
    for t in range(first, last, BLOCK):
        source, lds = column(panel, 0, k, m, t)
        for j in range(left, right, width):
            i, depth, fresh = max(top, j), min(BLOCK, last - t), empty and t == 0
            a, b, c = shift(source, i), shift(source, j), shift(target, (j - left) * ld + i)
            subtract_product(
                gemm, False, True, bottom - i, min(width, right - j), depth, a, lds, b, lds, fresh, c, ld
            )


@inner
def _add(
    update: int,
    size: int,
    relative: Pointer,
    target: Pointer,
    ld: int,
    left: int,
    right: int,
    top: int,
    bottom: int,
) -> None:
    """Add what a child's update holds for a rectangle of its parent."""
    j = first_from(relative, size, left)
    if j < size and relative[j] < right:
        low, high = first_from(relative, size, top), first_from(relative, size, bottom)
        while j < size and relative[j] < right:
            source, sums = column(0, update, 0, size, j)[0], shift(target, (relative[j] - left) * ld)
            for i in range(max(low, j), high):
                sums[relative[i]] += source[i]
            j += 1


@kernel
def execute(
    gemm: int, starts: Ints, row_starts: Longs, relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints,
    links: Ints, r: Floats, panels: Longs, places: Longs, pivots: FloatsOut, slack: FloatsOut, shares: FloatsOut,
    sums: FloatsOut, square: FloatsOut, useless: BytesOut, steps: Ints,
) -> None:  # fmt: skip
    """`pivots` comes with the diagonal, by columns. Without `panels`, each lies where `places` says.

    `slack`, `shares` and `sums` are for `rounding`, and `square` is room for BLOCK² numbers. `useless[0]` is
    set once the trace has grown too large to use, and no more work then goes into it.
    """
    values, entries, rows = raw(r), raw(sources), raw(targets)
    for at in range(0, len(steps), STEP):
        f, kind, left, right = steps[at], steps[at + 1], steps[at + 2], steps[at + 3]
        top, bottom, first, last, origin = (
            steps[at + 4],
            steps[at + 5],
            steps[at + 6],
            steps[at + 7],
            starts[f],
        )
        k, u = starts[f + 1] - origin, row_starts[f + 1] - row_starts[f]
        m, panel, update = k + u, panels[f] if len(panels) else places[2 * f], places[2 * f + 1]
        target, ld = column(panel, update, k, m, left)
        vectors = doubles_at(update + stored(u, u))
        if kind & _ENTER:
            for i in range(m - ld, m - ld + (right - left) * ld):
                target[i] = 0.0
            for i in range(VECTORS * m * (left == 0)):
                vectors[i] = 0.0
            for j in range(left, min(right, k)):
                target[(j - left) * ld + j] = pivots[origin + j]
                for q in range(entry_starts[origin + j], entry_starts[origin + j + 1]):
                    target[(j - left) * ld + rows[q]] = -values[entries[q]]
        if kind & _SUBTRACT:
            empty = left >= k and not kind & _FED
            _subtract(gemm, panel, k, m, target, ld, left, right, top, bottom, first, last, empty)
        child, eldest = last if kind & _FED else links[3 * f], first if kind & _FED else 0
        while child >= eldest and kind & (_ADD | _GATHER):
            size, theirs = (
                row_starts[child + 1] - row_starts[child],
                shift(pointer(relative), row_starts[child]),
            )
            if kind & _ADD:
                _add(places[2 * child + 1], size, theirs, target, ld, left, right, top, bottom)
            if kind & _GATHER:
                skipped = starts[child + 1] - starts[child]
                given = doubles_at(places[2 * child + 1] + stored(size, size) + skipped)
                for v in range(VECTORS):
                    for i in range(size):
                        vectors[v * m + theirs[i]] += given[v * (skipped + size) + i]
            child = links[3 * child + 1]
        if kind & _ELIMINATE:
            chunk, found = BLOCK if top == left else _ROWS, shift(pointer(pivots), origin + left)
            for i in range(top, bottom, chunk):
                eliminate(
                    gemm,
                    shift(target, left),
                    ld,
                    right - left,
                    i - left,
                    min(i + chunk, bottom) - left,
                    found,
                )
        if kind & _WEIGH:
            weigh(panel, k, m, vectors, shift(pointer(slack), origin))
        if kind & _REGRESS and not useless[0]:
            lengths, spreads = shift(pointer(shares), origin + left), shift(pointer(sums), origin + left)
            regress(gemm, shift(target, left), ld, right - left, pointer(square), lengths, spreads)
        if kind & _CARRY and not useless[0]:
            share = carry(panel, k, m, vectors, shift(pointer(shares), origin), shift(pointer(sums), origin))
            if not share < USELESS:
                useless[0] = 1

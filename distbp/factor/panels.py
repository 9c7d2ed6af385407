"""The two dense steps of our own Cholesky kernels, on four columns: subtract a product, and eliminate.

An element is a double, or a vector that holds four matrices in its lanes. Columns are `ld` elements apart.
"""

from typing import Any

from distbp.base.jit import inner
from distbp.base.simd import element, load, minus_product, root, shift, span, spread, store
from distbp.base.wide import has_pairs, load_pair, minus_pairs, put_pair, twice

Pointer = Any


@inner
def put(c: Pointer, fresh: bool, first: Any, second: Any, third: Any) -> None:
    """Add three registers to a column, or write them there if fresh."""
    step = span(c)
    if not fresh:
        first, second, third = first + load(c, 0), second + load(c, step), third + load(c, 2 * step)
    store(c, 0, first)
    store(c, step, second)
    store(c, 2 * step, third)


@inner
def _tile(a: Pointer, b: Pointer, jump: int, depth: int, c: Pointer, ld: int, fresh: bool) -> None:
    """C −= A Bᵀ, or C = −A Bᵀ if fresh, on 3 registers by 4 columns."""
    step = span(a)
    c00 = c10 = c20 = c01 = c11 = c21 = c02 = c12 = c22 = c03 = c13 = c23 = spread(0.0)
    for _ in range(depth):
        a0, a1, a2 = load(a, 0), load(a, step), load(a, 2 * step)
        x = spread(b[0])
        c00, c10, c20 = minus_product(c00, a0, x), minus_product(c10, a1, x), minus_product(c20, a2, x)
        x = spread(b[1])
        c01, c11, c21 = minus_product(c01, a0, x), minus_product(c11, a1, x), minus_product(c21, a2, x)
        x = spread(b[2])
        c02, c12, c22 = minus_product(c02, a0, x), minus_product(c12, a1, x), minus_product(c22, a2, x)
        x = spread(b[3])
        c03, c13, c23 = minus_product(c03, a0, x), minus_product(c13, a1, x), minus_product(c23, a2, x)
        a, b = shift(a, jump), shift(b, jump)
    put(c, fresh, c00, c10, c20)
    put(shift(c, ld), fresh, c01, c11, c21)
    put(shift(c, 2 * ld), fresh, c02, c12, c22)
    put(shift(c, 3 * ld), fresh, c03, c13, c23)


@inner
def _put_pairs(c: Pointer, fresh: bool, first: Any, second: Any, third: Any) -> None:
    put_pair(c, 0, first, fresh)
    put_pair(c, 2 * span(c), second, fresh)
    put_pair(c, 4 * span(c), third, fresh)


@inner
def _tall_tile(a: Pointer, b: Pointer, jump: int, depth: int, c: Pointer, ld: int, fresh: bool) -> None:
    """Two tiles, one below the other, in registers of twice the width."""
    step = 2 * span(a)
    c00 = c10 = c20 = c01 = c11 = c21 = c02 = c12 = c22 = c03 = c13 = c23 = twice(spread(0.0))
    for _ in range(depth):
        a0, a1, a2 = load_pair(a, 0), load_pair(a, step), load_pair(a, 2 * step)
        x = twice(spread(b[0]))
        c00, c10, c20 = minus_pairs(c00, a0, x), minus_pairs(c10, a1, x), minus_pairs(c20, a2, x)
        x = twice(spread(b[1]))
        c01, c11, c21 = minus_pairs(c01, a0, x), minus_pairs(c11, a1, x), minus_pairs(c21, a2, x)
        x = twice(spread(b[2]))
        c02, c12, c22 = minus_pairs(c02, a0, x), minus_pairs(c12, a1, x), minus_pairs(c22, a2, x)
        x = twice(spread(b[3]))
        c03, c13, c23 = minus_pairs(c03, a0, x), minus_pairs(c13, a1, x), minus_pairs(c23, a2, x)
        a, b = shift(a, jump), shift(b, jump)
    _put_pairs(c, fresh, c00, c10, c20)
    _put_pairs(shift(c, ld), fresh, c01, c11, c21)
    _put_pairs(shift(c, 2 * ld), fresh, c02, c12, c22)
    _put_pairs(shift(c, 3 * ld), fresh, c03, c13, c23)


@inner
def tiles(a: Pointer, b: Pointer, jump: int, depth: int, c: Pointer, ld: int, fresh: bool, rows: int) -> None:
    """`_tile` down 4 columns. The last one may hang over the rows."""
    height, i = 3 * span(a), 0
    while has_pairs() and rows - i > height:
        _tall_tile(shift(a, i), b, jump, depth, shift(c, i), ld, fresh)
        i += 2 * height
    while i < rows:
        _tile(shift(a, i), b, jump, depth, shift(c, i), ld, fresh)
        i += height


@inner
def eliminate(a: Pointer, ld: int, rows: int, columns: int, pivots: Pointer) -> None:
    """Factor up to four columns. A pivot that is not positive spreads NaN, and the caller finds it."""
    step = span(a)
    if step == 1 and columns == 4:
        eliminate_below(a, ld, rows, eliminate_corner(a, ld, pivots))
        return
    for j in range(columns):
        column = shift(a, j * ld)
        for t in range(j):
            earlier = shift(a, t * ld)
            factor = spread(earlier[j])
            for i in range(j, rows, step):
                store(column, i, minus_product(load(column, i), load(earlier, i), factor))
        pivots[j] = column[j]
        scale = spread(element(a, 1.0) / root(column[j]))
        for i in range(j, rows, step):
            store(column, i, load(column, i) * scale)


@inner
def _pivot(place: Pointer, value: Any, pivot: Pointer) -> Any:
    """Note a pivot and put its root in place. Returns the column's scale."""
    scale = spread(1.0) / root(value)
    store(pivot, 0, value)
    store(place, 0, value * scale)
    return scale


@inner
def eliminate_corner(a: Pointer, ld: int, pivots: Pointer) -> Any:
    """The first four rows of four columns of lanes, in registers. Returns the columns' scales."""
    b, c, d = shift(a, ld), shift(a, 2 * ld), shift(a, 3 * ld)
    first = _pivot(a, load(a, 0), pivots)
    ba, ca, da = load(a, 1) * first, load(a, 2) * first, load(a, 3) * first
    second = _pivot(shift(b, 1), minus_product(load(b, 1), ba, ba), shift(pivots, 1))
    cb, db = minus_product(load(b, 2), ca, ba) * second, minus_product(load(b, 3), da, ba) * second
    left = minus_product(minus_product(load(c, 2), ca, ca), cb, cb)
    third = _pivot(shift(c, 2), left, shift(pivots, 2))
    dc = minus_product(minus_product(load(c, 3), da, ca), db, cb) * third
    left = minus_product(minus_product(minus_product(load(d, 3), da, da), db, db), dc, dc)
    last = _pivot(shift(d, 3), left, shift(pivots, 3))
    store(a, 1, ba)
    store(a, 2, ca)
    store(a, 3, da)
    store(b, 2, cb)
    store(b, 3, db)
    store(c, 3, dc)
    return first, second, third, last


@inner
def eliminate_below(a: Pointer, ld: int, rows: int, scales: Any) -> None:
    """The rest of their rows, two at a time. The last two may hang over."""
    first, second, third, last = twice(scales[0]), twice(scales[1]), twice(scales[2]), twice(scales[3])
    b, c, d = shift(a, ld), shift(a, 2 * ld), shift(a, 3 * ld)
    ba, ca, da = twice(load(a, 1)), twice(load(a, 2)), twice(load(a, 3))
    cb, db, dc = twice(load(b, 2)), twice(load(b, 3)), twice(load(c, 3))
    for i in range(4, rows, 2):
        w = load_pair(a, i) * first
        x = minus_pairs(load_pair(b, i), w, ba) * second
        y = minus_pairs(minus_pairs(load_pair(c, i), w, ca), x, cb) * third
        z = minus_pairs(minus_pairs(minus_pairs(load_pair(d, i), w, da), x, db), y, dc) * last
        put_pair(a, i, w, True)
        put_pair(b, i, x, True)
        put_pair(c, i, y, True)
        put_pair(d, i, z, True)

"""A tile of a flat graph with a shallow halo, as strips whose blocks are narrow bands.

The strips of a tile are tiles of the ordered cover in their own right, so their terms add up to its term. Their halos
hold more nodes than one round halo would. But a search along a strip orders it, and nothing else is analysed. That wins
where every tile would need an ordering of its own.
"""

import math
from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.scratch import blank
from distbp.base.simd import pointer, raw, spread, store
from distbp.blocks.block import SIDES
from distbp.blocks.gather import precision_of
from distbp.blocks.halo import grow_halos
from distbp.blocks.loads import rounded_up
from distbp.blocks.patch import Limits, Patch
from distbp.factor import cost
from distbp.factor.band import Band, band_bytes, band_logdets

_LEVELS, _CROSSING = (4, 10), 60
"""The levels of a strip: within this range, so many over the mean degree, since long rows make thick levels."""
_LARGE = 1000
"""Smaller tiles are an expander's, or the caller's."""
_SHORTEST = 256
"""The fewest nodes of a strip."""
_MOST_HALO, _MOST_PRODUCTS = 2, 8000.0
"""For each node of the tile. Beyond these a sparse factor is cheaper, with its ordering."""
_CLEAR = 4
"""The gap must be so many times its part that is rounding, since a sparse factor has less slack."""
_WAITING = -1
"""The slot of a block's node before the search meets it. After that, it is its position plus 1."""


def strips_term(patch: Patch, tile: int, level: float, limits: Limits) -> tuple[float, ...] | None:
    """A row of `task.TERM`, or None where strips do not suit, do not fit the limits, or are lost in rounding."""
    graph, (start, stop) = patch.graph, patch.starts[tile : tile + 2].tolist()
    size = stop - start
    if not _LARGE <= size < graph.n or patch.witness is None:
        return None
    bounds = np.empty(size // _SHORTEST + 2, np.int64)
    entries = int(graph.indptr[stop] - graph.indptr[start])
    thickness = min(max(round(_CROSSING * size / (entries + 1)), _LEVELS[0]), _LEVELS[1])
    bounds = bounds[: _cut(graph.indptr, graph.indices, start, stop, thickness, bounds)]
    halos, starts = grow_halos(patch, tile, bounds, level, _MOST_HALO * size)
    if (rim := len(halos)) == _MOST_HALO * size:
        return None
    n = size + rim
    room = entries * n // size + 1024
    whole, outer = _empty_band(n, room), _empty_band(rim, room)
    work: tuple[Any, ...] = (blank(graph.n + 1), *np.empty((3, n + 1), np.int32), *whole[:4], *outer[:4])
    laid = _lay(*patch.arrays, bounds, halos, starts, *work)
    products, bethe, closed = laid[4:]
    if products == math.inf:
        return None
    block, halo = _filled(whole, *laid[:2]), _filled(outer, *laid[2:4])
    price, memory = cost.band_work(n + rim, products), 32 * room + 80 * n + band_bytes(block)
    if price > limits.work * size or memory > limits.memory:
        return None
    upper, lower, cavity, plain = (band_logdets(block, SIDES[1]) - band_logdets(halo, SIDES[-1])).tolist()
    rounding = 2 * (upper - plain)
    if not upper - lower > _CLEAR * rounding:
        return None
    estimate = plain if patch.alpha is None else cavity + bethe
    return upper, lower, estimate, rounding, price, n, memory, False, closed


def _empty_band(n: int, entries: int) -> Band:
    return Band(
        np.empty(entries, np.int32), np.empty(entries, np.int32), np.empty(entries), np.empty(4 * n), 0
    )


def _filled(band: Band, entries: int, width: int) -> Band:
    return Band(band.rows[:entries], band.columns[:entries], band.r[:entries], band.diagonals, width)


@kernel
def _cut(indptr: Longs, indices: Ints, start: int, stop: int, thickness: int, bounds: LongsOut) -> int:
    """A tile is numbered outwards from its seed, so a *level* ends with the last neighbour of the level before."""
    rows, columns = raw(indptr), raw(indices)
    bounds[0], count, levels = start, 1, 0
    begin, end, past = start, start + 1, np.int32(stop)
    while end < stop:
        reach = np.int32(end)
        for e in range(rows[begin], rows[end]):
            reach = max(reach, columns[e] if columns[e] < past else np.int32(0))
        begin, end, levels = end, int(reach) + 1, levels + 1
        length = end - bounds[count - 1]
        if levels >= thickness and length >= _SHORTEST and 3 * (stop - end) > length:
            bounds[count], count, levels = end, count + 1, 0
    bounds[count] = stop
    return count + 1


@kernel
def _lay(
    indptr: Longs, indices: Ints, r: Floats, alpha: Floats, witness: Floats, bounds: Longs, halos: Ints,
    starts: Longs, slots: IntsOut, nodes: IntsOut, places: IntsOut, leaving: IntsOut,
    rows: IntsOut, columns: IntsOut, values: FloatsOut, diagonals: FloatsOut,
    halo_rows: IntsOut, halo_columns: IntsOut, halo_values: FloatsOut, halo_diagonals: FloatsOut,
) -> tuple[int, int, int, int, float, float, bool]:  # fmt: skip
    """All the strips' blocks as one band, and all their halos as another. Node j is the halos' node places[j], or −1.

    Returns each band's entries and width, the multiply-adds or infinity, and `bethe` and `closed` of `block.Numbers`.
    """
    graph, slot, place = (raw(indptr), raw(indices), raw(r)), raw(slots), raw(places)
    band, search = (raw(rows), raw(columns), raw(values)), (slot, raw(nodes), place, raw(leaving))
    halo = (raw(halo_rows), raw(halo_columns), raw(halo_values))
    for j in range(0, len(diagonals), 4):
        store(pointer(diagonals), j, spread(1.0))
    for j in range(0, len(halo_diagonals), 4):
        store(pointer(halo_diagonals), j, spread(1.0))
    count = width = halo_count = halo_width = previous = 0
    products, bethe, closed, most = 0.0, 0.0, True, _MOST_PRODUCTS * (bounds[-1] - bounds[0])
    for strip in range(len(bounds) - 1):
        a, b, own = bounds[strip], bounds[strip + 1], halos[starts[strip] : starts[strip + 1]]
        begin, first_entry = a - bounds[0] + starts[strip], count
        _mark(slot, a, b, own, _WAITING)
        count, widest, dense, rim = _search(
            graph,
            search,
            band,
            (a, b, own, starts[strip]),
            previous,
            begin,
            count,
            len(rows),
            most - products,
        )
        width, products, previous = max(width, widest), products + dense, begin
        if products < np.inf:
            halo_count, widest = _restrict(band, first_entry, count, place, halo, halo_count)
            halo_width = max(halo_width, widest)
            for j in leaving[:rim]:
                pull, cavity, inward, term = _outside(graph, alpha, witness, slot, nodes[j], a)
                diagonals[4 * j + 1], diagonals[4 * j + 2] = 1 - pull, 1 - cavity
                if place[j] >= 0:
                    halo_diagonals[4 * place[j] + 1], halo_diagonals[4 * place[j] + 2] = 1 - pull, 1 - inward
                bethe, closed = bethe + term, closed and not pull
        _mark(slot, a, b, own, 0)
        if products == np.inf:
            break
    return count, width, halo_count, halo_width, products, bethe, closed


@inner
def _mark(slot: Any, a: int, b: int, halo: Ints, value: int) -> None:
    for i in range(a, b):
        slot[i] = value
    for i in halo:
        slot[i] = value


@inner
def _search(
    graph: Any,
    search: Any,
    band: Any,
    strip: Any,
    previous: int,
    done: int,
    count: int,
    room: int,
    most: float,
) -> tuple[int, int, float, int]:
    """Order a strip's block breadth first from the position `done`, and list its entries from `count` on.

    The search starts where the previous block's ended, and so at one end. Returns the entries' end, the width, the
    multiply-adds, or infinity beyond `most` or the `room`, and how many nodes are `leaving` the block or the halo.
    """
    rows, columns, values = graph
    slot, nodes, place, leaving = search
    low, high, weight = band
    a, b, halo, halo_done = strip
    end, tail, seed, earliest = done + b - a + len(halo), done, done, a
    width, products, rim = 0, 0.0, 0
    while done < end:
        while tail == done:
            if seed > previous:
                seed -= 1
                i = nodes[seed]
            else:
                i, earliest = earliest if earliest < b else halo[earliest - b], earliest + 1
            if slot[i] == _WAITING:
                nodes[tail], slot[i], tail = i, tail + 1, tail + 1
        i = nodes[done]
        if count + rows[i + 1] - rows[i] >= room or products > most:
            return count, width, np.inf, 0
        leaves, in_halo = False, i < a
        for e in range(rows[i], rows[i + 1]):
            k = columns[e]
            new = slot[k] == _WAITING
            position = tail if new else slot[k] - 1
            slot[k], nodes[tail] = position + 1, k
            low[count], high[count], weight[count] = position, done, values[e]
            tail, count = tail + new, count + (position > done)
            leaves |= (position < 0) | (in_halo & (k >= a))
        place[done], leaving[rim] = halo_done if in_halo else -1, done
        halo_done, rim, done = halo_done + in_halo, rim + leaves, done + 1
        width, products = max(width, tail - done), products + (tail - done) ** 2 / 2
    return count, width, products, rim


@inner
def _restrict(band: Any, first: int, last: int, place: Any, halo: Any, count: int) -> tuple[int, int]:
    """Copy those of the entries first : last that join two nodes of the halo. Returns their end, and their width."""
    width = 0
    for q in range(first, last):
        row, column = place[band[0][q]], place[band[1][q]]
        halo[0][count], halo[1][count], halo[2][count] = row, column, band[2][q]
        both = (row | column) >= 0
        count, width = count + both, max(width, (row - column) * both)
    return count, width


@inner
def _outside(
    graph: Any, alpha: Floats, witness: Floats, slot: Any, i: int, a: int
) -> tuple[float, float, float, float]:
    """For a node of the block of the strip from `a`: w, c, c in the halo alone, and its Bethe terms."""
    rows, columns, values = graph
    messages, v, first, last = raw(alpha), raw(witness), rows[i], rows[i + 1]
    pull = cavity = inward = bethe = 0.0
    opens, precision = False, precision_of(messages, first, last) if i >= a and len(alpha) else 1.0
    for e in range(first, last):
        k, message = columns[e], messages[e] if len(alpha) else 0.0
        outside = slot[k] == 0
        earlier = outside & (k < a)
        cavity, inward = cavity + message * outside, inward + message * (outside | (k >= a))
        pull, opens = pull + abs(values[e]) * v[k if earlier else i] * earlier, opens | earlier
        if earlier & (i >= a) & (message != 0):
            bethe += np.log1p(message / precision)
    return rounded_up(pull / v[i], last - first) if opens else 0.0, cavity, inward, bethe

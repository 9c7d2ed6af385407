"""Growing a tile's halo. Any halo gives a valid interval; these aim at the narrowest for their size.

A halo has a *level*. On a lattice that is its depth, so that equal boxes get equal halos. Elsewhere the halo
follows the strength of coupling: the tile's nodes have influence 1, a node passes its influence on in
proportion to |r|, and a node joins once it has gathered 2^−level. So weak edges and hubs' many neighbours wait.
"""

from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.scratch import blank
from distbp.base.simd import prefetch, raw
from distbp.blocks.patch import Patch

_GAIN = 1.4
"""About 1 / (1 − α_{i\\j}): what backtracking walks add to each step."""
_FADE = 0.75
"""Influence falls at least this fast with depth, however strong the coupling."""
_GOLDEN = 0.6180339887498949


def depth_of(tile: int, level: float) -> int:
    """On a lattice. A fractional level is met on average: that share of the tiles goes one deeper."""
    return int(level + tile * _GOLDEN % 1)


def round_depth(tile: int, level: float) -> int:
    """The same in steps of up to an eighth of the level, so that deep halos have few shapes to analyse."""
    step = 1 << max(int(level).bit_length() - 4, 0)
    return step * depth_of(tile, level / step)


def grow_halo(patch: Patch, tile: int, level: float, most: float = np.inf, limit: int | None = None) -> Ints:
    """At most `most` nodes near the tile, nearest first, from the earlier nodes or from all below `limit`."""
    bounds = patch.starts[tile : tile + 2]
    return grow_halos(patch, tile, bounds, level, most, limit)[0]


def grow_halos(
    patch: Patch, tile: int, bounds: Longs, level: float, most: float, limit: int | None = None
) -> tuple[Ints, Longs]:
    """The same for each run of the tile's nodes between `bounds`: at most `most` in all, and where each halo starts."""
    graph, size = patch.graph, int(bounds[-1] - bounds[0])
    depth = depth_of(tile, level) if patch.regular else graph.n
    threshold = 0.0 if patch.regular else 2.0**-level
    # Beyond a hub lies much of the graph, weakly tied. Only the deepest levels look there.
    longest = int((patch.longest_row + 32 * size) * 2 ** min(max(level / 2 - 10, 0), 20))
    rule = (patch.first, -1 if limit is None else limit, depth, threshold, longest, int(min(most, 2**31)))
    room, starts = 4 * size + 1024, np.empty(len(bounds), np.int64)
    while True:
        halos, work = np.empty(room, np.int32), (blank(graph.n), np.empty(room, np.int32), np.empty(room))
        if _grow(graph.indptr, graph.indices, graph.r, bounds, *rule, *work, halos, starts):
            return halos[: starts[-1]], starts
        room *= 4


@kernel
def _grow(
    indptr: Longs, indices: Ints, r: Floats, bounds: Longs, first: int, limit: int, depth: int, threshold: float,
    longest: int, most: int, slots: IntsOut, seen: IntsOut, gathered: FloatsOut, halos: IntsOut, starts: LongsOut,
) -> bool:  # fmt: skip
    """False if the arrays are too short. A negative limit stands for the start of each run."""
    graph, work = (raw(indptr), raw(indices), raw(r)), (raw(slots), raw(seen), raw(gathered), raw(halos))
    starts[0] = 0
    for run in range(len(bounds) - 1):
        start = bounds[run]
        span = (start, bounds[run + 1], first, start if limit < 0 else limit)
        starts[run + 1] = _grow_one(
            graph, span, (depth, threshold, longest, most), work, starts[run], len(halos)
        )
        if starts[run + 1] < 0:
            return False
    return True


@inner
def _grow_one(graph: Any, span: Any, rule: Any, work: Any, begin: int, room: int) -> int:
    """Write a halo from `begin` on. Returns its end, or −1. A slot is negated once its node has joined."""
    rows, columns, values = graph
    start, stop, first, limit = span
    depth, threshold, longest, most = rule
    slot, seen, influence, halo = work
    met, count, position = 0, begin, begin + start - stop
    layer, layer_end, ceiling = 0, begin, 1.0
    while position < count and count < most:
        if position == layer_end:
            layer, layer_end, ceiling = layer + 1, count, ceiling * _FADE
        if layer >= depth:
            break
        i, strength = stop + position - begin, 1.0
        if position >= begin:
            i = halo[position]
            strength = min(ceiling, influence[-slot[i]])
            ahead = rows[halo[min(position + 4, count - 1)]]
            prefetch(columns, ahead)
            prefetch(values, ahead)
        position += 1
        if position > begin and rows[i + 1] - rows[i] > longest:
            continue
        if begin + met + rows[i + 1] - rows[i] >= room:
            count = -1
            break
        for e in range(rows[i], rows[i + 1]):
            k = columns[e]
            if k >= limit or k < first or start <= k < stop:
                continue
            if slot[k] == 0:
                met += 1
                slot[k], seen[met], influence[met] = met, k, 0.0
            own = abs(slot[k])
            influence[own] += _GAIN * abs(values[e]) * strength
            if slot[k] > 0 and influence[own] >= threshold and count < most:
                slot[k], halo[count] = -own, k
                prefetch(rows, k)
                count += 1
    for own in range(1, met + 1):
        slot[seen[own]] = 0
    return count

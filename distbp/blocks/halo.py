"""Growing a tile's halo. Any halo gives a valid interval; these aim at the narrowest for their size.

A halo has a *level*. On a lattice that is its depth, so that equal boxes get equal halos. Elsewhere the halo
follows the strength of coupling: the tile's nodes have influence 1, a node passes its influence on in
proportion to |r|, and a node joins once it has gathered 2^−level. So weak edges and hubs' many neighbours wait.
"""

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, kernel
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


def grow_halo(patch: Patch, tile: int, level: float, most: float = np.inf, limit: int | None = None) -> Ints:
    """At most `most` nodes near the tile, nearest first, from the earlier nodes or from all below `limit`."""
    graph, start, stop = patch.graph, int(patch.starts[tile]), int(patch.starts[tile + 1])
    limit = start if limit is None else limit
    most = int(min(most, limit - patch.first))
    depth = depth_of(tile, level) if patch.regular else graph.n
    threshold = 0.0 if patch.regular else 2.0**-level
    # Beyond a hub lies much of the graph, weakly tied. Only the deepest levels look there.
    longest = int((patch.longest_row + 32 * (stop - start)) * 2 ** min(max(level / 2 - 10, 0), 20))
    room = 4 * (stop - start) + 1024
    while True:
        halo, seen, influence = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        rule = (start, stop, patch.first, limit, depth, threshold, longest, most)
        count = _grow(graph.indptr, graph.indices, graph.r, *rule, blank(graph.n), seen, influence, halo)
        if count >= 0:
            return halo[:count]
        room *= 4


@kernel
def _grow(
    indptr: Longs,
    indices: Ints,
    r: Floats,
    start: int,
    stop: int,
    first: int,
    limit: int,
    depth: int,
    threshold: float,
    longest: int,
    most: int,
    slots: IntsOut,
    seen: IntsOut,
    gathered: FloatsOut,
    halo: IntsOut,
) -> int:
    """Returns the halo's size, or −1 if the arrays are too short. A slot is negated once its node has joined."""
    rows, columns, values, slot, influence = raw(indptr), raw(indices), raw(r), raw(slots), raw(gathered)
    met = count = 0
    position = start - stop
    layer, layer_end, ceiling = 0, 0, 1.0
    while position < count and count < most:
        if position == layer_end:
            layer, layer_end, ceiling = layer + 1, count, ceiling * _FADE
        if layer >= depth:
            break
        i, strength = stop + position, 1.0
        if position >= 0:
            i = halo[position]
            strength = min(ceiling, influence[-slot[i]])
            ahead = rows[halo[min(position + 4, count - 1)]]
            prefetch(columns, ahead)
            prefetch(values, ahead)
        position += 1
        if position > 0 and rows[i + 1] - rows[i] > longest:
            continue
        if met + rows[i + 1] - rows[i] >= len(seen):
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

"""Splitting a graph into compact tiles. Any tiling gives a valid interval; a round one needs less halo."""

from dataclasses import dataclass

import numpy as np

from distbp.base.jit import BytesOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import prefetch, raw
from distbp.model.graph import Graph
from distbp.partition.tiles_lattice import boxes, lattice_shape

_PROBE = 4096
EXPANDER_SIZE = 256
"""Where halos grow exponentially, a larger tile saves nothing."""


@dataclass(frozen=True)
class Tiling:
    """Tile t holds the nodes order[starts[t] : starts[t + 1]].

    `regular` tiles are boxes of a lattice, so most are translates of each other. `size` is the size aimed at.
    """

    order: Ints
    starts: Longs
    regular: bool
    size: int


def tile(graph: Graph, size: int | None = None, loops: int = 0) -> Tiling:
    """Tiles of about `size` nodes, or of a size that suits the graph's growth.

    With `loops=1`, each row also holds its own node, as J's do. That changes nothing.
    """
    shape = lattice_shape(graph, loops)
    if shape is not None:
        size = size or {1: 4096, 2: 4096, 3: 1000}.get(len(shape), 256)
        return Tiling(*boxes(shape, size), regular=True, size=size)
    size = size or _suitable_size(graph, loops)
    order, starts = np.empty(graph.n, np.int32), np.empty(graph.n + 1, np.int64)
    state, seeds = np.zeros(graph.n, np.uint8), np.empty(graph.n, np.int32)
    queue = np.empty(graph.n + 1, np.int32)
    rule = (min(size, graph.n), _longest(graph, loops))
    count = _grow(graph.indptr, graph.indices, *rule, state, seeds, queue, order, starts)
    return Tiling(order, starts[: count + 1].copy(), regular=False, size=size)


def ball(graph: Graph, centre: int, size: int, loops: int = 0) -> tuple[Ints, int]:
    """Up to `size` nodes by distance from the centre, and the number of edges that leave them."""
    nodes = np.empty(min(size, graph.n), np.int32)
    count, cut = _ball(
        graph.indptr, graph.indices, centre, _longest(graph, loops), np.zeros(graph.n, np.uint8), nodes
    )
    return nodes[:count], cut


def _longest(graph: Graph, loops: int) -> int:
    """No search goes on through a node with more entries, since it would leap all over the graph."""
    return loops + max(4096, 64 * len(graph.r) // graph.n - 64 * loops)


def _suitable_size(graph: Graph, loops: int) -> int:
    """The faster balls grow, the more a large block fills in, and the less a large tile saves in halo."""
    shares = []
    for centre in np.linspace(0, graph.n - 1, 5)[1:-1]:
        nodes, cut = ball(graph, int(centre), _PROBE, loops)
        shares.append(cut / max(1, int((graph.indptr[nodes + 1] - graph.indptr[nodes] - loops).sum())))
    share = np.median(shares)
    return 8192 if share < 0.05 else 2048 if share < 0.25 else EXPANDER_SIZE


@kernel
def _ball(
    indptr: Longs, indices: Ints, centre: int, longest: int, seen: BytesOut, nodes: IntsOut
) -> tuple[int, int]:
    nodes[0], seen[centre] = centre, 1
    head, count, cut = 0, 1, 0
    while head < count:
        first, last = indptr[nodes[head]], indptr[nodes[head] + 1]
        leaps = last - first > longest
        # A hub is entered only if the ball would otherwise stay too small to judge by.
        for e in range(first, first if leaps and head + 1 < count else last):
            k = indices[e]
            if not seen[k] and count < len(nodes):
                nodes[count], seen[k] = k, 1
                count += 1
            cut += not seen[k]
        head += 1
    return count, cut


_QUEUED, _SEED = 1, 2


@kernel
def _grow(
    indptr: Longs,
    indices: Ints,
    size: int,
    longest: int,
    states: BytesOut,
    seed_list: IntsOut,
    queue_list: IntsOut,
    order: IntsOut,
    starts: LongsOut,
) -> int:
    """Grow each tile breadth first from the oldest node left on the rim of the tiles before it."""
    rows, columns, state = raw(indptr), raw(indices), raw(states)
    seeds, queue = raw(seed_list), raw(queue_list)
    n = len(order)
    placed = tiles = first_seed = last_seed = unseen = 0
    starts[0] = 0
    while placed < n:
        while first_seed < last_seed and state[seeds[first_seed]] & _QUEUED:
            first_seed += 1
        while state[unseen] & _QUEUED:
            unseen += 1
        queue[0] = seeds[first_seed] if first_seed < last_seed else unseen
        state[queue[0]] |= _QUEUED
        head, tail = 0, 1
        while head < tail and head < size:
            ahead = queue[min(head + 16, tail - 1)]
            prefetch(columns, rows[ahead])
            prefetch(columns, rows[ahead + 1] - 1)
            i = queue[head]
            head += 1
            for e in range(rows[i], rows[i + 1] if rows[i + 1] - rows[i] <= longest else 0):
                k = columns[e]
                prefetch(rows, k)
                queue[tail], tail, state[k] = k, tail + 1 - (state[k] & _QUEUED), state[k] | _QUEUED
        for position in range(head, tail):
            k = queue[position]
            if not state[k] & _SEED:
                seeds[last_seed] = k
                last_seed += 1
            state[k] = _SEED
        for position in range(head):
            order[placed + position] = queue[position]
        # A pocket or a small component joins the tile before it, while that one has room.
        joins = tiles > 0 and 2 * head < size and 2 * (placed + head - starts[tiles - 1]) <= 3 * size
        placed += head
        tiles += not joins
        starts[tiles] = placed
    return tiles

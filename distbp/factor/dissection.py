"""Nested dissection: a separator goes last, and its two sides are ordered likewise, side by side."""

from typing import NamedTuple

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.scratch import blank
from distbp.base.simd import raw
from distbp.base.threads import over_rows, parallel_map
from distbp.cuts.levels import NO_WEIGHTS, Level, part
from distbp.cuts.moves import BETWEEN
from distbp.cuts.separator import separate
from distbp.factor.minimum_fill import hub_degree, minimum_fill
from distbp.factor.pattern import Pattern

_LEAF = 500
"""Parts this small are ordered by minimum fill, which sees the separators around them."""
_SHARED = 256
"""Parts below this fraction of the graph are finished by one thread."""


class _Part(NamedTuple):
    """Node j of `graph` is nodes[j] of the whole. The part fills the order from `first` on."""

    graph: Level
    nodes: Ints
    first: int


def nested_dissection(pattern: Pattern, levels: float = np.inf) -> Ints:
    """The nodes in order of elimination, hubs last, after about so many halvings. It depends on its arguments alone."""
    n = pattern.n
    hubs = np.diff(pattern.indptr) > hub_degree(pattern)
    whole = Level(*pattern, NO_WEIGHTS, np.ones(n, np.int32))
    graph, nodes = (
        part(whole, hubs.view(np.uint8), 0) if hubs.any() else (whole, np.arange(n, dtype=np.int32))
    )
    dissection = _Dissection(pattern, max(_LEAF, 1.4 * n / 2**levels))
    dissection.order[graph.n :] = np.flatnonzero(hubs)
    parts = [_Part(graph, nodes, 0)] if graph.n else []
    while parts:
        parts.sort(key=lambda piece: -piece.graph.n)
        parts = [piece for halves in parallel_map(dissection.cut, parts) for piece in halves]
    return dissection.tidied()


class _Dissection:
    def __init__(self, pattern: Pattern, leaf: float) -> None:
        self.pattern, self.leaf, self.order = pattern, leaf, np.empty(pattern.n, np.int32)
        self.separators: list[slice] = []

    def cut(self, piece: _Part) -> list[_Part]:
        """Place the part's separator, and return its halves. A small part is placed whole."""
        halves = self._halve(piece)
        while halves and piece.graph.n * _SHARED < self.pattern.n:
            halves += self._halve(halves.pop())
        return halves

    def tidied(self) -> Ints:
        """The order, with each separator sorted by its nodes' first neighbours, so that close nodes stay together."""
        n, order = self.pattern.n, self.order
        rank, firsts = np.empty((2, n), np.int32)
        rank[order] = np.arange(n, dtype=np.int32)
        over_rows(lambda a, b: _first_neighbours(*self.pattern, rank, a, b, firsts), n)
        for span in self.separators:
            order[span] = order[span][np.argsort(firsts[order[span]], kind="stable")]
        return order

    def _halve(self, piece: _Part) -> list[_Part]:
        graph, nodes, first = piece
        if graph.n > self.leaf:
            sides = separate(graph)
            counts = np.bincount(sides, minlength=3).tolist()
            if 20 * min(counts[:2]) > graph.n:
                last = slice(first + graph.n - counts[BETWEEN], first + graph.n)
                self.order[last] = nodes[sides == BETWEEN]
                self.separators.append(last)
                halves = parallel_map(lambda side: part(graph, sides, side), (0, 1))
                return [
                    _Part(half, nodes[own], first + side * counts[0])
                    for side, (half, own) in enumerate(halves)
                ]
        order = minimum_fill(_with_rim(self.pattern, nodes), rim_from=graph.n)
        self.order[first : first + graph.n] = nodes[order]
        return []


def _with_rim(pattern: Pattern, nodes: Ints) -> Pattern:
    """The edges that touch these nodes. Their outer neighbours are numbered after them."""
    entries = int((pattern.indptr[nodes + 1] - pattern.indptr[nodes]).sum())
    met, indices = np.empty(len(nodes) + entries, np.int32), np.empty(2 * entries, np.int32)
    indptr = np.zeros(len(met) + 2, np.int64)
    count = _rim(*pattern, nodes, blank(pattern.n), met, indptr, indices)
    return Pattern(indptr[: count + 1], indices[: indptr[count]])


@kernel
def _rim(
    indptr: Longs, indices: Ints, nodes: Ints, slots: IntsOut, met: IntsOut, new_indptr: LongsOut,
    new_indices: IntsOut,
) -> int:  # fmt: skip
    columns, slot, rows, ends = raw(indices), raw(slots), raw(new_indptr), raw(new_indices)
    count = inner = len(nodes)
    out = 0
    for j in range(inner):
        slot[nodes[j]], met[j] = j + 1, nodes[j]
    for j in range(inner):
        for e in range(indptr[nodes[j]], indptr[nodes[j] + 1]):
            k = columns[e]
            if not slot[k]:
                met[count], slot[k], count = k, count + 1, count + 1
            ends[out], out = slot[k] - 1, out + 1
            rows[slot[k] + 1] += slot[k] > inner
        rows[j + 1] = out
    # Until the outer rows are filled, rows[k + 1] is where row k goes on.
    rows[inner + 1] = out
    for k in range(inner, count):
        rows[k + 2] += rows[k + 1]
    for j in range(inner):
        for e in range(rows[j], rows[j + 1]):
            if ends[e] >= inner:
                ends[rows[ends[e] + 1]] = j
                rows[ends[e] + 1] += 1
    for j in range(count):
        slot[met[j]] = 0
    return count


@kernel
def _first_neighbours(
    indptr: Longs, indices: Ints, ranks: Ints, start: int, stop: int, firsts: IntsOut
) -> None:
    columns, rank = raw(indices), raw(ranks)
    for i in range(start, stop):
        first = rank[i]
        for e in range(indptr[i], indptr[i + 1]):
            first = min(first, rank[columns[e]])
        firsts[i] = first

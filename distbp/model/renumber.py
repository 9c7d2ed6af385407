"""Renumbering a graph. `order[new]` is the old number of a node, and each row keeps its order of entries."""

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph

_RUN = 512
"""Rows whose columns are renamed together, while they are in the cache."""


def renumber(graph: Graph, order: Ints, loops: int = 0) -> Graph:
    """The same graph with its nodes in the given order. With `loops=1`, each row's own node is dropped."""
    rank, entries = np.empty(graph.n, np.int32), len(graph.r) - loops * graph.n
    new = Graph(np.zeros(graph.n + 1, np.int64), np.empty(entries, np.int32), np.empty(entries))
    spans = over_rows(
        lambda a, b: (a, b, _invert(graph.indptr, order, a, b, rank) - loops * (b - a)), graph.n
    )
    new.indptr[[stop for _, stop, _ in spans]] = np.cumsum([count for *_, count in spans])
    old = (graph.indptr, graph.indices, graph.r)
    over_rows(lambda a, b: _gather(*old, order, rank, a, b, new.indptr, new.indices, new.r), graph.n)
    return new


def entry_order(graph: Graph, order: Ints) -> Longs:
    """For each entry of `renumber(graph, order)`, its position in `graph`."""
    degrees = np.diff(graph.indptr)[order]
    return np.repeat(graph.indptr[order] - (np.cumsum(degrees) - degrees), degrees) + np.arange(len(graph.r))


@kernel
def _invert(indptr: Longs, order: Ints, start: int, stop: int, rank: IntsOut) -> int:
    """Returns the entries of these rows."""
    total = 0
    for new in range(start, stop):
        old = order[new]
        rank[old] = new
        total += indptr[old + 1] - indptr[old]
    return total


@kernel
def _gather(
    indptr: Longs, indices: Ints, r: Floats, order: Ints, rank: Ints, start: int, stop: int, new_indptr: LongsOut,
    new_indices: IntsOut, new_r: FloatsOut,
) -> None:  # fmt: skip
    """The new rows' first and last entries are known already."""
    rows, columns, values, old, new = raw(indptr), raw(indices), raw(r), raw(order), raw(rank)
    new_rows, new_columns, new_values = raw(new_indptr), raw(new_indices), raw(new_r)
    out, end = new_indptr[start], new_indptr[stop]
    for run in range(start, stop, _RUN):
        first = out
        for i in range(run, min(run + _RUN, stop)):
            prefetch(rows, old[min(i + 24, stop - 1)])
            ahead = old[min(i + 12, stop - 1)]
            prefetch(columns, rows[ahead])
            prefetch(columns, rows[ahead + 1] - 1)
            prefetch(values, rows[ahead])
            prefetch(values, rows[ahead + 1] - 1)
            node = old[i]
            for e in range(rows[node], rows[node + 1]):
                if out < end:
                    new_columns[out], new_values[out] = columns[e], values[e]
                    out += columns[e] != node
            new_rows[i + 1] = out
        for e in range(first, out):
            new_columns[e] = new[new_columns[e]]

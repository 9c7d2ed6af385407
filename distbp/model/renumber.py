"""Renumbering a graph. `order[new]` is the old number of a node, and each row keeps its order of entries."""

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph


def renumber(graph: Graph, order: Ints) -> Graph:
    """The same graph with its nodes in the given order."""
    indptr, rank = np.zeros(graph.n + 1, np.int64), np.empty(graph.n, np.int32)
    over_rows(lambda a, b: _invert(graph.indptr, order, a, b, indptr, rank), graph.n)
    np.cumsum(indptr, out=indptr)
    new = Graph(indptr, np.empty_like(graph.indices), np.empty_like(graph.r))
    old = (graph.indptr, graph.indices, graph.r)
    over_rows(lambda a, b: _gather(*old, order, rank, a, b, new.indptr, new.indices, new.r), graph.n)
    return new


def entry_order(graph: Graph, order: Ints) -> Longs:
    """For each entry of `renumber(graph, order)`, its position in `graph`."""
    degrees = np.diff(graph.indptr)[order]
    return np.repeat(graph.indptr[order] - (np.cumsum(degrees) - degrees), degrees) + np.arange(len(graph.r))


@kernel
def _invert(indptr: Longs, order: Ints, start: int, stop: int, degrees: LongsOut, rank: IntsOut) -> None:
    for new in range(start, stop):
        old = order[new]
        rank[old] = new
        degrees[new + 1] = indptr[old + 1] - indptr[old]


@kernel
def _gather(
    indptr: Longs,
    indices: Ints,
    r: Floats,
    order: Ints,
    rank: Ints,
    start: int,
    stop: int,
    new_indptr: Longs,
    new_indices: IntsOut,
    new_r: FloatsOut,
) -> None:
    rows, columns, values, old, new = raw(indptr), raw(indices), raw(r), raw(order), raw(rank)
    new_columns, new_values = raw(new_indices), raw(new_r)
    out = new_indptr[start]
    for i in range(start, stop):
        prefetch(rows, old[min(i + 16, stop - 1)])
        ahead = rows[old[min(i + 8, stop - 1)]]
        prefetch(columns, ahead)
        prefetch(values, ahead)
        prefetch(values, ahead + 5)
        for e in range(rows[old[i]], rows[old[i] + 1]):
            new_columns[out] = columns[e]
            new_values[out] = values[e]
            out += 1
    for e in range(new_indptr[start], out):
        new_columns[e] = new[new_columns[e]]

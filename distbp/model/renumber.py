"""Renumbering a graph. `order[new]` is the old number of a node, and each row keeps its order of entries."""

from itertools import accumulate

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph


def renumber(graph: Graph, order: Ints) -> Graph:
    """The same graph with its nodes in the given order."""
    indptr, rank = np.zeros(graph.n + 1, np.int64), np.empty(graph.n, np.int32)
    totals = over_rows(lambda a, b: (a, _invert(graph.indptr, order, a, b, rank)), graph.n)
    firsts = dict(
        zip(
            [start for start, _ in totals],
            accumulate((total for _, total in totals), initial=0),
            strict=False,
        )
    )
    new = Graph(indptr, np.empty_like(graph.indices), np.empty_like(graph.r))
    old = (graph.indptr, graph.indices, graph.r)
    over_rows(
        lambda a, b: _gather(*old, order, rank, a, b, firsts[a], new.indptr, new.indices, new.r), graph.n
    )
    return new


def reordered(values: Floats, order: Ints) -> Floats:
    """values[order], on the team's threads."""
    taken = np.empty(len(order))
    over_rows(lambda a, b: _take(values, order, a, b, taken), len(order))
    return taken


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
    indptr: Longs,
    indices: Ints,
    r: Floats,
    order: Ints,
    rank: Ints,
    start: int,
    stop: int,
    first: int,
    new_indptr: LongsOut,
    new_indices: IntsOut,
    new_r: FloatsOut,
) -> None:
    rows, columns, values, old, new = raw(indptr), raw(indices), raw(r), raw(order), raw(rank)
    new_columns, new_values = raw(new_indices), raw(new_r)
    out = first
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
        new_indptr[i + 1] = out
    for e in range(first, out):
        new_columns[e] = new[new_columns[e]]


@kernel
def _take(values: Floats, order: Ints, start: int, stop: int, taken: FloatsOut) -> None:
    source = raw(values)
    for new in range(start, stop):
        taken[new] = source[order[new]]

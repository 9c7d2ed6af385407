"""A shard's coarse model: the directions Z, their columns W = G Z, and Wᵀ A W."""

from collections.abc import Callable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Ints, Longs
from distbp.base.lanes import LANES
from distbp.base.scratch import blank, scratch
from distbp.base.threads import parallel_map, stop_if_abandoned
from distbp.model.graph import Graph
from distbp.probes.coarse import kernels
from distbp.probes.coarse.level import Sparse
from distbp.probes.columns import Columns
from distbp.probes.whitener import Whitener

_GROUPS = 32
"""Of sixteen rows of a coarse model, in one task."""


class Directions(NamedTuple):
    """Of one span: how many each tile has, Zᵀ and Z, and the largest entry of |Zᵀ Z − I| as computed."""

    counts: Longs
    down: Sparse
    up: Sparse
    skew: float


class Basis(NamedTuple):
    """W = G Z. Tile t has the columns firsts[t] : firsts[t + 1], in the rows rows[row_starts[t] : row_starts[t + 1]].

    `values` has `most` places for each of `rows`. For each node, the other three list its tiles and
    its places in `rows`.
    """

    firsts: Longs
    row_starts: Longs
    rows: Ints
    node_starts: Longs
    node_tiles: Ints
    node_rows: Ints
    values: Floats
    most: int


def find_directions(columns: Columns, x: Floats, most: int) -> Directions:
    starts, nodes = columns.pattern.starts, len(columns.pivots)
    counts, indptr = np.empty(len(starts) - 1, np.int64), np.zeros(most * (len(starts) - 1) + 1, np.int64)
    places, z = np.empty(most * nodes, np.int32), np.empty(most * nodes)
    copy = scratch("coarse change", len(x))
    copy[:] = x
    found, skew = kernels.directions(starts, copy, most, counts, indptr, places, z)
    down = Sparse(indptr[: found + 1], places[: indptr[found]], z[: indptr[found]])
    return Directions(counts, down, _transposed(down, nodes), skew)


def _transposed(rows: Sparse, width: int) -> Sparse:
    indptr = rows.indptr.astype(np.int32)
    turned = sp.csr_array((rows.values, rows.indices, indptr), shape=(len(indptr) - 1, width)).tocsc()
    return Sparse(turned.indptr.astype(np.int64), turned.indices.astype(np.int32, copy=False), turned.data)


def make_basis(whitener: Whitener, spans: list[Directions], most: int) -> tuple[Basis, float]:
    """W, and a bound on the squared norm of |G| |Z|."""
    ends = np.cumsum([0, *(len(columns.rows) for columns in whitener.spans)])
    rows, values = np.empty(ends[-1], np.int32), np.zeros(most * ends[-1])

    def fill(span: int) -> Floats:
        columns, (counts, down, _, _) = whitener.columns(span), spans[span]
        rows[ends[span] : ends[span + 1]], (sizes, loads) = columns.rows, np.zeros((2, len(columns.rows)))
        tiles = (columns.pattern.starts, columns.row_starts, columns.values)
        kernels.columns(*tiles, counts, down.values, most, values[most * ends[span] :], sizes, loads)
        return loads

    square = _squared_norm(whitener, fill)
    firsts = np.cumsum(np.concatenate([[0], *(span.counts for span in spans)]))
    row_starts = np.cumsum(
        np.concatenate([[0], *(np.diff(columns.row_starts) for columns in whitener.spans)])
    )
    by_node = _transposed(
        Sparse(row_starts, rows, np.arange(len(rows), dtype=np.int32)), whitener.frame.graph.n
    )
    return Basis(firsts, row_starts, rows, *by_node, values, most), square


def _squared_norm(whitener: Whitener, loads: Callable[[int], Floats]) -> float:
    """For V ≥ 0, the largest entry of V Vᵀ 1 bounds ‖V‖². loads(span) is a span's part of it, along its rows."""
    total = np.zeros(whitener.frame.graph.n)
    for wave in whitener.waves:
        parallel_map(lambda span: np.add.at(total, whitener.spans[span].rows, loads(span)), wave)
    return 1.01 * float(total.max())


def coarse_model(graph: Graph, basis: Basis) -> tuple[sp.csr_array, Floats, int]:
    """Wᵀ A W above its diagonal, that diagonal, and the most terms in one of the last sums."""
    size, tiles, most = int(basis.firsts[-1]), len(basis.firsts) - 1, basis.most
    diagonal, lengths, group = np.empty(size), np.empty(size, np.int64), LANES // most
    degrees, shared = np.diff(graph.indptr) + 1, int(np.diff(basis.node_starts).max())

    def rows(start: int) -> list[tuple[Ints, Floats, int]]:
        stop_if_abandoned()
        stop = min(start + _GROUPS * group, tiles)
        ends = [*range(start, stop, group), stop]
        edges = basis.row_starts[ends]
        met = np.add.reduceat(degrees[basis.rows[edges[0] : edges[-1]]], edges[:-1] - edges[0])
        nodes = min(int(met.max()), graph.n)
        later = min(nodes * shared, tiles) + 2
        room = max(nodes + 2, later)
        lists = scratch("coarse lists", 2 * room).view(np.int32)
        work = scratch("coarse sums", LANES * (2 * room + most * later))
        columns = scratch("coarse columns", LANES * most * later // 2).view(np.int32)
        found = scratch("coarse rows", LANES * most * later)
        given, parts = (graph.indptr, graph.indices, graph.r, *basis), []
        for begin, end in pairwise(ends):
            spare = (blank(graph.n), lists[: 3 * room], work)
            written, terms = kernels.energies(*given, begin, end, *spare, diagonal, lengths, columns, found)
            parts.append((columns[:written].copy(), found[:written].copy(), terms))
        return parts

    done = parallel_map(rows, range(0, tiles, _GROUPS * group))
    columns, entries, terms = zip(*chain.from_iterable(done), strict=True)
    indptr = np.append(0, np.cumsum(lengths))
    arrays = (
        np.concatenate(entries),
        np.concatenate(columns),
        indptr.astype(np.int32 if indptr[-1] < 2**30 else np.int64),
    )
    return sp.csr_array(arrays, shape=(size, size)), diagonal, max(terms)


def tight_square(whitener: Whitener) -> float:
    """A bound on ‖|G|‖². Those of the levels multiply, so it is worth a pass."""

    def loads(span: int) -> Floats:
        columns = whitener.spans[span]
        found, sums = np.empty(len(columns.rows)), np.empty(len(columns.pivots))
        kernels.magnitudes(columns.pattern.starts, columns.row_starts, columns.values, sums, found)
        return found

    return _squared_norm(whitener, loads)

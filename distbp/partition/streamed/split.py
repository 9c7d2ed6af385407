"""A partition with a small cut for a graph that stays on disk, in about six bytes of memory for each node.

Label propagation gathers the nodes into clusters, and the graph of the clusters is sorted out on disk, again and
again until it is small. `cuts.split` splits that one. Its nodes, the *zones*, are then handed back down, and the
borders are smoothed at every level. Nodes are numbered zone by zone, so each part has locality within it too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import warn
from distbp.base.jit import Floats, Ints, IntsOut, Longs
from distbp.base.progress import report
from distbp.partition.streamed import labels
from distbp.partition.streamed.zones import fits, split_zones
from distbp.store.sharded import even_starts
from distbp.store.spooled import spool
from distbp.store.spooled.sorting import sorted_rows
from distbp.store.spooled.spool import Block, DiskRows, pack, row_numbers

GOOD_ENOUGH = 0.01
"""A numbering whose own ranges cut no more than this share of the edges is kept."""
MOST_NODES = 2**31 - 1
_GROWTH = 32
"""A cluster weighs at most this many average nodes of its level."""
_SLACK = 0.03
_NO_STRENGTHS = np.empty(0)


@dataclass(frozen=True)
class Split:
    """Part p has the new numbers starts[p] : starts[p + 1]. rank[old] is the new number; None keeps the old."""

    starts: Longs
    rank: Ints | None


@dataclass(frozen=True)
class _Level:
    """A graph of clusters. Its values count edges and its weights count nodes, except at the finest level."""

    graph: DiskRows
    weights: Ints | None

    def blocks(self) -> Iterator[tuple[Longs, Longs, Floats, int, Ints]]:
        for start, rows in self.graph:
            if self.weights is None:
                yield rows.indptr, rows.indices, _NO_STRENGTHS, start, np.ones(rows.shape[0], np.int32)
            else:
                yield rows.indptr, rows.indices, rows.data, start, self.weights[start : start + rows.shape[0]]


def split_on_disk(matrix: DiskRows, partitions: int) -> Split:
    """Parts of nearly equal size for a matrix with a symmetric pattern. The same input gives the same parts."""
    as_given = Split(even_starts(matrix.n, partitions), None)
    crossing = _crossing(matrix, as_given)
    if crossing <= GOOD_ENOUGH * (matrix.entries - matrix.n):
        return as_given
    if matrix.n > MOST_NODES:
        warn(
            f"past {MOST_NODES:,} nodes the shards are ranges of the given numbering, which cut many edges here"
        )
        return as_given
    zones, parts = _zones(_Level(matrix, None), matrix.n, partitions)
    sizes = np.zeros(len(parts), np.int64)
    for span in _spans(matrix.n):
        np.add.at(sizes, zones[span], 1)
    cursors = np.concatenate([[0], np.cumsum(sizes)])
    starts = cursors[np.searchsorted(parts, np.arange(partitions + 1))]
    labels.count_off(zones, cursors)
    if not 0 < np.diff(starts).min() <= np.diff(starts).max() <= 1 + (1 + 2 * _SLACK) * matrix.n / partitions:
        starts = as_given.starts
    found = Split(starts, zones)
    return found if _crossing(matrix, found) < crossing else as_given


def _crossing(matrix: DiskRows, split: Split) -> int:
    """The entries that join two parts."""
    count = 0
    for start, rows in matrix:
        heads, tails = np.arange(start, start + rows.shape[0]), rows.indices
        if split.rank is not None:
            heads, tails = split.rank[heads], split.rank[tails]
        part, degrees = np.searchsorted(split.starts, heads, "right"), np.diff(rows.indptr)
        count += int(np.count_nonzero(tails < np.repeat(split.starts[part - 1], degrees)))
    return 2 * count


def _spans(n: int) -> Iterator[slice]:
    return (slice(start, start + spool.BLOCK) for start in range(0, n, spool.BLOCK))


def _zones(level: _Level, total: int, partitions: int) -> tuple[IntsOut, Ints]:
    """The zone of each node of this level, and the part of each zone, which ascends."""
    graph = level.graph
    report(f"partitioning ({graph.n:,} nodes left)")
    if fits(graph, partitions):
        return split_zones(graph, level.weights, partitions)
    clusters, count = _cluster(level, total, partitions)
    if count > 0.98 * graph.n:
        return split_zones(graph, level.weights, partitions)
    coarse = _contract(level, clusters, count)
    parked = graph.path.with_suffix(".clusters")
    clusters.tofile(parked)
    del clusters
    coarse_zones, parts = _zones(coarse, total, partitions)
    coarse.graph.path.unlink()
    del coarse
    zones = np.fromfile(parked, np.int32)
    parked.unlink()
    for span in _spans(graph.n):
        zones[span] = coarse_zones[zones[span]]
    del coarse_zones
    report(f"smoothing the cut ({graph.n:,} nodes)")
    _smooth(level, zones, parts, total / partitions, partitions)
    return zones, parts


def _cluster(level: _Level, total: int, partitions: int) -> tuple[IntsOut, int]:
    n = level.graph.n
    unit = min(_GROWTH * total / n, total / (16 * partitions)) / labels.FULL

    def coarse(weights: Ints) -> np.ndarray:
        return np.clip(weights / unit, 1, labels.FULL).astype(np.uint8)

    clusters, loads = np.arange(n, dtype=np.int32), np.full(n, coarse(np.ones(1, np.int32))[0])
    if level.weights is not None:
        for span in _spans(n):
            loads[span] = coarse(level.weights[span])
    for shelters in (0, 0, 1024 + n // 16):
        table = np.full(shelters, -1, np.int32)
        for indptr, indices, strengths, start, weights in level.blocks():
            rows, tally = (indptr, indices, strengths, start), labels.tally_space(indptr)
            labels.propagate(*rows, coarse(weights), clusters, loads, table, *tally)
    del table
    return clusters, labels.number_clusters(clusters, loads, np.empty(n // labels.RUN + 1, np.int32))


def _contract(level: _Level, clusters: Ints, count: int) -> _Level:
    weights = np.zeros(count, np.int32)
    for span in _spans(level.graph.n):
        np.add.at(weights, clusters[span], np.int32(1) if level.weights is None else level.weights[span])

    def between() -> Iterator[np.ndarray]:
        for start, rows in level.graph:
            heads, tails = clusters[row_numbers((start, rows))], clusters[rows.indices]
            cut = np.flatnonzero(heads != tails)
            yield pack((heads[cut], tails[cut], 1.0 if level.weights is None else rows.data[cut]))

    def summed(block: Block) -> tuple[int, sp.csr_array]:
        block[1].sum_duplicates()
        return block

    scratch = level.graph.scratch
    blocks = sorted_rows(between(), count, level.graph.entries // 2, scratch)
    return _Level(DiskRows(scratch, map(summed, blocks)), weights)


def _smooth(level: _Level, zones: IntsOut, parts: Ints, mean: float, partitions: int) -> None:
    sizes = np.zeros(partitions, np.int64)
    for span in _spans(level.graph.n):
        np.add.at(sizes, parts[zones[span]], 1 if level.weights is None else level.weights[span])
    limits = max(1, int((1 - _SLACK) * mean)), int((1 + _SLACK) * mean)
    for _ in range(3):
        for block in level.blocks():
            labels.smooth(*block, zones, parts, sizes, *limits, np.zeros(partitions))

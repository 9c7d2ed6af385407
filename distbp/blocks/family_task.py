"""The terms of a weighted family of blocks, by the same `Block` and factorisation as the ordered cover's.

Small blocks are factored side by side, as one block with no edges between its parts.

The paper's corrected estimate is b(V) + Σ w_B [ld(I − R_B − diag c_B) − b(B)], where b is the Bethe term. Let
each node own its term of b and half of each of its edges' terms. The weights around a node sum to 1, so all of
b cancels but half the term of each edge that leaves a block.
"""

from itertools import pairwise

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.scratch import blank
from distbp.blocks.block import Block, numbers, variants
from distbp.blocks.family import Family
from distbp.blocks.patch import Patch
from distbp.factor.analysis import analyse
from distbp.factor.pattern import Pattern

_BATCH = 4096
"""Nodes to a factorisation."""
_JOB = 8
"""Factorisations to a task."""

Batch = tuple[int, int]
"""A run of blocks of one weight."""


def complete(family: Family) -> Family:
    """The family with each node that it misses as a block of its own, which holds no orbit."""
    covered = np.zeros(family.n, bool)
    covered[family.nodes] = True
    missed = np.flatnonzero(~covered).astype(np.int32)
    if not len(missed):
        return family
    ones = np.ones(len(missed), np.int64)
    starts = np.concatenate([family.starts, family.starts[-1] + np.cumsum(ones)])
    return Family(family.n, starts, np.concatenate([family.nodes, missed]), np.append(family.weights, ones))


def jobs(family: Family) -> list[list[Batch]]:
    """The blocks in batches, cut by size and weight alone, and the batches in tasks."""
    sizes, weights = np.diff(family.starts), family.weights
    changes = np.flatnonzero((np.diff(sizes) != 0) | (np.diff(weights) != 0)) + 1
    batches: list[Batch] = []
    for first, last in pairwise([0, *changes.tolist(), len(family)]):
        count = max(1, _BATCH // int(sizes[first]))
        batches += [(a, min(a + count, last)) for a in range(first, last, count)]
    step = max(1, min(_JOB, len(batches) // 16))
    return [batches[a : a + step] for a in range(0, len(batches), step)]


def run_batches(shared: tuple[Patch, Family], batches: list[Batch]) -> list[float]:
    """Each batch's weighted share of the estimate of ld(I − R): corrected if the patch has messages."""
    patch, family = shared
    graph, terms = patch.graph, []
    for first, last in batches:
        starts = family.starts[first : last + 1]
        nodes = family.nodes[starts[0] : starts[-1]]
        indptr = np.zeros(len(nodes) + 1, np.int64)
        indices = np.empty((graph.indptr[nodes + 1] - graph.indptr[nodes]).sum(), np.int32)
        _side_by_side(graph.indptr, graph.indices, nodes, starts - starts[0], blank(graph.n), indptr, indices)
        pattern = Pattern(indptr, indices[: indptr[-1]])
        structure = analyse(pattern, patch.regular)
        assert structure is not None
        block = Block(nodes, pattern, structure)
        values = numbers(patch, block, 0 if patch.alpha is None else graph.n)
        factored = variants(block, values)
        term = factored.plain if patch.alpha is None else factored.cavity + values.bethe / 2
        terms.append(int(family.weights[first]) * term)
    return terms


@kernel
def _side_by_side(
    indptr: Longs,
    indices: Ints,
    nodes: Ints,
    starts: Longs,
    slots: IntsOut,
    new_indptr: LongsOut,
    new_indices: IntsOut,
) -> None:
    """The pattern within each block, along one diagonal. A node may be in several of the blocks."""
    count = 0
    for block in range(len(starts) - 1):
        for j in range(starts[block], starts[block + 1]):
            slots[nodes[j]] = j + 1
        for j in range(starts[block], starts[block + 1]):
            for e in range(indptr[nodes[j]], indptr[nodes[j] + 1]):
                if slots[indices[e]]:
                    new_indices[count] = slots[indices[e]] - 1
                    count += 1
            new_indptr[j + 1] = count
        for j in range(starts[block], starts[block + 1]):
            slots[nodes[j]] = 0

"""A cover whose blocks are kept: choosing them once, and their terms and inverses for new values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.simd import raw
from distbp.blocks.block import Block, numbers
from distbp.blocks.job import BlockJob, Tiles
from distbp.blocks.patch import Patch
from distbp.blocks.shapes import TileBlocks, shape_tile
from distbp.blocks.task import TERM, Terms, tile_term
from distbp.blocks.twins import Group, group_terms
from distbp.factor.inverse import selected_inverse
from distbp.factor.numeric import PLAIN

Entries = tuple[Floats, Floats]
"""The diagonal of a block's inverse, and its entries on the block's pattern."""


def planned_terms(
    patch: Patch, jobs: Sequence[Sequence[Group]], mapper: Callable[..., list[Any]], most: int
) -> Terms:
    """The terms of batches of kept blocks, with the patch's numbers."""
    done = mapper(_terms, patch, jobs, phase="factoring blocks", most=most)
    return np.array([row for batch in done for row in batch], TERM)


def planned_derivatives(
    patch: Patch, jobs: Sequence[Sequence[Group]], mapper: Callable[..., list[Any]], most: int
) -> list[Floats]:
    """On the patch's entries: the weighted sum of the blocks' inverses, which have any messages on their diagonals.

    With messages, also the derivative by each message, and 1 for the edges that a tile's halo leaves out.
    """
    graph, done = patch.graph, mapper(_inverses, patch, jobs, phase="inverting blocks", most=most)
    wanted = 1 if patch.alpha is None else 3
    sums = [np.zeros(len(graph.r) if k < wanted else 0) for k in range(3)]
    for batch, inverses in zip(jobs, done, strict=True):
        for (tile, block, weight), inverse in zip(_blocks(batch), inverses, strict=True):
            local: tuple[Any, ...] = (
                block.nodes,
                *block.pattern,
                *inverse,
                weight,
                int(patch.starts[tile]),
                *sums,
            )
            _scatter(graph.indptr, graph.indices, *local)
    return sums[:wanted]


def _blocks(groups: Sequence[Group]) -> list[tuple[int, Block, float]]:
    signed = ((s.tile, *pair) for group in groups for s in group for pair in ((s.block, 1.0), (s.halo, -1.0)))
    return [(tile, block, weight) for tile, block, weight in signed if block is not None]


def _with_guide(patch: Patch) -> tuple[Patch, Patch]:
    """Halos grow on a guide, in which an edge that is zero for now has a typical strength."""
    r = patch.graph.r
    if r.all():
        return patch, patch
    typical = np.median(np.abs(r[r != 0])) if r.any() else 0.5 / np.diff(patch.graph.indptr).max()
    return patch, replace(patch, graph=replace(patch.graph, r=np.where(r == 0, typical, r)))


def _shape_and_factor(shared: tuple[Patch, Patch], job: Tiles) -> tuple[Terms, list[TileBlocks]]:
    patch, guide = shared
    shapes = [
        shape_tile(guide, tile, level, job.limits) for tile, level in zip(job.tiles, job.levels, strict=True)
    ]
    return np.array([tile_term(patch, shape) for shape in shapes], TERM), shapes


SHAPES = BlockJob("shapes", "factoring blocks", _shape_and_factor, keeps=True, prepare=_with_guide)
"""The terms of round blocks with the witness's own loads, keeping the blocks. A gradient needs their deeper halos."""


def _terms(patch: Patch, groups: Sequence[Group]) -> list[tuple[float, ...]]:
    return [row for group in groups for row in group_terms(patch, group)]


def _inverses(patch: Patch, groups: Sequence[Group]) -> list[Entries]:
    return [_inverse(patch, block) for _, block, _ in _blocks(groups)]


def _inverse(patch: Patch, block: Block) -> Entries:
    values = numbers(patch, block)
    cavity = values.diagonals[2::4].copy()
    inverse = selected_inverse(block.pattern, block.structure, values.r, cavity, (PLAIN,), entries=True)
    return inverse.diagonal[:, 0], inverse.entries[:, 0]


@kernel
def _scatter(
    indptr: Longs, indices: Ints, node_list: Ints, local_indptr: Longs, local_indices: Ints, diagonal: Floats,
    entries: Floats, weight: float, start: int, gradient: FloatsOut, by_message: FloatsOut, left_out: FloatsOut,
) -> None:  # fmt: skip
    """A block's row is a subsequence of the graph's. A message from outside the block lowers its diagonal."""
    columns, nodes, inner = raw(indices), raw(node_list), raw(local_indices)
    for j in range(len(node_list)):
        i, q, end = nodes[j], local_indptr[j], local_indptr[j + 1]
        for e in range(indptr[i], indptr[i + 1]):
            if q < end and nodes[inner[q]] == columns[e]:
                gradient[e] += weight * entries[q]
                q += 1
            elif len(by_message):
                by_message[e] -= weight * diagonal[j]
                if i >= start > columns[e]:
                    left_out[e] = 1

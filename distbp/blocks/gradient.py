"""The exact derivative of a cover's estimate, as G on the graph's entries: d(estimate) = −Σ_e G_e dr_e.

Each block gives its inverse, with its weight. A corrected estimate also depends on r through the messages.
That part comes from the adjoint of their fixed point, which converges as fast as they do.
"""

import numpy as np

from distbp.base.jit import BytesOut, Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.progress import report
from distbp.base.simd import raw
from distbp.blocks.patch import Patch
from distbp.blocks.planned import Entries
from distbp.blocks.task import TileBlocks
from distbp.messages.beliefs import arriving, precisions
from distbp.model.graph import Graph

_SETTLED = 1e-13


def cover_gradient(
    patch: Patch, shapes: list[TileBlocks], inverses: list[list[Entries]], images: Ints, sweeps: int
) -> FloatsOut:
    """G, symmetric to the bit. `images` pairs mirror entries, and `sweeps` bounds the adjoint's iteration."""
    graph = patch.graph
    gradient, by_message, left_out = (
        np.zeros(len(graph.r)),
        np.zeros(len(graph.r)),
        np.zeros(len(graph.r), np.uint8),
    )
    for shape, entries in zip(shapes, inverses, strict=True):
        start = int(patch.starts[shape.tile])
        for block, weight, (diagonal, off) in zip(
            (shape.block, shape.halo), (1.0, -1.0), entries, strict=False
        ):
            assert block is not None
            local = (block.nodes, *block.pattern, diagonal, off)
            _scatter(graph.indptr, graph.indices, *local, weight, start, gradient, by_message, left_out)
    if patch.alpha is not None:
        share = _through_messages(graph, patch.alpha, images, by_message, left_out, sweeps)
        gradient -= share + share[images]
    return gradient


def _through_messages(
    graph: Graph, alpha: Floats, images: Ints, by_message: Floats, left_out: np.ndarray, sweeps: int
) -> Floats:
    """Half the derivative by r_e through α_e = r_e² / cavity_e."""
    degrees, precision = np.diff(graph.indptr), precisions(graph, alpha)
    mine = np.repeat(precision, degrees)
    # An edge that its halo leaves out adds log(p + α_e) − log p, and p falls with every message to its node.
    without = left_out / (mine + alpha)
    direct = by_message + without + np.repeat(arriving(graph.indptr, left_out / mine - without), degrees)
    cavity = (mine + alpha)[images]
    gain, adjoint = alpha / cavity, direct
    for sweep in range(sweeps):
        report("differentiating messages", sweep)
        leaving = (adjoint * gain)[images]
        previous, adjoint = adjoint, direct + np.repeat(arriving(graph.indptr, leaving), degrees) - leaving
        if np.abs(adjoint - previous).max(initial=0.0) <= _SETTLED:
            break
    return adjoint * graph.r / cavity


@kernel
def _scatter(
    indptr: Longs, indices: Ints, node_list: Ints, local_indptr: Longs, local_indices: Ints, diagonal: Floats,
    entries: Floats, weight: float, start: int, gradient: FloatsOut, by_message: FloatsOut, left_out: BytesOut,
) -> None:  # fmt: skip
    """A block's row is a subsequence of the graph's. A message from outside the block lowers its diagonal."""
    columns, nodes, inner = raw(indices), raw(node_list), raw(local_indices)
    for j in range(len(node_list)):
        i, q, end = nodes[j], local_indptr[j], local_indptr[j + 1]
        for e in range(indptr[i], indptr[i + 1]):
            if q < end and nodes[inner[q]] == columns[e]:
                gradient[e] += weight * entries[q]
                q += 1
            else:
                by_message[e] -= weight * diagonal[j]
                if i >= start > columns[e]:
                    left_out[e] = 1

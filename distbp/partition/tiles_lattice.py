"""Boxes for graphs that are numbered like an array, as rasters and regular meshes are.

Boxes are cut without a search, and equal boxes share one ordering. A wrong guess costs only time.
"""

import itertools
from math import prod

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph

_SAMPLE = 512
_REACH = 2


def lattice_shape(graph: Graph, loops: int = 0) -> tuple[int, ...] | None:
    """The shape of an array in C order whose near neighbours are the graph's edges, if there is one."""
    rows = np.random.default_rng(0).integers(graph.n, size=_SAMPLE)
    degrees = graph.indptr[rows + 1] - graph.indptr[rows]
    if not 0 < degrees.max() - loops <= 128:
        return None
    heads = np.repeat(rows, degrees)
    entries = np.repeat(graph.indptr[rows] - np.cumsum(degrees) + degrees, degrees) + np.arange(len(heads))
    tails = graph.indices[entries].astype(np.int64)
    offsets, counts = np.unique(np.abs(tails - heads), return_counts=True)
    strides = [1]
    for offset in offsets[counts >= _SAMPLE].tolist():
        if offset > _REACH * strides[-1] and offset % strides[-1] == 0 and graph.n % offset == 0:
            strides.append(offset)
    shape = tuple(outer // stride for stride, outer in itertools.pairwise([*strides, graph.n]))[::-1]
    for side, a, b in zip(shape, np.unravel_index(heads, shape), np.unravel_index(tails, shape), strict=True):
        distance = np.abs(a - b)
        if np.minimum(distance, side - distance).max() > _REACH:
            return None
    return shape


def boxes(shape: tuple[int, ...], size: int) -> tuple[Ints, Longs]:
    """The nodes box by box, and where each box starts. Boxes are near cubes of about `size` nodes."""
    sides, left = [1] * len(shape), float(size)
    for done, axis in enumerate(np.argsort(shape)):
        pieces = max(1, round(shape[axis] / max(1.0, left ** (1 / (len(shape) - done)))))
        sides[axis] = -(-shape[axis] // pieces)
        left /= sides[axis]
    corners = np.indices([-(-length // side) for length, side in zip(shape, sides, strict=True)])
    corners = corners.reshape(len(shape), -1).T * sides
    extents = np.minimum(sides, shape - corners)
    starts, order = np.append(0, np.cumsum(extents.prod(axis=1))), np.empty(prod(shape), np.int32)
    strides = np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))])
    given = (corners @ strides, extents.ravel(), strides, starts, order)
    over_rows(lambda a, b: _list_boxes(*given, *np.searchsorted(starts, [a, b]).tolist()), len(order))
    return order, starts


@kernel
def _list_boxes(
    origins: Longs, extents: Longs, strides: Longs, starts: Longs, order: IntsOut, first: int, last: int
) -> None:
    """From the last axis to the first, the nodes so far are repeated along the next."""
    nodes, axes = raw(order), len(strides)
    for box in range(first, last):
        start, count = starts[box], 1
        nodes[start] = origins[box]
        for axis in range(axes - 1, -1, -1):
            for at in range(start + count, start + count * extents[box * axes + axis]):
                nodes[at] = nodes[at - count] + strides[axis]
            count *= extents[box * axes + axis]

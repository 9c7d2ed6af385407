"""The paper's blocks for lattices: cubes of side L, shifted in steps of L / 2, and their intersections.

They are the product of one family of intervals for each axis, and the weights multiply.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from distbp.base.errors import InputError
from distbp.blocks.family import Family, close
from distbp.gallery.options import Shape, sides, whole

_MOST_MEMBERS = 2**31 - 1


def grid_blocks(shape: Shape, size: int, *, periodic: bool | Sequence[bool] = False) -> Family:
    """Weighted blocks of side `size`, which is even, for a lattice numbered in C order.

    They cover every orbit shorter than `size`, whatever the sides and the dimension. `periodic` may be given
    for each axis.
    """
    shape = sides(shape)
    if whole("the size of a block", size, 2) % 2:
        raise InputError(f"the size of a block must be even, since blocks shift by half of it; {size} is not")
    wraps = np.asarray(periodic)
    if wraps.dtype != bool or wraps.shape not in ((), (len(shape),)):
        raise InputError(f"periodic must be True, False, or one of them for each of {len(shape)} axes")
    n = math.prod(shape)
    members = math.prod(3 * side if side > size else side for side in shape)
    if members > _MOST_MEMBERS:
        raise InputError(
            f"blocks on a lattice of shape {shape} would list about {members:,} nodes, which is too many. "
            "distbp.logdet needs no such list"
        )
    axes = [
        _axis(side, int(size), wrap)
        for side, wrap in zip(shape, np.broadcast_to(wraps, len(shape)), strict=True)
    ]
    nodes, weights, sizes = [], [], []
    for groups in itertools.product(*axes):
        blocks, weight = np.zeros((1, 1), np.int32), 1
        for side, (intervals, factor) in zip(shape, groups, strict=True):
            spread = blocks[:, None, :, None] * side + intervals[None, :, None, :]
            blocks, weight = spread.reshape(len(blocks) * len(intervals), -1), weight * factor
        nodes.append(blocks.ravel())
        weights.append(np.full(len(blocks), weight, np.int64))
        sizes.append(np.full(len(blocks), blocks.shape[1], np.int64))
    return Family(n, np.cumsum(np.concatenate([[0], *sizes])), np.concatenate(nodes), np.concatenate(weights))


def _axis(side: int, size: int, periodic: bool) -> list[tuple[np.ndarray, int]]:
    """The intervals of one axis in groups of one length and weight, with a row for each interval."""
    half = size // 2
    if side <= size:
        return [(np.arange(side, dtype=np.int32)[None], 1)]
    if periodic and side < 2 * size:
        # On so short a ring two intervals can meet at both ends.
        ring = close(
            side, ((np.arange(start, start + size) % side).tolist() for start in range(0, side, half))
        )
        return [(nodes[None], weight) for nodes, weight in ring]
    firsts = np.arange(0, side if periodic else side - half, half)
    ends = firsts + size if periodic else np.minimum(firsts + size, side)
    # Each interval overlaps the next, and on a ring the last overlaps the first.
    nexts = np.append(firsts[1:], side) if periodic else firsts[1:]
    groups = []
    for starts, stops, weight in ((firsts, ends, 1), (nexts, ends[: len(nexts)], -1)):
        for length in np.unique(stops - starts):
            intervals = (starts[stops - starts == length, None] + np.arange(length)) % side
            groups.append((intervals.astype(np.int32), weight))
    return groups

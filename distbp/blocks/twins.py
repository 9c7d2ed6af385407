"""Two tiles with equal blocks, as a lattice's are, in one factorisation.

Without messages a tile needs only its two bounds, so the four lanes of a register can serve two tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, kernel
from distbp.base.scratch import scratch
from distbp.base.simd import raw
from distbp.blocks.block import Block, numbers
from distbp.blocks.patch import Patch
from distbp.blocks.shapes import TileBlocks
from distbp.blocks.task import TERM, tile_term
from distbp.factor.numeric import LOWER, UPPER, logdets

Group = tuple[TileBlocks, ...]


def paired(shapes: Sequence[TileBlocks]) -> list[Group]:
    """The tiles in twos where their patterns are equal, and otherwise alone. Equal tiles share one analysis."""
    kinds: dict[tuple[bytes, ...], list[TileBlocks]] = {}
    for shape in shapes:
        rim = b"" if shape.halo is None else shape.halo.pattern.indptr.tobytes()
        kind = kinds.setdefault((rim, *(array.tobytes() for array in shape.block.pattern)), [])
        if kind:
            halo = shape.halo and kind[0].halo and _sharing(shape.halo, kind[0].halo)
            shape = replace(shape, block=_sharing(shape.block, kind[0].block), halo=halo)
        kind.append(shape)
    return [tuple(kind[a : a + 2]) for kind in kinds.values() for a in range(0, len(kind), 2)]


def group_terms(patch: Patch, group: Group) -> list[tuple[float, ...]]:
    """The rows of `tile_term`, as far as a plan reads them. The estimate of twins is their upper bound."""
    if len(group) == 2 and patch.alpha is None and patch.witness is not None:
        starts = [int(patch.starts[shape.tile]) for shape in group]
        blocks, halos = [s.block for s in group], [s.halo for s in group if s.halo is not None]
        bounds = _bounds(patch, blocks, starts, (UPPER, LOWER))
        if halos:
            bounds -= _bounds(patch, halos, starts, (LOWER, UPPER))
        if math.isfinite(bounds.sum()):
            rounding, rest = 4 * float(blocks[0].structure.slack.sum()), (0.0,) * (len(TERM.names or ()) - 4)
            return [(upper, lower, upper, rounding, *rest) for upper, lower in bounds.reshape(2, 2).tolist()]
    return [tile_term(patch, shape) for shape in group]


def _sharing(block: Block, equal: Block) -> Block:
    return replace(block, pattern=equal.pattern, structure=equal.structure)


def _bounds(patch: Patch, blocks: list[Block], starts: list[int], sides: tuple[float, float]) -> FloatsOut:
    """ld(I − R_B) and ld(I − R_B − diag w) of one block, and then of the other."""
    a, b = (
        numbers(patch, block, start, len(block.nodes)) for block, start in zip(blocks, starts, strict=True)
    )
    structure, r, diagonals = blocks[0].structure, scratch("twins", 2 * len(a.r)), np.empty(len(a.diagonals))
    _interleave(a.r, b.r, structure.sources, a.diagonals, b.diagonals, r, diagonals)
    return logdets(structure, r, diagonals, 2 * sides).copy()


@kernel
def _interleave(
    first: Floats, second: Floats, sources: Ints, first_diagonals: Floats, second_diagonals: Floats,
    r: FloatsOut, diagonals: FloatsOut,
) -> None:  # fmt: skip
    a, b, out = raw(first), raw(second), raw(r)
    for q in range(len(sources)):
        out[4 * q] = out[4 * q + 1] = a[sources[q]]
        out[4 * q + 2] = out[4 * q + 3] = b[sources[q]]
    for j in range(0, len(diagonals), 4):
        diagonals[j], diagonals[j + 1] = first_diagonals[j], first_diagonals[j + 1]
        diagonals[j + 2], diagonals[j + 3] = second_diagonals[j], second_diagonals[j + 1]

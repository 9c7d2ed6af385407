"""Shaping a tile's blocks: its halo, cut back to the limits, and their analyses. A lattice's tiles share shapes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distbp.base.jit import Ints
from distbp.blocks.block import Block, block_work, shape_block
from distbp.blocks.halo import depth_of, grow_halo
from distbp.blocks.joined import Joined
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.translates import is_translate, moved
from distbp.factor import cost
from distbp.factor.numeric import stages, workspace_bytes

_KEPT_SHAPES, _KEPT_BYTES = 8, 1 << 25
"""A patch keeps so many shapes for each kind of tile, unless they need more bytes. Larger ones dwarf their shaping."""


@dataclass(frozen=True)
class TileBlocks:
    """A tile's block, halo first, and the halo alone if there is one."""

    tile: int
    block: Block
    halo: Block | None
    work: float
    memory: float
    capped: bool = False

    @cached_property
    def joined(self) -> Joined | None:
        """None for a block that needs Python between its steps: for its hubs, or so that Ctrl-C can land."""
        if self.block.hub_entries or len(stages(self.block.structure.fronts)) > 2:
            return None
        return Joined(self.block, self.halo)


def shape_tile(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """A tile's blocks at this level, cut back to the limits."""
    return moved_to(patch, tile, shape_like(patch, tile, level, limits))


def moved_to(patch: Patch, tile: int, shape: TileBlocks) -> TileBlocks:
    if shape.tile == tile:
        return shape
    nodes = shape.block.nodes + int(patch.starts[tile] - patch.starts[shape.tile])
    halo = shape.halo and moved(shape.halo, nodes[: len(shape.halo.nodes)])
    return TileBlocks(tile, moved(shape.block, nodes), halo, shape.work, shape.memory)


def shape_like(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """This tile's blocks, or another's that are the same when moved along.

    A translate is the very shape that a search would give, so it does not matter which thread made the first.
    """
    if shape := known_shape(patch, tile, level, limits):
        return shape
    shape = _search(patch, tile, level, limits)
    if (
        patch.regular
        and not (patch.first or shape.capped or shape.block.hub_entries)
        and shape.memory < _KEPT_BYTES
    ):
        kept = _kept(patch, tile, level, limits)
        kept += [shape] * (len(kept) < _KEPT_SHAPES)
    return shape


def known_shape(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks | None:
    """Another tile's blocks that are this one's when moved along, if the patch has kept any."""
    graph, (start, stop) = patch.graph, patch.starts[tile : tile + 2].tolist()
    for shape in _kept(patch, tile, level, limits) if patch.shapes else ():
        if is_translate(graph.indptr, graph.indices, shape.block.nodes, start, stop):
            return shape
    return None


def _kept(patch: Patch, tile: int, level: float, limits: Limits) -> list[TileBlocks]:
    """The shapes of tiles with as many nodes and entries, at this depth."""
    indptr, (start, stop) = patch.graph.indptr, patch.starts[tile : tile + 2].tolist()
    kind = (stop - start, indptr.item(stop) - indptr.item(start), depth_of(tile, level), limits)
    return patch.shapes.setdefault(kind, [])


def _search(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """Grow the halo and analyse both blocks, halving the halo until they fit. A bare tile always goes ahead."""
    size = int(patch.starts[tile + 1] - patch.starts[tile])
    most_work = limits.work * size + 2e-3
    most_nodes = min(most_work / 0.3e-6, limits.memory / 256)
    halo = grow_halo(patch, tile, level, most_nodes)
    capped, wasted = len(halo) >= most_nodes - 1, 0.0
    while True:
        shape = _shape(patch, tile, halo, most_work / (4 * cost.PER_PRODUCT) if len(halo) else np.inf)
        if shape is not None and (
            not len(halo) or (shape.work <= most_work and shape.memory <= limits.memory)
        ):
            return TileBlocks(tile, shape.block, shape.halo, shape.work + wasted, shape.memory, capped)
        wasted += 1e-6 * len(halo)
        halo, capped = halo[: len(halo) // 2], True


def _shape(patch: Patch, tile: int, halo: Ints, most_products: float) -> TileBlocks | None:
    if patch.regular:
        # Ties in the greedy order then break alike throughout, which can save a quarter of the work.
        halo = np.sort(halo)
    nodes = np.concatenate([halo, np.arange(patch.starts[tile], patch.starts[tile + 1], dtype=np.int32)])
    block = shape_block(patch, nodes, most_products, patch.repeats[tile])
    if block is None:
        return None
    rim = shape_block(patch, nodes[: len(halo)]) if len(halo) else None
    work = block_work(block, patch.regular) + (0.0 if rim is None else block_work(rim, patch.regular))
    memory = workspace_bytes(block.structure.fronts, 4) + 200 * len(nodes) + 40 * len(block.pattern.indices)
    return TileBlocks(tile, block, rim, work, memory)


def halved(patch: Patch, tile: int, halo: Ints) -> TileBlocks:
    """The tile's blocks with the nearer half of this halo."""
    count = len(halo) // 2
    shape = _shape(
        patch, tile, grow_halo(patch, tile, count + 1, count) if patch.regular else halo[:count], np.inf
    )
    assert shape is not None
    return shape

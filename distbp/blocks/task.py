"""The block task: one tile's term ld(B) − ld(H) of the ordered cover, as an estimate between two bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Ints
from distbp.blocks.block import Block, Variants, block_work, numbers, shape_block, variants
from distbp.blocks.halo import depth_of, grow_halo
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.translates import is_translate, moved
from distbp.factor import cost
from distbp.factor.numeric import workspace_bytes

TERM = np.dtype(
    [
        ("upper", "f8"),
        ("lower", "f8"),  # Without a witness this is a guess, and no bound.
        ("estimate", "f8"),
        ("rounding", "f8"),  # The part of upper − lower that no halo can remove.
        ("work", "f8"),
        ("nodes", "f8"),  # In the block.
        ("memory", "f8"),
        ("capped", "f8"),  # 1 if the limits cut the halo short.
        ("closed", "f8"),  # 1 if the halo has taken in all that it can reach.
    ]
)
Terms = NDArray[np.void]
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


def run_tiles(patch: Patch, job: tuple[Sequence[int], Sequence[float], Limits]) -> Terms:
    """The terms of some tiles, each at its own level of halo."""
    tiles, levels, limits = job
    shapes = (shape_tile(patch, int(t), float(level), limits) for t, level in zip(tiles, levels, strict=True))
    # A lattice's shapes share their memory. Made together, they find Python's own still in the cache.
    return np.array([tile_term(patch, shape) for shape in (list(shapes) if patch.regular else shapes)], TERM)


def combine(terms: Terms) -> Terms:
    """One row for a run of tiles."""
    total = np.zeros(1, TERM)
    for name in ("upper", "lower", "estimate", "rounding", "work", "nodes"):
        total[name] = math.fsum(terms[name])
    total["memory"], total["capped"] = terms["memory"].max(), terms["capped"].min()
    total["closed"] = terms["closed"].min()
    return total


def shape_tile(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """A translate is the very shape that a search would give, so it does not matter which thread made the first."""
    if not patch.regular or patch.first:
        return _search(patch, tile, level, limits)
    graph, (start, stop) = patch.graph, patch.starts[tile : tile + 2].tolist()
    kind = (stop - start, int(graph.indptr[stop] - graph.indptr[start]), depth_of(tile, level), limits)
    known = patch.shapes.setdefault(kind, [])
    for shape in known:
        if is_translate(graph.indptr, graph.indices, shape.block.nodes, start, stop):
            nodes = shape.block.nodes + (stop - 1 - int(shape.block.nodes[-1]))
            halo = shape.halo and moved(shape.halo, nodes[: start - stop])
            return TileBlocks(tile, moved(shape.block, nodes), halo, shape.work, shape.memory)
    shape = _search(patch, tile, level, limits)
    if (
        len(known) < _KEPT_SHAPES
        and not (shape.capped or shape.block.hub_entries)
        and shape.memory < _KEPT_BYTES
    ):
        known.append(shape)
    return shape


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


def tile_term(patch: Patch, shape: TileBlocks) -> tuple[float, ...]:
    """Factor the blocks with the patch's numbers, and return a row of `TERM`."""
    start = int(patch.starts[shape.tile])
    rim = 0 if shape.halo is None else len(shape.halo.nodes)
    values = numbers(patch, shape.block, start, rim)
    block = variants(shape.block, values)
    halo = Variants(0.0, 0.0, 0.0, 0.0)
    if shape.halo is not None:
        halo = variants(shape.halo, numbers(patch, shape.halo, start, rim), -1)
    upper, lower, work = block.cut - halo.cut, block.loaded - halo.loaded, shape.work
    plain = block.plain - halo.plain
    # The Bethe terms of V, B and H cancel, but for the edges to earlier nodes that the halo leaves out.
    estimate = plain if patch.alpha is None else block.cavity - halo.cavity + values.bethe
    if patch.witness is None:
        if math.isnan(upper):
            raise NotPositiveDefiniteError(
                f"J is not positive definite: a block of {len(shape.block.nodes):,} of its nodes is "
                "indefinite or singular to working precision"
            )
        if not values.closed:
            lower, work = lower - values.squares - _last_gain(patch, shape, plain), 2 * work
    rounding = 2 * (upper - plain)
    # A block can fail only where the witness's margin is lost in rounding. Hadamard's bound still holds.
    if math.isnan(upper + lower):
        upper, lower, rounding = 0.0 if math.isnan(upper) else upper, -np.inf, np.inf
    return (
        upper,
        lower,
        estimate,
        rounding,
        work,
        len(shape.block.nodes),
        shape.memory,
        shape.capped,
        values.closed,
    )


def _shape(patch: Patch, tile: int, halo: Ints, most_products: float) -> TileBlocks | None:
    nodes = np.concatenate([halo, np.arange(patch.starts[tile], patch.starts[tile + 1], dtype=np.int32)])
    block = shape_block(patch, nodes, most_products, patch.repeats[tile])
    if block is None:
        return None
    rim = shape_block(patch, nodes[: len(halo)]) if len(halo) else None
    work = block_work(block, patch.regular) + (0.0 if rim is None else block_work(rim, patch.regular))
    memory = workspace_bytes(block.structure.fronts, 4) + 200 * len(nodes) + 40 * len(block.pattern.indices)
    return TileBlocks(tile, block, rim, work, memory)


def _last_gain(patch: Patch, shape: TileBlocks, plain: float) -> float:
    """How far the outer half of the halo lowered the term: the guess at what the nodes beyond would do."""
    if shape.halo is None:
        return 0.0
    half = _shape(patch, shape.tile, shape.halo.nodes[: len(shape.halo.nodes) // 2], np.inf)
    assert half is not None
    blocks = [(half.block, 1)] + ([] if half.halo is None else [(half.halo, -1)])
    return max(0.0, sum(weight * variants(b, numbers(patch, b)).plain for b, weight in blocks) - plain)

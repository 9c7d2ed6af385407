"""The block task: one tile's term ld(B) − ld(H) of the ordered cover, as an estimate between two bounds."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Ints
from distbp.base.threads import stop_if_abandoned
from distbp.blocks.block import Block, block_work, numbers, shape_block, variants
from distbp.blocks.halo import depth_of, grow_halo, round_depth
from distbp.blocks.joined import Found, Joined
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.strips import strips_term
from distbp.blocks.translates import is_translate, moved
from distbp.factor import cost
from distbp.factor.numeric import stages, workspace_bytes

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
_NO_HALO = (0.0,) * 4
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
        block = self.block
        return (
            None if block.hub_entries or len(stages(block.structure.fronts)) > 2 else Joined(block, self.halo)
        )


def run_tiles(patch: Patch, job: tuple[Sequence[int], Sequence[float], Limits]) -> Terms:
    """The terms of some tiles, each at its own level of halo."""
    tiles, levels, limits = job
    wanted = [(int(tile), float(level)) for tile, level in zip(tiles, levels, strict=True)]
    if patch.regular and not patch.first:
        wanted = [(tile, round_depth(tile, level)) for tile, level in wanted]
    # Looked up together, known shapes find Python's own memory still in the cache.
    known = [_known(patch, tile, level, limits) for tile, level in wanted]
    rows = []
    for (tile, level), shape in zip(wanted, known, strict=True):
        stop_if_abandoned()
        row = None if patch.regular else strips_term(patch, tile, level, limits)
        rows.append(row or _term(patch, tile, shape or _like(patch, tile, level, limits), light=True))
    return np.array(rows, TERM)


def combine(terms: Terms) -> Terms:
    """One row for a run of tiles."""
    total = np.zeros(1, TERM)
    for name in ("upper", "lower", "estimate", "rounding", "work", "nodes"):
        total[name] = math.fsum(terms[name])
    total["memory"], total["capped"] = terms["memory"].max(), terms["capped"].min()
    total["closed"] = terms["closed"].min()
    return total


def shape_tile(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """A tile's blocks at this level, cut back to the limits."""
    return _moved_to(patch, tile, _like(patch, tile, level, limits))


def _moved_to(patch: Patch, tile: int, shape: TileBlocks) -> TileBlocks:
    if shape.tile == tile:
        return shape
    nodes = shape.block.nodes + int(patch.starts[tile] - patch.starts[shape.tile])
    halo = shape.halo and moved(shape.halo, nodes[: len(shape.halo.nodes)])
    return TileBlocks(tile, moved(shape.block, nodes), halo, shape.work, shape.memory)


def _like(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks:
    """This tile's blocks, or another's that are the same when moved along.

    A translate is the very shape that a search would give, so it does not matter which thread made the first.
    """
    if shape := _known(patch, tile, level, limits):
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


def _known(patch: Patch, tile: int, level: float, limits: Limits) -> TileBlocks | None:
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


def tile_term(patch: Patch, shape: TileBlocks) -> tuple[float, ...]:
    """Factor the blocks with the patch's numbers, and return a row of `TERM`. The loads are the witness's own."""
    stop_if_abandoned()
    return _term(patch, shape.tile, shape, light=False)


def _term(patch: Patch, tile: int, shape: TileBlocks, light: bool) -> tuple[float, ...]:
    found, halo = _factored(patch, tile, shape, light and patch.witness is not None)
    upper, lower, cavity, plain = map(operator.sub, found[:4], halo)
    (bethe, squares, leaving), work = found[4:], shape.work
    # The Bethe terms of V, B and H cancel, but for the edges to earlier nodes that the halo leaves out.
    estimate = plain if patch.alpha is None else cavity + bethe
    if patch.witness is None:
        if math.isnan(upper):
            raise NotPositiveDefiniteError(
                f"J is not positive definite: a block of {len(shape.block.nodes):,} of its nodes is "
                "indefinite or singular to working precision"
            )
        if leaving:
            lower, work = lower - squares - _last_gain(patch, _moved_to(patch, tile, shape), plain), 2 * work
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
        not leaving,
    )


def _factored(patch: Patch, tile: int, shape: TileBlocks, light: bool) -> tuple[Found, Sequence[float]]:
    """The block's variants with its edges, and the halo's."""
    start = patch.starts.item(tile)
    if shape.joined is not None:
        found, halo = shape.joined.factor(patch, start, start - patch.starts.item(shape.tile), light)
        return found, halo or _NO_HALO
    shape = _moved_to(patch, tile, shape)
    rim = 0 if shape.halo is None else len(shape.halo.nodes)
    values = numbers(patch, shape.block, start, rim, light)
    found = (*variants(shape.block, values), values.bethe, values.squares, not values.closed)
    if shape.halo is None:
        return found, _NO_HALO
    inside = numbers(patch, shape.halo, start, rim)
    inside.diagonals[1::4] = values.diagonals[1 : 4 * rim : 4]
    return found, variants(shape.halo, inside, -1)


def _shape(patch: Patch, tile: int, halo: Ints, most_products: float) -> TileBlocks | None:
    if (
        patch.regular
    ):  # Ties in the greedy order then break alike throughout, which can save a quarter of the work.
        halo = np.sort(halo)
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
    count = len(shape.halo.nodes) // 2
    nearest = grow_halo(patch, shape.tile, count + 1, count) if patch.regular else shape.halo.nodes[:count]
    half = _shape(patch, shape.tile, nearest, np.inf)
    assert half is not None
    blocks = [(half.block, 1)] + ([] if half.halo is None else [(half.halo, -1)])
    return max(0.0, sum(weight * variants(b, numbers(patch, b)).plain for b, weight in blocks) - plain)

"""The block task: one tile's term ld(B) − ld(H) of the ordered cover, as an estimate between two bounds."""

import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.threads import stop_if_abandoned
from distbp.blocks.block import numbers, variants
from distbp.blocks.halo import round_depth
from distbp.blocks.joined import Found
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.shapes import TileBlocks, halved, known_shape, moved_to, shape_like
from distbp.blocks.strips import strips_term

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


def run_tiles(patch: Patch, job: tuple[Sequence[int], Sequence[float], Limits]) -> Terms:
    """The terms of some tiles, each at its own level of halo."""
    tiles, levels, limits = job
    wanted = [(int(tile), float(level)) for tile, level in zip(tiles, levels, strict=True)]
    if patch.regular and not patch.first:
        wanted = [(tile, round_depth(tile, level)) for tile, level in wanted]
    # Looked up together, known shapes find Python's own memory still in the cache.
    known = [known_shape(patch, tile, level, limits) for tile, level in wanted]
    rows = []
    for (tile, level), shape in zip(wanted, known, strict=True):
        stop_if_abandoned()
        row = None if patch.regular else strips_term(patch, tile, level, limits)
        rows.append(row or _term(patch, tile, shape or shape_like(patch, tile, level, limits), light=True))
    return np.array(rows, TERM)


def combine(terms: Terms) -> Terms:
    """One row for a run of tiles."""
    total = np.zeros(1, TERM)
    for name in ("upper", "lower", "estimate", "rounding", "work", "nodes"):
        total[name] = math.fsum(terms[name])
    total["memory"], total["capped"] = terms["memory"].max(), terms["capped"].min()
    total["closed"] = terms["closed"].min()
    return total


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
            lower, work = lower - squares - _last_gain(patch, moved_to(patch, tile, shape), plain), 2 * work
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
    shape = moved_to(patch, tile, shape)
    rim = 0 if shape.halo is None else len(shape.halo.nodes)
    values = numbers(patch, shape.block, start, rim, light)
    found = (*variants(shape.block, values), values.bethe, values.squares, not values.closed)
    if shape.halo is None:
        return found, _NO_HALO
    inside = numbers(patch, shape.halo, start, rim)
    inside.diagonals[1::4] = values.diagonals[1 : 4 * rim : 4]
    return found, variants(shape.halo, inside, -1)


def _last_gain(patch: Patch, shape: TileBlocks, plain: float) -> float:
    """How far the outer half of the halo lowered the term: the guess at what the nodes beyond would do."""
    if shape.halo is None:
        return 0.0
    half = halved(patch, shape.tile, shape.halo.nodes)
    blocks = [(half.block, 1)] + ([] if half.halo is None else [(half.halo, -1)])
    return max(0.0, sum(weight * variants(b, numbers(patch, b)).plain for b, weight in blocks) - plain)

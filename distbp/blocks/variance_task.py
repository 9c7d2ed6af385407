"""The block task for variances: a tile with a halo on all sides, whose inverse brackets the model's.

For the nodes B of the block, (I − R_B)⁻¹ ⪯ K_BB ⪯ (I − R_B − diag w)⁻¹, and the estimate has the incoming
messages in place of w. Every node of the patch from `first` on needs its row.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Floats, Ints
from distbp.blocks.block import Block, block_work, numbers, shape_block
from distbp.blocks.halo import grow_halo
from distbp.blocks.job import BlockJob, Tiles
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.task import TERM, Terms
from distbp.blocks.variance_bounds import Lane, Spread, bracket, lanes, relative_errors
from distbp.factor import cost
from distbp.factor.inverse import PASSES, inverse_bytes, selected_inverse
from distbp.factor.numeric import LOWER, PLAIN, UPPER

_HOPELESS = 1e3
"""The error entered for a tile that has no bound, so that sums and logarithms stay finite."""


class TileSpread(NamedTuple):
    """A tile's results, and its row of `task.TERM`: the gap there is its worst error times its size."""

    spread: Spread
    term: tuple[float, ...]


class _Shape(NamedTuple):
    """The block lists its halo, farthest first, and then the tile. Results are wanted from `wanted` on."""

    block: Block
    wanted: int
    work: float
    memory: float
    capped: bool


def spreads(covariance: bool) -> BlockJob:
    """The job that keeps each tile's `Spread`, with the covariances in its rows if those are asked for."""
    return BlockJob(
        "spreads", "inverting blocks", partial(_spread_tiles, covariance), by_node=True, keeps=True
    )


def _spread_tiles(covariance: bool, patch: Patch, job: Tiles) -> tuple[Terms, list[Spread]]:
    pairs = zip(job.tiles, job.levels, strict=True)
    done = [_spread_tile(patch, int(tile), float(level), job.limits, covariance) for tile, level in pairs]
    return np.array([result.term for result in done], TERM), [result.spread for result in done]


def _spread_tile(patch: Patch, tile: int, level: float, limits: Limits, covariance: bool) -> TileSpread:
    start, stop = int(patch.starts[tile]), int(patch.starts[tile + 1])
    shape = _shape_tile(patch, start, stop, tile, level, limits, covariance)
    block, size, work = shape.block, stop - start, shape.work
    rim = len(block.nodes) - size
    values = numbers(patch, block, patch.graph.n + 1, rim)
    sides = (UPPER, LOWER, PLAIN, PLAIN)
    inverse = selected_inverse(
        block.pattern,
        block.structure,
        values.r,
        values.diagonals,
        sides,
        entries=covariance,
        first=shape.wanted,
    )
    cut, loaded, cavity, plain = lanes(inverse)
    if patch.witness is None and np.isnan(inverse.logdets[[0, 1, 3]]).any():
        raise NotPositiveDefiniteError(
            f"J is not positive definite: a block of {len(block.nodes):,} of its nodes is indefinite or "
            "singular to working precision"
        )
    estimate = plain if np.isnan(inverse.logdets[2]) else cavity
    spread = bracket(block.pattern, rim, cut, loaded, estimate)
    error = float(relative_errors(spread.variance, spread.lower, spread.upper).max())
    rounding = 2 * float(np.nan_to_num(plain.diagonal[rim:] / spread.lower - 1, nan=np.inf).max())
    if patch.witness is None:
        if not values.closed:
            error, work = error + values.squares + _last_gain(patch, block, rim, plain), 2 * work
        spread = replace(spread, upper=np.full(size, np.inf))
    if covariance:
        spread = _on_all_entries(patch, start, stop, block, spread)
        if patch.witness is not None:
            error = max(error, float(spread.covariance_error.max(initial=0.0)))
    error, rounding = min(error, _HOPELESS), min(rounding, _HOPELESS)
    term = (size * error, 0.0, 0.0, size * rounding, work, len(block.nodes), shape.memory, shape.capped)
    return TileSpread(spread, (*term, values.closed))


def _shape_tile(
    patch: Patch, start: int, stop: int, tile: int, level: float, limits: Limits, covariance: bool
) -> _Shape:
    """Grow the halo, and halve it until the block fits the limits. A bare tile always goes ahead."""
    graph = patch.graph
    most_work = limits.work * (stop - start) + 2e-3 * PASSES
    most_nodes = min(most_work / 0.5e-6, limits.memory / 1024)
    halo, near = grow_halo(patch, tile, level, most_nodes, limit=graph.n), 0
    capped, wasted = len(halo) >= most_nodes - 1, 0.0
    if covariance:
        halo, near = _neighbours_first(patch, start, stop, halo)
    while True:
        nodes = np.concatenate([halo[::-1], np.arange(start, stop, dtype=np.int32)])
        most_products = most_work / (4 * PASSES * cost.PER_PRODUCT) if len(halo) else np.inf
        block = shape_block(patch, nodes, most_products, patch.repeats[tile])
        if block is not None:
            fronts = block.structure.fronts
            work = block_work(block, patch.regular) + (PASSES - 1) * cost.numeric_work(fronts, 4)
            memory = (
                inverse_bytes(fronts, 4)
                + 300 * len(nodes)
                + (40 + 100 * covariance) * len(block.pattern.indices)
            )
            if not len(halo) or (work <= most_work and memory <= limits.memory):
                return _Shape(block, max(len(halo) - near, 0), work + wasted, memory, capped)
        wasted += 1e-6 * len(halo)
        halo, capped = halo[: len(halo) // 2], True


def _neighbours_first(patch: Patch, start: int, stop: int, halo: Ints) -> tuple[Ints, int]:
    """A covariance needs both ends of its edge in the block, however weak the edge."""
    graph = patch.graph
    ends = graph.indices[graph.indptr[start] : graph.indptr[stop]]
    near = np.unique(ends[(ends >= patch.first) & ((ends < start) | (ends >= stop))])
    return np.concatenate([near, halo[~np.isin(halo, near)]]), len(near)


def _on_all_entries(patch: Patch, start: int, stop: int, block: Block, spread: Spread) -> Spread:
    """An edge that leaves the block gets GaBP's regression of the far end on the near one, and no bound."""
    graph = patch.graph
    own = slice(graph.indptr[start], graph.indptr[stop])
    r = graph.r[own]
    if len(spread.covariance) == len(r):
        return spread
    slopes = r if patch.alpha is None else np.divide(patch.alpha[own], r, out=np.zeros(len(r)), where=r != 0)
    values, errors = (
        slopes * np.repeat(spread.variance, np.diff(graph.indptr[start : stop + 1])),
        np.full(len(r), np.inf),
    )
    inside = np.isin(graph.indices[own], block.nodes)
    values[inside], errors[inside] = spread.covariance, spread.covariance_error
    return replace(spread, covariance=values, covariance_error=errors)


def _last_gain(patch: Patch, block: Block, rim: int, plain: Lane) -> float:
    """How far the outer half of the halo raised a variance: the guess at what the nodes beyond would do."""
    if not rim:
        return 0.0
    half = shape_block(patch, block.nodes[rim - rim // 2 :])
    assert half is not None
    r, ones = numbers(patch, half).r, np.ones(len(half.nodes))
    narrow: Floats = selected_inverse(
        half.pattern, half.structure, r, ones, (PLAIN,), first=rim // 2
    ).diagonal
    return max(0.0, float(np.nan_to_num(plain.diagonal[rim:] / narrow[rim // 2 :, 0] - 1, nan=np.inf).max()))

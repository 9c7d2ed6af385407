"""A cover whose blocks are kept: choosing them once, and their terms and inverses for new values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.blocks.batches import batches
from distbp.blocks.block import Block, numbers
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.runner import map_here
from distbp.blocks.task import TERM, Terms, TileBlocks, shape_tile, tile_term
from distbp.blocks.twins import Group, group_terms
from distbp.factor.inverse import selected_inverse
from distbp.factor.numeric import PLAIN

Entries = tuple[Floats, Floats]
"""The diagonal of a block's inverse, and its entries on the block's pattern."""


class KeepingRunner:
    """Meets `runner.Runner`, and remembers the blocks that it shapes."""

    def __init__(self, patch: Patch, mapper: Callable[..., list[Any]] = map_here) -> None:
        self.sizes: Longs = np.diff(patch.starts)
        self._shared, self._mapper = (patch, _guide(patch)), mapper
        self._shapes: dict[tuple[int, float], TileBlocks] = {}

    def run(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        keys = list(zip(units.tolist(), levels.tolist(), strict=True))
        jobs = [(batch, limits) for batch in batches(keys, self.sizes)]
        done = self._mapper(_shape_and_factor, self._shared, jobs, phase="factoring blocks", most=most)
        self._shapes.update(zip(keys, (shape for shapes, _ in done for shape in shapes), strict=True))
        return np.concatenate([terms for _, terms in done])

    def shapes(self, levels: Floats) -> list[TileBlocks]:
        """Every tile's blocks, at levels that have been run."""
        return [self._shapes[key] for key in enumerate(levels.tolist())]


def planned_terms(patch: Patch, groups: list[Group], mapper: Callable[..., list[Any]], most: int) -> Terms:
    """The terms of kept blocks with the patch's numbers, group by group."""
    jobs = batches(groups, np.diff(patch.starts))
    done = mapper(_terms, patch, jobs, phase="factoring blocks", most=most)
    return np.array([row for batch in done for row in batch], TERM)


def planned_inverses(
    patch: Patch, shapes: list[TileBlocks], mapper: Callable[..., list[Any]], most: int
) -> list[list[Entries]]:
    """For each tile, the inverses of its block and of its halo, with any incoming messages on the diagonal."""
    jobs = batches(shapes, np.diff(patch.starts))
    return [
        tile
        for batch in mapper(_inverses, patch, jobs, phase="inverting blocks", most=most)
        for tile in batch
    ]


def _guide(patch: Patch) -> Patch:
    """Halos grow as if an edge that is zero for now had a typical strength."""
    r = patch.graph.r
    if r.all():
        return patch
    typical = np.median(np.abs(r[r != 0])) if r.any() else 0.5 / np.diff(patch.graph.indptr).max()
    return replace(patch, graph=replace(patch.graph, r=np.where(r == 0, typical, r)))


def _shape_and_factor(
    shared: tuple[Patch, Patch], job: tuple[Sequence[tuple[int, float]], Limits]
) -> tuple[list[TileBlocks], Terms]:
    (patch, guide), (keys, limits) = shared, job
    shapes = [shape_tile(guide, tile, level, limits) for tile, level in keys]
    return shapes, np.array([tile_term(patch, shape) for shape in shapes], TERM)


def _terms(patch: Patch, groups: Sequence[Group]) -> list[tuple[float, ...]]:
    return [row for group in groups for row in group_terms(patch, group)]


def _inverses(patch: Patch, shapes: Sequence[TileBlocks]) -> list[list[Entries]]:
    return [[_inverse(patch, block) for block in (s.block, s.halo) if block is not None] for s in shapes]


def _inverse(patch: Patch, block: Block) -> Entries:
    values = numbers(patch, block)
    cavity = values.diagonals[2::4].copy()
    inverse = selected_inverse(block.pattern, block.structure, values.r, cavity, (PLAIN,), entries=True)
    return inverse.diagonal[:, 0], inverse.entries[:, 0]

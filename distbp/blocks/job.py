"""A way to bound blocks, as engines and the refinement see it. They work on *units*: runs of one or more tiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distbp.blocks.patch import Limits, Patch
from distbp.blocks.shapes import shape_tile
from distbp.blocks.task import TERM, Terms, combine, run_tiles, tile_term

_SAMPLE_SHARE = 8
"""A sample of a unit runs one tile in this many."""


class Tiles(NamedTuple):
    """Some tiles of a patch, each with its level of halo."""

    tiles: Sequence[int]
    levels: Sequence[float]
    limits: Limits


def _itself(patch: Patch) -> Patch:
    return patch


@dataclass(frozen=True)
class BlockJob:
    """task(prepare(patch), tiles) gives each tile's row of `task.TERM`, and a result to keep for each, or none.

    A job that is `by_node` must meet its tolerance at every node and not just in sum. Its halos lie on all sides,
    and the gap in a row is the tile's worst error times its size. `name` keys what is kept and what is saved.
    A `light` task reads rows beyond its halos, for `loads`, and the sum of its rows may move to meet the tolerance.
    """

    name: str
    phase: str
    task: Callable[[Any, Tiles], tuple[Terms, list[Any]]]
    by_node: bool = False
    keeps: bool = False
    light: bool = False
    prepare: Callable[[Patch], Any] = _itself


def _terms(patch: Patch, job: Tiles) -> tuple[Terms, list[Any]]:
    return run_tiles(patch, job), []


TERMS = BlockJob("factor_unit", "factoring blocks", _terms, light=True)
"""The terms of a log-determinant."""


def _plain_terms(patch: Patch, job: Tiles) -> tuple[Terms, list[Any]]:
    shapes = (shape_tile(patch, *each, job.limits) for each in zip(job.tiles, job.levels, strict=True))
    return np.array([tile_term(patch, shape) for shape in shapes], TERM), []


PLAIN_TERMS = BlockJob(TERMS.name, TERMS.phase, _plain_terms)
"""The same with round halos and the witness's own loads. It asks for the levels that version 1 saved."""


def run_unit(
    job: BlockJob, patch: Patch, level: float, limits: Limits, sample: bool
) -> tuple[Terms, list[Any]]:
    """One row for all the tiles of a patch. That of a `sample` is a guess for forecasts, and bounds nothing."""
    sizes = np.diff(patch.starts)
    tiles = np.arange(len(sizes))
    if sample:
        tiles = np.argsort(-sizes, kind="stable")[len(sizes) // 4 :][: len(sizes) // _SAMPLE_SHARE + 1]
    terms, results = job.task(job.prepare(patch), Tiles(tiles.tolist(), [level] * len(tiles), limits))
    row = combine(terms)
    for name in ("upper", "lower", "rounding", "work", "nodes"):
        row[name] *= sizes.sum() / sizes[tiles].sum()
    if job.by_node:
        worst = np.argmax(terms["upper"] / sizes[tiles])
        for name in ("upper", "rounding"):
            row[name] = terms[name][worst] * sizes.sum() / sizes[tiles][worst]
        row["closed"], row["capped"] = terms["closed"][worst], terms["capped"][worst]
    return row, results

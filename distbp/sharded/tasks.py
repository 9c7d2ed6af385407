"""The tasks of a sharded log-determinant: a unit's tiles, and as a last resort the whole model as one block."""

from collections.abc import Sequence

import numpy as np

from distbp.blocks.budget import Budget
from distbp.blocks.patch import Limits
from distbp.blocks.runner import map_here
from distbp.blocks.task import Terms, combine, run_tiles
from distbp.blocks.whole import WholeSurvey, factor_whole
from distbp.model.graph import Graph
from distbp.sharded.loading import join_rows
from distbp.sharded.pieces import Piece

Price = tuple[float, float, Budget]
"""The work that one block may take, the doubt to allow a guess at it, and the budget."""


def factor_unit(piece: Piece, job: tuple[float, Limits]) -> Terms:
    """One row for all the piece's tiles, each with a halo of this level."""
    return _factor(piece, range(len(piece.patch.starts) - 1), *job)


def sample_unit(piece: Piece, job: tuple[float, Limits]) -> Terms:
    """A guess at `factor_unit`'s gap and work, from an eighth of the tiles. It serves forecasts, and bounds nothing."""
    sizes = np.diff(piece.patch.starts)
    tiles = np.argsort(-sizes, kind="stable")[len(sizes) // 4 :][: len(sizes) // 8 + 1]
    row = _factor(piece, tiles.tolist(), *job)
    for name in ("upper", "lower", "rounding", "work", "nodes"):
        row[name] *= sizes.sum() / sizes[tiles].sum()
    return row


def _factor(piece: Piece, tiles: Sequence[int], level: float, limits: Limits) -> Terms:
    row = combine(run_tiles(piece.patch, (tiles, [level] * len(tiles), limits)))
    row["capped"] = np.maximum(row["capped"], piece.cut_short)
    return row


def is_affordable(block: Graph, price: Price) -> bool:
    work, doubt, budget = price
    return WholeSurvey(block, budget).within(work, doubt) is not None


def factor_all(parts: Sequence[Graph], price: Price) -> tuple[tuple[float, float, float], float] | None:
    """`factor_whole`'s value and bounds, and its predicted work. None if the price is too low."""
    work, doubt, budget = price
    whole = WholeSurvey(join_rows(parts), budget).within(work, doubt)
    return None if whole is None else (factor_whole(whole, budget, map_here), whole.work)

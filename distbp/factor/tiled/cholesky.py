"""The tiled Cholesky factorisation of one matrix diag(d) − R, and its selected inverse."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distbp.base.blas import blas
from distbp.base.jit import Floats, FloatsOut, Ints, Longs
from distbp.base.scratch import aligned, place_of, scratch
from distbp.factor.fronts import Fronts
from distbp.factor.symbolic import Symbolic
from distbp.factor.tiled import downward, upward
from distbp.factor.tiled.cut import cut
from distbp.factor.tiled.dense import BLOCK
from distbp.factor.tiled.sweep import ROOM, Sweep


@dataclass(frozen=True)
class TiledFactor:
    """The pivots and the measured slack, by columns, and a bound on the trace of diag(slack) (L Lᵀ)⁻¹.

    If L is kept, `values` holds its panels, where the `Cut` says and as `dense` lays them out.
    """

    pivots: Floats
    slack: Floats
    trace: float
    values: FloatsOut


def tiled_bytes(fronts: Fronts, keep: bool) -> int:
    """The memory of one factorisation."""
    jobs = cut(fronts, keep)
    return 8 * int(ROOM * jobs.peak + keep * jobs.panels[-1] + 4 * len(fronts.order))


def factor_tiled(
    structure: Symbolic, r: Floats, diagonal: Floats, *, keep: bool = False, rounding: int = upward.NOTHING
) -> TiledFactor:
    """`diagonal` is given by columns. `rounding` says whether to measure the slack, or the trace as well."""
    assert not (keep and rounding == upward.TRACE)
    fronts, jobs = structure.fronts, cut(structure.fronts, keep)
    pivots, (slack, shares, sums) = diagonal.copy(), np.zeros((3, structure.n))
    values, useless = aligned(keep * int(jobs.panels[-1])), np.zeros(1, np.uint8)
    panels = jobs.panels + place_of(values) if keep else jobs.panels[:0]
    layout, shape = _layout(structure), (fronts.starts, fronts.row_starts)
    with blas() as gemm:

        def execute(places: Longs, steps: Ints) -> object:
            square = scratch("corner", BLOCK * BLOCK)
            upward.execute(
                gemm, *layout, r, panels, places, pivots, slack, shares, sums, square, useless, steps
            )
            return values  # The kernel knows it only by its place, so this function must keep it alive.

        sweep = Sweep(jobs, "factoring fronts", execute)
        sweep.up(partial(upward.plan, *shape, rounding), partial(upward.plan_feed, *shape, fronts.parent))
    trace = float(shares.sum()) if rounding == upward.TRACE and not useless[0] else np.inf
    return TiledFactor(pivots, slack, np.inf if np.isnan(trace) else trace, values)


def invert_tiled(
    structure: Symbolic, values: FloatsOut, diagonal: FloatsOut, entries: FloatsOut, paths: FloatsOut
) -> None:
    """Overwrite a kept factor with its inverse. The results are those of `takahashi`."""
    fronts, jobs, squares = structure.fronts, cut(structure.fronts, True), np.empty(structure.n)
    panels = jobs.panels + place_of(values)
    layout = _layout(structure)
    with blas() as gemm:

        def execute(places: Longs, steps: Ints) -> object:
            downward.execute(gemm, *layout, fronts.order, panels, places, diagonal, entries, squares, steps)
            return values

        Sweep(jobs, "inverting fronts", execute).down(
            partial(downward.plan, fronts.starts, fronts.row_starts)
        )
    downward.sum_paths(fronts.starts, fronts.row_starts, fronts.parent, structure.rows, squares, paths)


def _layout(structure: Symbolic) -> tuple[Ints, Longs, Ints, Ints, Ints, Ints, Ints]:
    entries = (structure.entry_starts, structure.sources, structure.targets)
    return structure.fronts.starts, structure.fronts.row_starts, structure.relative, *entries, structure.links

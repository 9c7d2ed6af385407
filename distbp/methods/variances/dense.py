"""Adding dense rows to the proven variances of the rest: J⁻¹ = J₁₁⁻¹ + Z S⁻¹ Zᵀ, with Z = [−J₁₁⁻¹ J₁₂; I]."""

from dataclasses import replace

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.blocks.budget import Budget
from distbp.blocks.variance_bounds import relative_errors
from distbp.engines.shards import Shards
from distbp.methods.apart import DENSE_SHARE, solve_dense
from distbp.methods.variances.result import Variances
from distbp.probes.dense_rows import Complement, with_dense
from distbp.probes.frame import DENSE_COLUMNS, close_frame, frame_of
from distbp.sharded.site import Site

_LAST_STEPS = 2.0**-43
"""Covers the arithmetic here, with up to 256 dense rows."""


def add_dense(
    model: Shards, budget: Budget, dense: Longs, found: Variances, margin: float, tol: float
) -> Variances:
    """`found` is for the model in which the dense rows are tied to nothing, and `margin` is its witness's."""

    def solve() -> tuple[Complement, dict[str, np.ndarray]]:
        solved = solve_dense(model, budget, dense, margin, (DENSE_SHARE * tol / 16) ** 2)
        taken = model.take(_columns)
        model.call(close_frame)
        return solved, taken

    solved, taken = model.attempt(solve)
    columns, ordinary = taken["columns"], taken["ordinary"]
    part = np.einsum("ij,ij->i", columns, columns)
    lower, upper = with_dense(
        ordinary * found.lower, ordinary * found.upper, part, solved.miss, solved.change
    )
    lower, upper = lower * (1 - _LAST_STEPS), upper * (1 + _LAST_STEPS)
    variance = np.clip(ordinary * found.variance + part, lower, upper)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = float(relative_errors(variance, lower, upper).max())
    return replace(found, variance=variance, lower=lower, upper=upper, error=error, dense_rows=len(dense))


def _columns(site: Site) -> dict[str, Floats]:
    """Those of Z S^−½ in the scale of J, and 0 for each dense node."""
    dense, ordinary = frame_of(site).dense, np.ones(site.n)
    ordinary[dense[(dense >= 0) & (dense < site.n)]] = 0.0
    return {
        "columns": site.vectors[DENSE_COLUMNS] / np.sqrt(site.vectors["diagonal"])[:, None],
        "ordinary": ordinary,
    }

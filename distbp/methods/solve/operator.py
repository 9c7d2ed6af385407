"""The blocks' approximate inverse as an operator for scipy's iterative solvers."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from distbp.base.jit import Floats, Ints
from distbp.base.threads import team
from distbp.blocks.approximate_inverse import (
    ApproximateInverse,
    cover_inverse,
    exact_inverse,
    factor_survey,
    fitting_tiles,
)
from distbp.blocks.budget import Budget
from distbp.engines.held.shards import HeldShards
from distbp.methods.one_block import TRIFLE, TRIFLE_DOUBT, OneBlock
from distbp.methods.solve.equations import own_patch


def inverse_operator(model: HeldShards, budget: Budget, halo: int | None) -> LinearOperator:
    """Unless the caller chose the halos or the tiles, a model that is quick to factor gets its exact inverse."""
    site, mapper, dominant = model.site, model.engine.map, model.find_witness(0)
    free, patch = halo is None and model.tile_size is None, own_patch(site)
    if free and (whole := OneBlock(model, budget, factor_survey).within(TRIFLE, TRIFLE_DOUBT)):
        inverse, _ = exact_inverse(whole, mapper, dominant)
    else:
        inverse = cover_inverse(
            fitting_tiles(patch, budget.memory) if free else patch, halo, mapper, dominant
        )
    return _Preconditioner(
        inverse, site.tiling.order, 1 / np.sqrt(site.vectors["diagonal"]), model.placement.workers
    )


class _Preconditioner(LinearOperator):
    """D^−½ M D^−½ in the caller's order."""

    def __init__(self, inverse: ApproximateInverse, order: Ints, scales: Floats, workers: int | None) -> None:
        super().__init__(np.float64, (inverse.n, inverse.n))
        self._inverse, self._order, self._scales, self._workers = inverse, order, scales, workers

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x).reshape(-1)
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        out = np.empty(len(x))
        with team(self._workers):
            out[self._order] = self._inverse(x[self._order].astype(np.float64) * self._scales) * self._scales
        return out

    def _adjoint(self) -> LinearOperator:
        return self

    _transpose = _adjoint

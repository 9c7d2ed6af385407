"""`distbp.preconditioner`: the blocks' approximate inverse, for scipy's iterative solvers."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from distbp.base.jit import Floats, Ints
from distbp.base.progress import Progress, report
from distbp.base.threads import team
from distbp.blocks.approximate_inverse import (
    ApproximateInverse,
    cover_inverse,
    exact_inverse,
    factor_survey,
    fitting_tiles,
)
from distbp.blocks.patch import Patch
from distbp.blocks.strategy import TRIFLE
from distbp.engines.engine import Placement, check_count
from distbp.model.renumber import renumber
from distbp.model.witness import find_witness
from distbp.partition.tiles import tile
from distbp.verbs.solve_equations import admitted, computing


def preconditioner(
    J: Any,
    *,
    halo: int | None = None,
    tile_size: int | None = None,
    max_memory: float | None = None,
    engine: str = "local",
    workers: int | None = None,
    partitions: int | None = None,
    address: str | None = None,
    progress: Progress = None,
) -> LinearOperator:
    """An approximation to J⁻¹ that is symmetric and positive definite whenever J is, as `M` for scipy's `cg`.

    It does not prove that J is positive definite. A matrix that is quick to factor whole gets its exact inverse,
    unless `halo` or `tile_size` is given.

    Args:
        J: As for `logdet`.
        halo: The level of the halos, which on a lattice is their depth. More costs more and converges in fewer
            steps. The default is 8, but no more nodes than three quarters of a tile.
        tile_size: Nodes in each tile. By default it suits the graph.
        max_memory: The bytes that the factors may take when `halo` and `tile_size` are left to be chosen.
        engine, workers, partitions, address, progress: As for `logdet`. The engine factors the blocks, and the
            operator applies them on `workers` threads of the calling process.

    Raises:
        NotPositiveDefiniteError: A block of J is indefinite or singular.
        InputError: J or an option is unusable in another way.
    """
    placement = Placement(engine, workers, partitions, address, progress)
    check_count("halo", halo)
    check_count("tile_size", tile_size)
    with computing(placement):
        _, model, budget = admitted(J, None, max_memory)
        report("tiling")
        tiling = tile(model.graph, tile_size)
        patch = Patch(renumber(model.graph, tiling.order), tiling.starts, regular=tiling.regular)
        dominant, whole = find_witness(model, 0) is not None, None
        if halo is None and tile_size is None:
            whole = factor_survey(patch.graph, budget).within(TRIFLE, doubt=1.5)
            patch = patch if whole else fitting_tiles(patch, budget.memory)
        with placement.open() as runs:
            if whole is None:
                inverse = cover_inverse(patch, halo, runs.map, dominant)
            else:
                inverse, _ = exact_inverse(whole, runs.map, dominant)
    return _Preconditioner(inverse, tiling.order, 1 / np.sqrt(model.diagonal[tiling.order]), workers)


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

"""BYM2's scale: for each component of a Laplacian, the geometric mean of the variances that sum to zero.

It is part of a model's definition and needs no interval, so one plain factorisation serves. With K the inverse of the
pinned matrix, y = K 1 and m nodes in the component, a variance is K_ii − 2 y_i / m + Σ y / m².
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError
from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.base.threads import parallel_map
from distbp.blocks.budget import Budget
from distbp.blocks.whole import WholeSurvey
from distbp.factor.inverse import PASSES, inverse_bytes, selected_inverse
from distbp.factor.numeric import PLAIN
from distbp.factor.pattern import Pattern
from distbp.factor.substitution import triangle
from distbp.factor.symbolic import symbolic
from distbp.methods.one_block import LAST_RESORT
from distbp.model.gate import admit

_MOST_DOUBT = 1e-3
"""Of a variance, by the residual of y. Past it, weights differ too much for a plain factorisation to be trusted."""


def scales(Q: sp.csr_array, otherwise: Callable[[], Floats]) -> Floats:
    """Each node's factor, and 1 for an island. `otherwise` gives the variances if one block is out of reach."""
    from scipy.sparse.csgraph import connected_components

    component = connected_components(Q, connection="strong")[1]  # The same, and with no transpose.
    sizes = np.bincount(component)
    variances = _by_one_block(Q, component, sizes)
    variances = otherwise() if variances is None else variances
    variances = np.where(sizes[component] > 1, variances, 1.0)
    if not (np.isfinite(variances) & (variances > 0)).all():
        raise InputError("the weights span too many orders of magnitude for their scale to be found")
    return np.exp(np.bincount(component, np.log(variances)) / sizes)[component]


def _by_one_block(Q: sp.csr_array, component: np.ndarray, sizes: np.ndarray) -> Floats | None:
    n, degrees = Q.shape[0], Q.diagonal()
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, component, degrees)
    pins, candidates = np.empty(len(sizes), np.int64), np.flatnonzero(degrees == largest[component])
    pins[component[candidates]] = candidates
    model = admit(Q + sp.csr_array((degrees[pins], (pins, pins)), shape=Q.shape))
    graph, budget, roots = model.graph, Budget.of(Q.nnz, None, None), np.sqrt(model.diagonal)
    survey = WholeSurvey(graph, budget, PASSES, lambda fronts: 2 * inverse_bytes(fronts, 1))
    if (whole := survey.within(budget.work, LAST_RESORT)) is None:
        return None
    pattern, ones = Pattern(graph.indptr, graph.indices), np.ones(n)
    structure = symbolic(pattern, whole.fronts)

    def invert() -> Floats:
        return selected_inverse(pattern, structure, graph.r, ones, (PLAIN,)).diagonal[:, 0] / model.diagonal

    def solve() -> Floats:
        factor, y = (
            triangle(structure, graph.r, ones, PLAIN, np.arange(n, dtype=np.int32)),
            np.full(n, np.nan),
        )
        if factor is not None:
            y[factor.nodes] = factor.solve(1 / roots)
        return y / roots

    report("inverting the whole matrix")
    # A tiled factorisation takes all the threads itself.
    diagonal, y = parallel_map(lambda task: task(), [invert, solve], 1 if whole.fronts.tiled else None)
    # Summing the rows of the pinned matrix shows that y is exactly m / degree at a pin.
    if not (np.abs(y[pins] * degrees[pins] / sizes - 1)[sizes > 1] <= _MOST_DOUBT).all():
        return None
    return diagonal - 2 * y / sizes[component] + (np.bincount(component, y) / sizes**2)[component]

"""Looking for a vector with xᵀJx ≤ 0, for models with no witness that are too large to factor whole."""

import numpy as np

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.progress import report
from distbp.model.conjugate import conjugate_gradients, product
from distbp.model.graph import Model

_SINGULAR = 2.0**-46
"""A quotient xᵀ(I − R)x / xᵀx below this is zero to working precision."""


def try_to_disprove(model: Model, steps: int) -> None:
    """Raise if J proves indefinite or singular. Returning proves nothing."""
    graph = model.graph
    if not np.abs(graph.r).max(initial=0.0) < 1:
        entry = int(np.argmax(~(np.abs(graph.r) < 1)))
        i, j = int(np.searchsorted(graph.indptr, entry, side="right")) - 1, int(graph.indices[entry])
        raise NotPositiveDefiniteError(
            f"J is not positive definite: J[{i}, {j}]² ≥ J[{i}, {i}] · J[{j}, {j}]"
        )
    _try_constants(model)
    # With a random right-hand side, conjugate gradients run off along any direction that costs no energy.
    b, image = np.random.default_rng(0).standard_normal(graph.n), np.empty(graph.n)
    for step, state in zip(range(steps), conjugate_gradients(graph, b, False), strict=False):
        report("testing definiteness", step)
        check_quotient(state.curvature)
        if step % 16 == 15:
            energy, length = product(graph, state.x, image)
            check_quotient(energy / length)
        if state.largest_residual < 1e-8:
            return


def _try_constants(model: Model) -> None:
    """The constant vector on each component, which is the null vector of a Laplacian."""
    from scipy.sparse.csgraph import connected_components

    graph = model.graph
    count, labels = connected_components(graph.matrix(), directed=False)
    x, image, largest = np.sqrt(model.diagonal), np.empty(graph.n), np.zeros(count)
    np.maximum.at(largest, labels, x)
    x /= largest[labels]
    product(graph, x, image)
    check_quotient(float(np.min(np.bincount(labels, x * image) / np.bincount(labels, x * x))))


def check_quotient(quotient: float) -> None:
    """Refuse J, given xᵀ(I − R)x / xᵀx for some x, if that is not clearly positive."""
    if not quotient > _SINGULAR:
        kind = "singular to working precision" if quotient > -_SINGULAR else "indefinite"
        raise NotPositiveDefiniteError(
            f"J is not positive definite: it is {kind}. A vector x was found with xᵀJx = {quotient:.2g} · Σ J_ii x_i²"
        )

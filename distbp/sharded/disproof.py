"""Looking for a vector with xᵀJx ≤ 0, for models with no witness that are too large to factor whole."""

from itertools import islice

import numpy as np

from distbp.base.errors import INTRINSIC, NotPositiveDefiniteError
from distbp.base.progress import report
from distbp.model.product import product
from distbp.sharded.conjugate import conjugate_gradients, forget_gradients, multiply
from distbp.sharded.loading import own_block
from distbp.sharded.site import Crew, Site

_SINGULAR = 2.0**-46
"""A quotient xᵀ(I − R)x / xᵀx below this is zero to working precision."""
_LOOK_EVERY = 16
"""The iterate's own quotient costs a product, so it is taken at few steps."""


def try_to_disprove(crew: Crew, steps: int) -> None:
    """Raise if J proves indefinite or singular. Returning proves nothing."""
    crew.call(_check_edges)
    crew.call(_begin, max(crew.call(_check_components)))
    _check_trial(crew)
    # With a random right-hand side, conjugate gradients run off along any direction that costs no energy.
    for step, state in enumerate(islice(conjugate_gradients(crew, "noise", "trial"), steps), 1):
        report("testing definiteness", step)
        check_quotient(state.curvature)
        if step % _LOOK_EVERY == 0:
            _check_trial(crew)
        if state.largest_residual < 1e-8:
            break
    forget_gradients(crew, "trial", "noise", "trial image")


def check_quotient(quotient: float) -> None:
    """Refuse J, given xᵀ(I − R)x / xᵀx for some x, if that is not clearly positive."""
    if not quotient > _SINGULAR:
        kind = "singular to working precision" if quotient > -_SINGULAR else "indefinite"
        raise NotPositiveDefiniteError(
            f"J is not positive definite: it is {kind}. A vector x was found with xᵀJx = {quotient:.2g} · Σ J_ii x_i²"
            + f". {INTRINSIC}" * (quotient > -_SINGULAR)
        )


def _check_trial(crew: Crew) -> None:
    energy, length = multiply(crew, "trial", "trial image")
    check_quotient(energy / length)


def _check_edges(site: Site) -> None:
    graph = site.graph
    if not -1 < graph.r.min(initial=0.0) <= graph.r.max(initial=0.0) < 1:
        i, j = site.ends(int(np.argmax(~(np.abs(graph.r) < 1))))
        raise NotPositiveDefiniteError(
            f"J is not positive definite: J[{i}, {j}]² ≥ J[{i}, {i}] · J[{j}, {j}]"
        )


def _check_components(site: Site) -> float:
    """Try the constant on each component of the shard, a Laplacian's null vector. Returns the largest root."""
    graph = own_block(site)
    labels = graph.components()
    x, image, largest = np.sqrt(site.vectors["diagonal"]), np.empty(graph.n), np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels, x)
    x /= largest[labels]
    product(graph, x, image)
    check_quotient(float(np.min(np.bincount(labels, x * image) / np.bincount(labels, x * x))))
    return float(largest.max())


def _begin(site: Site, largest_root: float) -> None:
    """The first trial is the constant on all shards."""
    site.vectors["trial"] = np.sqrt(site.vectors["diagonal"]) / largest_root
    site.vectors["noise"] = np.random.default_rng(site.index).standard_normal(site.n)

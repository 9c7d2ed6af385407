"""Choosing the order of elimination: minimum fill, or nested dissection where that repays its time."""

import threading

import numpy as np

from distbp.base.jit import Ints
from distbp.factor.cost import dissection_work, numeric_work
from distbp.factor.fronts import Fronts, group
from distbp.factor.minimum_fill import minimum_fill
from distbp.factor.pattern import Pattern
from distbp.factor.tree import elimination_tree

_SAVING = 0.25
"""The share of the numeric work that dissection tends to save on a factor large enough to try it."""
_metis = threading.Lock()


def best_fronts(
    pattern: Pattern, lanes: int, uses: float = 1.0, most_products: float = np.inf
) -> Fronts | None:
    """Fronts for `uses` factorisations. None if they would clearly need more multiply-adds than allowed."""
    order = minimum_fill(pattern, most_products)
    if order is None:
        return None
    fronts = group(elimination_tree(pattern, order))
    if _SAVING * uses * numeric_work(fronts, lanes) > dissection_work(pattern.n, len(pattern.indices)):
        rival = group(elimination_tree(pattern, _nested_dissection(pattern)))
        return min(fronts, rival, key=lambda candidate: numeric_work(candidate, lanes))
    return fronts


def _nested_dissection(pattern: Pattern) -> Ints:
    import pymetis

    dtype = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(pattern.indptr.astype(dtype), pattern.indices.astype(dtype))
    # METIS keeps one random state for the process, so two calls at once would not be repeatable.
    with _metis:
        order, _ = pymetis.nested_dissection(adjacency)
    return np.asarray(order, np.int32)

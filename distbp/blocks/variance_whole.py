"""Variances from the whole model as one block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distbp.blocks.budget import Budget
from distbp.blocks.variance_bounds import Lane, Spread, bracket, lanes
from distbp.blocks.whole import NARROW, Whole, WholeSurvey
from distbp.factor.inverse import PASSES, Inverse, inverse_bytes, selected_inverse
from distbp.factor.numeric import LOWER, PLAIN, UPPER
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic, symbolic
from distbp.model.graph import Graph

_FEW_PRODUCTS = 2e7


def inverse_survey(graph: Graph, budget: Budget) -> WholeSurvey:
    """Prices the two inversions of `invert_whole`."""
    return WholeSurvey(graph, budget, 2 * PASSES, lambda fronts: inverse_bytes(fronts, 1))


def invert_whole(
    whole: Whole, budget: Budget, mapper: Callable[..., list[Any]], covariance: bool
) -> tuple[Spread, tuple[float, float]]:
    """The inverse between those with the diagonal moved up and down by the slack.

    Also the lower and upper log-determinants, which are NaN where the factorisation broke down.
    """
    pattern = Pattern(whole.graph.indptr, whole.graph.indices)
    shared = (whole.graph, symbolic(pattern, whole.fronts), covariance)
    phase = "inverting the whole matrix"
    if whole.fronts.products < _FEW_PRODUCTS and inverse_bytes(whole.fronts, 4) <= budget.memory:
        [inverse] = mapper(_invert, shared, [(LOWER, UPPER, PLAIN, PLAIN)], phase=phase, most=1)
        above, below, estimate, _ = lanes(inverse)
        lower, upper = inverse.logdets[:2]
    else:
        sides = mapper(_invert, shared, [(LOWER,), (UPPER,)], phase=phase, most=budget.at_once(whole.memory))
        (above,), (below,) = map(lanes, sides)
        lower, upper = (side.logdets[0] for side in sides)
        if upper - lower <= NARROW or np.isnan(upper):
            estimate = Lane(*((a + b) / 2 for a, b in zip(above, below, strict=True)))
        else:
            [estimate] = lanes(mapper(_invert, shared, [(PLAIN,)], phase=phase, most=1)[0])
    return bracket(pattern, 0, below, above, estimate), (float(lower), float(upper))


def _invert(shared: tuple[Graph, Symbolic, bool], sides: tuple[float, ...]) -> Inverse:
    graph, structure, covariance = shared
    pattern, ones = Pattern(graph.indptr, graph.indices), np.ones(len(sides) * graph.n)
    return selected_inverse(pattern, structure, graph.r, ones, sides, entries=covariance)

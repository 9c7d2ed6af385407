"""The way by one exact block: whether the whole model can be had for a price, and its bounds."""

import math
from collections.abc import Callable
from functools import partial

from distbp.base.errors import NotPositiveDefiniteError, too_near_singular
from distbp.blocks.budget import Budget
from distbp.blocks.whole import Whole, WholeSurvey
from distbp.engines.shards import Shards
from distbp.model.graph import Graph
from distbp.model.witness import weakest_bound

QUICK_STEPS = 100
"""Steps that find most witnesses, and cost little beside a factorisation."""
TRIFLE = 0.15
"""Core-seconds below which an exact answer is worth more than the saving."""
TRIFLE_DOUBT = 1.5
"""The doubt to allow a guess at one block's cost when that is a trifle. See `OneBlock.within`."""
LAST_RESORT = 4.0
"""The same when nothing else will meet the tolerance."""
WARY = 0.6
"""The same when another way will do. An ordering is wasted if the guess proves low."""

Bounds = tuple[float, float, float]
"""ld(I − R), a lower and an upper bound. Each is NaN if its factorisation broke down."""
Pricing = Callable[[Graph, Budget], WholeSurvey]


class OneBlock:
    """The graph comes together in this process only once a shard suggests that it is worth a closer look."""

    def __init__(self, model: Shards, budget: Budget, pricing: Pricing = WholeSurvey) -> None:
        self._model, self._budget = model, budget
        self._pricing = partial(_survey, pricing, budget)
        self._survey: WholeSurvey | None = None
        self._layout, self._refused = model.layout, 0.0

    def within(self, work: float, doubt: float = 1.0) -> Whole | None:
        """The ordered model, if it fits this work and the budget. Only a guess `doubt` times too high is believed."""
        model, work = self._model, min(work, self._budget.work)
        if self._survey is None:
            if work * doubt <= self._refused:
                return None
            if not model.may_be_one_block(self._pricing, work, doubt, self._budget.memory):
                self._refused = work * doubt
                return None
            self._survey = self._pricing(model.graph())
        elif self._layout is not model.layout:
            self._survey.move_to(model.graph())
        self._layout = model.layout
        return self._survey.within(work, doubt)


def _survey(pricing: Pricing, budget: Budget, graph: Graph) -> WholeSurvey:
    return pricing(graph, budget)


def settled(model: Shards, bounds: Bounds, steps: int = QUICK_STEPS) -> Bounds:
    """Refuse a model whose factorisation broke down, unless only the lower one did and a witness stands in for it."""
    value, lower, upper = bounds
    if math.isnan(upper):
        raise NotPositiveDefiniteError(
            "J is not positive definite: its Cholesky factorisation meets a pivot that is not positive"
        )
    if not math.isnan(lower):
        return bounds
    model.find_witness(steps)
    if model.margin is None:
        raise too_near_singular()
    return upper if math.isnan(value) else value, weakest_bound(model.n, model.margin), upper

"""The whole model as one block: what it would cost, and its exact log-determinant."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.blocks.block import induced
from distbp.blocks.budget import Budget
from distbp.factor import cost
from distbp.factor.bounds import bounded_logdet
from distbp.factor.fronts import TILED, Fronts
from distbp.factor.minimum_fill import core_size
from distbp.factor.numeric import LOWER, PLAIN, UPPER, logdets, workspace_bytes
from distbp.factor.ordering import best_fronts, dissected_fronts, levels_for
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic, symbolic
from distbp.model.graph import Graph
from distbp.partition.tiles import ball

_SMALLEST_PROBE = 3000
_FEW_PRODUCTS = 2e6
_ONCE = 0.55
"""The share of its passes that a job needs where one tiled factorisation gives both bounds."""
_AMPLE = 20.0
"""With this many times the least work at stake, one more pass over the graph is nothing."""
_CLEAR_WIN = 0.9
"""Where dissection leaves a ball this share of the greedy order's arithmetic, the whole gets no greedy order."""
_ROUT = 0.7
"""A few levels leave less than this only in a volume. There balls understate the work, and all levels repay."""
NARROW = 1e-3
"""Between log-determinants this close, the middle of the two sides is as good as a plain factorisation."""


@dataclass(frozen=True)
class Whole:
    """The ordered model, with the predicted work of ordering and factoring it and the bytes of one factorisation."""

    graph: Graph
    fronts: Fronts
    work: float
    memory: float


def least_work(n: int, entries: int, passes: float = 2.0) -> float:
    """What one block costs even if nothing fills in."""
    return cost.analysis_work(n, entries) + passes * 55e-9 * n


def _one_workspace(fronts: Fronts) -> float:
    return workspace_bytes(fronts, 1)


class WholeSurvey:
    """Finds out whether one block can be had for some price, at a small part of that price.

    It orders balls of growing size and extrapolates. Only if none rules it out is the whole graph ordered.
    """

    def __init__(
        self,
        graph: Graph,
        budget: Budget,
        passes: float = 2.0,
        memory: Callable[[Fronts], float] = _one_workspace,
    ) -> None:
        """The job costs as much as `passes` numeric factorisations, and takes `memory` bytes."""
        self.graph, self.budget, self.passes, self.memory = graph, budget, passes, memory
        self.overhead = least_work(graph.n, len(graph.r), passes)
        self.probes = [graph.n >> k for k in (8, 6, 4, 2) if graph.n >> k >= _SMALLEST_PROBE]
        self.seen: list[tuple[int, float]] = []
        self.ball: Pattern | None = None
        self.gain = 1.0  # The share of the arithmetic that dissection has left of the last ball's.
        self.levels = 0.0  # Of dissection, once it has won clearly.
        self.ceiling = math.inf  # Multiply-adds that are certainly about enough.
        self.refused = 0.0
        self.whole: Whole | None = None

    def move_to(self, graph: Graph) -> None:
        """Carry what is known over to the same graph in another numbering."""
        self.refused = max(self.refused, 0.0 if self.whole is None else 0.99 * self.whole.work)
        self.graph, self.whole = graph, None

    def predicted_work(self) -> float:
        """The best present guess."""
        if self.whole is not None:
            return self.whole.work
        size = (self.graph.n, len(self.graph.r))
        products = min(self.gain * self._greedy_products(), self.ceiling)
        work = self.overhead + self._numeric_work(products) + self._dissection_work()
        if products >= TILED:
            work += cost.whole_analysis_work(*size) - cost.analysis_work(*size)
            work += _ONCE * self.passes * cost.TILED_PER_NODE * self.graph.n
        return max(work, self.refused)

    def _dissection_work(self) -> float:
        return cost.dissection_work(self.graph.n, len(self.graph.r), self.levels) if self.levels else 0.0

    def _greedy_products(self) -> float:
        if not self.seen:
            return 0.0
        size, products = self.seen[-1]
        # Planar graphs grow with the power 1.5. Only those that hardly fill in grow more slowly.
        power = 1.5 if products > 200 * size else 1.0
        if len(self.seen) > 1:
            power = math.log(products / self.seen[-2][1]) / math.log(size / self.seen[-2][0])
        return products * (self.graph.n / size) ** min(max(power, 1.0), 3.0)

    def _numeric_work(self, products: float) -> float:
        return self.passes * (_ONCE if products >= TILED else 1.0) * cost.product_work(products)

    def within(self, work: float, doubt: float = 1.0) -> Whole | None:
        """The whole block if it fits this work and the budget. Only a guess `doubt` times too high is believed."""
        work = min(work, self.budget.work)
        while self.whole is None and self.refused < work and self.overhead <= work:
            if self.predicted_work() > doubt * work and not self._has_small_core(doubt * work):
                return None
            self._look_further(work)
        if self.whole is None or self.whole.work > work or self.whole.memory > self.budget.memory:
            return None
        return self.whole

    def _has_small_core(self, work: float) -> bool:
        """Balls mislead where a few nodes carry the whole graph, as a mixed model's items do."""
        if work < _AMPLE * self.overhead:
            return False
        if self.ceiling == math.inf:
            self.ceiling = core_size(Pattern(self.graph.indptr, self.graph.indices)) ** 3 / 6
        if self.predicted_work() <= work:
            self.probes = []
        return self.predicted_work() <= work

    def _look_further(self, work: float) -> None:
        graph = self.graph
        # Dissection can need a third of what the greedy order does.
        most_products = 3 * work / self._numeric_work(1e12) * 1e12
        if len(self.probes) == 1 and self.ball is not None:
            self._try_dissection(self.ball)
        elif self.probes:
            nodes, _ = ball(graph, graph.n // 2, self.probes[0])
            if len(nodes) == self.probes[0]:
                fronts = best_fronts(pattern := induced(graph, nodes), 1, 0.0, most_products)
                if fronts is None:
                    self.refused = work
                    return
                self.seen.append((len(nodes), fronts.products))
                self.ball = pattern if len(self.probes) > 1 else None
            del self.probes[0]
        else:
            self._order(work, most_products)

    def _try_dissection(self, pattern: Pattern) -> None:
        """The greedy order of a large graph runs on one thread, and is wasted if dissection then wins."""
        self.ball = None
        if levels := levels_for(self._numeric_work(self._greedy_products()), self.graph.n, len(self.graph.r)):
            gain = dissected_fronts(pattern, 1, levels).products / self.seen[-1][1]
            if gain < _CLEAR_WIN:
                self.gain, self.levels, self.probes = gain, math.inf if gain < _ROUT else levels, []

    def _order(self, work: float, most_products: float) -> None:
        graph = self.graph
        report("ordering the whole matrix")
        pattern = Pattern(graph.indptr, graph.indices)
        if self.levels:
            fronts = dissected_fronts(pattern, 1, self.levels)
        elif (found := best_fronts(pattern, 1, _ONCE * self.passes, most_products)) is not None:
            fronts = found
        else:
            self.refused = work
            return
        size = (graph.n, len(graph.r))
        total = cost.whole_analysis_work(*size) if fronts.tiled else cost.analysis_work(*size, fronts.passed)
        total += self._dissection_work()
        total += self.passes * (_ONCE if fronts.tiled else 1.0) * cost.numeric_work(fronts, 1)
        self.whole = Whole(graph, fronts, total, self.memory(fronts))


def factor_whole(
    whole: Whole, budget: Budget, mapper: Callable[..., list[Any]], structure: Symbolic | None = None,
    error: float = math.inf,
) -> tuple[float, float, float]:  # fmt: skip
    """ld(I − R) and its bounds. The lower is NaN if the matrix cannot be shown positive definite.

    A small matrix is factored with its diagonal moved down and up by the slack. A large one is factored once, if
    that proves it within `error`.
    """
    graph = whole.graph
    shared = (structure or symbolic(Pattern(graph.indptr, graph.indices), whole.fronts), graph.r)
    phase = "factoring the whole matrix"
    if whole.fronts.tiled:
        return mapper(_factor_once, shared, [error], phase=phase, most=1)[0]
    if whole.fronts.products < _FEW_PRODUCTS:
        value, lower, upper, _ = mapper(
            _factor_sides, shared, [(PLAIN, LOWER, UPPER, PLAIN)], phase=phase, most=1
        )[0]
        return value, lower, upper
    most = budget.at_once(whole.memory)
    [lower], [upper] = mapper(_factor_sides, shared, [(LOWER,), (UPPER,)], phase=phase, most=most)
    if upper - lower <= NARROW or math.isnan(upper):
        return (lower + upper) / 2, lower, upper
    [[value]] = mapper(_factor_sides, shared, [(PLAIN,)], phase=phase, most=1)
    return value, lower, upper


def _factor_once(shared: tuple[Symbolic, Floats], error: float) -> tuple[float, float, float]:
    return bounded_logdet(*shared, error)


def _factor_sides(shared: tuple[Symbolic, Floats], sides: tuple[float, ...]) -> list[float]:
    structure, r = shared
    return logdets(structure, r, np.ones(len(sides) * structure.n), sides).tolist()

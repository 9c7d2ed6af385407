"""What a model is like, how well GaBP must do on it, and what a log-determinant will cost."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.progress import report
from distbp.base.threads import map_here
from distbp.blocks.budget import Budget
from distbp.blocks.whole import Whole, factor_whole
from distbp.engines.held.shards import HeldShards
from distbp.engines.shards import Shards
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import in_reach, needed_work
from distbp.methods.logdet.method import Determinant
from distbp.methods.logdet.result import Goal
from distbp.methods.one_block import settled
from distbp.methods.policy import Apart, Choice
from distbp.methods.probes.outlook import Bid
from distbp.model.graph import Graph, Model
from distbp.orbits.bounds import tail
from distbp.orbits.cycles import shortest_cycle
from distbp.orbits.radius import Radius, absolute_radius, steps_allowed
from distbp.orbits.radius_prime import modified_radius

_CHEAP = 0.5
_ROUNDING = "rounding alone is larger"


@dataclass(frozen=True)
class Cost:
    """How `logdet` would meet `tol`, with the predicted core-seconds and bytes of its factorisations.

    `method` is "uncertified" where no proof is affordable and probes are forbidden, and "refused" where J has
    proved not positive definite. `in_reach` says whether the tolerance should be met, and `reason` why not.
    """

    tol: float
    max_work: float
    method: Literal["exact", "blocks", "probes", "uncertified", "refused"]
    in_reach: bool
    work: float | None = None
    memory: float | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Inspection:
    """`walk_summable` is None where neither answer could be shown. The bounds are on GaBP's error per node.

    `backtrackless_radius` is None where GaBP's messages did not settle. A forest has an infinite girth.
    """

    n: int
    edges: int
    least_degree: int
    mean_degree: float
    largest_degree: int
    components: int
    largest_component: int
    isolated: int
    girth: float
    radius: Radius
    backtrackless_radius: Radius | None
    walk_summable: bool | None
    gabp_bound: float
    gabp_backtrackless_bound: float
    cost: Cost
    seconds: float = field(default=0.0, repr=False, compare=False)


def inspection(model: HeldShards, budget: Budget, error: float) -> Inspection:
    """Describe the model. Its order of tiles has locality, which makes every product several times faster."""
    cost = _price(Determinant(model, budget, error))
    graph = model.graph()
    scaled, degrees, sizes = (
        Model(graph, model.site.vectors["diagonal"]),
        np.diff(graph.indptr),
        _component_sizes(graph),
    )
    girth = shortest_cycle(graph)
    radius, vector = absolute_radius(scaled)
    radius, summable = _judge(model, radius, cost.method == "refused")
    modified = modified_radius(scaled, radius, vector, girth)
    modified_bound = tail((modified or radius).upper, girth, len(graph.r) / model.n) if summable else math.inf
    return Inspection(
        n=model.n,
        edges=len(graph.r) // 2,
        least_degree=int(degrees.min()),
        mean_degree=len(graph.r) / model.n,
        largest_degree=int(degrees.max()),
        components=len(sizes),
        largest_component=int(sizes.max()),
        isolated=int(np.count_nonzero(degrees == 0)),
        girth=girth,
        radius=radius,
        backtrackless_radius=modified,
        walk_summable=summable,
        gabp_bound=tail(radius.upper, girth),
        gabp_backtrackless_bound=modified_bound,
        cost=cost,
    )


def _price(question: Determinant) -> Cost:
    model, goal = question.model, question.goal
    cost = Cost(goal.error / model.n, goal.budget.work, "uncertified", False)
    try:
        way = Choice(question).best()
        if isinstance(way, Whole):
            return _price_whole(cost, model, way, goal)
    except NotPositiveDefiniteError as refusal:
        return replace(cost, method="refused", reason=str(refusal))
    if isinstance(way, Apart):
        return replace(cost, method="blocks", in_reach=True, work=way.work, memory=way.memory)
    if isinstance(way, Bid):
        return _price_probes(cost, way)
    if model.margin is None:
        return replace(cost, reason="no witness was found, and one exact block is past the budget")
    return _price_cover(cost, way, goal)


def _price_whole(cost: Cost, model: Shards, whole: Whole, goal: Goal) -> Cost:
    """A cheap block is simply factored, which tells whether J is definite and what rounding allows."""
    rounding = 2.0**-46 * model.n
    if whole.work < _CHEAP:
        _, lower, upper = settled(model, factor_whole(whole, goal.budget, map_here, error=goal.cover_error))
        rounding = (upper - lower) / 2
    reached = rounding + goal.scale_error <= goal.error
    reason = None if reached else _ROUNDING
    return replace(
        cost, method="exact", in_reach=reached, work=whole.work, memory=whole.memory, reason=reason
    )


def _price_probes(cost: Cost, bid: Bid) -> Cost:
    if math.isinf(bid.work):
        return replace(
            cost, method="probes", reason="no affordable blocks leave the probes so little to measure"
        )
    reason = f"it needs about {bid.work:.2g} core-seconds, and the budget is {cost.max_work:.3g}"
    reached = bid.work <= cost.max_work
    return replace(
        cost,
        method="probes",
        in_reach=reached,
        work=bid.work,
        memory=bid.memory,
        reason=None if reached else reason,
    )


def _price_cover(cost: Cost, outlook: Forecast, goal: Goal) -> Cost:
    n, error = goal.n, goal.cover_error
    work, memory = needed_work(outlook, n, error), outlook.at(outlook.memories, outlook.level_for(error / n))
    reason = None
    if not in_reach(outlook, n, error, goal.budget):
        reason = (
            f"blocks deep enough would pass the budget of {goal.budget.work:.3g} core-seconds, or of memory"
        )
        if goal.budget.work < work < 1e7:
            reason = f"it needs about {work:.2g} core-seconds, and the budget is {goal.budget.work:.3g}"
    elif goal.error < goal.scale_error + n * outlook.floor / 4:
        reason = _ROUNDING
    return replace(cost, method="blocks", in_reach=reason is None, work=work, memory=memory, reason=reason)


def _component_sizes(graph: Graph) -> np.ndarray:
    report("counting components")
    return np.bincount(graph.components())


def _judge(model: HeldShards, radius: Radius, refused: bool) -> tuple[Radius, bool | None]:
    """Where the bound on the radius leaves it open, a witness may still prove the model walk-summable."""
    if radius.upper < 1:
        return radius, True
    if radius.value > 1 + 1e-9 or refused:
        return radius, False
    model.find_witness(4 * steps_allowed(model.graph()))
    if model.margin is None:
        return radius, None
    upper = min(math.nextafter(1 - model.margin, 1.0), math.nextafter(1.0, 0.0))
    return Radius(min(radius.value, upper), upper), True

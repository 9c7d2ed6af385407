"""Making a plan: a choice of blocks for the log-determinant, with some room to spare, and kept."""

from collections.abc import Callable
from dataclasses import replace

import scipy.sparse as sp

from distbp.base.errors import warn
from distbp.blocks.budget import Budget
from distbp.blocks.planned import SHAPES
from distbp.blocks.whole import Whole, WholeSurvey
from distbp.engines.shards import Shards
from distbp.factor.inverse import inverse_bytes
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import Cover, in_reach, refine
from distbp.methods.cover.runner import Runner
from distbp.methods.logdet.result import Goal, LogDet
from distbp.methods.plan import gradient
from distbp.methods.plan.cover import PlannedCover
from distbp.methods.plan.probed import PlannedProbes
from distbp.methods.plan.whole import PlannedWhole
from distbp.methods.probes.measure import Measured, measure
from distbp.methods.probes.outlook import Bid, bid_for
from distbp.model.graph import Graph

Planned = PlannedCover | PlannedWhole | PlannedProbes

_HEADROOM = 2.0
"""Blocks aim this far below the tolerance, so that values near the planned ones meet it too."""


class Planning:
    """Meets `policy.Question`."""

    job = SHAPES

    def __init__(self, model: Shards, budget: Budget, error: float) -> None:
        self.model, self.budget, self.goal = (
            model,
            budget,
            Goal(model.n, *model.layout.log_scale, error, budget),
        )
        self.error = self.goal.cover_error / _HEADROOM

    @staticmethod
    def pricing(graph: Graph, budget: Budget) -> WholeSurvey:
        """One block is planned only if its gradient, which keeps the factor, fits the memory too."""
        return WholeSurvey(graph, budget, memory=lambda fronts: inverse_bytes(fronts, 1))

    def cover(self, outlook: Forecast, beaten: Callable[[float], object] | None) -> Cover:
        """The headroom is given up if it is out of reach, and missing it is no shortfall."""
        allowed = self.goal.cover_error
        error = self.error if in_reach(outlook, self.model.n, self.error, self.budget) else allowed
        cover = refine(Runner(self.model, self.job), outlook, error, self.budget, beaten)
        _, lower, upper = cover.bounds
        return (
            cover
            if cover.shortfall == "outbid" or upper - lower > allowed
            else replace(cover, shortfall=None)
        )

    def by_cover(self, cover: Cover) -> Planned:
        witnessed = self.model.margin is not None
        if not witnessed:
            warn(
                "The plan cannot certify J: it was not shown to be walk-summable, and factoring it whole would "
                f"pass the budget ({self.budget.describe()}). For a proof, raise max_work and max_memory."
            )
        elif cover.shortfall:
            remedy = self.budget.remedy(cover.shortfall, cover.needed)
            warn(f"The plan's blocks fall short of the tolerance. {remedy}.")
        return PlannedCover.keep(self.model, cover)

    def apart(self, beaten: Callable[[float], object] | None) -> None:
        """Dense rows stay in the cover."""

    def bid(self, ceiling: float) -> Bid:
        """A coarse level would move with the values, and the gradient could not use it."""
        return bid_for(self.model, self.budget, self.error, ceiling, coarse=False)

    def probe(self, bid: Bid, beaten: Callable[[float], object] | None) -> Measured:
        """Missing the headroom is no shortfall."""
        measured = measure(self.model, bid.outlook, self.error, beaten)
        _, lower, upper = measured.bounds
        short = measured.shortfall == "outbid" or upper - lower > 2 * self.goal.cover_error
        return measured if short else replace(measured, shortfall=None)

    def by_probes(self, measured: Measured) -> Planned:
        remedy = self.budget.remedy(measured.shortfall, measured.needed) if measured.shortfall else None
        if remedy:
            warn(f"The plan's probes fall short of the tolerance. {remedy}.")
        return PlannedProbes.keep(self.model, measured, remedy)

    def by_one_block(self, whole: Whole) -> Planned:
        planned = PlannedWhole.keep(whole)
        planned.logdet(
            self.model, self.goal
        )  # Refuse a J that is not positive definite, as a cover has done.
        return planned


def evaluate(
    planned: Planned, model: Shards, goal: Goal, derivative: bool
) -> tuple[LogDet, sp.csr_array | None]:
    """The value for the model's present numbers, and the gradient if that is asked for."""
    if isinstance(planned, PlannedProbes):
        return model.attempt(
            lambda: (
                planned.evaluate(model, goal, derivative),
                gradient.export(model) if derivative else None,
            )
        )

    def differentiate() -> sp.csr_array:
        planned.differentiate(model, goal)
        return gradient.export(model)

    return planned.logdet(model, goal), model.attempt(differentiate) if derivative else None

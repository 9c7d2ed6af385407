"""The two things that a plan can keep, one whole block or a cover, and what each makes of new values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distbp.base.errors import DistbpError, warn
from distbp.base.jit import Floats, Ints
from distbp.blocks.budget import Budget
from distbp.blocks.gradient import cover_gradient
from distbp.blocks.patch import Patch
from distbp.blocks.planned import planned_inverses, planned_terms
from distbp.blocks.strategy import affordable_steps
from distbp.blocks.task import TileBlocks
from distbp.blocks.twins import Group
from distbp.blocks.whole import Whole, WholeSurvey, factor_whole
from distbp.engines.engine import Engine
from distbp.factor.inverse import PASSES, inverse_bytes, selected_inverse
from distbp.factor.numeric import PLAIN
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic
from distbp.messages.settings import Settings
from distbp.model.disproof import try_to_disprove
from distbp.model.graph import Graph, Model
from distbp.model.witness import find_witness, margin, weakest_bound
from distbp.verbs.logdet_result import Goal, LogDet, Status, check_whole, from_whole

_SETTLED = 1e-14
"""Messages are converged to rounding, so that no stopping rule shows in the value."""
_NO_DERIVATIVE = "J is too near singular for its inverse to be computed in double precision"


def plan_survey(graph: Graph, budget: Budget) -> WholeSurvey:
    """One block is planned only if its gradient, which keeps the factor, fits the memory too."""
    return WholeSurvey(graph, budget, memory=lambda fronts: inverse_bytes(fronts, 1))


@dataclass(frozen=True)
class PlannedWhole:
    """The whole model, ordered and analysed."""

    whole: Whole
    structure: Symbolic

    def evaluate(
        self, model: Model, goal: Goal, engine: Engine, images: Ints | None
    ) -> tuple[LogDet, Floats | None]:
        """The log-determinant, and with `images` its derivative G on the entries."""
        whole = replace(self.whole, graph=model.graph)
        value, lower, upper = factor_whole(whole, goal.budget, engine.map, self.structure)
        if math.isnan(lower) and not math.isnan(upper) and (witness := find_witness(model, 100)) is not None:
            value, lower = upper if math.isnan(value) else value, weakest_bound(model.graph, witness)
        check_whole((value, lower, upper))
        result = from_whole(goal, (value, lower, upper), None)
        if images is None:
            return result, None
        shared = (model.graph, self.structure)
        [gradient] = engine.map(_invert, shared, [PLAIN], phase="inverting the whole matrix")
        return result, _checked(gradient)


@dataclass(frozen=True)
class PlannedCover:
    """Each tile's blocks. `patch` has the planned model's witness.

    The value is the cover's upper bound, to within its allowance for rounding. That is analytic in J, and needs no
    messages. Only if the budget left the blocks too small for that is it the `corrected` estimate. `shortfall`
    says why the planned model itself missed the tolerance, if it did.
    """

    patch: Patch
    groups: list[Group]
    corrected: bool
    shortfall: str | None
    needed: float

    @property
    def shapes(self) -> list[TileBlocks]:
        return [shape for group in self.groups for shape in group]

    def evaluate(
        self, model: Model, goal: Goal, engine: Engine, images: Ints | None
    ) -> tuple[LogDet, Floats | None]:
        """The log-determinant, and with `images` its derivative G on the entries."""
        steps = affordable_steps(model.graph, goal.budget.work / 4)
        patch, bethe = replace(self.patch, graph=model.graph, witness=self._witness(model, steps)), None
        if self.corrected and patch.witness is not None:
            messages = engine.pass_messages(model.graph, None, Settings(_SETTLED, max(steps, 500)))
            patch, bethe = replace(patch, alpha=messages.alpha), messages.bethe
        memory = max(shape.memory for shape in self.shapes)
        terms = planned_terms(patch, self.groups, engine.map, goal.budget.at_once(memory))
        value, lower, upper = (math.fsum(terms[name]) for name in ("estimate", "lower", "upper"))
        if patch.witness is not None and lower == -math.inf:
            lower = weakest_bound(model.graph, patch.witness)
        value = upper if math.isnan(value) else value
        # Clamping the value would put a kink in it. An interval that is widened to hold it is as true.
        bounds = goal.unscale(value, min(lower, value), max(upper, value))
        rounded = 2 * math.fsum(terms["rounding"]) >= upper - lower
        result = self._judged(goal, bounds, patch.witness is not None, rounded)
        result = replace(result, bethe=None if bethe is None else bethe + goal.scale)
        if images is None:
            return result, None
        inverses = planned_inverses(patch, self.shapes, engine.map, goal.budget.at_once(PASSES * memory))
        return result, _checked(cover_gradient(patch, self.shapes, inverses, images, steps))

    def _witness(self, model: Model, steps: int) -> Floats | None:
        """It bears on the interval alone. No evaluation leaves anything behind for the next."""
        witness, planned = find_witness(model, 0), self.patch.witness
        if witness is None and planned is not None and margin(model.graph, planned) > 0:
            witness = planned
        if witness is None and (witness := find_witness(model, steps)) is None:
            try_to_disprove(model, steps)
        return witness

    def _judged(
        self, goal: Goal, bounds: tuple[float, float, float], witnessed: bool, rounded: bool
    ) -> LogDet:
        value, lower, upper = bounds
        blocks = f"{len(self.shapes):,} planned blocks"
        if not witnessed:
            warn(
                "The result is not certified. J was not shown to be walk-summable, and the plan's blocks cannot "
                "prove it positive definite. If it is, the value is an upper bound, too high by an estimated "
                f"{upper - lower:.2g}. A plan made at these values factors J whole if max_work and max_memory allow."
            )
            summary = f"not certified: an upper bound from {blocks}, without GaBP"
            return LogDet(
                value,
                -math.inf,
                upper,
                False,
                False,
                False,
                None,
                goal.n,
                "uncertified",
                upper - lower,
                summary,
            )
        proven = max(value - lower, upper - value)
        status: Status = "refined"
        if proven > goal.error:
            status, remedy = (
                "outgrown",
                "These values need larger blocks. Make the plan where the coupling is strongest",
            )
            if rounded or 2 * goal.scale_error > goal.error:
                status, remedy = "rounding", goal.budget.remedy("rounding")
            elif self.shortfall in ("work", "memory"):
                status, remedy = "budget", goal.budget.remedy(self.shortfall, self.needed)
            warn(
                f"The plan's tolerance does not hold: the proven error is {proven:.2g}, and {goal.error:.2g} was "
                f"asked. {remedy}."
            )
        summary = f"{'GaBP corrected by' if self.corrected else 'a cover of'} {blocks}"
        return LogDet(
            value, lower, upper, True, status == "refined", False, None, goal.n, status, None, summary
        )


def _invert(shared: tuple[Graph, Symbolic], side: float) -> Floats:
    graph, structure = shared
    pattern = Pattern(graph.indptr, graph.indices)
    return selected_inverse(pattern, structure, graph.r, np.ones(graph.n), (side,), entries=True).entries[
        :, 0
    ]


def _checked(gradient: Floats) -> Floats:
    if not np.isfinite(gradient).all():
        raise DistbpError(_NO_DERIVATIVE)
    return gradient

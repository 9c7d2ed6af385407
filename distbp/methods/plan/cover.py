"""A plan that keeps a cover, and what it makes of new values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distbp.base.errors import warn
from distbp.blocks.planned import SHAPES
from distbp.engines.shards import Shards
from distbp.factor.inverse import PASSES
from distbp.messages.settings import Settings
from distbp.methods.cover.refine import Cover
from distbp.methods.definite import WITNESS_SHARE
from distbp.methods.logdet.result import Goal, LogDet, Status
from distbp.methods.plan import gradient, kept
from distbp.model.witness import weakest_bound

_SETTLED, _LEAST_SWEEPS = 1e-14, 500
"""Messages are converged to rounding, so that no stopping rule shows in the value."""


@dataclass(frozen=True)
class PlannedCover:
    """What the driver knows of the blocks, which the shards keep. `memory` is that of the largest.

    The value is the cover's upper bound, to within its allowance for rounding. That is analytic in J, and needs no
    messages. Only if the budget `stopped` the blocks too small for that is it the corrected estimate. `shortfall`
    says why the planned model itself missed the tolerance, if it did.
    """

    tiles: int
    memory: float
    witnessed: bool
    stopped: bool
    shortfall: str | None
    needed: float

    @staticmethod
    def keep(model: Shards, cover: Cover) -> "PlannedCover":
        model.collect(SHAPES, cover.levels, cover.limits)
        model.stage(lambda: model.call(kept.settle_in))
        memory, witnessed = float(cover.terms["memory"].max()), model.margin is not None
        return PlannedCover(
            model.layout.tiles, memory, witnessed, cover.stopped, cover.shortfall, cover.needed
        )

    @property
    def corrected(self) -> bool:
        return self.witnessed and self.stopped

    def describe(self) -> str:
        return f"{self.tiles:,} blocks"

    def logdet(self, model: Shards, goal: Goal) -> LogDet:
        """The witness bears on the interval alone. No evaluation leaves anything behind for the next."""
        steps, bethe = _steps(model, goal), None
        if not model.find_witness(steps, "former witness" if self.witnessed else None):
            model.try_to_disprove(steps)
        elif self.corrected:
            bethe = model.pass_messages(Settings(_SETTLED, max(steps, _LEAST_SWEEPS))).bethe
        most = goal.budget.at_once(self.memory)
        terms = np.concatenate(model.attempt(lambda: model.call(kept.terms, most, phase="factoring blocks")))
        value, lower, upper = (math.fsum(terms[name]) for name in ("estimate", "lower", "upper"))
        if model.margin is not None and lower == -math.inf:
            lower = weakest_bound(model.n, model.margin)
        value = upper if math.isnan(value) else value
        # Clamping the value would put a kink in it. An interval that is widened to hold it is as true.
        bounds = goal.unscale(value, min(lower, value), max(upper, value))
        rounded = 2 * math.fsum(terms["rounding"]) >= upper - lower
        result = self._judged(goal, bounds, model.margin is not None, rounded)
        return replace(result, bethe=None if bethe is None else bethe + goal.scale)

    def differentiate(self, model: Shards, goal: Goal) -> None:
        """After `logdet`, leave the vector "gradient"."""
        touched = model.call(
            kept.differentiate, goal.budget.at_once(PASSES * self.memory), phase="inverting blocks"
        )
        senders: list[list[int]] = [[] for _ in touched]
        for sender, shards in enumerate(touched):
            for shard in shards:
                senders[shard].append(sender)
        model.call(kept.add_up, each=senders)
        if model.has_messages:
            gradient.through_messages(model, _steps(model, goal))

    def _judged(
        self, goal: Goal, bounds: tuple[float, float, float], witnessed: bool, rounded: bool
    ) -> LogDet:
        value, lower, upper = bounds
        blocks = f"{self.tiles:,} planned blocks"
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
            elif self.stopped:
                status, remedy = "budget", goal.budget.remedy(self.shortfall, self.needed)
            warn(
                f"The plan's tolerance does not hold: the proven error is {proven:.2g}, and {goal.error:.2g} was "
                f"asked. {remedy}."
            )
        summary = f"{'GaBP corrected by' if self.corrected else 'a cover of'} {blocks}"
        return LogDet(
            value, lower, upper, True, status == "refined", False, None, goal.n, status, None, summary
        )


def _steps(model: Shards, goal: Goal) -> int:
    return model.affordable_steps(WITNESS_SHARE * goal.budget.work)

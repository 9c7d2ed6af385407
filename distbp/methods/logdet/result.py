"""The result of `logdet`, and the words that go with it."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from distbp.base.errors import warn
from distbp.base.notebook import Shown
from distbp.blocks.budget import Budget
from distbp.methods.cover.refine import Cover
from distbp.methods.probes.trial import Trial

Status = Literal["exact", "refined", "probed", "budget", "rounding", "uncertified", "outgrown"]


@dataclass(frozen=True)
class LogDet(Shown):
    """log det J, and what is proven of it.

    Attributes:
        value: The estimate. It lies between the bounds.
        lower: A lower bound, or -inf where none is proven.
        upper: An upper bound. It holds for every positive-definite J.
        certified: J is proven positive definite, and lower <= log det J <= upper, rounding included.
        converged: The value is within the tolerance, by its bounds.
        exact: The whole matrix was factored, so the interval is rounding alone.
        bethe: Plain GaBP's estimate. None after probes, without a witness, or if GaBP did not settle.
        n: The number of nodes.
        status: "exact"; "refined" until the tolerance held; "probed" until it did; stopped by the "budget" or by
            "rounding"; "uncertified"; or, from a plan, "outgrown": its blocks no longer meet the tolerance.
        error_estimate: For an uncertified result, a guess at value - log det J. It is no bound. Otherwise None.
        summary: What was done, in words.
        seconds: The time taken.
        report: Counts and times of the run. Its keys are for people, and may change.
        risk: `lower`, `upper` and `converged` hold except with this probability. It is 0 if no probe was used.
    """

    value: float
    lower: float
    upper: float
    certified: bool
    converged: bool
    exact: bool
    bethe: float | None
    n: int
    status: Status
    error_estimate: float | None
    summary: str = field(repr=False)
    seconds: float = field(default=0.0, repr=False, compare=False)
    report: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    risk: float = 0.0

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class Goal:
    """What turns an answer for I − R into one for J, and judges it.

    `scale` is Σ log J_ii, within `scale_error`, and `error` is the total error allowed.
    """

    n: int
    scale: float
    scale_error: float
    error: float
    budget: Budget

    @property
    def cover_error(self) -> float:
        """What is left for the blocks once the scale has had its share."""
        return max(self.error - 2 * self.scale_error, self.error / 1024, 1e-290)

    def unscale(self, value: float, lower: float, upper: float) -> tuple[float, float, float]:
        """Add the scale, widening the bounds by its error and by the roundings of the last sums."""
        low = lower + self.scale - (self.scale_error + 2.0**-51 * (abs(lower) + abs(self.scale)))
        high = upper + self.scale + (self.scale_error + 2.0**-51 * (abs(upper) + abs(self.scale)))
        return min(max(value + self.scale, low), high), low, high


def from_whole(goal: Goal, bounds: tuple[float, float, float], bethe: float | None) -> LogDet:
    """The result of one exact block."""
    value, lower, upper = goal.unscale(*bounds)
    converged = max(value - lower, upper - value) <= goal.error
    status: Status = "exact" if converged else "rounding"
    bethe = None if bethe is None else bethe + goal.scale
    summary = "exact: the whole matrix was factored as one block"
    result = LogDet(value, lower, upper, True, converged, True, bethe, goal.n, status, None, summary)
    if not converged:
        _warn_of_shortfall(result, goal, goal.budget.remedy("rounding"))
    return result


def from_cover(
    goal: Goal,
    cover: Cover,
    bounds: tuple[float, float, float],
    blocks: str,
    bethe: float | None,
    witnessed: bool,
) -> LogDet:
    """The result of an ordered cover, which is certified only with a witness."""
    value, lower, upper = goal.unscale(*bounds)
    if not witnessed:
        guess = upper - lower
        summary = f"not certified: an upper bound from {blocks}, without GaBP"
        warn(
            f"The result is not certified. J was not shown to be walk-summable, and factoring it whole would pass "
            f"the budget ({goal.budget.describe()}). If J is positive definite, which is unproven, the value is an "
            f"upper bound, too high by an estimated {guess:.2g}. For a proof, raise max_work and max_memory "
            "(--max-work, --max-memory). For an interval, allow probes with a risk (--risk)."
        )
        return LogDet(
            upper, -math.inf, upper, False, False, False, None, goal.n, "uncertified", guess, summary
        )
    converged = max(value - lower, upper - value) <= goal.error
    status: Status = "refined" if converged else "budget" if cover.stopped else "rounding"
    ending = {"refined": "", "budget": ", until the budget stopped it", "rounding": ", down to rounding"}[
        status
    ]
    summary = f"{'GaBP corrected by' if bethe is not None else 'a cover of'} {blocks}{ending}"
    bethe = None if bethe is None else bethe + goal.scale
    result = LogDet(
        value, lower, upper, lower > -math.inf, converged, False, bethe, goal.n, status, None, summary
    )
    if not converged:
        offer = ", or allow probes with a risk (--risk)" * (goal.budget.risk is None and cover.stopped)
        _warn_of_shortfall(result, goal, goal.budget.remedy(cover.shortfall, cover.needed) + offer)
    return result


def from_probes(
    goal: Goal,
    bounds: tuple[float, float, float],
    trial: Trial,
    remedy: str | None = None,
    smooth: bool = False,
) -> LogDet:
    """The result of probes. A `remedy` is given with a warning if they fall short.

    The bounds are lopsided, so the value moves towards their middle if that is what the tolerance takes, and
    it need not be `smooth`.
    """
    value, lower, upper = goal.unscale(*bounds)
    if upper - lower <= 2 * goal.error and not smooth:
        value = min(max(value, upper - (1 - 1e-6) * goal.error), lower + (1 - 1e-6) * goal.error)
    converged, risk = max(value - lower, upper - value) <= goal.error, goal.budget.stated_risk
    status: Status = "probed" if converged else "budget"
    guess = trial.standard_error()
    result = LogDet(
        value, lower, upper, False, converged, False, None, goal.n, status, guess, trial.describe(), risk=risk
    )
    if lower == -math.inf:
        warn(
            f"There is no lower bound: {trial.runs[0].steps:,} steps of probing did not show that J is positive "
            f"definite, and it may be singular or indefinite. The budget is {goal.budget.describe()}."
        )
    elif remedy is not None and not converged:
        _warn_of_shortfall(result, goal, remedy)
    return result


def _warn_of_shortfall(result: LogDet, goal: Goal, remedy: str) -> None:
    proven = max(result.value - result.lower, result.upper - result.value)
    kind = f"error at a risk of {result.risk:.2g}" if result.risk else "proven error"
    warn(
        f"The tolerance was not reached: the {kind} is {proven:.2g}, and {goal.error:.2g} was asked. {remedy}; "
        f"a tol (--tol) of {1.2 * proven / goal.n:.2g}, or an atol (--atol) of {1.2 * proven:.2g}, "
        "can be met as things are."
    )

"""The result of `marginals`, and the words that go with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import DistbpError, InputError, warn
from distbp.base.jit import Floats
from distbp.base.notebook import Shown
from distbp.blocks.budget import Budget
from distbp.methods.cover.refine import Cover
from distbp.methods.solve.solver import Solution, missed_residual
from distbp.methods.variances.probed import Probed
from distbp.probes.dense_rows import taken_exactly
from distbp.tables.output import columns_of

if TYPE_CHECKING:
    import pandas

_MEAN_RESIDUAL = 1e-10


@dataclass(frozen=True, eq=False)
class Marginals(Shown):
    """The marginals of p(x) ∝ exp(−xᵀJx / 2 + hᵀx), in the order of J, and what is proven of them.

    Attributes:
        mean: J⁻¹h in the shape of h, or None if there is no h.
        variance: The estimate of the diagonal of J⁻¹. It is positive, and lies between the bounds.
        variance_lower: Lower bounds. They hold for every positive-definite J.
        variance_upper: Upper bounds, or inf where none is proven.
        covariance: J⁻¹ on the pattern of J, with `variance` on its diagonal, if that was asked for.
        certified: J is proven positive definite, and every variance lies between its bounds, rounding included.
        converged: `error` and `residual` are within the tolerance.
        exact: The whole matrix was inverted, so the intervals are rounding alone.
        error: A proven bound on the relative error of every variance, and on the error of every covariance
            relative to the product of its two standard deviations. It is inf where none is proven.
        error_estimate: For an uncertified result, a guess at that error. It is no bound. Otherwise None.
        residual: ‖h − J mean‖ / ‖h‖, in the worst column, or None if there is no h.
        n: The number of nodes.
        status: "exact"; "refined" until the tolerance held; "probed" until it did; stopped by the "budget" or by
            "rounding"; or "uncertified".
        summary: What was done, in words.
        labels: The names of the nodes, if the input had any.
        seconds: The time taken.
        report: Counts of the run. Its keys are for people, and may change.
        risk: All the bounds, `error` and `converged` hold together except with this probability. It is 0 if no
            probe was used.
    """

    mean: Floats | None
    variance: Floats
    variance_lower: Floats = field(repr=False)
    variance_upper: Floats = field(repr=False)
    covariance: sp.csr_array | None = field(repr=False)
    certified: bool
    converged: bool
    exact: bool
    error: float
    error_estimate: float | None
    residual: float | None
    n: int
    status: Literal["exact", "refined", "probed", "budget", "rounding", "uncertified"]
    summary: str = field(repr=False)
    labels: np.ndarray | None = field(default=None, repr=False)
    seconds: float = field(default=0.0, repr=False)
    report: dict[str, Any] = field(default_factory=dict, repr=False)
    risk: float = 0.0

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas DataFrame with a row for each node, indexed by the labels if there are any.

        Its columns are `mean` (or `mean_1`, `mean_2`, ...) if there is an h, `variance`, `variance_lower` and
        `variance_upper`.
        """
        try:
            import pandas
        except ImportError:
            raise DistbpError("to_frame needs pandas: pip install pandas") from None
        means = {} if self.mean is None else columns_of("mean", self.mean)
        variances = {name: getattr(self, name) for name in ("variance", "variance_lower", "variance_upper")}
        index = pandas.RangeIndex(self.n) if self.labels is None else pandas.Index(self.labels, name="node")
        return pandas.DataFrame(means | variances, index=index)


@dataclass(frozen=True)
class Variances:
    """Entries of J⁻¹ in the caller's order, their `error`, and the cover or the probes they came from, if any."""

    variance: Floats
    lower: Floats
    upper: Floats
    covariance: sp.csr_array | None
    error: float
    cover: Cover | None
    tiles: int
    witnessed: bool
    probed: Probed | None = None
    work: float = 0.0
    shortfall: str | None = None
    dense_rows: int = 0


def judged(found: Variances, tol: float, budget: Budget) -> Marginals:
    """The result with no means, and a warning if it falls short."""
    if not np.isfinite(found.variance.max()):
        raise InputError("a variance overflows double precision, since J's diagonal is so small. Scale J up")
    n, cover, converged = len(found.variance), found.cover, found.error <= tol
    result = Marginals(
        None, found.variance, found.lower, found.upper, found.covariance, True, converged, cover is None,
        found.error, None, None, n, "exact" if converged else "rounding",
        "exact: the whole matrix was inverted as one block",
    )  # fmt: skip
    remedy = budget.remedy("rounding", 0.0)
    if (probed := found.probed) is not None:
        result = replace(
            result, certified=False, exact=False, error_estimate=probed.estimate, risk=budget.stated_risk,
            status="probed" if converged else "budget", summary=probed.describe(), report=probed.counts(),
        )  # fmt: skip
        remedy = budget.remedy("work", probed.work)
    elif cover is not None:
        blocks, counts = cover.blocks(found.tiles, n), cover.counts(found.tiles)
        blocks += taken_exactly(found.dense_rows)
        if not found.witnessed:
            guess = cover.excess * tol
            warn(
                "The variances are not certified. J was not shown to be walk-summable, and inverting it whole "
                f"would pass the budget ({budget.describe()}). If J is positive definite, which is unproven, they "
                f"are lower bounds, too low by an estimated {guess:.2g} of their size at most. For a proof, "
                "raise max_work and max_memory (--max-work, --max-memory)."
            )
            summary = f"not certified: lower bounds from {blocks}, without GaBP"
            unproven = replace(result, certified=False, error_estimate=guess, status="uncertified")
            return replace(unproven, summary=summary, report=counts)
        stopped = not converged and cover.stopped
        ending = "" if converged else ", until the budget stopped it" if stopped else ", down to rounding"
        result = replace(
            result,
            status="refined" if converged else "budget" if stopped else "rounding",
            summary=f"GaBP corrected by {blocks}{ending}",
            report=counts,
        )
        remedy = budget.remedy(cover.shortfall, cover.needed)
    if not converged:
        offer = f"; a tol (--tol) of {1.2 * found.error:.2g} can be met as things are" * (found.error < 0.5)
        proven = f"{found.error:.2g}" if math.isfinite(found.error) else "unbounded in places"
        kind = f"relative error at a risk of {result.risk:.2g}" if result.risk else "proven relative error"
        warn(
            f"The tolerance was not reached: the {kind} is {proven}, and {tol:.2g} was asked. "
            f"{remedy}{offer}."
        )
    return result


def with_means(
    result: Marginals, solve: Callable[[float], tuple[Floats, Solution]], tol: float, budget: Budget
) -> Marginals:
    """Means cost little beside variances, so they aim below the tolerance, and only have to meet it."""
    mean, solution = solve(min(tol, _MEAN_RESIDUAL))
    summary = f"{result.summary}; means by {solution.summary}"
    result = replace(result, mean=mean, residual=solution.residual, summary=summary)
    if solution.residual <= tol:
        return result
    warn(f"The means fall short. {missed_residual(solution, tol, budget)}")
    if not result.converged:
        return result
    return replace(result, converged=False, status="budget" if solution.shortfall == "work" else "rounding")

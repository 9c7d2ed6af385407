"""From computed inverses X ⪯ K ⪯ Y to intervals for variances and bounds on covariances."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, FloatsOut
from distbp.factor.inverse import Inverse
from distbp.factor.pattern import Pattern

_LAST_STEPS = 2.0**-49
"""Covers the arithmetic here, and the division by J's diagonal that follows."""


class Lane(NamedTuple):
    """One matrix of an `Inverse`."""

    diagonal: Floats
    entries: Floats
    rounding: Floats


@dataclass(frozen=True)
class Spread:
    """Entries of K = (I − R)⁻¹ for a run of nodes, and for the entries of their rows or for none.

    A covariance K_ik is within covariance_error · sqrt(K_ii K_kk) of the truth.
    """

    variance: FloatsOut
    lower: FloatsOut
    upper: FloatsOut
    covariance: FloatsOut
    covariance_error: FloatsOut

    def part(self, nodes: slice, entries: slice) -> "Spread":
        variance, lower, upper = self.variance[nodes], self.lower[nodes], self.upper[nodes]
        return Spread(variance, lower, upper, self.covariance[entries], self.covariance_error[entries])


def lanes(inverse: Inverse) -> list[Lane]:
    """The matrices of an inverse, one by one."""
    return [
        Lane(*arrays)
        for arrays in zip(inverse.diagonal.T, inverse.entries.T, inverse.rounding.T, strict=True)
    ]


def bracket(pattern: Pattern, first: int, below: Lane, above: Lane, estimate: Lane) -> Spread:
    """The results for the nodes from `first` on. A lane that broke down leaves 1 ≤ K_ii ≤ ∞."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        # Unlike `lower`, `least` is also below X_ii, which the bound on covariances needs.
        least = below.diagonal / (1 + below.rounding) * (1 - _LAST_STEPS)
        lower = np.fmax(least, 1 - _LAST_STEPS)
        upper = np.where(
            above.rounding < 0.5, above.diagonal / (1 - above.rounding) * (1 + _LAST_STEPS), np.inf
        )
        variance = np.fmin(np.fmax(estimate.diagonal, lower), upper)
        covariance = errors = np.empty(0)
        if len(estimate.entries):
            own = slice(pattern.indptr[first], None)
            i, k = (
                np.repeat(np.arange(first, pattern.n), np.diff(pattern.indptr[first:])),
                pattern.indices[own],
            )
            # 0 ⪯ K − X ⪯ Y − X puts K_ik within ½ sqrt(gap_i gap_k) of the middle of X_ik and Y_ik.
            gaps, rounding = np.sqrt(upper - least), np.maximum(below.rounding, above.rounding) + _LAST_STEPS
            middle = (below.entries[own] + above.entries[own]) / 2
            radius = gaps[i] * gaps[k] / 2 + (rounding[i] + rounding[k]) / 2 * np.sqrt(upper[i] * upper[k])
            covariance = np.fmin(np.fmax(estimate.entries[own], middle - radius), middle + radius)
            errors = (np.abs(covariance - middle) + radius) / np.sqrt(lower[i] * lower[k]) + _LAST_STEPS
            errors[np.isnan(errors)] = np.inf
    return Spread(variance[first:].copy(), lower[first:].copy(), upper[first:].copy(), covariance, errors)


def relative_errors(variance: Floats, lower: Floats, upper: Floats) -> Floats:
    """A bound on |variance − K_ii| / K_ii for each node."""
    return np.maximum(variance - lower, upper - variance) / lower + _LAST_STEPS


def within_margin(spread: Spread, margin: float) -> Spread:
    """No variance is above 1 / λ_min. That bound remains where a block was too near singular to give one."""
    upper = np.minimum(spread.upper, (1 + _LAST_STEPS) / margin)
    return replace(spread, variance=np.minimum(spread.variance, upper), upper=upper)


def joined(parts: list[Spread]) -> Spread:
    """The results for consecutive runs of nodes, as one."""
    return Spread(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

"""`distbp.log_partition` and `distbp.log_density`: a log-determinant and quadratic forms, with bounds."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distbp.base.errors import InputError, warn
from distbp.base.progress import Progress
from distbp.engines.engine import Placement, check_count
from distbp.verbs.density_quadratic import squared_distances
from distbp.verbs.logdet import logdet
from distbp.verbs.logdet_result import LogDet
from distbp.verbs.solve import open_equations
from distbp.verbs.solve_equations import HeldEquations
from distbp.verbs.tolerance import allowed_error, check_tolerances


@dataclass(frozen=True, eq=False)
class LogValue:
    """A log partition function or a log-density. With several columns of input, the numbers are arrays.

    Attributes:
        value: The estimate. It lies between the bounds.
        lower: A lower bound, or -inf where none is proven.
        upper: An upper bound, or inf where none is proven.
        certified: J is proven positive definite, and lower <= truth <= upper, rounding included.
        converged: The value is proven to be within the tolerance.
        logdet: The log-determinant that went into it, which says what was done.
    """

    value: Any
    lower: Any
    upper: Any
    certified: bool
    converged: bool
    logdet: LogDet = field(repr=False)

    def __float__(self) -> float:
        return float(self.value)


def log_partition(
    J: Any,
    h: Any = None,
    tol: float | None = None,
    *,
    atol: float | None = None,
    max_work: float | None = None,
    max_memory: float | None = None,
    tile_size: int | None = None,
    engine: str = "local",
    workers: int | None = None,
    partitions: int | None = None,
    address: str | None = None,
    progress: Progress = None,
) -> LogValue:
    """log ∫ exp(−xᵀJx / 2 + hᵀx) dx = (n log 2π − log det J + hᵀJ⁻¹h) / 2, inside a proven interval.

    h is as for `solve`, and zero if it is absent. The other arguments and the errors are those of `logdet`: the
    value is within tol * n, or within atol.
    """
    placement = Placement(engine, workers, partitions, address, progress)
    return _evaluate(J, None, None, h, tol, atol, max_work, max_memory, tile_size, placement)


def log_density(
    J: Any,
    x: Any,
    tol: float | None = None,
    *,
    mean: Any = None,
    h: Any = None,
    atol: float | None = None,
    max_work: float | None = None,
    max_memory: float | None = None,
    tile_size: int | None = None,
    engine: str = "local",
    workers: int | None = None,
    partitions: int | None = None,
    address: str | None = None,
    progress: Progress = None,
) -> LogValue:
    """The log-density at x of the Gaussian with precision J, inside a proven interval.

    x is a vector, or has a column for each of several points. The Gaussian has the given `mean`, or the mean
    J⁻¹h, or else zero. The other arguments and the errors are those of `logdet`: each value is within tol * n,
    or within atol.
    """
    placement = Placement(engine, workers, partitions, address, progress)
    if x is None:
        raise InputError("x is missing: give a number for each node")
    if mean is not None and h is not None:
        raise InputError("mean and h both fix the mean; give one")
    return _evaluate(J, x, mean, h, tol, atol, max_work, max_memory, tile_size, placement)


def _evaluate(
    J: Any, x: Any, mean: Any, h: Any, tol: float | None, atol: float | None, max_work: float | None,
    max_memory: float | None, tile_size: int | None, placement: Placement,
) -> LogValue:  # fmt: skip
    """The density at x is exp((log det J − n log 2π − q) / 2), and the partition function is 1 / density at 0."""
    check_tolerances(tol, atol)
    check_count("tile_size", tile_size)
    vectors, forms, several = {"x": x, "mean": mean, "h": h}, np.zeros((3, 1)), False
    with ExitStack() as stack:
        if x is not None or h is not None:
            with open_equations(J, vectors, max_work, max_memory, placement, h is not None) as opened:
                source, equations, given = opened
                stack.enter_context(placement.open())  # The determinant uses the same Ray.
                several = any(vector is not None and vector.ndim == 2 for vector in given)
                x, mean, h = given
                forms = squared_distances(equations, x, mean, h, allowed_error(equations.n, tol, atol) / 2)
                J = source if isinstance(equations, HeldEquations) else J
            del opened, equations
        limits: dict[str, Any] = {"max_work": max_work, "max_memory": max_memory, "tile_size": tile_size}
        # Halving the sum leaves the determinant half of the error allowed, and q a quarter.
        determinant = logdet(J, tol, atol=atol, **limits, **vars(placement))
    error, constant = allowed_error(determinant.n, tol, atol), determinant.n * math.log(2 * math.pi)
    rounding = 2.0**-50 * (abs(determinant.value) + constant + forms[0])
    value = (determinant.value - constant - forms[0]) / 2
    lower = (determinant.lower - constant - forms[2]) / 2 - rounding
    upper = (determinant.upper - constant - forms[1]) / 2 + rounding
    if x is None:
        value, lower, upper = -value, -upper, -lower
    certified = determinant.certified and bool(np.isfinite(forms).all())
    proven = float(np.maximum(value - lower, upper - value).max())
    if proven > error and determinant.converged:
        warn(
            f"The tolerance was not reached: the proven error is {proven:.2g}, and {error:.2g} was asked. "
            "Rounding, or the budget for finding the mean, allows no less for the quadratic form."
        )
    if not several:
        value, lower, upper = float(value[0]), float(lower[0]), float(upper[0])
    return LogValue(value, lower, upper, certified, certified and proven <= error, determinant)

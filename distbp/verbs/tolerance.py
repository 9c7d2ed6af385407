"""The error that a call may make, and how far to converge the messages for it."""

import math

from distbp.base.errors import InputError
from distbp.blocks.budget import check_positive

DEFAULT_TOL = 1e-6


def check_tolerance(name: str, value: float | None) -> None:
    """Refuse a tolerance that is not a finite number above zero."""
    check_positive(name, value)
    if value is not None and math.isinf(value):
        raise InputError(f"{name} must be finite")


def check_tolerances(tol: float | None, atol: float | None) -> None:
    """Refuse tolerances that make no sense, before any work is done."""
    check_tolerance("tol", tol)
    check_tolerance("atol", atol)


def allowed_error(n: int, tol: float | None, atol: float | None) -> float:
    """The total error in a log-determinant. Where both tolerances are given, both hold."""
    if tol is None and atol is None:
        return DEFAULT_TOL * n
    return min(math.inf if tol is None else float(tol) * n, math.inf if atol is None else float(atol), 1e300)


def message_tolerance(n: int, error: float) -> float:
    """How far to converge α for an interval about `error` wide.

    The Bethe estimate errs by the square of the messages' error. The corrected estimate errs by their error times
    the interval's width, which matters where the estimate is far better than its interval, as on expanders.
    """
    if n < 5000:
        return 1e-9
    return max(min(3e-4, 0.3 * math.sqrt(error / n), 3e-8 * n / error), 1e-9)

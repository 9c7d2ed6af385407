"""A log-determinant and both its bounds from one tiled factorisation, or from two. docs/method.md has the argument."""

import math

import numpy as np

from distbp.base.jit import Floats
from distbp.factor.numeric import LOWER, PLAIN, UPPER, logdets, sum_logs
from distbp.factor.symbolic import Symbolic
from distbp.factor.tiled.cholesky import factor_tiled
from distbp.factor.tiled.rounding import USELESS
from distbp.factor.tiled.upward import TRACE

_LEVER = 32.0
"""How many measured slacks the second factorisation moves the diagonal by, beyond its own rounding."""
SPARE = 1.001
"""Covers the rounding of the few sums and quotients here."""
_TIGHT = 100.0
"""A trace within this many times the sum of the slack is as narrow as a second factorisation tends to make it."""


def bounded_logdet(structure: Symbolic, r: Floats, error: float = math.inf) -> tuple[float, float, float]:
    """ld(I − R), a lower bound that proves the matrix positive definite, and an upper bound. NaN for any that fails.

    A second factorisation is made unless the first is within `error`, and nearly as narrow as that would be.
    """
    ones = np.ones(structure.n)
    plain = factor_tiled(structure, r, ones, rounding=TRACE)
    value, high = sum_logs(plain.pivots, PLAIN), sum_logs(plain.pivots, UPPER)
    if math.isnan(value):
        return value, value, float(logdets(structure, r, ones, (UPPER,))[0])
    trace, floor = SPARE * plain.trace, math.nan
    enough = min(_TIGHT * float(structure.slack.sum()), 0.25, error / 2)
    if not trace <= enough:
        lowered = 1 - (structure.slack + SPARE * (_LEVER + 1) * plain.slack)
        floor = sum_logs(factor_tiled(structure, r, lowered).pivots, LOWER)
        trace = min(trace, math.inf if math.isnan(floor) else SPARE * (high - floor) / _LEVER)
    if trace < USELESS:
        lower, upper = around(plain.pivots, trace)
        return value, float(np.fmax(lower, floor)), upper
    lower, upper = (float(logdets(structure, r, ones, (side,))[0]) for side in (LOWER, UPPER))
    return value, lower, upper


def around(pivots: Floats, trace: float) -> tuple[float, float]:
    """Bounds on the log-determinant of a matrix, from its plain factor's pivots and a bound below 1 on the trace."""
    lower, upper = sum_logs(pivots, LOWER) - trace / (1 - trace), sum_logs(pivots, UPPER) + trace
    return math.nextafter(lower, -math.inf), math.nextafter(upper, math.inf)

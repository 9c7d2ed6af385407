"""The residual h − J x in twice the working precision, so that rounding can neither hide nor invent it."""

import math

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, inner, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows


def length(v: Floats) -> float:
    """The Euclidean norm, free of overflow and underflow."""
    top = float(np.abs(v).max(initial=0.0))
    if not 0 < top < math.inf:
        return top
    scaled = v / top
    return top * math.sqrt(np.square(scaled, out=scaled).sum())


def roundoff(indptr: Longs, r: Floats) -> float:
    """A plain product with these rows of I − R errs by at most this times the vector's norm, scaling included."""
    degrees = np.diff(indptr)
    sums = np.add.reduceat(np.abs(r), indptr[:-1][degrees > 0]) if len(r) else np.zeros(1)
    return float(2.0**-52 * (degrees.max() + 16) * (1 + sums.max()))


class Residuals:
    """Some rows of J, unscaled and with their diagonal."""

    def __init__(self, rows: sp.csr_array) -> None:
        self._rows = (
            np.ascontiguousarray(rows.indptr, np.int64),
            np.ascontiguousarray(rows.indices, np.int32),
            np.ascontiguousarray(rows.data, np.float64),
        )

    def __call__(self, h: Floats, x: Floats) -> tuple[FloatsOut, float]:
        """The residual, and its norm as plain arithmetic finds it, which is what a caller would check."""
        accurate, plain = np.empty((2, len(h)))
        over_rows(lambda a, b: _residual(*self._rows, h, x, a, b, accurate, plain), len(h))
        return accurate, length(plain)


@inner
def _halves(value: float) -> tuple[float, float]:
    """Two numbers of 26 bits that add up to the value, so that their products are exact."""
    wide = 134217729.0 * value
    high = wide - (wide - value)
    return high, value - high


@kernel
def _residual(
    indptr: Longs, indices: Ints, data: Floats, h: Floats, x: Floats, start: int, stop: int,
    accurate: FloatsOut, plain: FloatsOut,
) -> None:  # fmt: skip
    """Gather the exact error of every product (Dekker) and every sum (Knuth) beside the plain sum."""
    columns, values, source = raw(indices), raw(data), raw(x)
    for i in range(start, stop):
        total = lost = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            a, b = values[e], source[columns[e]]
            (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
            new = total + product
            taken = new - total
            lost += (((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2) + (
                (total - (new - taken)) + (product - taken)
            )
            total = new
        plain[i] = h[i] - total
        # Splitting overflows above 1e300.
        accurate[i] = plain[i] - lost if abs(lost) < np.inf else plain[i]

"""The bootstrap of the paper's conclusion: Z(R) = 1 / Π_k Z(−R^(2^k)), with GaBP for the first factors.

After K factors the identity is Z(R) = Z(R^(2^K)) / Π_{k<K} Z(−R^(2^k)). A short cycle of R becomes a loop or
an edge of some power of R, where GaBP counts it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError
from distbp.gallery.options import whole
from distbp.orbits.subject import study


@dataclass(frozen=True)
class Bootstrap:
    """Estimates of log Z, none of them proven.

    terms[k] is −log Z^bp(−R^(2^k)), and entries[k] counts the entries of that power. `log_z` is the sum of the
    terms and of `remainder`, which is log Z^bp(R^(2^K)) if that was asked for, and otherwise 0.
    """

    log_z: float
    terms: tuple[float, ...]
    remainder: float
    entries: tuple[int, ...]


def bootstrap(J: Any, factors: int, *, remainder: bool = False, limit: int = 100_000_000) -> Bootstrap:
    """Estimate log Z from the first `factors` factors, and with `remainder` from GaBP on the rest as one.

    Powers of R fill in quickly. One that would pass `limit` entries raises `InputError`.
    """
    count = whole("factors", factors, 0 if remainder else 1)
    limit, subject = whole("limit", limit, 1), study(J)
    subject.require_walk_summable("the bootstrap")
    power, identity = subject.graph.matrix(), sp.eye_array(subject.graph.n)
    logdets, entries = [], []
    for k in range(count + bool(remainder)):
        if k:
            power = _square(power, limit, k)
        factor = study(identity + power if k < count else identity - power)
        logdets.append(factor.model.log_scale()[0] + factor.messages.bethe)
        entries.append(power.nnz)
    rest = -logdets.pop() if remainder else 0.0
    return Bootstrap(math.fsum([*logdets, rest]), tuple(logdets), rest, tuple(entries))


def _square(power: sp.csr_array, limit: int, k: int) -> sp.csr_array:
    """A few rows at a time, so that a refusal comes before the memory is spent."""
    n, degrees = power.shape[0], np.diff(power.indptr)
    widths = np.minimum(sp.csr_array((np.ones(power.nnz), power.indices, power.indptr), (n, n)) @ degrees, n)
    cuts = np.flatnonzero(np.diff(np.cumsum(widths) // max(limit // 8, 10_000))) + 1
    slabs, entries = [], 0
    for start, stop in zip([0, *cuts], [*cuts, n], strict=True):
        slabs.append(power[start:stop] @ power)
        entries += slabs[-1].nnz
        if entries > limit:
            raise InputError(
                f"R^{2**k} has more than limit={limit:,} entries. Use fewer factors, or raise the limit"
            )
    square = sp.vstack(slabs, format="csr")
    return sp.csr_array((square + square.T) / 2)

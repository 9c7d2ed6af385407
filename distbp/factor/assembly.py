"""Values on a graph's entries and nodes, as one sparse array in the caller's scale."""

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows
from distbp.factor.pattern import Pattern


def on_pattern(pattern: Pattern, entries: Floats, diagonal: Floats, scales: Floats) -> sp.csr_array:
    """`diagonal` as it is, and each entry times the scales of its ends. Columns must ascend. Zeros are stored."""
    n = pattern.n
    indices, data = np.empty(len(entries) + n, np.int32), np.empty(len(entries) + n)
    over_rows(lambda a, b: _assemble(*pattern, entries, diagonal, scales, a, b, indices, data), n)
    return sp.csr_array((data, indices, (pattern.indptr + np.arange(n + 1)).astype(np.int32)), shape=(n, n))


@kernel
def _assemble(
    indptr: Longs, indices: Ints, entries: Floats, diagonal: Floats, scales: Floats, start: int, stop: int,
    columns: IntsOut, data: FloatsOut,
) -> None:  # fmt: skip
    s = raw(scales)
    for i in range(start, stop):
        middle = indptr[i] + i
        for e in range(indptr[i], indptr[i + 1]):
            k = indices[e]
            middle += k < i
            # The smaller index goes first, so that mirror images round alike.
            columns[e + i + (k > i)], data[e + i + (k > i)] = k, entries[e] * s[min(i, k)] * s[max(i, k)]
        columns[middle], data[middle] = i, diagonal[i]

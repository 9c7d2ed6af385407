"""The canonical form of a model: J = D^½ (I − R) D^½."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Ints, Longs
from distbp.base.threads import over_rows


@dataclass(frozen=True)
class Graph:
    """R by rows: symmetric to the bit, with no diagonal and no repeats. Columns may be in any order.

    A position in `indices` and `r` is an *entry*. Entry e of row i, with k = indices[e], also names the
    directed edge k → i, so an array of messages holds in row i those that arrive at i. There are fewer
    than 2³¹ nodes and entries. An r can be zero, where scaling underflows or a plan keeps the edge.
    """

    indptr: Longs
    indices: Ints
    r: Floats

    @property
    def n(self) -> int:
        return len(self.indptr) - 1

    def heads(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr))

    def components(self) -> Ints:
        """Each node's connected component, from 0."""
        from scipy.sparse.csgraph import connected_components

        pattern = sp.csr_array((self.r, self.indices, self.indptr.astype(np.int32)), (self.n, self.n))
        # In a symmetric pattern the strong components are the components, and need no transpose.
        return connected_components(pattern, connection="strong")[1]

    def matrix(self) -> sp.csr_array:
        """A copy of R."""
        return sp.csr_array((self.r, self.indices, self.indptr), shape=(self.n, self.n), copy=True)


@dataclass(frozen=True)
class Model:
    """A matrix that has passed the gate. In the caller's order, the columns of each row ascend."""

    graph: Graph
    diagonal: Floats

    @property
    def n(self) -> int:
        return self.graph.n

    def log_scale(self) -> tuple[float, float]:
        """Σ log J_ii, which is log det J − log det(I − R), and a bound on its rounding error."""

        def sums(start: int, stop: int) -> tuple[float, float]:
            logs = np.log(self.diagonal[start:stop])
            return logs.sum(), np.abs(logs, out=logs).sum()

        total, magnitude = map(math.fsum, zip(*over_rows(sums, self.n), strict=True))
        # numpy sums pairwise above runs of 16 terms, and its log is within 4 units in the last place.
        return total, 64 * 2.0**-53 * magnitude


def product_work(n: int, entries: int, overhead: float) -> float:
    """The predicted core-seconds of one product with R, or one sweep of messages."""
    return overhead + 2e-9 * entries + 5e-9 * n

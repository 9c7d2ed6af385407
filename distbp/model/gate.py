"""The one gate for input: past it, a model is canonical, symmetric and scaled."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from distbp.base.bits import find
from distbp.base.jit import Floats, FloatsOut, Ints, Longs, LongsOut, inner, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model import rules
from distbp.model.canonical import canonical_csr, place
from distbp.model.graph import Graph, Model
from distbp.model.renumber import renumber

_WAITING = 512
"""Mirror images are looked for this many at a time, so that the waits for memory overlap."""
_SHORT_ROW = 64


class Ordered(Protocol):
    @property
    def order(self) -> Ints: ...


T = TypeVar("T", bound=Ordered)


class _AsGiven:
    def __init__(self, rows: Graph) -> None:
        self.order = np.arange(rows.n, dtype=np.int32)


def admit(matrix: Any, *, keep_zeros: bool = False, names: Longs | None = None) -> Model:
    """Validate and scale a sparse or dense matrix, which is never modified.

    Duplicates are summed. Stored zeros are dropped, unless `keep_zeros` asks for them as edges with r = 0.
    For a part of a larger matrix, `names` holds the number that errors give to each row.
    """
    return admit_in_order(matrix, _AsGiven, keep_zeros, names)[0]


def admit_in_order(
    matrix: Any, arrange: Callable[[Graph], T], keep_zeros: bool = False, names: Longs | None = None
) -> tuple[Model, T]:
    """The same, renumbered as `arrange` says once it has seen J's rows, which may yet prove not to be symmetric.

    That saves a copy, and in an order with locality it is far cheaper to find each entry's mirror image.
    """
    csr, epsilon = canonical_csr(matrix)
    rows = _Rows(csr, names)
    if rows.zeros and not keep_zeros:
        csr = csr.copy()
        csr.eliminate_zeros()
        rows = _Rows(csr, names)
    rows.check_entries()
    model = rows.scaled((arranged := arrange(rows.stored)).order)
    if model is None:
        rows = _Rows(_symmetrised(csr, rows, epsilon, keep_zeros))
        model = rows.scaled((arranged := arrange(rows.stored)).order)
        assert model is not None
    return model, arranged


def symmetric_csr(matrix: Any) -> sp.csr_array:
    """A canonical copy of a matrix that passes the gate: symmetric to the bit, with no zeros, and not scaled."""
    admit(matrix)
    whole = canonical_csr(matrix)[0].copy()
    if (whole != whole.T).nnz:
        whole = sp.csr_array(whole / 2 + whole.T / 2)
    whole.eliminate_zeros()
    return whole


class _Rows:
    """The flat arrays of a canonical matrix, with its diagonal and the counts of what is wrong."""

    def __init__(self, csr: sp.csr_array, names: Longs | None = None) -> None:
        self.names = names
        self.n = csr.shape[0]
        indptr, self.diagonal = np.ascontiguousarray(csr.indptr, np.int32), np.empty(self.n)
        entries = (np.ascontiguousarray(csr.indices, np.int32), np.ascontiguousarray(csr.data, np.float64))
        self.stored = Graph(np.zeros(self.n + 1, np.int64), *entries)
        counts = over_rows(
            lambda a, b: _scan(indptr, *entries, a, b, self.stored.indptr, self.diagonal), self.n
        )
        self.zeros, self.not_finite, self.not_positive = np.sum(counts, axis=0)

    def place(self, row: int, column: int) -> str:
        return place(row, column) if self.names is None else place(self.names[row], self.names[column])

    def check_entries(self) -> None:
        if self.not_finite:
            stored = self.stored
            entry = int(np.argmin(np.isfinite(stored.r)))
            row = int(np.searchsorted(stored.indptr, entry, side="right")) - 1
            raise rules.not_finite(self.place(row, stored.indices[entry]), stored.r[entry])
        if self.not_positive:
            bad = np.flatnonzero(self.diagonal <= 0)
            where, hollow = self.place(bad[0], bad[0]), not self.diagonal.any()
            raise rules.not_positive(where, self.diagonal[bad[0]], len(bad), self.n, hollow)

    def scaled(self, order: Ints) -> Model | None:
        """None unless the matrix is symmetric to the bit."""
        graph, n = renumber(self.stored, order, loops=1), self.n
        arrays, diagonal, scales = (graph.indptr, graph.indices, graph.r, order), np.empty(n), np.empty(n)

        def mirrored(start: int, stop: int) -> int:
            _roots(self.diagonal, order, start, stop, diagonal, scales)
            return _mirrored(*arrays, start, stop, np.empty(3 * _WAITING, np.int64))

        if 2 * sum(over_rows(mirrored, n)) != len(graph.r):
            return None
        over_rows(lambda a, b: _scale(*arrays, scales, a, b), n)
        return Model(graph, diagonal)


def _symmetrised(csr: sp.csr_array, rows: _Rows, epsilon: float, keep_zeros: bool) -> sp.csr_array:
    """(J + Jᵀ) / 2, if the two differ only by rounding."""
    difference = sp.coo_array(csr - csr.T)
    roots = np.sqrt(rows.diagonal)
    excess = rules.asymmetry(difference.data, roots[difference.row], roots[difference.col])
    if excess.max(initial=0.0) > rules.asymmetry_allowed(epsilon):
        worst = int(np.argmax(excess))
        i, j = sorted((int(difference.row[worst]), int(difference.col[worst])))
        halves = {"upper": sp.triu(csr, 1), "lower": sp.tril(csr, -1)}
        triangles = {name for name, half in halves.items() if half.count_nonzero()}
        raise rules.not_symmetric(rows.place(i, j), csr[i, j], csr[j, i], triangles)
    coo = sp.coo_array(csr)
    off = coo.row != coo.col
    values = np.where(off, coo.data / 2, coo.data)
    places = (np.r_[coo.row, coo.col[off]], np.r_[coo.col, coo.row[off]])
    mean = sp.csr_array((np.r_[values, values[off]], places), shape=csr.shape)
    if not keep_zeros:
        mean.eliminate_zeros()
    return mean


@kernel
def _scan(
    indptr: Ints, indices: Ints, data: Floats, start: int, stop: int, wide: LongsOut, diagonal: FloatsOut
) -> tuple[int, int, int]:
    """Copy out indptr and the diagonal. Count the zeros, what is not finite, and what is not positive there."""
    rows, values = raw(indptr), raw(data)
    zeros = not_finite = not_positive = 0
    for run in range(start, stop, _WAITING):
        end = min(run + _WAITING, stop)
        for e in range(np.int64(rows[run]), np.int64(rows[end])):
            zeros += values[e] == 0
            not_finite += not abs(values[e]) < np.inf
        for i in range(run, end):
            at = find(indices, np.int64(rows[i]), np.int64(rows[i + 1]), i)
            raw(wide)[i + 1], raw(diagonal)[i] = rows[i + 1], values[at] if at < rows[i + 1] else 0.0
            not_positive += not raw(diagonal)[i] > 0
    return zeros, not_finite, not_positive


@kernel
def _roots(given: Floats, order: Ints, start: int, stop: int, diagonal: FloatsOut, scales: FloatsOut) -> None:
    for i in range(start, stop):
        raw(diagonal)[i] = raw(given)[raw(order)[i]]
    for i in range(start, stop):
        raw(scales)[i] = 1 / np.sqrt(raw(diagonal)[i])


@kernel
def _mirrored(
    indptr: Longs, indices: Ints, data: Floats, order: Ints, start: int, stop: int, spare: LongsOut
) -> int:
    """Count the pairs of equal mirror images, by a search in the earlier of their rows."""
    rows, columns, waiting = raw(indptr), raw(indices), raw(spare)
    equal = count = 0
    for i in range(start, stop):
        for e in range(rows[i], rows[i + 1]):
            waiting[3 * count], waiting[3 * count + 1] = i, e
            count += columns[e] < i
            if count == _WAITING:
                equal, count = equal + _equal(rows, indices, raw(data), raw(order), waiting, count), 0
    return equal + _equal(rows, indices, raw(data), raw(order), waiting, count)


@inner
def _equal(rows: Any, indices: Ints, values: Any, old: Any, waiting: Any, count: int) -> int:
    """How many of the waiting entries equal their mirror images. Each has its row, its place and a spare.

    Within a row, the columns' old numbers rise.
    """
    columns = raw(indices)
    for k in range(count):
        waiting[3 * k + 2] = rows[columns[waiting[3 * k + 1]]]
        prefetch(columns, waiting[3 * k + 2])
    for k in range(count):
        i, low, high = waiting[3 * k], waiting[3 * k + 2], rows[columns[waiting[3 * k + 1]] + 1]
        while high - low > _SHORT_ROW:
            middle = (low + high) >> 1
            low, high = (middle, high) if old[columns[middle]] <= old[i] else (low, middle)
        at = find(indices, low, high, i)
        prefetch(values, at)
        waiting[3 * k + 2] = at if at < high else -1
    equal = 0
    for k in range(0, 3 * count, 3):
        equal += (waiting[k + 2] >= 0) & (values[max(waiting[k + 2], 0)] == values[waiting[k + 1]])
    return equal


@kernel
def _scale(
    indptr: Longs, indices: Ints, data: FloatsOut, order: Ints, scales: Floats, start: int, stop: int
) -> None:
    """r_ij = −J_ij s_i s_j, in place. The smaller old number goes first, so that r_ij and r_ji round alike."""
    rows, columns, values, old, s = raw(indptr), raw(indices), raw(data), raw(order), raw(scales)
    for i in range(start, stop):
        own, before = s[i], old[i]
        for e in range(rows[i], rows[i + 1]):
            j = columns[e]
            first, second = (own, s[j]) if before < old[j] else (s[j], own)
            values[e] = -values[e] * first * second

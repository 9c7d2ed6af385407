"""The one gate for input: past it, a model is canonical, symmetric and scaled."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model import rules
from distbp.model.canonical import canonical_csr, place
from distbp.model.graph import Graph, Model

_WAITING = 512
"""Mirror images are looked for this many at a time, so that the waits for memory overlap."""


def admit(matrix: Any, *, keep_zeros: bool = False, names: Longs | None = None) -> Model:
    """Validate and scale a sparse or dense matrix, which is never modified.

    Duplicates are summed. Stored zeros are dropped, unless `keep_zeros` asks for them as edges with r = 0.
    For a part of a larger matrix, `names` holds the number that errors give to each row.
    """
    csr, epsilon = canonical_csr(matrix)
    rows = _Rows(csr, names)
    if rows.zeros and not keep_zeros:
        csr = csr.copy()
        csr.eliminate_zeros()
        rows = _Rows(csr, names)
    rows.check_entries()
    model, symmetric = rows.scale()
    if not symmetric:
        model, _ = _Rows(_symmetrised(csr, rows, epsilon, keep_zeros)).scale()
    return model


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
        self.indptr = np.ascontiguousarray(csr.indptr, np.int64)
        self.indices = np.ascontiguousarray(csr.indices, np.int32)
        self.data = np.ascontiguousarray(csr.data, np.float64)
        self.diagonal = np.zeros(self.n)
        counts = over_rows(
            lambda a, b: _scan(self.indptr, self.indices, self.data, a, b, self.diagonal), self.n
        )
        self.zeros, self.not_finite = np.sum(counts, axis=0)

    def place(self, row: int, column: int) -> str:
        return place(row, column) if self.names is None else place(self.names[row], self.names[column])

    def check_entries(self) -> None:
        if self.not_finite:
            entry = int(np.argmin(np.isfinite(self.data)))
            where = self.place(
                int(np.searchsorted(self.indptr, entry, side="right")) - 1, self.indices[entry]
            )
            raise rules.not_finite(where, self.data[entry])
        if not self.diagonal.min() > 0:
            bad = np.flatnonzero(self.diagonal <= 0)
            where, hollow = self.place(bad[0], bad[0]), not self.diagonal.any()
            raise rules.not_positive(where, self.diagonal[bad[0]], len(bad), self.n, hollow)

    def scale(self) -> tuple[Model, bool]:
        """The model, and whether the matrix is symmetric to the bit."""
        entries = len(self.data) - self.n
        graph = Graph(np.zeros(self.n + 1, np.int64), np.empty(entries, np.int32), np.empty(entries))
        scales = np.empty(self.n)
        over_rows(lambda a, b: np.reciprocal(np.sqrt(self.diagonal[a:b]), out=scales[a:b]), self.n)
        source, target = (self.indptr, self.indices, self.data), (graph.indptr, graph.indices, graph.r)

        def rows(start: int, stop: int) -> int:
            return _scale(*source, scales, start, stop, *target, np.empty(3 * _WAITING, np.int64))

        return Model(graph, self.diagonal), 2 * sum(over_rows(rows, self.n)) == entries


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
    indptr: Longs, indices: Ints, data: Floats, start: int, stop: int, diagonal: FloatsOut
) -> tuple[int, int]:
    """Copy out the diagonal. Count the zeros, and the entries that are not finite."""
    columns, values = raw(indices), raw(data)
    zeros = not_finite = 0
    for i in range(start, stop):
        found = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            zeros += values[e] == 0
            not_finite += not abs(values[e]) < np.inf
            found += values[e] if columns[e] == i else 0.0
        diagonal[i] = found
    return zeros, not_finite


@inner
def _mirrored(rows: Any, columns: Any, values: Any, waiting: Any, count: int) -> int:
    """How many of the waiting entries equal their mirror images. Each has its row, its place and a spare."""
    for k in range(count):
        ahead = columns[waiting[3 * min(k + 12, count - 1) + 1]]
        prefetch(columns, rows[ahead])
        prefetch(columns, rows[ahead + 1] - 1)
        i, j = waiting[3 * k], columns[waiting[3 * k + 1]]
        low, width = rows[j], rows[j + 1] - rows[j]
        while width > 1:
            half = width >> 1
            low += half if columns[low + half] <= i else 0
            width -= half
        prefetch(values, low)
        waiting[3 * k + 2] = low
    equal = 0
    for k in range(0, 3 * count, 3):
        equal += (columns[waiting[k + 2]] == waiting[k]) & (values[waiting[k + 2]] == values[waiting[k + 1]])
    return equal


@kernel
def _scale(
    indptr: Longs, indices: Ints, data: Floats, scales: Floats, start: int, stop: int, new_indptr: LongsOut,
    new_indices: IntsOut, new_r: FloatsOut, spare: LongsOut,
) -> int:  # fmt: skip
    """r_ij = −J_ij s_i s_j. Count the pairs of equal mirror images, by a search in the shorter of their rows."""
    rows, columns, values, s = raw(indptr), raw(indices), raw(data), raw(scales)
    neighbours, r, waiting = raw(new_indices), raw(new_r), raw(spare)
    last, out = len(data) - 1, rows[start] - start
    mirrored = count = 0
    for i in range(start, stop):
        own = (rows[i + 1] - rows[i]) << 31 | i
        for e in range(rows[i], rows[i + 1]):
            far, j = columns[min(e + 32, last)], columns[e]
            prefetch(s, far)
            prefetch(rows, far)
            if j == i:
                continue
            # The smaller index goes first, so that r_ij and r_ji round alike.
            neighbours[out], r[out] = j, -values[e] * s[min(i, j)] * s[max(i, j)]
            out += 1
            waiting[3 * count], waiting[3 * count + 1] = i, e
            count += ((rows[j + 1] - rows[j]) << 31 | j) < own
            if count == _WAITING:
                mirrored, count = mirrored + _mirrored(rows, columns, values, waiting, count), 0
        new_indptr[i + 1] = out
    return mirrored + _mirrored(rows, columns, values, waiting, count)

"""Entries of a matrix, as files store them, put together in canonical CSR form."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError, warn
from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, kernel
from distbp.base.simd import raw
from distbp.base.threads import parallel_map
from distbp.io.limits import check_size

_FEW = 1 << 16
"""Fewer entries are left to scipy, so that a small file needs no compilation."""


def compress(
    rows: Any, columns: Any, values: Any, shape: tuple[int, int], both: bool = False
) -> sp.csr_array:
    """Sum the entries, whose indices are in range. With `both`, each one off the diagonal counts twice:
    in its place and in its mirror image's."""
    if len(values) < _FEW:
        if both:
            off = rows != columns
            rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
            values = np.r_[values, values[off]]
        return sp.csr_array((np.asarray(values, np.float64), (rows, columns)), shape=shape)
    rows, columns = np.ascontiguousarray(rows, np.int32), np.ascontiguousarray(columns, np.int32)
    values = np.ascontiguousarray(values, np.float64)
    ends = np.zeros(shape[0] + 2, np.int32)
    _count(rows, columns, both, ends)
    np.cumsum(ends, out=ends)
    indices, data = np.empty(ends[-1], np.int32), np.empty(ends[-1])
    cuts = [0, int(np.searchsorted(ends[1:], ends[-1] // 2)), shape[0]]
    parallel_map(
        lambda k: _fill(rows, columns, values, both, *cuts[k : k + 2], ends, indices, data), range(2)
    )
    matrix = sp.csr_array((data, indices, ends[:-1]), shape=shape)
    matrix.sum_duplicates()
    return matrix


def from_entries(
    name: str, rows: Any, columns: Any, values: Any, shape: tuple[int, int], symmetric: bool
) -> sp.csr_array:
    """The matrix, without stored zeros. A symmetric one may store each pair on either side."""
    check_size(name, max(shape), len(values) * (2 if symmetric else 1))
    if symmetric and (rows < columns).any() and (rows > columns).any():
        matrix = _from_both_sides(name, compress(rows, columns, values, shape))
    else:
        matrix = compress(rows, columns, values, shape, symmetric)
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix


def _from_both_sides(name: str, stored: sp.csr_array) -> sp.csr_array:
    lower, upper = sp.tril(stored, -1, "csr"), sp.triu(stored, 1).T.tocsr()
    twice = sp.coo_array((lower != 0).multiply(upper != 0))
    if not twice.count_nonzero():
        return sp.csr_array(stored + lower.T + upper)
    if (lower != upper).count_nonzero():
        i, j = (int(index[0]) for index in twice.nonzero())
        raise InputError(
            f"{name}: it is marked symmetric, so each pair belongs in it once, but it holds both "
            f"({i + 1}, {j + 1}) = {stored[i, j]:g} and ({j + 1}, {i + 1}) = {stored[j, i]:g}. "
            "Keep one triangle, or mark it general"
        )
    warn(f"{name} is marked symmetric but stores both triangles; each pair was counted once")
    return stored


def from_array(name: str, array: Any) -> sp.csr_array:
    """A dense or scipy matrix out of a binary file, whose indices have been checked."""
    if array.dtype.kind == "c":
        raise InputError(f"{name}: the matrix is complex; only real symmetric matrices are supported")
    if array.dtype.kind not in "biuf" or array.ndim != 2:
        raise InputError(f"{name}: it holds {array.dtype} of shape {array.shape}, not a matrix of numbers")
    if sp.issparse(array):
        check_size(name, max(array.shape), array.nnz)
        coo = array.tocoo()
        rows, columns, values = coo.row, coo.col, coo.data
    else:
        check_size(name, max(array.shape), np.count_nonzero(array))
        rows, columns = np.nonzero(array)
        values = array[rows, columns]
    matrix = from_entries(name, rows, columns, values, array.shape, False)
    # Single precision is kept, since it tells how much asymmetry is only rounding.
    single = array.dtype == np.float32 and matrix.nnz == np.count_nonzero(values)
    return matrix.astype(np.float32) if single else matrix


def mirrored(name: str, matrix: sp.csr_array) -> sp.csr_array:
    """The whole of a matrix of which each pair is stored once. One that is whole already stays as it is."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name}: only a square matrix can be mirrored, and its shape is {matrix.shape}")
    if not (matrix != matrix.T).count_nonzero():
        return matrix
    links = sp.csr_array(sp.tril(matrix, -1) + sp.triu(matrix, 1))
    if (links != 0).multiply(links.T != 0).count_nonzero():
        raise InputError(
            f"{name}: --mirror (mirror=True) is for a file that stores each pair once, but this one stores "
            "some on both sides of the diagonal"
        )
    return sp.csr_array(matrix + links.T)


@kernel
def _count(rows: Ints, columns: Ints, both: bool, ends: IntsOut) -> None:
    """Count row i's entries in ends[i + 2]."""
    i, j, counts = raw(rows), raw(columns), raw(ends)
    for e in range(len(rows)):
        counts[i[e] + 2] += 1
        if both and i[e] != j[e]:
            counts[j[e] + 2] += 1


@kernel
def _fill(
    rows: Ints,
    columns: Ints,
    values: Floats,
    both: bool,
    start: int,
    stop: int,
    ends: IntsOut,
    indices: IntsOut,
    data: FloatsOut,
) -> None:
    """Place the entries of rows start to stop in the order given, moving ends[i + 1] from start to end."""
    row, column, value = raw(rows), raw(columns), raw(values)
    cursor, new_column, new_value = raw(ends), raw(indices), raw(data)
    for e in range(len(rows)):
        i, j = row[e], column[e]
        for _ in range(2 if both and i != j else 1):
            if start <= i < stop:
                new_column[cursor[i + 1]] = j
                new_value[cursor[i + 1]] = value[e]
                cursor[i + 1] += 1
            i, j = j, i

"""Any sparse or dense matrix as a square, real CSR array with sorted rows and no duplicates."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError, NotPositiveDefiniteError
from distbp.base.jit import Ints, IntsOut, Longs, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows

_LIMIT = 2**31 - 1


def place(row: int, column: int) -> str:
    """Where an entry is, for readers of both files and arrays."""
    return f"row {row + 1}, column {column + 1} (J[{row}, {column}])"


def canonical_csr(matrix: Any) -> tuple[sp.csr_array, float]:
    """The matrix in float64, sharing its arrays where they are fit, and the precision of its own type."""
    if not sp.issparse(matrix):
        matrix = _dense(matrix)
    _check_shape(matrix.shape)
    if matrix.dtype.kind == "c":
        raise InputError("J is complex; only real symmetric matrices are supported")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"J must hold real numbers, not {matrix.dtype}")
    epsilon = float(np.finfo(np.float32 if matrix.dtype == np.float32 else np.float64).eps)
    if not sp.issparse(matrix):
        return sp.csr_array(matrix.astype(np.float64, copy=False)), epsilon
    _check_size(matrix)
    if matrix.format in ("csr", "csc"):
        csr = _compressed(matrix)
    else:
        # Widen before duplicates are summed, so that small integer types cannot wrap round.
        coo = sp.coo_array(matrix)
        csr = sp.csr_array((coo.data.astype(np.float64), (coo.row, coo.col)), shape=matrix.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr, epsilon


def _dense(matrix: Any) -> np.ndarray:
    if np.ma.is_masked(matrix):
        raise InputError("J has masked entries; fill them first")
    try:
        array = np.asarray(matrix)
    except (TypeError, ValueError) as error:
        raise InputError(f"J is not a matrix: {error}") from None
    if array.ndim == 0:
        raise InputError(
            f"J must be a sparse or dense matrix, a graph or a path, not {type(matrix).__name__}"
        )
    return array


def _check_shape(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError(f"J is empty: its shape is {shape}")
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"J is not square: its shape is {shape}")


def _check_size(matrix: Any) -> None:
    n, stored = matrix.shape[0], matrix.nnz
    if n > max(2 * stored, 1 << 24):
        raise NotPositiveDefiniteError(
            f"diagonal entries are missing: J has {n:,} rows but {stored:,} entries"
        )
    if max(n, stored) > _LIMIT:
        raise InputError(
            f"J has {n:,} rows and {stored:,} entries, past the {_LIMIT:,} that one process holds. "
            "Split it with `distbp shard` and use the Ray engine"
        )


def _compressed(matrix: Any) -> sp.csr_array:
    """scipy builds compressed matrices without looking at the indices, and the kernels trust them."""
    n, indptr = matrix.shape[0], _narrowed(matrix.indptr)
    stored = min(len(matrix.indices), len(matrix.data))
    if len(indptr) != n + 1 or indptr[0] != 0 or indptr[-1] > stored or (indptr[1:] < indptr[:-1]).any():
        raise InputError("J is damaged: its indptr does not rise from 0 to the number of entries")
    indices = _narrowed(given := matrix.indices[: indptr[-1]])
    outside, unsorted = np.sum(over_rows(lambda a, b: _inspect(indptr, indices, a, b), n), axis=0)
    if outside:
        raise InputError(f"J is damaged: its indices run from {given.min()} to {given.max()} in {n} rows")
    arrays = (matrix.data[: len(indices)].astype(np.float64, copy=False), indices, indptr)
    if matrix.format == "csc":
        return sp.csc_array(arrays, shape=matrix.shape).tocsr()
    csr = sp.csr_array(arrays, shape=matrix.shape)
    csr.has_canonical_format = not unsorted
    return csr


def _narrowed(given: np.ndarray) -> Ints:
    if given.dtype == np.int32:
        return np.ascontiguousarray(given)
    wide, narrow = np.ascontiguousarray(given, np.int64), np.empty(len(given), np.int32)
    over_rows(lambda a, b: _narrow(wide, a, b, narrow), len(given))
    return narrow


@kernel
def _narrow(wide: Longs, start: int, stop: int, out: IntsOut) -> None:
    """An index that does not fit becomes one that is out of range."""
    source, target = raw(wide), raw(out)
    for e in range(start, stop):
        target[e] = min(max(source[e], -1), _LIMIT)


@kernel
def _inspect(indptr: Ints, indices: Ints, start: int, stop: int) -> tuple[int, int]:
    """Count the indices that are out of range, and those that do not rise within their row."""
    columns, n = raw(indices), len(indptr) - 1
    outside = unsorted = 0
    for e in range(indptr[start], indptr[stop]):
        outside += (columns[e] < 0) | (columns[e] >= n)
    for e in range(indptr[start] + 1, indptr[stop]):
        unsorted += columns[e] <= columns[e - 1]
    for i in range(start + 1, stop):
        e = indptr[i]
        if indptr[start] < e < indptr[i + 1]:
            unsorted -= columns[e] <= columns[e - 1]
    return outside, unsorted

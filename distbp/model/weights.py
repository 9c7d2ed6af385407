"""Spatial weights, checked: symmetric, or the row-standardised form of symmetric weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError, warn
from distbp.model.canonical import canonical_csr

_ROW_SUM_SLACK = 0.02
"""How far from 1 a row may sum and count as standardised. Files hold 0.33 for a third."""
_CYCLE_NOISE, _CYCLE_SLACK = 1e-5, 2e-3
"""The relative misfit of rounded weights that passes in silence, and that passes at all. The log-determinant
changes only with its square."""


@dataclass(frozen=True)
class Weights:
    """Links in canonical form, without self-loops or zeros. Link (i, j) is there just if (j, i) is."""

    links: sp.csr_array
    symmetric: bool
    """If not, they are row-standardised and similar to a symmetric matrix."""
    names: "Names"

    def require_positive(self) -> None:
        _require_positive(self.links, self.names)


@dataclass(frozen=True)
class Names:
    """How messages name the nodes: by label, or else by number from `first`."""

    labels: np.ndarray | None
    first: int

    def __call__(self, node: Any) -> str:
        return repr(int(node) + self.first if self.labels is None else self.labels[[node]].tolist()[0])


def admit_weights(matrix: Any, names: Names, symmetrize: bool) -> Weights:
    """Check a weights matrix, which is never modified, and drop its self-loops with a warning."""
    try:
        given, epsilon = canonical_csr(matrix)
    except InputError as error:
        raise InputError(str(error).replace("J ", "W ", 1)) from None
    rows = _rows(given)
    if not np.isfinite(given.data).all():
        e = np.argmin(np.isfinite(given.data))
        raise InputError(
            f"the weight from node {names(rows[e])} to {names(given.indices[e])} is {given.data[e]}"
        )
    loops = (rows == given.indices) & (given.data != 0)
    links = given.copy()
    links.data[loops] = 0
    links.eliminate_zeros()
    if count := int(loops.sum()):
        warn(f"dropped {count:,} self-loop{'s' * (count > 1)}, the first at node {names(rows[loops][0])}")
    mirror = links.T.tocsr()
    mutual = np.array_equal(links.indptr, mirror.indptr) and np.array_equal(links.indices, mirror.indices)
    if mutual and (np.abs(links.data - mirror.data) <= min(256 * epsilon, 1e-6) * np.abs(links.data)).all():
        return Weights(_like(links, links.data / 2 + mirror.data / 2), True, names)
    if mutual and links.data.min() > 0 and (_sums_to_one(links) or _sums_to_one(given)):
        misfit = _cycle_misfit(links, mirror)
        if misfit <= _CYCLE_SLACK:
            if misfit > _CYCLE_NOISE:
                warn(
                    f"the row-standardised weights match symmetric ones only to {misfit:.0e}, which was taken "
                    "for rounding. Save them with more digits, or pass the original weights"
                )
            return Weights(links, False, names)
    if not symmetrize:
        raise InputError(_asymmetry(links, mirror, mutual, names))
    directions = (links != 0).astype(np.float64) + (mirror != 0).astype(np.float64)
    return Weights(sp.csr_array((links + mirror).multiply(directions.power(-1))), True, names)


def row_sums(links: sp.csr_array) -> np.ndarray:
    """The sum of each row, and 1 for an island."""
    with np.errstate(over="ignore"):
        sums = np.where(np.diff(links.indptr) > 0, links.sum(axis=1), 1.0)
    if not np.isfinite(sums).all():
        raise InputError("the weights of a node add up to more than double precision holds; scale them down")
    return sums


def rescaled(links: sp.csr_array, scales: np.ndarray) -> sp.csr_array:
    """diag(scales) · links · diag(scales). The smaller index goes first, so mirror images round alike."""
    rows, columns = _rows(links), links.indices
    return _like(links, links.data * scales[np.minimum(rows, columns)] * scales[np.maximum(rows, columns)])


def similar_symmetric(links: sp.csr_array) -> sp.csr_array:
    """The entries sqrt(W_ij W_ji)."""
    return _like(links, np.sqrt(links.data) * np.sqrt(links.T.tocsr().data))


def _rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _like(links: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, links.indices, links.indptr), shape=links.shape)


def _sums_to_one(links: sp.csr_array) -> bool:
    return bool((np.abs(row_sums(links) - 1) <= _ROW_SUM_SLACK).all())


def _cycle_misfit(links: sp.csr_array, mirror: sp.csr_array) -> float:
    """How far the weights are from d_i W_ij = d_j W_ji, with d carried along a spanning forest."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    n, rows = links.shape[0], _rows(links)
    roots = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    indices, indptr = np.r_[links.indices, roots], np.r_[links.indptr, links.nnz + len(roots)]
    rooted = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    parent = breadth_first_order(rooted, n)[1]
    parent[n] = n
    steps = np.log(mirror.data) - np.log(links.data)
    log_d = np.zeros(n + 1)
    upward = links.indices == parent[rows]
    log_d[rows[upward]] = steps[upward]
    while (parent != n).any():  # Each pass doubles the length of the paths that have been summed.
        log_d, parent = log_d + log_d[parent], parent[parent]
    return float(np.abs(log_d[rows] - log_d[links.indices] - steps).max())


def _require_positive(links: sp.csr_array, names: Names) -> None:
    if links.nnz and links.data.min() < 0:
        e = np.argmax(links.data < 0)
        raise InputError(
            f"the weight from node {names(_rows(links)[e])} to {names(links.indices[e])} is {links.data[e]:g}, "
            "and spatial weights cannot be negative. If this is a precision matrix, use it as it is, "
            "without --car or --sar"
        )


def _asymmetry(links: sp.csr_array, mirror: sp.csr_array, mutual: bool, names: Names) -> str:
    if mutual:
        e = np.argmax(np.abs(links.data - mirror.data))
        i, j = names(_rows(links)[e]), names(links.indices[e])
        cause = (
            f"node {i} gives {j} the weight {links.data[e]:.15g} but gets {mirror.data[e]:.15g} back, and they "
            "are not the row-standardised form of symmetric weights"
        )
    else:
        lone_rows, lone_columns = ((links != 0) > (mirror != 0)).nonzero()
        i, j, degrees = names(lone_rows[0]), names(lone_columns[0]), np.diff(links.indptr)
        cause = f"node {i} lists {j} but {j} does not list {i} ({len(lone_rows):,} of {links.nnz:,} links go one way)"
        if len(lone_rows) == links.nnz:
            cause += ". If each pair is stored once, say so with --mirror (mirror=True in distbp.read)"
        elif degrees.min() == degrees.max():
            cause += f", as with k nearest neighbours: every node lists {degrees[0]}"
    return (
        f"the weights are asymmetric: {cause}. distbp handles only symmetric models; --symmetrize "
        "(symmetrize=True) makes every link go both ways, which gives a different model"
    )

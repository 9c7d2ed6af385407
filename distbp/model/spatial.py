"""Spatial autoregressions as symmetric matrices.

Row-standardised weights W = D⁻¹C, with C symmetric, are similar to S = D^½ W D^-½, whose entries are
sqrt(W_ij W_ji). So det(I − ρW) = det(I − ρS), which the mean of W and Wᵀ does not give.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError, NotPositiveDefiniteError, warn
from distbp.model.spectrum import extreme_eigenvalues
from distbp.model.weights import Weights, rescaled, row_sums, similar_symmetric


def check_rho(rho: Any) -> float:
    if isinstance(rho, np.ndarray) and rho.size == 1:  # What scipy's optimisers pass.
        rho = rho.item()
    if isinstance(rho, bool) or not isinstance(rho, Real) or not math.isfinite(rho):
        raise InputError(f"rho must be a finite number, not {rho!r}")
    return float(rho)


def car_precision(weights: Weights, rho: float) -> sp.csr_array:
    """D − ρW, where D holds the row sums of W, and 1 for an island."""
    weights.require_positive()
    if weights.symmetric:
        links, sums = weights.links, row_sums(weights.links)
    else:
        warn(
            "the weights are row-standardised, so D = I and the model is the symmetric matrix similar to "
            "I − ρW, with its determinant and variances. For the precision D − ρC, pass the original weights"
        )
        links, sums = _standardized(weights), np.ones(weights.links.shape[0])
    if abs(rho) >= 1:
        _check_range(rescaled(links, sums**-0.5), rho, standardized=True, model="CAR")
    return _minus(sums, rho, links)


def sar_matrix(weights: Weights, rho: float, standardize: bool) -> sp.csr_array:
    """I − ρS, where S is symmetric and similar to W, row-standardised first if asked."""
    if standardize:
        weights.require_positive()
        links = _standardized(weights)
    else:
        links = weights.links if weights.symmetric else similar_symmetric(weights.links)
    radius = 1 if standardize else abs(weights.links).sum(axis=1).max()
    if abs(rho) * radius >= 1 - (0 if standardize else 1e-12):
        _check_range(links, rho, standardized=standardize, model="SAR")
    return _minus(np.ones(links.shape[0]), rho, links)


def _standardized(weights: Weights) -> sp.csr_array:
    scales = row_sums(weights.links) ** -0.5
    links = weights.links if weights.symmetric else similar_symmetric(weights.links)
    return rescaled(links, scales)


def _minus(diagonal: np.ndarray, rho: float, links: sp.csr_array) -> sp.csr_array:
    """diag − ρ · links. The links stay stored at ρ = 0, so that every ρ gives one pattern."""
    matrix = sp.csr_array(sp.diags_array(diagonal, format="csr") + links)
    rows = np.repeat(np.arange(len(diagonal), dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    np.multiply(matrix.data, -rho, out=matrix.data, where=matrix.indices != rows)
    return matrix


def _check_range(links: sp.csr_array, rho: float, *, standardized: bool, model: str) -> None:
    """I − ρS is positive definite just where 1/λ_min < ρ < 1/λ_max.

    The eigenvalues found lie inside the spectrum, so a refusal is always right. A ρ that slips past just
    outside the range is caught by the proof of definiteness that every certified answer needs.
    """
    if not links.nnz:
        return
    least, greatest = extreme_eigenvalues(links, standardized)
    if max(rho * least, rho * greatest) < 1 - 1e-13:
        return
    span = f"{1 / least:.6g} < rho < {1 / greatest:.6g}"
    if standardized and rho == 1 and model == "CAR":
        raise NotPositiveDefiniteError(
            f"rho = 1 is the intrinsic CAR, which is singular and has no log-determinant. The valid range "
            f"for these weights is {span}"
        )
    raise NotPositiveDefiniteError(
        f"rho = {rho:.15g} is outside the valid range of the {model} model on these weights, {span}"
    )

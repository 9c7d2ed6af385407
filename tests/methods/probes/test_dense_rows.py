"""Dense rows beside a proven cover."""

import contextlib
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import distbp
from distbp import gallery
from tests.probes.cases import with_hubs


def truth(J):
    factor = splu(sp.csc_array(J), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.log(factor.U.diagonal()).sum()


@pytest.mark.parametrize("count", [1, 18])
def test_the_answer_is_certified_although_the_whole_has_no_witness(count):
    J = with_hubs(gallery.grid((45, 45), rho=0.9, signed=True), count)
    result = distbp.logdet(J, 1e-6, tile_size=100, max_memory=1e6)
    assert (result.status, result.certified, result.risk) == ("refined", True, 0)
    assert result.lower <= truth(J) <= result.upper and f"{count} dense row" in result.summary


def test_a_walk_summable_hub_keeps_its_bethe_estimate_and_resumes(tmp_path):
    spoke = np.full((2025, 1), -0.2)
    J = sp.block_array([[gallery.grid((45, 45), rho=0.9), spoke], [spoke.T, [[420.0]]]], format="csr")
    first, second = (distbp.logdet(J, tile_size=100, checkpoint=tmp_path) for _ in range(2))
    assert first.certified and first.converged and first.lower <= truth(J) <= first.upper < first.bethe
    assert "dense row" in first.summary and second == first and second.report["checkpoint"]["resumed"]


def test_a_dense_row_that_breaks_definiteness_is_refused():
    with pytest.raises(distbp.NotPositiveDefiniteError):
        distbp.logdet(with_hubs(gallery.grid((45, 45), rho=0.9), 1, spare=-1e-3), tile_size=100, risk=0)


def weakly_tied(corner, n=400):
    """Dense rows that hardly touch an identity. With this corner, the Schur complement is corner − n · tie²."""
    tie = 2.0**-40
    border = np.full((n, len(corner)), tie)
    return sp.block_array([[sp.eye_array(n), border], [border.T, corner]], format="csr"), n * Fraction(
        tie
    ) ** 2


@pytest.mark.filterwarnings("ignore::distbp.DistbpWarning")
@pytest.mark.parametrize("seed", range(4))
def test_rounding_among_nearly_collinear_dense_rows_is_allowed_for(seed):
    a, b = np.random.default_rng(seed).uniform(1, 9, 2)
    c = math.sqrt(a * b) * (1 - 1e-8)
    J, taken = weakly_tied(np.array([[a, c], [c, b]]))
    exact = math.log((Fraction(a) - taken) * (Fraction(b) - taken) - (Fraction(c) - taken) ** 2)
    result = distbp.logdet(J, 1e-3, tile_size=50, risk=0)
    assert "dense rows" in result.summary and -math.inf < result.lower <= exact <= result.upper


@pytest.mark.filterwarnings("ignore::distbp.DistbpWarning")
@pytest.mark.parametrize("risk", [0, 1e-9])
def test_collinear_dense_rows_never_get_a_lower_bound(risk):
    for seed in range(12):
        design = np.random.default_rng(seed).integers(1, 30, (2, 3)).astype(float)
        with contextlib.suppress(distbp.NotPositiveDefiniteError):
            J, _ = weakly_tied(design.T @ design)
            assert distbp.logdet(J, 1e-3, tile_size=50, risk=risk).lower == -math.inf


@pytest.mark.parametrize(("count", "tol"), [(1, 1e-6), (3, 1e-3), (18, 1e-2)])
def test_variances_are_certified_although_the_whole_has_no_witness(count, tol):
    J = with_hubs(gallery.grid((30, 30), rho=0.8, signed=True), count)
    result, truth = distbp.marginals(J, tol=tol, tile_size=100, risk=0), np.linalg.inv(J.toarray()).diagonal()
    assert (result.status, result.certified) == ("refined", True) and f"{count} dense row" in result.summary
    assert np.all((result.variance_lower <= truth) & (truth <= result.variance_upper))
    assert abs(result.variance / truth - 1).max() <= result.error <= tol


def test_variances_beside_a_dense_row_come_with_means_and_resume(tmp_path):
    spoke = np.full((900, 1), -0.2)
    J = sp.block_array([[gallery.grid((30, 30), rho=0.9), spoke], [spoke.T, [[190.0]]]], format="csr")
    h, K = np.arange(901.0), np.linalg.inv(J.toarray())
    first, second = (distbp.marginals(J, h, tol=1e-4, tile_size=100, checkpoint=tmp_path) for _ in range(2))
    assert "dense row" in first.summary and first.variance == pytest.approx(K.diagonal(), rel=1e-4)
    assert first.mean == pytest.approx(K @ h, rel=1e-8)
    assert np.array_equal(first.variance, second.variance) and second.report["checkpoint"]["resumed"]

"""The banded kernel against dense and exact algebra."""

from decimal import Decimal

import numpy as np
import pytest

from distbp.base.scratch import scratch
from distbp.factor.band import Band, band_logdets
from distbp.factor.numeric import LOWER, PLAIN, UPPER
from tests.factor.test_factor import parts, precise_logdet
from tests.models import dense_logdet, laplacian


def band_of(R, diagonals):
    columns, rows = (ends.astype(np.int32) for ends in np.nonzero(np.triu(R)))
    return Band(rows, columns, R[rows, columns], diagonals.ravel(), int((rows - columns).max(initial=0)))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 50, 131, 134, 701])
@pytest.mark.parametrize("width", [0, 1, 2, 5, 6, 13, 40, 150])
def test_every_lane_matches_dense_algebra_whatever_the_window_held(n, width):
    """The band narrows, widens and breaks off, and the longer ones make the window slide."""
    rng = np.random.default_rng(n + width)
    reach = np.repeat(rng.choice([0, width // 3, width, width], n // 30 + 1), 30)[:n, None]
    ahead = np.arange(n) - np.arange(n)[:, None]
    R = rng.normal(size=(n, n)) * (ahead > 0) * (ahead <= reach) * (rng.random((n, n)) < 0.4)
    R = R + R.T
    R *= 0.7 / max(np.linalg.norm(R, 2), 1e-9)
    diagonals = rng.uniform(0.8, 1, (n, 4))
    scratch("fronts", 1 << 19)[:] = np.nan
    found = band_logdets(band_of(R, diagonals), np.zeros(4))
    assert found == pytest.approx([dense_logdet(np.diag(d) - R) for d in diagonals.T], abs=1e-11)


def test_no_nodes_have_a_determinant_of_one():
    assert not band_logdets(band_of(np.zeros((0, 0)), np.ones((0, 4))), np.zeros(4)).any()


@pytest.mark.parametrize("smallest", [1e-2, 1e-6, 1e-9, 1e-11])
def test_the_sides_enclose_sixty_digit_arithmetic(smallest):
    _, _, A = parts(laplacian((9, 7), strength=1 - smallest, seed=1))
    band = band_of(np.eye(63) - A, np.ones((63, 4)))
    lower, upper, _, _ = band_logdets(band, np.array([LOWER, UPPER, PLAIN, PLAIN]))
    assert Decimal(lower) < precise_logdet(A) < Decimal(upper)


def test_one_lane_breaks_down_alone():
    _, _, A = parts(laplacian((12, 12), strength=0.9))
    values = band_logdets(band_of(np.eye(144) - A, np.tile([1, 0.5, 1, 0.8], (144, 1))), np.zeros(4))
    assert np.isnan(values).tolist() == [False, True, False, True]
    assert values[0] == pytest.approx(dense_logdet(A))

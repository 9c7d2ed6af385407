"""A hub's row is looked up and not read through. The answers must not show it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import distbp
from distbp import gallery
from distbp.blocks.block import shape_block
from distbp.blocks.halo import grow_halo
from distbp.blocks.patch import Patch
from distbp.model.gate import admit
from tests.blocks.test_cover import patch_of, terms_at
from tests.blocks.test_loads import plain_terms
from tests.models import KINDS, dense_logdet, random_model

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("seed", range(5))
def test_the_terms_are_those_of_ordinary_rows(kind, seed, monkeypatch):
    patch, _, _ = patch_of(random_model(seed, kind), 12)
    ordinary, light = plain_terms(patch, 4.0), terms_at(patch, 4.0)
    monkeypatch.setattr(Patch, "longest_row", 3)
    patch = replace(patch)  # The first has kept its own threshold.
    looked_up = plain_terms(patch, 4.0)
    assert patch.hub_rows
    for name in ("upper", "lower", "estimate", "closed"):
        np.testing.assert_allclose(looked_up[name], ordinary[name], rtol=0, atol=1e-11)
    lower = terms_at(patch, 4.0)["lower"]  # Near a hub, the loads cannot be lightened as far.
    assert (ordinary["lower"] - 1e-11 <= lower).all() and (lower <= light["lower"] + 1e-11).all()


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("seed", range(4))
def test_every_call_is_right_when_most_nodes_count_as_hubs(kind, seed, monkeypatch):
    monkeypatch.setattr(Patch, "longest_row", 3)
    J = random_model(seed, kind)
    truth, K = dense_logdet(J), np.linalg.inv(J.toarray())
    planned, G = distbp.plan(J, 1e-9, tile_size=8).logdet_and_gradient(J)
    for result in (distbp.logdet(J, 1e-3, tile_size=8), planned):
        assert result.converged and not result.exact and result.lower <= truth <= result.upper
    np.testing.assert_allclose(G.diagonal(), np.diag(K), rtol=1e-3)
    m = distbp.marginals(J, tol=1e-3, tile_size=8, covariance=True)
    assert m.converged and (m.variance_lower <= np.diag(K)).all() and (np.diag(K) <= m.variance_upper).all()
    i, k = J.nonzero()
    assert (abs(m.covariance[i, k] - K[i, k]) <= 1e-3 * np.sqrt(K[i, i] * K[k, k])).all()
    M = distbp.preconditioner(J, tile_size=8, halo=200)
    np.testing.assert_allclose(M @ np.ones(len(K)), K.sum(axis=1), atol=1e-7 * abs(K).sum(axis=1).max())


def test_a_block_with_a_hub_costs_no_more_than_its_own_size():
    n = 100_000
    spoke = np.full((n, 1), -0.001)
    graph = admit(sp.block_array([[[[1.0]], spoke.T], [spoke, gallery.separable((n,), 0.5)]])).graph
    patch = Patch(graph, np.r_[0:n:100, n + 1])
    halo = grow_halo(patch, 900, 16.0)
    assert 0 in halo and len(halo) < 30
    block = shape_block(patch, np.r_[halo, 90_000:90_100].astype(np.int32))
    assert block.read < 500 and len(block.hub_entries) == 1

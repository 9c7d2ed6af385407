"""A tile that is taken as strips, against dense algebra and against sparse blocks on the same strips."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import distbp
from distbp import gallery
from distbp.blocks import strips, task
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.shapes import shape_tile
from distbp.blocks.task import TERM, tile_term
from distbp.engines.local import LocalEngine
from distbp.messages.settings import Settings
from distbp.model.gate import admit_in_order
from distbp.partition.tiles import tile
from distbp.sharded.witness import witness_of


def reweighted(J, seed):
    """Mixed signs, uneven weights and scales, and so a witness that is far from constant."""
    rng = np.random.default_rng(seed)
    upper = sp.csr_array(sp.triu(J, 1))
    upper.data = rng.choice([-1, 1], upper.nnz) * rng.uniform(0.3, 1.5, upper.nnz)
    W, scales = upper + upper.T, sp.diags_array(np.exp(rng.normal(size=J.shape[0])))
    radius = sp.linalg.eigsh(abs(W), 1, which="LA", v0=np.ones(J.shape[0]))[0][0]
    return scales @ (sp.eye_array(J.shape[0]) - 0.95 / radius * W) @ scales


MODELS = {
    "mesh": lambda: gallery.mesh(2400, rho=0.9),
    "signed": lambda: reweighted(gallery.mesh(2400, rho=0.9), 0),
    "islands": lambda: sp.block_diag([gallery.mesh(n, rho=0.9) for n in (900, 40, 7, 1300)] + [np.eye(90)]),
    "tree": lambda: sp.block_diag([gallery.cycle(2200, rho=0.99), gallery.tree(200, rho=0.9)]),
}


def patch_of(J, size):
    model, tiling = admit_in_order(J, lambda rows: tile(rows, size, loops=1))
    alpha = LocalEngine().pass_messages(model.graph, None, Settings(tol=1e-13)).alpha
    return Patch(model.graph, tiling.starts, alpha, witness_of(model))


@pytest.mark.parametrize("name", MODELS)
def test_the_term_is_that_of_sparse_blocks_on_the_strips_and_encloses_the_truth(name, monkeypatch):
    monkeypatch.setattr(strips, "_LARGE", 1)
    patch, cuts, grow = patch_of(MODELS[name](), 1200), [], strips.grow_halos
    monkeypatch.setattr(strips, "grow_halos", lambda *given: cuts.append(given[2].copy()) or grow(*given))
    A = np.eye(patch.graph.n) - patch.graph.matrix().toarray()
    truths = np.add.reduceat(2 * np.log(np.diag(np.linalg.cholesky(A))), patch.starts[:-1])
    for level in (0, 1, 3, 6):
        for t, truth in enumerate(truths):
            found = np.array([strips.strips_term(patch, t, level, Limits())], TERM)[0]
            finer = replace(patch, starts=cuts[-1])
            shapes = [shape_tile(finer, s, level, Limits()) for s in range(len(cuts[-1]) - 1)]
            rows = np.array([tile_term(finer, shape) for shape in shapes], TERM)
            for field in ("upper", "lower", "estimate", "nodes"):
                assert found[field] == pytest.approx(rows[field].sum(), abs=1e-7)
            assert found["closed"] == rows["closed"].all()
            assert found["lower"] <= truth <= found["upper"]
    assert max(map(len, cuts)) > 2


def test_strips_give_way_to_deep_halos_tight_limits_and_wide_graphs(monkeypatch):
    monkeypatch.setattr(strips, "_LARGE", 1)
    patch = patch_of(gallery.mesh(6000, rho=0.99), 1500)
    assert strips.strips_term(patch, 2, 4, Limits())
    assert strips.strips_term(patch, 2, 60, Limits()) is None
    assert strips.strips_term(patch, 2, 4, Limits(memory=1e5)) is None
    assert strips.strips_term(patch, 2, 4, Limits(work=1e-9)) is None
    assert strips.strips_term(replace(patch, witness=None), 2, 4, Limits()) is None
    assert strips.strips_term(patch_of(gallery.expander(4000, rho=0.8), 3000), 0, 1, Limits()) is None
    assert strips.strips_term(patch, 2, 4, Limits()), "giving way left nothing behind"


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_a_large_mesh_is_certified_around_superlus_value_on_any_number_of_workers(tol, signed, monkeypatch):
    J, rows, term = gallery.mesh(30_000, rho=0.9), [], task.strips_term
    J = reweighted(J, 1) if signed else J
    monkeypatch.setattr(task, "strips_term", lambda *given: rows.append(term(*given)) or rows[-1])
    factor = splu(sp.csc_array(J), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    truth = np.log(factor.U.diagonal()).sum()
    one, two = (distbp.logdet(J, tol, tile_size=8192, workers=workers) for workers in (1, 2))
    assert any(rows) and one.certified and one.converged and one.lower <= truth <= one.upper
    assert (one.value, one.lower, one.upper) == (two.value, two.lower, two.upper)


def test_strips_give_way_where_their_slack_would_be_most_of_the_gap(monkeypatch):
    monkeypatch.setattr(strips, "_LARGE", 1)
    patch = patch_of(gallery.mesh(6000, rho=0.01), 1500)
    assert strips.strips_term(patch, 2, 4, Limits())
    assert strips.strips_term(patch, 2, 30, Limits()) is None

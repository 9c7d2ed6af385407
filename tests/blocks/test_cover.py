"""The identities and inequalities of docs/method.md, against dense algebra."""

import numpy as np
import pytest

from distbp import gallery
from distbp.blocks.batches import scattered
from distbp.blocks.budget import Budget
from distbp.blocks.halo import grow_halo
from distbp.blocks.job import TERMS
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.task import TERM, run_tiles
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import refine
from distbp.model.gate import admit
from distbp.model.renumber import entry_order, renumber
from distbp.partition.tiles import tile
from distbp.partition.tiles_lattice import lattice_shape
from distbp.sharded.witness import witness_of
from tests.models import dense_logdet, laplacian, random_model


def fixed_point(R):
    """alpha[k, i] is the message k → i, by flooding."""
    alpha = np.zeros_like(R)
    for _ in range(3000):
        alpha, old = R**2 / (1 - alpha.sum(axis=0)[:, None] + alpha.T), alpha
        if np.array_equal(alpha, old):
            break
    return alpha


def bethe(R, alpha):
    a, (i, j) = alpha.sum(axis=0), np.nonzero(np.triu(R))
    pairs = (1 - a[i] + alpha[j, i]) * (1 - a[j] + alpha[i, j]) - R[i, j] ** 2
    return np.log(1 - a).sum() + np.log(pairs / (1 - a[i]) / (1 - a[j])).sum()


def backtrackless(R, alpha, nodes):
    """ld(I − R'_B), from the explicit matrix on directed edges."""
    i, j = (nodes[side] for side in np.nonzero(R[np.ix_(nodes, nodes)]))
    weights = R[i, j] / (1 - alpha.sum(axis=0)[i] + alpha[j, i])
    follows = (j[:, None] == i) & (i[:, None] != j)
    return np.linalg.slogdet(np.eye(len(i)) - follows * weights)[1]


def patch_of(J, size):
    model = admit(J)
    tiling = tile(model.graph, size)
    graph = renumber(model.graph, tiling.order)
    R = graph.matrix().toarray()
    alpha = fixed_point(R)
    arriving = alpha[graph.indices, np.repeat(np.arange(graph.n), np.diff(graph.indptr))]
    return Patch(graph, tiling.starts, arriving, witness_of(model)[tiling.order]), R, alpha


def terms_at(patch, level, limits=None):
    count = len(patch.starts) - 1
    return run_tiles(patch, (range(count), [level] * count, limits or Limits()))


@pytest.mark.parametrize("kind", ["unsigned", "signed", "non-dominant"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [0, 2, 5])
def test_the_estimate_is_bethe_plus_the_backtrackless_blocks(kind, seed, level):
    patch, R, alpha = patch_of(random_model(seed, kind, 50), 6)
    expected = bethe(R, alpha)
    for t in range(len(patch.starts) - 1):
        halo = grow_halo(patch, t, level)
        block = np.r_[halo, patch.starts[t] : patch.starts[t + 1]]
        expected += backtrackless(R, alpha, block) - backtrackless(R, alpha, halo)
    terms = terms_at(patch, level)
    assert terms["estimate"].sum() == pytest.approx(expected, abs=1e-10)
    if kind == "unsigned":
        assert dense_logdet(np.eye(50) - R) - 1e-10 <= expected <= terms["upper"].sum() + 1e-10


@pytest.mark.parametrize("kind", ["unsigned", "signed", "non-dominant"])
@pytest.mark.parametrize("seed", range(8))
def test_each_term_encloses_its_schur_complement_and_narrows_with_depth(kind, seed):
    patch, R, _ = patch_of(random_model(seed, kind), 1 + seed)
    pivots = 2 * np.log(np.diag(np.linalg.cholesky(np.eye(len(R)) - R)))
    truth, widths = np.add.reduceat(pivots, patch.starts[:-1]), []
    for level in (0, 3, 8, 900):
        terms = terms_at(patch, level)
        assert (terms["lower"] <= truth).all() and (truth <= terms["upper"]).all()
        widths.append((terms["upper"] - terms["lower"]).sum())
    assert widths[0] > widths[1] - 1e-8 > widths[2] - 2e-8
    assert widths[-1] < 1e-8 and terms["closed"].all()


def test_a_halo_is_cut_back_to_the_memory_allowed():
    patch, R, _ = patch_of(laplacian((20, 20), strength=0.9, seed=1), 16)
    terms = terms_at(patch, 50, Limits(memory=120_000))
    assert terms["capped"].any() and terms["memory"].max() <= 120_000
    assert terms["lower"].sum() <= dense_logdet(np.eye(400) - R) <= terms["upper"].sum()


@pytest.mark.parametrize("shape", [(500,), (40, 50), (12, 14, 16)])
@pytest.mark.parametrize("periodic", [False, True])
def test_lattices_are_recognised_by_their_numbering(shape, periodic):
    J = laplacian(shape, periodic, 0.9)
    assert lattice_shape(admit(J).graph) == shape
    shuffle = np.random.default_rng(0).permutation(J.shape[0])
    assert lattice_shape(admit(J[shuffle][:, shuffle]).graph) is None


@pytest.mark.parametrize("size", [1, 7, 100, None])
def test_tiles_partition_the_nodes_and_renumbering_keeps_the_matrix(size):
    for J in (
        gallery.mesh(700, rho=0.9),
        gallery.grid((23, 31), rho=0.9),
        random_model(1, "signed"),
        np.eye(9),
    ):
        graph = admit(J).graph
        tiling = tile(graph, size)
        assert np.array_equal(np.sort(tiling.order), np.arange(graph.n))
        assert tiling.starts[0] == 0 and tiling.starts[-1] == graph.n and (np.diff(tiling.starts) > 0).all()
        new = renumber(graph, tiling.order)
        assert (new.matrix() != graph.matrix()[tiling.order][:, tiling.order]).nnz == 0
        assert np.array_equal(new.r, graph.r[entry_order(graph, tiling.order)])


def test_a_cover_that_overruns_its_forecast_gives_way():
    patch, _, _ = patch_of(laplacian((20, 20), strength=0.95, seed=1), 8)

    class Tiles:
        job, sizes = TERMS, np.diff(patch.starts)

        def order(self):
            return scattered(len(self.sizes))

        def run(self, units, levels, limits, most=None):
            return run_tiles(patch, (units, levels, limits))

    rosy = Forecast([1.0, 2.0], [1e-9, 1e-10], [1e-9, 2e-9], [1.0, 1.0], [1e4, 1e4])
    arguments = (Tiles(), rosy, 1e-4, Budget.of(2000))
    assert refine(*arguments, beaten=lambda work: work > 1e-3).shortfall == "outbid"
    cover = refine(*arguments, beaten=lambda work: False)
    assert cover.shortfall is None and cover.bounds[2] - cover.bounds[1] <= 2e-4


@pytest.mark.parametrize("count", [1, 2, 5, 39, 1000])
def test_samples_spread_over_early_and_late_tiles(count):
    order = scattered(count)
    assert sorted(order) == list(range(count))
    assert count < 5 or order[1] < count / 2 < order[0]


def test_a_default_budget_is_not_spent_on_rounds_that_gain_little():
    class Stubborn:
        """Every halo costs much, and hardly narrows the gap."""

        job, sizes = TERMS, np.full(8, 100)

        def order(self):
            return scattered(len(self.sizes))

        def run(self, units, levels, limits, most=None):
            terms = np.zeros(len(units), TERM)
            terms["upper"], terms["work"], terms["nodes"] = 1 - levels / 1000, 0.5, 100
            terms["estimate"] = terms["upper"]
            return terms

    outlook = Forecast([2.0, 3.0], [1e-3, 1e-4], [1e-4, 1.1e-4], [1.0, 1.1], [1.0, 1.0])
    default, given = (refine(Stubborn(), outlook, 0.1, Budget.of(0, work)) for work in (None, 60))
    assert default.shortfall == given.shortfall == "work"
    assert default.work <= 8 and given.work > 30

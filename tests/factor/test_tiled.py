"""The tiled factorisation, inverse and solves against dense algebra, and their proofs against exact arithmetic."""

import functools
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import distbp
from distbp import gallery
from distbp.base.threads import team
from distbp.factor import bounds
from distbp.factor.bounds import bounded_logdet
from distbp.factor.fronts import group
from distbp.factor.inverse import selected_inverse
from distbp.factor.minimum_fill import minimum_fill
from distbp.factor.numeric import PLAIN, tiled_cholesky
from distbp.factor.pattern import Pattern
from distbp.factor.substitution import triangle
from distbp.factor.symbolic import symbolic
from distbp.factor.tiled import cut
from distbp.factor.tiled.upward import SLACK, TRACE
from distbp.factor.tree import elimination_tree
from distbp.model.gate import admit
from tests.factor.test_factor import dense_spd, joined_cliques, parts, precise_logdet, star
from tests.models import KINDS, dense_logdet, laplacian, random_model

MODELS = {
    **{kind: lambda kind=kind: random_model(1, kind) for kind in KINDS},
    **{f"dense {n}": lambda n=n: dense_spd(n) for n in (1, 2, 9, 97, 384, 385, 1200)},
    "diagonal": lambda: sp.eye_array(7),
    "star": lambda: star(400),
    "cliques": lambda: joined_cliques(790),
    "chain": lambda: gallery.grid((900,), rho=0.99),
    "volume": lambda: gallery.volume((11, 11, 12)),
    "forest": lambda: sp.block_diag([gallery.tree(50, rho=0.9), np.eye(3), dense_spd(30)]),
}


def tiled(J):
    graph, pattern, A = parts(J)
    return graph, pattern, A, symbolic(pattern, group(elimination_tree(pattern, minimum_fill(pattern)), True))


@functools.cache
def large():
    """Enough work for many jobs and some wide fronts, and a closed form."""
    return gallery.volume((24, 24, 24)), gallery.volume_logdet((24, 24, 24))


@pytest.mark.parametrize("name", MODELS)
def test_determinant_inverse_and_solves_match_dense(name):
    graph, pattern, A, structure = tiled(MODELS[name]())
    truth, inverse, ones = dense_logdet(A), np.linalg.inv(A), np.ones(graph.n)
    order, rows = structure.fronts.order, np.repeat(np.arange(graph.n), np.diff(graph.indptr))
    b = np.random.default_rng(0).normal(size=(2, graph.n))
    with team(3):
        value, lower, upper = bounded_logdet(structure, graph.r)
        plain = tiled_cholesky(structure, graph.r, ones, PLAIN, False, TRACE)
        found = selected_inverse(pattern, structure, graph.r, ones, (PLAIN,), entries=True)
        factor = triangle(structure, graph.r, ones, PLAIN, np.arange(graph.n, dtype=np.int32))
        x, draws = factor.solve(b[0]), factor.backward(b)
    assert value == pytest.approx(truth, abs=1e-10) and lower < truth < upper < lower + 1e-6
    assert plain.trace >= plain.slack @ np.diag(inverse)[order]
    np.testing.assert_allclose(found.diagonal[:, 0], np.diag(inverse), rtol=1e-11)
    np.testing.assert_allclose(found.entries[:, 0], inverse[rows, graph.indices], atol=1e-11)
    np.testing.assert_allclose(x, (inverse @ b[0])[order], atol=1e-10)
    L = np.linalg.cholesky(A[np.ix_(order, order)])
    np.testing.assert_allclose(draws @ L, b, atol=1e-10)
    least = 2.0**-53 * ((L != 0).sum(axis=1) + 15) * (np.abs(L) @ np.abs(L).sum(axis=0))
    assert (least <= plain.slack).all() and (plain.slack <= 1.01 * structure.slack).all()
    untiled = replace(structure, fronts=replace(structure.fronts, tiled=False))
    np.testing.assert_allclose(
        found.rounding, selected_inverse(pattern, untiled, graph.r, ones, (PLAIN,)).rounding, rtol=1e-9
    )
    own = triangle(untiled, graph.r, ones, PLAIN, np.arange(graph.n, dtype=np.int32))
    np.testing.assert_allclose(own.backward(b), draws, atol=1e-10)


def test_the_trace_of_one_block_is_exact():
    graph, _, A, structure = tiled(dense_spd(200))
    plain = tiled_cholesky(structure, graph.r, np.ones(200), PLAIN, False, TRACE)
    assert plain.trace == pytest.approx(
        plain.slack @ np.diag(np.linalg.inv(A))[structure.fronts.order], rel=2e-3, abs=0
    )


@pytest.mark.parametrize("error", [np.inf, 0.0])
@pytest.mark.parametrize("smallest", [1e-2, 1e-6, 1e-9, 1e-11, 1e-13])
def test_the_bounds_enclose_sixty_digit_arithmetic(smallest, error, monkeypatch):
    monkeypatch.setattr(bounds, "_TIGHT", np.inf)
    rng = np.random.default_rng(1)
    Q = np.linalg.qr(rng.normal(size=(24, 24)))[0]
    for J in (Q * np.geomspace(smallest, 1, 24) @ Q.T, laplacian((9, 9), strength=1 - 10 * smallest, seed=1)):
        graph, _, A, structure = tiled(J)
        _, lower, upper = bounded_logdet(structure, graph.r, error)
        assert Decimal(lower) < precise_logdet(A) < Decimal(upper)


def test_the_measured_slack_covers_the_true_rounding():
    graph, _, A, structure = tiled(dense_spd(20))
    factor, order = tiled_cholesky(structure, graph.r, np.ones(20), PLAIN, True, 1), structure.fronts.order
    exact = np.vectorize(Fraction, otypes=[object])
    L = exact(np.tril(factor.values[:400].reshape(20, 20).T))
    E = (L @ L.T - exact(A[np.ix_(order, order)])).astype(float)
    assert 0 < np.abs(np.linalg.eigvalsh(E / np.sqrt(np.outer(factor.slack, factor.slack)))).max() < 1


@pytest.mark.parametrize("strength", [1.0, 1 + 1e-13, 1.001])
def test_a_singular_or_indefinite_matrix_gets_no_lower_bound(strength):
    for seed in range(5):
        graph, _, _, structure = tiled(laplacian((12, 12), strength=strength, seed=seed))
        assert np.isnan(bounded_logdet(structure, graph.r)[1])


def test_a_useless_trace_is_given_up_and_leaves_the_factor_and_its_slack_alone():
    graph, _, _, structure = tiled(laplacian((30, 30), strength=1 - 1e-14, seed=1))
    traced, plain = (
        tiled_cholesky(structure, graph.r, np.ones(900), PLAIN, False, way) for way in (TRACE, SLACK)
    )
    assert traced.trace == np.inf
    assert np.array_equal(traced.pivots, plain.pivots) and np.array_equal(traced.slack, plain.slack)


def test_one_factorisation_is_enough_where_correlations_are_short(monkeypatch):
    calls, factor = [], bounds.factor_tiled
    monkeypatch.setattr(bounds, "factor_tiled", lambda *a, **k: calls.append(1) or factor(*a, **k))
    J, truth = large()
    result = distbp.logdet(J, 1e-10)
    assert result.exact and result.converged and result.lower < truth < result.upper and len(calls) == 1
    assert result.value == pytest.approx(truth, abs=1e-9)


def test_bits_depend_neither_on_the_workers_nor_on_the_threads_of_the_blas():
    found = []
    for workers, threads in ((1, 1), (5, 2)):
        with threadpool_limits(threads, "blas"):
            before = threadpool_info()
            r = distbp.logdet(large()[0], 1e-10, workers=workers)
            m = distbp.marginals(large()[0], np.ones(24**3), tol=1e-7, workers=workers)
            assert all(library in threadpool_info() for library in before)
        found.append((r.value, r.lower, r.upper, m.variance_upper.tobytes(), m.mean.tobytes()))
    assert found[0] == found[1]
    truth = gallery.volume_variances((24, 24, 24))
    assert m.exact and m.converged and (m.variance_lower < truth).all() and (truth < m.variance_upper).all()


def test_a_long_band_is_few_jobs_and_a_small_part_of_its_factor():
    graph = admit(
        sp.diags_array([-0.1] * 4 + [1.0] + [-0.1] * 4, offsets=range(-4, 5), shape=(10**5,) * 2)
    ).graph
    pattern = Pattern(graph.indptr, graph.indices)
    fronts = group(elimination_tree(pattern, np.arange(graph.n, dtype=np.int32)), True)
    jobs = cut.cut(fronts, False)
    assert len(jobs.own) < 10 < len(fronts.parent) and jobs.peak < fronts.entries / 100


def test_a_dense_core_takes_in_its_many_children_as_they_come():
    """Each leaf touches 500 of the core's 1,400 nodes, so their updates are several times its size."""
    rng, core, leaves = np.random.default_rng(0), 1100, 60
    J = np.eye(leaves * 30 + core + 400)
    for leaf in range(leaves):
        own, reached = np.arange(30 * leaf, 30 * leaf + 30), 30 * leaves + rng.permutation(core + 300)[:500]
        J[np.ix_(own, np.r_[own, reached, 30 * leaves])] += rng.normal(0, 0.005, (30, 531))
    J[30 * leaves :, 30 * leaves : -100] += rng.normal(0, 0.002, (core + 400, core + 300))
    J[30 * leaves : 30 * leaves + core, -100:] = J[-100:, 30 * leaves : 30 * leaves + core] = 0
    graph, pattern, A = parts(J + J.T)
    fronts = group(elimination_tree(pattern, np.arange(graph.n, dtype=np.int32)), True)
    jobs, structure, found = cut.cut(fronts, False), symbolic(pattern, fronts), []
    assert any(jobs.fed) and jobs.peak < 0.7 * cut.cut(fronts, True).peak
    for workers in (1, 4):
        with team(workers):
            found.append(tiled_cholesky(structure, graph.r, np.ones(graph.n), PLAIN, False, TRACE))
    kept = tiled_cholesky(structure, graph.r, np.ones(graph.n), PLAIN, True, 1)
    assert np.array_equal(found[0].pivots, found[1].pivots) and found[0].trace == found[1].trace
    assert np.log(found[0].pivots).sum() == pytest.approx(dense_logdet(A), abs=1e-11)
    np.testing.assert_allclose(found[0].slack, kept.slack, rtol=1e-12)

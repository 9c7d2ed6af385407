"""The orderings, the symbolic analysis and both numeric kernels against dense and exact algebra."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse as sp

from distbp import gallery
from distbp.factor.analysis import analyse
from distbp.factor.fronts import group
from distbp.factor.minimum_fill import minimum_fill
from distbp.factor.numeric import LOWER, PLAIN, UPPER, cholesky, logdets
from distbp.factor.ordering import best_fronts, dissected_fronts
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import symbolic
from distbp.factor.tree import elimination_tree
from distbp.model.gate import admit
from tests.models import KINDS, dense_logdet, laplacian, random_model


def parts(J):
    graph = admit(J).graph
    return graph, Pattern(graph.indptr, graph.indices), np.eye(graph.n) - graph.matrix().toarray()


def dense_spd(n):
    X = np.random.default_rng(n).normal(size=(n, 2 * n))
    return X @ X.T


def star(n):
    J = sp.lil_array(sp.eye_array(n))
    J[0, 1:] = J[1:, 0] = 0.5 / np.sqrt(n)
    return J


def joined_cliques(size):
    """Two large fronts under a third, so that wide panels have wide updates."""
    J = dense_spd(3 * size) + 40 * size * np.eye(3 * size)
    J[:size, size : 2 * size] = J[size : 2 * size, :size] = 0
    return J


MODELS = {
    **{f"{kind} {seed}": lambda s=seed, k=kind: random_model(s, k) for kind in KINDS for seed in range(4)},
    **{f"dense {n}": lambda n=n: dense_spd(n) for n in (1, 2, 3, 4, 5, 11, 12, 13, 32, 33, 96, 97, 230)},
    "diagonal": lambda: sp.eye_array(7),
    "star": lambda: star(400),
    "cliques": lambda: joined_cliques(203),
    "cube": lambda: laplacian((9, 9, 9), strength=0.9, seed=1),
    "expander": lambda: gallery.expander(900, rho=0.8, signed=True),
    "forest": lambda: sp.block_diag([gallery.tree(50, rho=0.9), np.eye(3), gallery.cycle(9, rho=0.5)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_lanes_and_single_match_dense(name):
    graph, pattern, A = parts(MODELS[name]())
    structure = analyse(pattern)
    floor = np.linalg.eigvalsh(A)[0]
    diagonals = 1 - np.random.default_rng(0).uniform(0, floor / 2, (graph.n, 4))
    truths = [dense_logdet(A + np.diag(d - 1)) for d in diagonals.T]
    assert logdets(structure, graph.r, diagonals.ravel(), (PLAIN,) * 4) == pytest.approx(truths, abs=1e-9)
    assert logdets(structure, graph.r, diagonals[:, 2].copy(), (PLAIN,))[0] == pytest.approx(
        truths[2], abs=1e-9
    )


@pytest.mark.parametrize("name", ["signed 0", "cube", "cliques", "forest"])
@pytest.mark.parametrize("lanes", [1, 4])
def test_the_kept_factor_is_choleskys(name, lanes):
    graph, pattern, A = parts(MODELS[name]())
    structure = analyse(pattern)
    fronts, factor = (
        structure.fronts,
        cholesky(structure, graph.r, np.ones(lanes * graph.n), (PLAIN,) * lanes),
    )
    L, values = np.zeros_like(A), factor.values[lanes - 1 :: lanes]
    for f, place in enumerate(factor.places):
        pivots = np.arange(*fronts.starts[f : f + 2])
        rows = np.r_[pivots, structure.rows[slice(*fronts.row_starts[f : f + 2])]]
        for j, column in enumerate(pivots):
            L[rows[j:], column] = values[place + j * (len(rows) + factor.padding) :][j : len(rows)]
    np.testing.assert_allclose(L, np.linalg.cholesky(A[np.ix_(fronts.order, fronts.order)]), atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_any_order_gives_the_true_column_counts_and_value(seed):
    graph, pattern, A = parts(random_model(seed, "unsigned"))
    tree = elimination_tree(pattern, np.random.default_rng(seed).permutation(graph.n).astype(np.int32))
    filled = A[np.ix_(tree.order, tree.order)] != 0
    for j in range(graph.n):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    assert np.array_equal(np.tril(filled, -1).sum(axis=0), tree.below[: graph.n])
    structure = symbolic(pattern, group(tree))
    assert logdets(structure, graph.r, np.ones(graph.n), (PLAIN,))[0] == pytest.approx(dense_logdet(A))


def test_a_tree_has_no_fill_and_a_grid_little():
    for J, most in ((gallery.tree(500, rho=0.9), 499), (gallery.grid((40, 40), rho=0.9), 13 * 1600)):
        graph, pattern, _ = parts(J)
        assert elimination_tree(pattern, minimum_fill(pattern)).below[: graph.n].sum() <= most


def test_ordering_gives_up_on_a_hopeless_budget():
    assert minimum_fill(parts(MODELS["expander"]())[1], most_products=1e3) is None


def test_dissection_is_taken_where_it_repays():
    graph = admit(gallery.separable((22, 22, 22), rho=0.9)).graph
    pattern = Pattern(graph.indptr, graph.indices)
    greedy, best = best_fronts(pattern, 1, uses=0), best_fronts(pattern, 1, uses=1e6)
    assert best.products < greedy.products
    values = [logdets(symbolic(pattern, f), graph.r, np.ones(graph.n), (PLAIN,))[0] for f in (greedy, best)]
    assert values[0] == pytest.approx(values[1], abs=1e-9)


def test_a_few_levels_of_dissection_save_a_part_of_what_all_do():
    graph = admit(gallery.matern(40_000)).graph
    pattern = Pattern(graph.indptr, graph.indices)
    fronts = [best_fronts(pattern, 1, uses=0), *(dissected_fronts(pattern, 1, k) for k in (4, np.inf))]
    assert fronts[0].products > fronts[1].products > fronts[2].products
    values = [logdets(symbolic(pattern, f), graph.r, np.ones(graph.n), (PLAIN,))[0] for f in fronts]
    assert values[1:] == pytest.approx([values[0]] * 2, abs=1e-6)


def precise_logdet(A):
    with localcontext() as context:
        context.prec = 60
        M, total = np.vectorize(Decimal, otypes=[object])(A), Decimal(0)
        for j in range(len(A)):
            total += M[j, j].ln()
            M[j + 1 :, j + 1 :] -= np.outer(M[j + 1 :, j] / M[j, j], M[j, j + 1 :])
        return total


@pytest.mark.parametrize("smallest", [1e-2, 1e-6, 1e-9, 1e-11])
def test_the_sides_enclose_sixty_digit_arithmetic(smallest):
    rng = np.random.default_rng(1)
    for _ in range(5):
        Q = np.linalg.qr(rng.normal(size=(24, 24)))[0]
        graph, pattern, A = parts(Q * np.geomspace(smallest, 1, 24) @ Q.T)
        lower, upper, _, _ = logdets(analyse(pattern), graph.r, np.ones(96), (LOWER, UPPER, PLAIN, PLAIN))
        assert Decimal(lower) < precise_logdet(A) < Decimal(upper)


def test_one_lane_breaks_down_alone():
    graph, pattern, A = parts(laplacian((12, 12), strength=0.9))
    values = logdets(analyse(pattern), graph.r, np.tile([1, 0.5, 1, 0.8], graph.n), (PLAIN,) * 4)
    assert np.isnan(values).tolist() == [False, True, False, True]
    assert values[0] == pytest.approx(dense_logdet(A))

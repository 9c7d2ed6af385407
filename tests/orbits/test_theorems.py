"""Each result of the paper, by two computations that share no code, on signed random graphs."""

import math

import networkx as nx
import numpy as np
import pytest

import distbp
from distbp import gallery, orbits
from tests.orbits import cases

seeds = pytest.mark.parametrize("seed", range(5))
LENGTH = 9


def weak(seed):
    """So weak that the orbits longer than LENGTH are far below those that tell the theorems apart."""
    r = cases.random_r(seed, 6, 8, rho=0.2)
    return r, cases.scaled(r, seed)[0]


def log_product(J, found, modified=False):
    return -np.log1p(-orbits.weights(J, found, modified=modified)).sum()


def short_cycles(r, length):
    """Blocks that cover every orbit shorter than `length`: the nodes of each."""
    return {frozenset(orbit.walk) for orbit in orbits.enumerate_orbits(r, length - 1)}


@seeds
def test_theorem_1(seed):
    r, J = weak(seed)
    assert orbits.log_z(J) == pytest.approx(cases.log_z(r), abs=1e-14)
    for length in (2, 5, LENGTH):
        assert abs(orbits.log_z(J, max_length=length) - cases.log_z(r)) <= cases.tail(r, length)
    assert cases.tail(r, LENGTH) < 1e-7


@seeds
def test_theorem_2(seed):
    r, J = weak(seed)
    assert orbits.log_z_bp(J) == pytest.approx(cases.log_z_bp(r), abs=1e-14)
    assert abs(orbits.log_z_bp(J, max_length=LENGTH) - cases.log_z_bp(r)) <= cases.tail(r, LENGTH)
    assert abs(cases.log_z(r) - cases.log_z_bp(r)) > 100 * cases.tail(r, LENGTH)


@seeds
def test_corollary_1(seed):
    r, J = weak(seed)
    missing = [orbit for orbit in orbits.enumerate_orbits(J, LENGTH) if orbit.kind != "totally backtracking"]
    assert abs(orbits.log_z_bp(J) + log_product(J, missing) - cases.log_z(r)) <= cases.tail(r, LENGTH)
    tree = cases.random_r(seed, rho=0.95, graph=nx.random_labeled_tree(12, seed=seed))
    assert orbits.log_z_bp(tree) == pytest.approx(cases.log_z(tree), abs=1e-13)


@seeds
@pytest.mark.parametrize("graph", [None, nx.petersen_graph(), nx.heawood_graph(), nx.complete_graph(6)])
def test_theorem_3(seed, graph):
    rho = 0.1 + 0.2 * seed
    r = cases.random_r(seed, rho=rho, graph=graph, signed=seed != 2)
    girth, error = nx.girth(nx.from_numpy_array(r)), abs(cases.log_z(r) - cases.log_z_bp(r)) / len(r)
    edges, matrix = cases.r_prime(r)
    prime = cases.radius(matrix)
    plain, modified = orbits.error_bound(r), orbits.error_bound(r, modified=True)
    assert error <= plain == pytest.approx(rho**girth / (girth * (1 - rho)), rel=1e-7)
    assert (
        error
        <= modified
        == pytest.approx(len(edges) / len(r) * prime**girth / (girth * (1 - prime)), rel=1e-7)
    )


def test_the_printed_bound_with_r_prime_fails_on_a_5_cycle_and_ours_holds():
    J = gallery.cycle(5, r=0.2)
    error = (-np.linalg.slogdet(J.toarray())[1] - orbits.log_z_bp(J)) / 5
    prime = orbits.backtrackless_radius(J).upper
    printed = prime**5 / (5 * (1 - prime))
    assert (f"{error:.3e}", f"{printed:.3e}") == ("1.584e-04", "1.001e-04")
    assert printed < error < orbits.error_bound(J, modified=True) == pytest.approx(2 * printed)


@seeds
def test_lemma_4(seed):
    r, J = weak(seed)
    gamma = next(orbits.enumerate_orbits(J, 6, kind="backtrackless"))
    members = [orbit for orbit in orbits.enumerate_orbits(J, LENGTH) if orbit.core == gamma]
    whole_class = log_product(J, [gamma], modified=True)
    assert abs(log_product(J, members) - whole_class) < abs(log_product(J, [gamma]) - whole_class) / 100
    assert abs(log_product(J, members) - whole_class) <= cases.tail(r, LENGTH)


@seeds
def test_theorem_4(seed):
    r = cases.random_r(seed, 7, 10, rho=0.5)
    J, _ = cases.scaled(r, seed)
    np.testing.assert_allclose(orbits.edge_weights(J).toarray(), r, atol=1e-15)
    np.testing.assert_allclose(
        orbits.edge_weights(J, modified=True).toarray(), r / cases.cavities(r), atol=1e-14
    )
    allowed = cases.tail(cases.r_prime(r)[1], 15) + 1e-14
    assert abs(cases.log_z_bp(r) + orbits.log_z_prime(J, max_length=15) - cases.log_z(r)) <= allowed < 1e-7


@seeds
def test_theorem_5(seed):
    r = cases.random_r(seed, 12, 14 + 4 * seed, rho=0.95)
    J, _ = cases.scaled(r, seed)
    edges, expected = cases.r_prime(r)
    assert orbits.directed_edges(J) == edges
    np.testing.assert_allclose(orbits.backtrackless_matrix(J).toarray(), expected, atol=1e-13)
    assert orbits.log_z_bp(J) + orbits.log_z_prime(J) == pytest.approx(cases.log_z(r), abs=1e-12)
    operator, x = orbits.backtrackless_operator(J), np.random.default_rng(seed).normal(size=(len(edges), 3))
    for ours, theirs in [(operator, expected), (operator.T, expected.T)]:
        np.testing.assert_allclose(ours @ x, theirs @ x, atol=1e-12)
        np.testing.assert_allclose(ours @ x[:, 0], theirs @ x[:, 0], atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_lemma_5(seed):
    rho = [0.1, 0.6, 0.99][seed % 3]
    r = cases.random_r(seed, 12, 13 + 3 * seed, rho=rho)
    prime = cases.radius(cases.r_prime(r)[1])
    assert 0 < prime < rho
    J, _ = cases.scaled(r, seed)
    for ours, truth in [(orbits.spectral_radius(J), rho), (orbits.backtrackless_radius(J), prime)]:
        assert ours.value == pytest.approx(truth, rel=1e-8)
        assert truth <= ours.upper <= truth * (1 + 1e-8)


@seeds
@pytest.mark.parametrize("corrected", [False, True])
def test_theorem_6(seed, corrected):
    r = cases.random_r(seed, 7, 12, rho=0.2)
    J, scale = cases.scaled(r, seed)
    random = np.random.default_rng(seed)
    blocks = [set(random.choice(7, size, replace=False).tolist()) for size in (5, 5, 4, 4)]
    covered = []
    for orbit in orbits.enumerate_orbits(J, 8):
        part = orbit.core if corrected else orbit
        if part is None or any(set(part.walk) <= block for block in blocks):
            covered.append(orbit)
    estimate = scale - distbp.resum(J, blocks, corrected=corrected).value
    assert abs(estimate - log_product(J, covered)) <= cases.tail(r, 8) < 1e-7


@seeds
@pytest.mark.parametrize("length", [3, 4, 5])
def test_corollary_2(seed, length):
    r = cases.random_r(seed, 12, 19, rho=0.3 + 0.1 * seed)
    J, scale = cases.scaled(r, seed)
    for corrected in (False, True):
        estimate = scale - distbp.resum(J, short_cycles(r, length), corrected=corrected).value
        error = abs(estimate - cases.log_z(r)) / 12
        assert 0 < error <= orbits.error_bound(J, length=length, modified=corrected) < math.inf


@seeds
def test_the_fast_block_is_the_determinant_of_the_explicit_one(seed):
    r = cases.random_r(seed, 12, 30, rho=0.9)
    J, _ = cases.scaled(r, seed)
    edges, matrix = cases.r_prime(r)
    for size in (1, 5, 9, 12):
        block = np.random.default_rng(seed).choice(12, size, replace=False)
        inside = [k for k, edge in enumerate(edges) if set(edge) <= set(block)]
        result = distbp.resum(J, [block])
        assert result.bethe - result.value == pytest.approx(
            cases.log_z(matrix[np.ix_(inside, inside)]), abs=1e-12
        )


@seeds
def test_the_bootstrap(seed):
    r = cases.random_r(seed, 9, 14, rho=0.7)
    result = orbits.bootstrap(cases.scaled(r, seed)[0], 3, remainder=True)
    expected = []
    for power, sign in [(1, -1), (2, -1), (4, -1), (8, 1)]:
        factor = np.eye(9) - sign * np.linalg.matrix_power(r, power)
        roots = np.sqrt(factor.diagonal())
        couplings = (np.diag(factor.diagonal()) - factor) / np.outer(roots, roots)
        expected.append(sign * (cases.log_z_bp(couplings) - 2 * np.log(roots).sum()))
    assert [*result.terms, result.remainder] == pytest.approx(expected, abs=1e-13)
    assert result.log_z == pytest.approx(sum(expected), abs=1e-13)
    assert orbits.bootstrap(r, 0, remainder=True).log_z == pytest.approx(cases.log_z_bp(r), abs=1e-14)


def test_the_bootstrap_is_exact_where_every_power_is_a_forest():
    J = gallery.grid(30, rho=0.9, signed=True)
    assert orbits.bootstrap(J, 1, remainder=True).log_z == pytest.approx(orbits.log_z(J), abs=1e-12)
    with pytest.raises(distbp.InputError, match=r"R\^4 has more than limit=1,000"):
        orbits.bootstrap(gallery.torus((10, 10), r=0.2), 5, limit=1000)

import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigs, eigsh

import distbp
from distbp import InputError, NotPositiveDefiniteError, gallery, orbits
from distbp.orbits import radius, radius_prime
from tests.orbits import cases

AWKWARD = {
    "ring": nx.cycle_graph(90),
    "ring with a tail": nx.tadpole_graph(5, 30),
    "two cliques and a path": nx.barbell_graph(4, 25),
    "hub": nx.wheel_graph(25),
    "bipartite": nx.grid_2d_graph(5, 6),
    "components": nx.disjoint_union_all(
        [nx.cycle_graph(4), nx.star_graph(9), nx.empty_graph(2), nx.wheel_graph(5)]
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_radii_on_awkward_graphs(name):
    r = cases.random_r(3, rho=0.97, graph=AWKWARD[name])
    prime = cases.radius(cases.r_prime(r)[1])
    for ours, truth in [(orbits.spectral_radius(r), 0.97), (orbits.backtrackless_radius(r), prime)]:
        assert truth <= ours.upper <= truth * (1 + 1e-7)
        assert float(ours) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("steps", [1, 2, 5, 30])
@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_however_little_work_is_allowed(monkeypatch, steps, seed):
    monkeypatch.setattr(radius, "steps_allowed", lambda _: steps)
    monkeypatch.setattr(radius_prime, "steps_allowed", lambda _: steps)
    monkeypatch.setattr(radius_prime, "_MOST_FACTORED", 0)
    r = cases.random_r(seed, 30, 45, rho=0.4)
    plain, prime = orbits.spectral_radius(r), orbits.backtrackless_radius(r)
    assert plain.value - 1e-14 <= 0.4 <= plain.upper < 1
    assert cases.radius(cases.r_prime(r)[1]) <= prime.upper <= plain.upper


def test_radii_match_arpack_on_a_mesh():
    J = gallery.mesh(2000, r=0.13, signed=True)
    R, R_prime = abs(orbits.edge_weights(J)), abs(orbits.backtrackless_matrix(J))
    [plain] = eigsh(R, 1, which="LA", v0=np.ones(R.shape[0]), return_eigenvectors=False)
    [prime] = eigs(R_prime, 1, which="LR", v0=np.ones(R_prime.shape[0]), return_eigenvectors=False).real
    for ours, truth in [(orbits.spectral_radius(J), plain), (orbits.backtrackless_radius(J), prime)]:
        assert ours.value == pytest.approx(truth, rel=1e-7)
        assert truth <= ours.upper <= truth * (1 + 1e-4)


@pytest.mark.parametrize("size", [1e-200, 1e-9, 7.0, 1e200])
def test_the_radius_keeps_its_digits_at_any_scale(size):
    ours = orbits.spectral_radius(cases.random_r(0, rho=1.0) * size)
    assert size <= ours.upper <= size * (1 + 1e-9)
    assert ours.value / size == pytest.approx(1, rel=1e-9)


def test_forests_and_lone_nodes():
    for J in [gallery.tree(50, rho=0.9), np.eye(1), sp.eye_array(3)]:
        assert orbits.backtrackless_radius(J).upper == orbits.error_bound(J) == 0
        assert orbits.log_z_prime(J) == pytest.approx(0, abs=1e-13)
        assert orbits.log_z_bp(J) == pytest.approx(orbits.log_z(J), abs=1e-12)
        assert orbits.backtrackless_operator(J).shape == orbits.backtrackless_matrix(J).shape


def test_the_operator_serves_a_hub_whose_matrix_is_refused():
    J = np.ones(30_000) * 1e-3
    star = sp.coo_array((J, (np.zeros(30_000, int), np.arange(1, 30_001))), shape=(30_001, 30_001))
    with pytest.raises(InputError, match="backtrackless_operator"):
        orbits.backtrackless_matrix(star + star.T)
    image = orbits.backtrackless_operator(star + star.T) @ np.ones(60_000)
    np.testing.assert_allclose(image, np.repeat([0, 29_999e-3 / (1 - 29_999e-6)], 30_000), atol=1e-9)


def test_converging_messages_prove_nothing():
    for J in [gallery.torus((8, 8), r=1.05 / 4), gallery.torus((8, 8), r=0.25)]:
        assert math.isfinite(orbits.log_z_bp(J))
        assert orbits.error_bound(J) == orbits.error_bound(J, modified=True) == math.inf
        with pytest.raises(NotPositiveDefiniteError):
            orbits.log_z(J)
        for call in (
            orbits.log_z_prime,
            lambda J: orbits.log_z(J, max_length=4),
            lambda J: orbits.bootstrap(J, 1),
        ):
            with pytest.raises(InputError, match="walk-summable"):
                call(J)
    for call in (orbits.log_z_bp, orbits.backtrackless_matrix, orbits.backtrackless_radius):
        with pytest.raises(InputError, match="do not settle"):
            call(gallery.torus((8, 8), r=0.4))


def test_the_bound_closes_where_trees_hang_from_a_slow_ring():
    graph = nx.cycle_graph(150)
    graph.add_edges_from((k - 150 + k % 7, k) for k in range(150, 220))
    r = cases.random_r(1, rho=0.9, graph=graph)
    steps = np.abs(r / cases.cavities(r))[np.arange(150), np.arange(1, 151) % 150]
    truth = np.exp(np.log(steps).mean())
    assert truth <= orbits.backtrackless_radius(r).upper <= truth * (1 + 1e-8)


def test_a_sharded_folder_is_a_source(tmp_path):
    distbp.shard("torus:6x6,r=0.2", tmp_path / "shards", partitions=2)
    assert orbits.spectral_radius(tmp_path / "shards").value == pytest.approx(0.8)

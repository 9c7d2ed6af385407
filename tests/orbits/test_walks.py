import itertools
import math

import networkx as nx
import numpy as np
import pytest

from distbp import InputError, gallery, orbits
from distbp.orbits import Orbit, enumerate_orbits
from tests.orbits import cases

KINDS = ["backtrackless", "totally backtracking", "neither"]


@pytest.mark.parametrize(
    ("walk", "kind"),
    [
        *[(walk, "backtrackless") for walk in ["1231", "1231451", "123421561"]],
        *[(walk, "totally backtracking") for walk in ["1234321", "1232421", "1231321"]],
        ("123241", "neither"),
    ],
)
def test_the_papers_example_orbits(walk, kind):
    orbit = Orbit(walk)
    assert orbit.kind == kind
    assert (
        orbit.core == {"backtrackless": orbit, "totally backtracking": None, "neither": Orbit("1241")}[kind]
    )


def test_primitivity_and_cores():
    assert orbits.is_primitive("1231") and not orbits.is_primitive("1231231")
    assert orbits.irreducible_core([1, 2, 3, 2, 4]) == (1, 2, 4)
    assert orbits.irreducible_core([1, 2, 3, 2, 1]) == ()
    # As a walk from 0 this has no backtracking pair. As an orbit it has one, across the start.
    assert orbits.irreducible_core([0, 1, 2, 3, 1, 0]) == (0, 1, 2, 3, 1, 0)
    assert Orbit([0, 1, 2, 3, 1, 0]).core == Orbit([1, 2, 3, 1])
    assert Orbit("123123141").core == Orbit("1231")


def test_the_canonical_form_is_the_least_shift():
    for length in range(2, 9):
        for nodes in cases.closed_walks(1 - np.eye(3), length):
            shifts = [nodes[k:] + nodes[: k + 1] for k in range(length)]
            assert orbits.is_primitive(shifts[0]) == (len(set(shifts)) == length)
            if orbits.is_primitive(shifts[0]):
                assert Orbit(shifts[0]).walk == min(shifts)
    assert Orbit("1231") != Orbit("1321")
    mixed = ["a", (1, "b"), 2, frozenset([1]), frozenset([2]), None]
    assert len({Orbit(mixed[k:] + mixed[: k + 1]) for k in range(6)}) == 1


@pytest.mark.parametrize(
    ("walk", "cause"),
    [
        ("123", "no closed walk"),
        ("1", "no closed walk"),
        ("1221", "itself"),
        ("12121", "primitive"),
        (5, "sequence"),
    ],
)
def test_what_is_no_orbit_is_refused(walk, cause):
    with pytest.raises(InputError, match=cause):
        Orbit(walk)


@pytest.mark.parametrize("seed", range(4))
def test_enumeration_matches_brute_force(seed):
    r = cases.random_r(seed, 5, 6 + seed)
    walks = (nodes + nodes[:1] for length in range(2, 8) for nodes in cases.closed_walks(r, length))
    expected = {Orbit(walk) for walk in walks if orbits.is_primitive(walk)}
    expected = sorted(expected, key=lambda orbit: (len(orbit), orbit.walk))
    assert list(enumerate_orbits(r, 7)) == expected
    for kind in KINDS:
        assert list(enumerate_orbits(r, 7, kind=kind)) == [orbit for orbit in expected if orbit.kind == kind]


def test_orbits_account_for_every_closed_walk():
    graph = nx.petersen_graph()
    lengths = np.bincount([len(orbit) for orbit in enumerate_orbits(graph, 10)])
    for k in range(2, 11):
        walks = np.linalg.matrix_power(nx.to_numpy_array(graph), k).trace()
        assert sum(d * lengths[d] for d in range(1, k + 1) if k % d == 0) == walks


def test_enumeration_is_lazy_and_its_limit_refuses():
    assert len(list(itertools.islice(enumerate_orbits(nx.complete_graph(30), 1000), 500))) == 500
    assert len(list(enumerate_orbits(nx.complete_graph(4), 3, limit=14))) == 14
    with pytest.raises(InputError, match=r"more than limit=13 orbits.*Lower max_length to 2"):
        list(enumerate_orbits(nx.complete_graph(4), 3, limit=13))
    with pytest.raises(InputError, match="used the steps"):
        list(enumerate_orbits(nx.path_graph(2), 10**9, limit=10))
    with pytest.raises(InputError, match="kind must be"):
        enumerate_orbits(nx.path_graph(2), 3, kind="short")


def test_a_networkx_graph_keeps_its_names():
    graph = nx.Graph()
    graph.add_weighted_edges_from([("z", "b", 0.1), ("b", "m", -0.2), ("m", "z", 0.3)])
    found = list(enumerate_orbits(graph, 5, kind="backtrackless"))
    assert set(found) == {Orbit("bmzb"), Orbit("bzmb")}
    assert orbits.weights(graph, [*found, "zbzm"]) == pytest.approx([-0.006, -0.006, 0.003])
    assert orbits.directed_edges(graph)[:2] == [("z", "b"), ("z", "m")]
    assert orbits.log_z(graph) == pytest.approx(cases.log_z(nx.to_numpy_array(graph)))
    with pytest.raises(InputError, match="no node 'q'"):
        orbits.weights(graph, ["zq"])
    with pytest.raises(InputError, match="share no edge"):
        orbits.weights(gallery.cycle(5, r=0.1), [[0, 2]])
    with pytest.raises(InputError, match="r = 1"):
        orbits.log_z(nx.cycle_graph(4), max_length=4)


def test_girth_matches_networkx():
    graphs = [nx.gnm_random_graph(40, 25 + seed % 30, seed=seed) for seed in range(120)]
    graphs += [nx.heawood_graph(), nx.petersen_graph(), nx.hexagonal_lattice_graph(3, 3), nx.empty_graph(1)]
    graphs += [nx.complete_bipartite_graph(2, 50), nx.LCF_graph(30, [-13, -9, 7, -7, 9, 13], 5)]
    girths = [orbits.girth(graph) for graph in graphs]
    assert girths == [nx.girth(graph) for graph in graphs]
    assert {3, 4, 5, 6, 7, 8, math.inf} <= set(girths)
    assert orbits.girth("cycle:300001,r=0.1") == 300_001

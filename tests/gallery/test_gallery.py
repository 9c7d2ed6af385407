import importlib.util
import itertools
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from distbp import InputError, gallery
from distbp.gallery.spec import EXAMPLES, parse
from distbp.gallery.stream import Stream

SHAPES = [(1,), (9,), (5, 7), (2, 6), (4, 1, 3), (3, 4, 5), (2, 3, 2, 4)]


def assert_same(ours, theirs):
    assert ours.shape == theirs.shape
    assert ours.nnz == theirs.count_nonzero()
    assert abs(ours - theirs).max() < 1e-14


def graph_of(matrix):
    return nx.from_scipy_sparse_array(sp.triu(matrix, 1) + sp.tril(matrix, -1))


@pytest.fixture(scope="module")
def models(shared):
    spec = importlib.util.spec_from_file_location("reference_models", shared / "models.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("seed", [1, 7])
def test_the_benchmark_models_are_the_reference_ones(models, signed, seed):
    options = {"signed": signed, "seed": seed}
    for shape in [*SHAPES[1:], (150, 131)]:
        assert_same(gallery.grid(shape, rho=0.9, **options), models.grid(shape, 0.9, **options))
        chains = models.chains(shape, 0.9, seed)
        assert_same(gallery.separable(shape, 0.9, seed=seed), models.separable(chains))
    assert_same(gallery.mesh(700, rho=0.9, **options), models.mesh(700, 0.9, **options))
    for n, degree in [(10, 5), (600, 4)]:
        ours = gallery.expander(n, degree=degree, rho=0.8, **options)
        assert_same(ours, models.expander(n, degree, 0.8, **options))


def test_the_stream_is_numpys_at_any_position():
    random = np.random.default_rng(5)
    assert np.array_equal(Stream(5).weights(np.arange(1001)), random.uniform(0.5, 1.5, 1001))
    assert np.array_equal(Stream(5).signs(1001, np.arange(999)), random.choice([-1, 1], 999))
    for position in [255, 256, 2**32 + 12345, 2**59 - 1]:
        far = np.random.Generator(np.random.PCG64(5).advance(position))
        assert Stream(5).weights(np.array([position]))[0] == far.uniform(0.5, 1.5)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_uniform_lattices_match_networkx(shape, periodic):
    lattice = nx.grid_graph(shape[::-1], periodic=periodic)
    lattice.remove_edges_from(list(nx.selfloop_edges(lattice)))
    adjacency = nx.to_numpy_array(lattice, sorted(lattice))
    matrix = (gallery.torus if periodic else gallery.grid)(shape, r=0.1)
    assert np.array_equal(matrix.toarray(), np.eye(len(adjacency)) - 0.1 * adjacency)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    "text", ["grid:5x6", "torus:5x2x4", "separable:5x6", "cycle:29", "mesh:40", "expander:40", "tree:40"]
)
def test_rho_is_the_radius(text, signed):
    matrix = parse(f"{text},rho=0.7,signed={signed}").build()
    assert isinstance(matrix, sp.csr_array) and matrix.has_canonical_format
    dense = matrix.toarray()
    assert np.array_equal(dense, dense.T)
    r = np.eye(len(dense)) - dense / np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    assert np.linalg.eigvalsh(abs(r))[-1] == pytest.approx(0.7, abs=1e-12)
    assert (r.min() < -0.01) == signed
    assert (matrix != parse(f"{text},rho=0.7,signed={signed},seed=2").build()).nnz


def test_each_graph_is_of_its_kind():
    assert nx.is_tree(graph_of(gallery.tree(200, r=0.1)))
    assert nx.is_isomorphic(graph_of(gallery.cycle(7, r=0.1)), nx.cycle_graph(7))
    mesh = graph_of(gallery.mesh(200, r=0.1))
    assert nx.is_planar(mesh) and mesh.number_of_edges() > 2.8 * 200
    expander = gallery.expander(200, degree=3, r=0.1)
    assert set(expander.data) == {1.0, -0.1}
    degrees = np.diff(expander.indptr) - 1
    assert degrees.max() == 3 and degrees.mean() > 2.9
    assert gallery.tree(1, rho=0.5).toarray() == [[1.0]]


@pytest.mark.parametrize(
    "text",
    [
        "grid:7x5x4,rho=0.8,signed",
        "torus:130x131,rho=0.9,signed",
        "torus:9x4,r=0.2",
        "separable:11x6,rho=0.9",
    ],
)
def test_every_split_gives_the_same_bits(text):
    spec = parse(text)
    whole = spec.build()
    cuts = [0, 0, *sorted(np.random.default_rng(0).integers(spec.n, size=6)), spec.n]
    for start, stop in itertools.pairwise(cuts):
        rows = parse(text).rows(start, stop)
        assert rows.indices.dtype == np.int64 and rows.has_sorted_indices
        assert rows.shape == (stop - start, spec.n)
        assert (rows != whole[start:stop]).nnz == 0


@pytest.mark.parametrize("kind", ["grid", "torus", "separable"])
def test_rows_of_a_huge_lattice_are_symmetric_and_take_little_memory(kind):
    spec = parse(f"{kind}:100000x100000,rho=0.9,signed")
    start = spec.n - 7 * 100_000 + 17
    spec.rows(0, 1)
    tracemalloc.start()
    here, below = spec.rows(start, start + 1000), spec.rows(start + 100_000, start + 101_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    assert np.array_equal(here.indices[2::5], start + np.arange(1000))
    assert np.array_equal(here.data[4::5], below.data[::5])
    with pytest.raises(InputError, match="Ray engine"):
        spec.build()


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("shape", [*SHAPES, (7, 3), (3, 6, 2)])
def test_the_separable_answers_match_dense_algebra(shape, signed):
    options = {"signed": signed, "seed": 3}
    dense = gallery.separable(shape, 0.95, **options).toarray()
    assert gallery.separable_logdet(shape, 0.95, **options) == pytest.approx(
        np.linalg.slogdet(dense)[1], abs=1e-12
    )
    variances = gallery.separable_variances(shape, 0.95, **options)
    np.testing.assert_allclose(variances, np.linalg.inv(dense).diagonal(), rtol=1e-12)


def test_the_separable_answers_at_size(models):
    chains = models.chains((700, 900), 0.92)
    assert gallery.separable_logdet((700, 900), 0.92) == pytest.approx(models.separable_logdet(chains), 1e-13)
    variances = gallery.separable_variances((700, 900), 0.92)
    np.testing.assert_allclose(variances, models.separable_variances(chains), rtol=1e-10)


def test_specs_name_the_same_models_as_calls():
    assert_same(
        parse("grid:4x5, rho=0.8, seed=3, signed").build(), gallery.grid((4, 5), rho=0.8, seed=3, signed=True)
    )
    assert_same(parse("expander:1e2,degree=3,r=-0.1").build(), gallery.expander(100, degree=3, r=-0.1))
    torus = parse(EXAMPLES["torus"])
    assert (torus.shape, torus.n, torus.periodic) == ((256, 256), 65536, True)
    assert all(parse(text).kind == kind for kind, text in EXAMPLES.items())
    assert [parse(text) for text in ["grid", "grid.mtx", "C:\\grid.mtx", "data/grid:1"]] == [None] * 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("grid:", "size"),
        ("grid:4x0,r=0.1", "1 or more"),
        ("grid:4x-1,r=0.1", "whole numbers"),
        ("grid:1e30,r=0.1", "too many nodes"),
        ("grid:4x4", "exactly one of rho"),
        ("grid:4x4,r=0.1,rho=0.5", "exactly one of rho"),
        ("grid:4x4,r=nan", "finite"),
        ("grid:4x4,rho", "must be a number"),
        ("grid:4x4,r=0.1,r=0.2", "twice"),
        ("grid:4x4,r=0.1,degree=3", "not an option"),
        ("grid:4x4,r=0.1,signed=maybe", "true or false"),
        ("separable:4x4,r=0.1", "not an option"),
        ("separable:4x4", "rho is missing"),
        ("mesh:4x4,rho=0.5", "one number"),
        ("mesh:2,rho=0.5", "3 or more"),
        ("mesh:1e10,rho=0.5", "one process"),
        ("cycle:2,r=0.1", "3 or more"),
        ("expander:5,degree=3,rho=0.5", "even"),
    ],
)
def test_a_bad_spec_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text).build()


def test_bad_calls_are_refused():
    with pytest.raises(InputError, match="positive definite only"):
        gallery.separable_logdet((4, 4), 1.0)
    with pytest.raises(InputError, match="whole number"):
        gallery.grid((4.5, 4), r=0.1)
    with pytest.raises(InputError, match="not among"):
        parse("grid:4x4,r=0.1").rows(3, 17)
    with pytest.raises(InputError, match="only lattices"):
        parse("mesh:9,r=0.1").rows(0, 1)

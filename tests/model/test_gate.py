import numpy as np
import pytest
import scipy.sparse as sp

import distbp
from distbp import gallery
from distbp.model.gate import admit, admit_in_order
from distbp.model.renumber import renumber
from distbp.partition.tiles import Tiling, tile
from distbp.sharded.witness import witness_of
from tests.models import dense_logdet, laplacian, random_model

J = random_model(3, "signed", 30)


def rebuilt(model):
    roots = np.sqrt(model.diagonal)
    return (np.eye(model.n) - model.graph.matrix().toarray()) * np.outer(roots, roots)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("family", ["array", "matrix"])
def test_every_sparse_format(form, family):
    np.testing.assert_allclose(rebuilt(admit(getattr(sp, f"{form}_{family}")(J))), J.toarray(), atol=1e-14)


@pytest.mark.parametrize("widths", [(np.int32, np.int32), (np.int64, np.int64), (np.int32, np.int64)])
def test_unsorted_read_only_input_with_duplicates_and_zeros_is_left_alone(widths):
    matrix = sp.csr_array((3, 3))
    matrix.data = np.array([-0.5, 2, -0.5, 0, 1, -1, 2, 4, 0])
    matrix.indices = np.array([1, 0, 1, 2, 1, 0, 1, 2, 0], widths[0])
    matrix.indptr = np.array([0, 4, 7, 9], widths[1])
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    model = admit(matrix)
    np.testing.assert_allclose(rebuilt(model), [[2, -1, 0], [-1, 3, 0], [0, 0, 4]])
    assert len(model.graph.r) == 2
    assert len(admit(matrix, keep_zeros=True).graph.r) == 4


def test_small_integers_do_not_wrap_when_summed():
    assert admit(sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))).diagonal == [200]


@pytest.mark.parametrize("seed", range(12))
def test_one_entry_without_its_image_is_found_in_long_rows_and_short(seed):
    """A dense row, and more entries than are looked up at a time."""
    random, n = np.random.default_rng(seed), 700
    J = 4 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    J[5], J[:, 5], J[5, 5] = 0.01, 0.01, 100.0
    assert admit(sp.csr_array(J)).n == n
    k = int(random.integers(8, n - 3))
    i, j = [(5, k), (k, 5), (k, k + 1), (k + 1, k), (k, k + 2), (k + 2, k)][seed % 6]
    J[i, j] = 0.0 if seed >= 6 and J[i, j] else 0.5
    with pytest.raises(distbp.InputError, match="not symmetric"):
        admit(sp.csr_array(J))
    with pytest.raises(distbp.InputError, match="not symmetric"):
        admit_in_order(
            sp.csr_array(J), lambda _: Tiling(random.permutation(n).astype(np.int32), None, False, n)
        )


def with_hub(J):
    J = sp.lil_array(J)
    J[7, 8:] = J[8:, 7] = 1e-5
    return J


def rounded(J):
    return J + sp.triu(J, 1) * 2.0**-52


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.grid((150, 170), rho=0.9),
        lambda: gallery.mesh(20_000, rho=0.9),
        lambda: gallery.expander(9000, rho=0.8),
        lambda: with_hub(gallery.mesh(6000, rho=0.9)),
        lambda: rounded(random_model(1, "non-dominant")),
        lambda: sp.eye_array(50),
    ],
)
def test_tiling_at_the_gate_gives_the_bits_of_tiling_afterwards(make):
    """A checkpoint's blocks are found again only on the same tiles."""
    (model, tiling), plain = admit_in_order(make(), lambda rows: tile(rows, loops=1)), admit(make())
    later = tile(plain.graph)
    graph = renumber(plain.graph, later.order)
    for ours, theirs in ((tiling, later), (model.graph, graph)):
        assert all(map(np.array_equal, vars(ours).values(), vars(theirs).values()))
    assert np.array_equal(model.diagonal, plain.diagonal[later.order])


def test_asymmetry_of_rounding_is_averaged():
    A = J.toarray() * (1 + 4e-16 * np.random.default_rng(0).integers(-2, 3, J.shape))
    R = admit(A).graph.matrix()
    assert (R != R.T).nnz == 0
    assert distbp.logdet(A).value == pytest.approx(dense_logdet(J))


def damaged():
    return sp.csr_array((np.ones(2), np.array([0, 7]), np.array([0, 1, 2])), shape=(2, 2))


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.ones((2, 3)), r"not square.*\(2, 3\)"),
        (np.ones(3), "not square"),
        (np.ones((0, 0)), "empty"),
        (sp.csr_array((0, 0)), "empty"),
        ([[2, -1], [0, 2]], "only its upper triangle"),
        ([[2, 0], [-1, 2]], "only its lower triangle"),
        ([[2, 1], [1.001, 2]], r"not symmetric: row 1, column 2"),
        ([[2, 1, 0], [0, 2, 0], [1, 0, 2]], "not symmetric"),
        ([[2, 1j], [-1j, 2]], "complex"),
        ([[2, np.nan], [np.nan, 2]], r"row 1, column 2.*nan"),
        ([[1, 0], [0, np.inf]], r"row 2, column 2.*inf"),
        ([[1, 0], [0, 0]], r"row 2, column 2.*missing or zero"),
        ([[-1, 0], [0, 1]], r"row 1, column 1.*-1"),
        ([[0, 1], [1, 0]], "--car"),
        ([["a"]], "real numbers"),
        ([[1, 2], [3]], "not a matrix"),
        (None, "NoneType"),
        (damaged(), "damaged"),
        (sp.coo_array(([1.0], ([0], [0])), shape=(10**12, 10**12)), "missing"),
    ],
)
def test_bad_input_is_named(matrix, words):
    with pytest.raises(distbp.InputError, match=words):
        admit(matrix)


@pytest.mark.parametrize("seed", range(10))
def test_a_witness_is_found_exactly_when_the_model_is_walk_summable(seed):
    R = admit(random_model(seed, "signed")).graph.matrix().toarray()
    R /= np.linalg.eigvalsh(abs(R))[-1]
    for radius in (0.5, 0.9999):
        v = witness_of(admit(np.eye(len(R)) - radius * R))
        assert (v > 0).all() and (radius * abs(R) @ v < v).all()
    for radius in (1 + 1e-14, 1.0001, 1.5):
        assert witness_of(admit(np.eye(len(R)) - radius * R)) is None


@pytest.mark.parametrize("seed", [None, 1, 2, 3])
def test_a_singular_laplacian_has_no_witness_even_beside_a_dominant_component(seed):
    L = laplacian((9, 7), seed=seed)
    assert witness_of(admit(L)) is None
    assert witness_of(admit(sp.block_diag([L, J]))) is None


def test_weak_dominance_gets_a_strict_witness():
    L = laplacian((20, 20)) + sp.diags_array((np.arange(400) % 37 == 0).astype(float))
    assert witness_of(admit(L)) is not None

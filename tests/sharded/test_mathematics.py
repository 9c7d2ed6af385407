"""The gate, the proof and the cover across shards, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from distbp import InputError, NotPositiveDefiniteError, gallery
from distbp.blocks.job import TERMS
from distbp.blocks.patch import Limits
from distbp.engines.local import LocalEngine
from distbp.messages.settings import Settings
from distbp.methods.cover.aims import reduce_terms
from distbp.sharded import conjugate, disproof, loading
from distbp.sharded.pieces import Reach, cut_piece, run_piece
from distbp.sharded.witness import find_witness
from tests.sharded.crew import LocalCrew, in_shards


def random_model(seed, rho=0.9):
    """Walk-summable, of mixed signs for odd seeds, and far from diagonally dominant."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(12, 120))
    upper = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 3 / n), 1)
    upper *= rng.choice([-1, 1], (n, n)) if seed % 2 else 1
    R = upper + upper.T
    R *= rho / np.linalg.eigvalsh(np.abs(R))[-1]
    scale = 10 ** rng.uniform(-3, 3, n)
    return (np.eye(n) - R) * np.outer(scale, scale), rng


def loaded(J, partitions, order=None, tile_size=3):
    crew = LocalCrew(partitions)
    return crew, loading.load(crew, in_shards(J, partitions, order), tile_size)


def whole_graph(crew):
    return loading.join_rows(crew.call(loading.global_rows))


def give_messages(crew):
    outcome = LocalEngine().pass_messages(whole_graph(crew), None, Settings(tol=1e-13))
    ends = np.cumsum([len(site.graph.r) for site in crew.sites])[:-1]
    for site, alpha in zip(crew.sites, np.split(outcome.alpha, ends), strict=True):
        site.alpha = alpha


def cover(crew, layout, level, most=np.inf):
    units = zip(layout.shards, layout.first, layout.last, strict=True)
    pieces = [cut_piece(crew.sites[p], a, b, Reach(level, most)) for p, a, b in units]
    rows = np.concatenate([run_piece(TERMS, piece, level, Limits())[0] for piece in pieces])
    return np.array(reduce_terms(rows)) + layout.log_scale[0], rows


@pytest.mark.parametrize("seed", range(12))
def test_the_interval_holds_for_any_split_and_closes_with_depth(seed):
    J, rng = random_model(seed)
    crew, layout = loaded(J, int(rng.integers(1, 9)), rng.permutation(len(J)))
    assert layout.sizes.sum() == len(J)
    assert find_witness(crew, 200) > 0
    give_messages(crew)
    exact, slack = np.linalg.slogdet(J)[1], 1e-10
    for level, most in [(1, np.inf), (3.5, np.inf), (8, 2), (8, 0), (300, np.inf)]:
        (value, lower, upper), _ = cover(crew, layout, level, most)
        assert lower - slack <= exact <= upper + slack
    assert upper - lower < 1e-9 and value == pytest.approx(exact, abs=1e-9)


def test_surroundings_that_are_cut_short_say_so():
    crew, layout = loaded(gallery.grid((16, 16), rho=0.9), 2, tile_size=16)
    find_witness(crew, 50)
    assert cover(crew, layout, 4, most=3)[1]["capped"][1:].all()
    assert not cover(crew, layout, 4)[1]["capped"].any()


@pytest.mark.parametrize("model", [gallery.grid((48, 48), rho=0.9), gallery.mesh(2000, rho=0.9)])
def test_halos_that_cross_shards_give_what_the_whole_graph_gives(model):
    from distbp.blocks.patch import Patch
    from distbp.blocks.task import run_tiles

    crew, layout = loaded(model, 6, tile_size=64)
    find_witness(crew, 200)
    give_messages(crew)
    starts = np.unique(np.concatenate([site.first + site.tiling.starts for site in crew.sites]))
    alpha = np.concatenate([site.alpha for site in crew.sites])
    witness = np.concatenate([site.vectors["witness"] for site in crew.sites])
    patch = Patch(whole_graph(crew), starts, alpha, witness, regular=crew.sites[0].tiling.regular)
    tiles = range(len(starts) - 1)
    expected = np.array(reduce_terms(run_tiles(patch, (tiles, [5.0] * len(tiles), Limits()))))
    found = cover(crew, layout, 5.0)[0] - layout.log_scale[0]
    assert found == pytest.approx(expected, abs=1e-3 * (expected[2] - expected[1]))


@pytest.mark.parametrize("seed", range(4))
def test_scaling_is_symmetric_to_the_bit_and_products_are_right(seed):
    J, rng = random_model(seed)
    J *= 1 + 2.0**-50 * rng.standard_normal(J.shape)
    J[0, -1] += 1e-17 * np.sqrt(J[0, 0] * J[-1, -1])  # Most likely stored on one side only.
    crew, layout = loaded(J, 5)
    R, order = whole_graph(crew).matrix().toarray(), np.concatenate([site.origin() for site in crew.sites])
    roots = np.sqrt(np.diag(J))
    assert np.array_equal(R, R.T)
    assert pytest.approx((np.eye(len(J)) - J / np.outer(roots, roots))[np.ix_(order, order)], abs=1e-14) == R
    owner = np.repeat(range(5), [site.n for site in crew.sites])
    assert 2 * layout.cut_edges == np.count_nonzero(R[owner[:, None] != owner])

    b = rng.standard_normal(len(J))
    for site in crew.sites:
        site.vectors["b"] = b[site.first : site.first + site.n]
    next(
        step for step in conjugate.conjugate_gradients(crew, "b", "x", False) if step.largest_residual < 1e-12
    )
    x = np.concatenate([site.vectors["x"] for site in crew.sites])
    assert x == pytest.approx(np.linalg.solve(np.eye(len(J)) - R, b), abs=1e-9)
    assert conjugate.multiply(crew, "x", "y") == pytest.approx((x @ b, x @ x))


def test_a_piece_with_all_sides_is_a_principal_submatrix_with_its_witness():
    crew, layout = loaded(gallery.mesh(600, rho=0.9), 4, tile_size=16)
    assert find_witness(crew, 10)
    R, witness = whole_graph(crew).matrix(), np.concatenate([s.vectors["witness"] for s in crew.sites])
    for p, a, b in zip(layout.shards, layout.first, layout.last, strict=True):
        piece = cut_piece(crew.sites[p], a, b, Reach(4, all_sides=True))
        patch, first = piece.patch, crew.sites[p].first + piece.start
        ids = np.append(piece.outside, first + np.arange(patch.graph.n - len(piece.outside)))
        rows = patch.graph.matrix()[patch.first :]
        assert rows.nnz == R[ids[patch.first :]].nnz and (rows != R[ids[patch.first :]][:, ids]).nnz == 0
        assert np.array_equal(patch.witness, witness[ids])


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        (7, 8, -0.3, r"not symmetric.*J\[[78], [78]\]"),
        (2, 17, 0.1, r"not symmetric.*J\[(2, 17|17, 2)\]"),
        (17, 2, 0.1, r"not symmetric.*J\[(2, 17|17, 2)\]"),
        (3, 18, np.nan, r"J\[3, 18\].*finite"),
        (13, 14, np.inf, r"J\[13, 14\].*finite"),
        (12, 12, 0.0, r"diagonal.*J\[12, 12\]"),
    ],
)
@pytest.mark.parametrize("order", [np.arange(20), np.random.default_rng(0).permutation(20)])
def test_bad_entries_are_named_in_the_callers_numbering(row, column, value, words, order):
    J = sp.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(20, 20)).toarray()
    J[row, column] = value
    with pytest.raises(InputError, match=words):
        loaded(J, 4, order)


def torus(weight):
    A = (gallery.torus((8, 8), r=0.2).toarray() < 0).astype(float)
    return 4 * np.eye(64) - weight * A


@pytest.mark.parametrize(
    "J",
    [
        torus(1.0),
        torus(1.05),
        sp.block_diag([torus(0.5), torus(1.0), torus(0.5)]),
        np.eye(8) + 1.5 * np.eye(8)[::-1],
    ],
)
def test_a_matrix_whose_shards_look_fine_gets_no_witness_and_is_refused(J):
    crew, _ = loaded(J, 8)
    assert find_witness(crew, 300) is None
    assert not any("witness" in site.vectors for site in crew.sites)
    with pytest.raises(NotPositiveDefiniteError):
        disproof.try_to_disprove(crew, 300)


def test_a_definite_model_without_a_witness_is_not_refused():
    J = np.kron(np.full((4, 4), 0.4) + 0.6 * np.eye(4), np.eye(5))
    crew, layout = loaded(J, 4)
    assert find_witness(crew, 100) is None
    disproof.try_to_disprove(crew, 100)
    assert cover(crew, layout, 1)[0][2] >= np.linalg.slogdet(J)[1]


def test_a_dense_row_that_no_halo_wants_stays_out_of_the_pieces():
    J = sp.lil_array(gallery.mesh(6000, rho=0.9))
    J[0, 1:] = J[1:, 0] = 1e-12
    order = np.r_[0, 1 + sp.csgraph.reverse_cuthill_mckee(sp.csr_array(J)[1:, 1:], True)]
    crew, layout = loaded(J, 8, order, tile_size=64)
    piece = cut_piece(crew.sites[7], layout.first[-1], layout.last[-1], Reach(2))
    assert 0 in piece.outside[: piece.patch.first] and len(piece.outside) < 2000

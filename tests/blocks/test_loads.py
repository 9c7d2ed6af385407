"""Lighter loads keep the lower bound and raise it, and a block's steps give the same bits when a kernel joins them."""

import numpy as np
import pytest

import distbp
from distbp import gallery
from distbp.blocks.block import numbers
from distbp.blocks.job import PLAIN_TERMS, Tiles
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.shapes import TileBlocks, shape_tile
from distbp.model.gate import admit_in_order
from distbp.partition.tiles import tile
from distbp.sharded.witness import witness_of
from tests.blocks.test_cover import patch_of, terms_at
from tests.models import KINDS, dense_logdet, laplacian, random_model


def plain_terms(patch, level):
    """With the witness's own loads."""
    count = len(patch.starts) - 1
    return PLAIN_TERMS.task(patch, Tiles(range(count), [level] * count, Limits()))[0]


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("level", [0, 2, 4])
def test_the_loads_are_above_what_the_earlier_nodes_take_from_the_block(kind, seed, level):
    patch, R, _ = patch_of(random_model(seed, kind), 4 + seed)
    for t, start in enumerate(patch.starts[:-1].tolist()):
        block = shape_tile(patch, t, level, Limits()).block
        light, heavy = (1 - numbers(patch, block, start, light=way).diagonals[1::4] for way in (True, False))
        outside = np.setdiff1d(np.arange(start), block.nodes)
        ties = R[np.ix_(outside, block.nodes)]
        taken = ties.T @ np.linalg.solve(np.eye(len(outside)) - R[np.ix_(outside, outside)], ties)
        assert np.linalg.eigvalsh(np.diag(light) - taken)[0] > -1e-15
        assert (light <= heavy + 1e-14).all()


def test_on_a_chain_the_load_is_known():
    """The neighbour has a = ρ/2 and t = ρ, so the share is ρ / (2 − ρ), and w is ρ/2 of that."""
    patch, _, _ = patch_of(laplacian((60,), strength=0.8), 10)
    block = shape_tile(patch, 3, 0, Limits()).block
    assert 1 - numbers(patch, block, 30, light=True).diagonals[1] == pytest.approx(0.4 * 0.8 / 1.2, abs=1e-13)


def test_a_cubes_lower_bound_comes_twice_as_close():
    model, tiling = admit_in_order(gallery.grid((12, 12, 12), rho=0.8), lambda rows: tile(rows, 64, loops=1))
    patch = Patch(model.graph, tiling.starts, witness=witness_of(model), regular=True)
    truth = dense_logdet(np.eye(model.n) - model.graph.matrix())
    light, plain = terms_at(patch, 2.0), plain_terms(patch, 2.0)
    assert 0 < truth - light["lower"].sum() < (truth - plain["lower"].sum()) / 2
    assert np.array_equal(light["upper"], plain["upper"])


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("level", [0, 3, 900])
def test_python_between_the_steps_changes_no_bit(kind, level, monkeypatch):
    patch, _, _ = patch_of(random_model(2, kind), 9)
    joined = terms_at(patch, level), plain_terms(patch, level)
    monkeypatch.setattr(TileBlocks, "joined", None)
    assert np.array_equal(joined, (terms_at(patch, level), plain_terms(patch, level)))


@pytest.mark.parametrize(("rho", "tol"), [(0.9, 1e-6), (0.99, 1e-5), (0.999, 1e-5)])
def test_where_both_bounds_close_in_they_may_be_further_apart_than_the_tolerance(rho, tol):
    result = distbp.logdet(laplacian((300, 300), periodic=True, strength=rho), tol, tile_size=900)
    waves = np.cos(2 * np.pi * np.arange(300) / 300)
    truth, error = np.log(4 - 2 * rho * (waves + waves[:, None])).sum(), tol * result.n
    assert result.converged and error < result.upper - result.lower < 2 * error
    assert result.value - error <= result.lower < truth < result.upper <= result.value + error
    assert abs(result.value - truth) < error / 2


def test_an_estimate_that_is_far_better_than_its_bounds_is_not_moved():
    J = gallery.expander(3000, rho=0.8)
    result = distbp.logdet(J, 0.03, tile_size=64)
    assert abs(result.value - np.linalg.slogdet(J.toarray())[1]) < 1e-3 * (result.upper - result.lower)

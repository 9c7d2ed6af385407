"""A block that is taken as a translate is the one that a search gives."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from distbp import gallery
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.shapes import shape_tile
from distbp.model.gate import admit
from distbp.model.renumber import renumber
from distbp.partition.tiles_lattice import boxes


def rewired(shape, seed):
    """A lattice in which a few edges have moved to a diagonal, so that the tiles keep their numbers of entries."""
    J = sp.lil_array(gallery.grid(shape, rho=0.5))
    for i in np.random.default_rng(seed).choice(J.shape[0] - shape[1] - 1, 12, replace=False):
        J[i, i + shape[1] + 1] = J[i + shape[1] + 1, i] = J[i, i + 1]
        J[i, i + 1] = J[i + 1, i] = 0
    return sp.csr_array(J)


@pytest.mark.parametrize("level", [1, 2.5, 9])
@pytest.mark.parametrize(
    ("shape", "make"),
    [
        ((48, 53), lambda shape: gallery.grid(shape, rho=0.9)),
        ((48, 48), lambda shape: gallery.torus(shape, rho=0.9)),
        ((20, 20, 20), lambda shape: gallery.grid(shape, rho=0.9)),
        ((48, 48), lambda shape: rewired(shape, 0)),
    ],
)
def test_every_tile_gets_the_block_of_a_search(shape, make, level):
    order, starts = boxes(shape, 36 if len(shape) == 2 else 27)
    patch = Patch(renumber(admit(make(shape)).graph, order), starts, regular=True)
    for tile in range(len(starts) - 1):
        found, searched = (shape_tile(known, tile, level, Limits()) for known in (patch, replace(patch)))
        assert (found.work, found.memory, found.halo is None) == (
            searched.work,
            searched.memory,
            searched.halo is None,
        )
        for ours, theirs in ((found.block, searched.block), (found.halo, searched.halo))[
            : 2 - (found.halo is None)
        ]:
            assert all(map(np.array_equal, (ours.nodes, *ours.pattern), (theirs.nodes, *theirs.pattern)))
    assert level > 3 or 0 < sum(map(len, patch.shapes.values())) < len(starts) - 1

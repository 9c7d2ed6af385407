"""A small block's variants in one call: the steps of `block.numbers` and `block.variants`, with no Python between.

Between two kernels Python holds the GIL and finds the caches cold. With thousands of blocks, that would leave all but a
few cores idle.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, addresses, by_address, kernel
from distbp.base.scratch import blank, scratch
from distbp.blocks.block import ANY_LENGTH, SIDES, Block
from distbp.blocks.gather import gather
from distbp.blocks.loads import lighten
from distbp.blocks.patch import Patch
from distbp.factor.multifrontal import factor_lanes
from distbp.factor.numeric import lay_out, shift_diagonals, sum_logs_into

_STEPS: tuple[Callable[..., Any], ...] = (gather, lighten, shift_diagonals, factor_lanes, sum_logs_into)
_gather, _lighten, _shift, _factor, _sum = map(by_address, _STEPS)

Found = tuple[float, float, float, float, float, float, int]
"""The four `Variants`, and `bethe`, `squares` and the edges to earlier nodes."""


class Joined:
    """A block without hubs and its halo, which comes first in it, ready to be factored wherever they repeat."""

    def __init__(self, block: Block, halo: Block | None) -> None:
        self._block, self._halo = _arrays(block), None if halo is None else _arrays(halo)
        self._rim, n = 0 if halo is None else len(halo.nodes), len(block.nodes)
        fronts = max(lay_out(part.structure.fronts, 4, False)[1] for part in (block, halo) if part)
        self._sizes = (4 * fronts, 12 * n + block.read + block.leaving + 4), n + 2 * block.leaving

    def factor(self, patch: Patch, start: int, shift: int, light: bool) -> tuple[Found, Found | None]:
        """The block's and the halo's, with their nodes moved by `shift`, so that the tile begins at `start`."""
        (fronts, floats), ints = self._sizes
        rule = (patch.first, patch.longest_row, light, start, self._rim, shift)
        work = (
            blank(patch.graph.n),
            np.empty(ints, np.int32),
            scratch("numbers", floats),
            scratch("fronts", fronts),
        )
        shared = (addresses(*_STEPS), *patch.arrays, *rule, *work)
        block = _variants(*shared, SIDES[1], *self._block)
        return block, None if self._halo is None else _variants(*shared, SIDES[-1], *self._halo)


def _arrays(block: Block) -> tuple[Any, ...]:
    structure, fronts = block.structure, block.structure.fronts
    entries = (structure.entry_starts, structure.sources, structure.targets)
    layout = (fronts.starts, fronts.row_starts, structure.relative, *entries, lay_out(fronts, 4, False)[0])
    return block.nodes, *block.pattern, fronts.order, structure.slack, *layout, structure.links


@kernel
def _variants(
    steps: Longs, indptr: Longs, indices: Ints, r: Floats, alpha: Floats, witness: Floats,
    first: int, longest: int, light: bool, start: int, rim: int, shift: int,
    slots: IntsOut, ints: IntsOut, floats: FloatsOut, work: FloatsOut, sides: Floats,
    unmoved: Ints, local_indptr: Longs, local_indices: Ints, order: Ints, slack: Floats, starts: Ints,
    row_starts: Longs, relative: Ints, entry_starts: Ints, sources: Ints, targets: Ints, places: Longs, links: Ints,
) -> Found:  # fmt: skip
    """Call it for the block, and then for its halo, which takes its loads from where the first call left them.

    For n nodes, `floats` holds 8n for the diagonals, 4n pivots, and then R and the pulls. The block's diagonals come
    first, and the halo's after the part of those that is for its own nodes. `ints` holds the nodes, then the edges.
    """
    n, entries = len(unmoved), len(local_indices)
    is_halo, nodes, pivots, rest = n == rim, ints[:n], floats[8 * n : 12 * n], floats[12 * n :]
    diagonals = floats[4 * n : 8 * n] if is_halo else floats[: 4 * n]
    edges = ints[n:] if light and not is_halo else ints[:0]
    for j in range(n):
        nodes[j] = unmoved[j] + shift
    bethe, squares, count = _gather(
        steps[0], indptr, indices, r, alpha, witness, nodes, local_indptr, local_indices,
        0 if is_halo else start, rim, ANY_LENGTH, rest, diagonals, edges,
    )  # fmt: skip
    if len(edges):
        stop, pulls = nodes[n - 1] + 1, rest[entries:]
        _lighten(
            steps[1], indptr, indices, r, witness, first, stop, longest, nodes, edges[: 2 * count], slots, pulls,
            diagonals,
        )  # fmt: skip
    if is_halo:
        for j in range(n):
            diagonals[4 * j + 1] = floats[4 * j + 1]
    _shift(steps[2], diagonals, order, slack, sides, pivots)
    _factor(
        steps[3], work, pivots, rest[:entries], 0, len(starts) - 1, starts, row_starts, relative, entry_starts,
        sources, targets, places, links,
    )  # fmt: skip
    _sum(steps[4], pivots, sides, rest[:4])
    return rest[0], rest[1], rest[2], rest[3], bethe, squares, count

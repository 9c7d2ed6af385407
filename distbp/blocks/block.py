"""A block: a set of nodes with its structure fixed, whose four variants are factored together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.scratch import blank
from distbp.base.simd import raw
from distbp.blocks import hubs
from distbp.blocks.gather import gather
from distbp.blocks.loads import lighten
from distbp.blocks.patch import Patch
from distbp.factor import cost
from distbp.factor.analysis import analyse
from distbp.factor.numeric import LOWER, PLAIN, UPPER, logdets
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic
from distbp.model.graph import Graph

ANY_LENGTH = 2**31
SIDES = {weight: weight * np.array([UPPER, LOWER, PLAIN, PLAIN]) for weight in (1, -1)}
"""Of the four variants, for a term's weight."""


@dataclass(frozen=True)
class Block:
    """Local node j is nodes[j]. Only the graph's structure went into it, so it can serve new values.

    `hub_entries` pairs each local node that is a hub with its entries in the block. `read` counts the entries of
    the other nodes' rows.
    """

    nodes: Ints
    pattern: Pattern
    structure: Symbolic
    hub_entries: tuple[tuple[int, Longs], ...] = ()
    read: int = 0

    @property
    def leaving(self) -> int:
        """The edges to other nodes, if there is no hub."""
        return self.read - len(self.pattern.indices)


class Numbers(NamedTuple):
    """R_B on the block's pattern, and for each node the diagonals 1, 1 − w, 1 − c and 1.

    Over the edges that leave a node from `counted` on for an earlier node outside the block, `bethe` sums the
    Bethe edge terms and `squares` sums r². `closed` says that no edge of the block leaves for an earlier node.
    """

    r: Floats
    diagonals: FloatsOut
    bethe: float
    squares: float
    closed: bool


class Variants(NamedTuple):
    """ld(I − R_B), ld(I − R_B − diag w) and ld(I − R_B − diag c), and the first again with no side."""

    cut: float
    loaded: float
    cavity: float
    plain: float


def induced(graph: Graph, nodes: Ints) -> Pattern:
    """The pattern among distinct nodes, in their order."""
    return _without_hubs(graph, nodes, ANY_LENGTH)[0]


def shape_block(patch: Patch, nodes: Ints, most_products: float = np.inf, repeats: int = 1) -> Block | None:
    """Analyse the block. None only if it clearly needs more multiply-adds than `most_products`."""
    graph, hub_entries = patch.graph, []
    pattern, read, hub_count = _without_hubs(graph, nodes, patch.longest_row)
    if hub_count:
        lengths, pieces, done = np.diff(pattern.indptr), [], 0
        for j in np.flatnonzero(graph.indptr[nodes + 1] - graph.indptr[nodes] > patch.longest_row).tolist():
            entries, row = hubs.entries_among(patch, int(nodes[j]), nodes)
            hub_entries.append((j, entries))
            pieces += [pattern.indices[done : pattern.indptr[j]], row.astype(np.int32)]
            lengths[j], done = len(row), pattern.indptr[j]
        pattern = Pattern(np.r_[0, np.cumsum(lengths)], np.concatenate([*pieces, pattern.indices[done:]]))
    structure = analyse(pattern, repeats * patch.regular, most_products)
    return None if structure is None else Block(nodes, pattern, structure, tuple(hub_entries), read)


def block_work(block: Block, repeats: bool) -> float:
    """The predicted core-seconds to shape and factor it."""
    fronts, entries = block.structure.fronts, len(block.pattern.indices)
    analysis = cost.analysis_work(len(block.nodes), entries, fronts.passed)
    reading = 10e-9 * entries + 4e-9 * max(block.read - 4 * entries, 0)
    reading += len(block.hub_entries) * (1e-4 + 100e-9 * len(block.nodes))
    return reading + (0.1 if repeats else 1.0) * analysis + cost.numeric_work(fronts, 4)


def numbers(patch: Patch, block: Block, limit: int = 0, counted: int = 0, light: bool = False) -> Numbers:
    """w(i) = Σ |r_ik| v_k / v_i over outside nodes k below `limit`, and c(i) = Σ α_ki over all outside k.

    With `light`, the block ends with the tile that starts at `limit`, and w is as `loads` has it.
    """
    graph, source = patch.graph, patch.arrays
    r, diagonals = np.empty(len(block.pattern.indices) + 1), np.empty(4 * len(block.nodes))
    edges = np.empty(2 * block.leaving * (light and not block.hub_entries), np.int32)
    rule = (limit, counted, patch.longest_row if block.hub_entries else ANY_LENGTH)
    bethe, squares, count = gather(*source, block.nodes, *block.pattern, *rule, r, diagonals, edges)
    if len(edges):
        reach = (patch.first, int(block.nodes[-1]) + 1, patch.longest_row)
        rim, pulls = edges[: 2 * count], np.empty(2 * count)
        indptr, indices, values, _, witness = source
        lighten(indptr, indices, values, witness, *reach, block.nodes, rim, blank(graph.n), pulls, diagonals)
    closed = not count
    for j, entries in block.hub_entries:
        rest = hubs.outside(patch, int(block.nodes[j]), entries, limit)
        r[block.pattern.indptr[j] : block.pattern.indptr[j + 1]] = graph.r[entries]
        diagonals[4 * j : 4 * j + 4] = 1.0, 1.0 - rest.load, 1.0 - rest.cavity, 1.0
        closed &= not rest.edges
        if j >= counted:
            bethe, squares = bethe + rest.bethe, squares + rest.squares
    return Numbers(r[:-1], diagonals, bethe, squares, closed)


def variants(block: Block, values: Numbers, weight: int = 1) -> Variants:
    """Factor the block. Rounding errs so that weight · cut is an upper bound and weight · loaded a lower one."""
    return Variants(*logdets(block.structure, values.r, values.diagonals, tuple(SIDES[weight])).tolist())


def _without_hubs(graph: Graph, nodes: Ints, longest: int) -> tuple[Pattern, int, int]:
    """The pattern with any longer rows left empty, the entries read for it, and the number of those rows."""
    read, hub_count = _count(graph.indptr, nodes, longest)
    indptr, indices = np.empty(len(nodes) + 1, np.int64), np.empty(read + 1, np.int32)
    _induce(graph.indptr, graph.indices, nodes, longest, blank(graph.n + 1), indptr, indices)
    return Pattern(indptr, indices[: indptr[-1]]), read, hub_count


@kernel
def _count(indptr: Longs, nodes: Ints, longest: int) -> tuple[int, int]:
    total = hub_count = 0
    for i in nodes:
        length = indptr[i + 1] - indptr[i]
        total += length * (length <= longest)
        hub_count += length > longest
    return total, hub_count


@kernel
def _induce(
    indptr: Longs,
    indices: Ints,
    nodes: Ints,
    longest: int,
    slots: IntsOut,
    new_indptr: LongsOut,
    new_indices: IntsOut,
) -> None:
    rows, columns, slot, out = raw(indptr), raw(indices), raw(slots), raw(new_indices)
    for j in range(len(nodes)):
        slot[nodes[j]] = j + 1
    new_indptr[0] = count = 0
    for j in range(len(nodes)):
        first, last = rows[nodes[j]], rows[nodes[j] + 1]
        for e in range(first, first if last - first > longest else last):
            local = slot[columns[e]]
            out[count] = local - 1
            count += local > 0
        new_indptr[j + 1] = count
    for j in range(len(nodes)):
        slot[nodes[j]] = 0

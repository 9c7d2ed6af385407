"""A block: a set of nodes with its structure fixed, whose four variants are factored together."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.scratch import blank
from distbp.base.simd import prefetch, raw
from distbp.blocks.patch import Patch
from distbp.factor import cost
from distbp.factor.analysis import analyse
from distbp.factor.numeric import LOWER, PLAIN, UPPER, logdets
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic
from distbp.model.graph import Graph

_NOTHING = np.empty(0)


@dataclass(frozen=True)
class Block:
    """Local node j is nodes[j]. Only the graph's structure went into it, so it can serve new values."""

    nodes: Ints
    pattern: Pattern
    structure: Symbolic


class Numbers(NamedTuple):
    """R_B on the block's pattern, and for each node the diagonals 1, 1 − w, 1 − c and 1.

    Over the edges that leave a node from `counted` on for an earlier node outside the block, `bethe` sums the
    Bethe edge terms and `squares` sums r². `closed` says that no edge of the block leaves for an earlier node.
    """

    r: Floats
    diagonals: Floats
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
    indptr = np.empty(len(nodes) + 1, np.int64)
    indices = np.empty(_count(graph.indptr, nodes) + 1, np.int32)
    _induce(graph.indptr, graph.indices, nodes, blank(graph.n + 1), indptr, indices)
    return Pattern(indptr, indices[: indptr[-1]])


def shape_block(
    graph: Graph, nodes: Ints, repeats: bool = False, most_products: float = np.inf
) -> Block | None:
    """Analyse the block. None only if it clearly needs more multiply-adds than `most_products`."""
    pattern = induced(graph, nodes)
    structure = analyse(pattern, repeats, most_products)
    return None if structure is None else Block(nodes, pattern, structure)


def block_work(block: Block, repeats: bool) -> float:
    """The predicted core-seconds to shape and factor it."""
    fronts, entries = block.structure.fronts, len(block.pattern.indices)
    analysis = cost.analysis_work(len(block.nodes), entries, fronts.passed)
    return 10e-9 * entries + (0.1 if repeats else 1.0) * analysis + cost.numeric_work(fronts, 4)


def numbers(patch: Patch, block: Block, limit: int = 0, counted: int = 0) -> Numbers:
    """w(i) = Σ |r_ik| v_k / v_i over outside nodes k below `limit`, and c(i) = Σ α_ki over all outside k."""
    graph = patch.graph
    r, diagonals = np.empty(len(block.pattern.indices) + 1), np.empty(4 * len(block.nodes))
    alpha = _NOTHING if patch.alpha is None else patch.alpha
    witness = _NOTHING if patch.witness is None else patch.witness
    source = (graph.indptr, graph.indices, graph.r, alpha, witness)
    return Numbers(
        r[:-1], diagonals, *_gather(*source, block.nodes, *block.pattern, limit, counted, r, diagonals)
    )


def variants(block: Block, values: Numbers, weight: int = 1) -> Variants:
    """Factor the block. Rounding errs so that weight · cut is an upper bound and weight · loaded a lower one."""
    sides = (UPPER, LOWER, PLAIN, PLAIN) if weight > 0 else (LOWER, UPPER, PLAIN, PLAIN)
    return Variants(*logdets(block.structure, values.r, values.diagonals, sides).tolist())


@kernel
def _count(indptr: Longs, nodes: Ints) -> int:
    total = 0
    for i in nodes:
        total += indptr[i + 1] - indptr[i]
    return total


@kernel
def _induce(
    indptr: Longs, indices: Ints, nodes: Ints, slots: IntsOut, new_indptr: LongsOut, new_indices: IntsOut
) -> None:
    rows, columns, slot, out = raw(indptr), raw(indices), raw(slots), raw(new_indices)
    for j in range(len(nodes)):
        slot[nodes[j]] = j + 1
    new_indptr[0] = count = 0
    for j in range(len(nodes)):
        for e in range(rows[nodes[j]], rows[nodes[j] + 1]):
            local = slot[columns[e]]
            out[count] = local - 1
            count += local > 0
        new_indptr[j + 1] = count
    for j in range(len(nodes)):
        slot[nodes[j]] = 0


@kernel
def _gather(
    indptr: Longs,
    indices: Ints,
    r: Floats,
    alpha: Floats,
    witness: Floats,
    node_list: Ints,
    local_indptr: Longs,
    local_indices: Ints,
    limit: int,
    counted: int,
    local_r: FloatsOut,
    diagonals: FloatsOut,
) -> tuple[float, float, bool]:
    rows, columns, values, nodes = raw(indptr), raw(indices), raw(r), raw(node_list)
    inner_rows, inner, out, diagonal = raw(local_indptr), raw(local_indices), raw(local_r), raw(diagonals)
    bethe, squares, closed = 0.0, 0.0, True
    for j in range(len(node_list)):
        prefetch(values, rows[nodes[min(j + 8, len(node_list) - 1)]])
        i, q, end = nodes[j], inner_rows[j], inner_rows[j + 1]
        first, last = rows[i], rows[i + 1]
        load = cavity = 0.0
        if last - first == end - q:
            for e in range(first, last):
                out[q + e - first] = values[e]
        else:
            precision = 1.0
            if len(alpha):
                for e in range(first, last):
                    precision -= alpha[e]
            for e in range(first, last):
                k = columns[e]
                if q < end and nodes[inner[q]] == k:
                    out[q] = values[e]
                    q += 1
                    continue
                message = alpha[e] if len(alpha) else 0.0
                cavity += message
                if k < limit:
                    closed = False
                    if len(witness):
                        load += abs(values[e]) * witness[k] / witness[i]
                    if j >= counted:
                        bethe += np.log1p(message / precision)
                        squares += values[e] * values[e]
            if load > 0:
                # Too large a w keeps the bound, so round it up past every error in r, in the sum and in 1 − w.
                load = load * (1 + (last - first + 16) * 2.0**-52) + 2.0**-52
        diagonal[4 * j], diagonal[4 * j + 1] = 1.0, 1.0 - load
        diagonal[4 * j + 2], diagonal[4 * j + 3] = 1.0 - cavity, 1.0
    return bethe, squares, closed

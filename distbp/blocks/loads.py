"""Lighter loads on a block's rim, and so a higher lower bound. docs/method.md has the argument.

The load w(i) = Σ |r_ik| u_k / v_i keeps the bound for any u > 0 on the earlier nodes outside the block that has
u_k ≥ Σ |r_kj| u_j, with u = v inside it. The witness v itself will do. But the block pulls on a neighbour k with only
a part a_k of all the pull t_k < 1 on it, so u can be a *share* of v outside, and less again beside the block.
"""

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, inner, kernel
from distbp.base.simd import prefetch, raw

_UP = 1 + 2.0**-49
"""Covers the rounding of a few operations."""
_LEAST = 1e-3
"""No share is smaller, so that nothing underflows that would not have."""


@inner
def rounded_up(total: float, terms: int) -> float:
    """Past every error in r, in a sum of so many terms, and in taking it from 1."""
    return total * (1 + (terms + 16) * 2.0**-52) + 2.0**-52


@kernel
def lighten(
    indptr: Longs, indices: Ints, r: Floats, witness: Floats, first: int, stop: int, longest: int, nodes: Ints,
    edges: Ints, slots: IntsOut, pulls: FloatsOut, diagonals: FloatsOut,
) -> None:  # fmt: skip
    """Rewrite 1 − w in lane 1, for a block that holds the last of the nodes below `stop`.

    `edges` has a local node and an entry for each edge to an earlier node outside, node by node. A neighbour's slot is
    the place of its first edge there, plus 2, and its a and t are the two `pulls` before that.
    """
    rows, columns, values, v = raw(indptr), raw(indices), raw(r), raw(witness)
    edge, slot, pull = raw(edges), raw(slots), raw(pulls)
    for q in range(0, len(edges), 2):
        e, pull[q] = edge[q + 1], 0.0
        k = columns[e]
        slot[k] = slot[k] or q + 2
        pull[slot[k] - 2] += abs(values[e]) * v[nodes[edge[q]]]
        prefetch(columns, rows[k])
        prefetch(values, rows[k])
    share = _LEAST
    for q in range(0, len(edges), 2):
        k = columns[edge[q + 1]]
        if slot[k] == q + 2:
            total, length = 0.0, rows[k + 1] - rows[k]
            known = k >= first and length <= longest
            for e in range(rows[k], rows[k + 1] if known else 0):
                total += abs(values[e]) * v[min(columns[e], stop - 1)] * (columns[e] < stop)
            # The witness shows that t < 1. And a ≤ t, whatever their rounding.
            t = min(rounded_up(total / v[k], length), 1.0) if known else 1.0
            a = min(rounded_up(pull[q] / v[k], length), t) if known else 1.0
            pull[q], pull[q + 1] = a, t
            share = max(share, _UP * a / (1 - t + a))
    share, load = min(share, 1.0), 0.0
    for q in range(0, len(edges), 2):
        j, e = edge[q], edge[q + 1]
        k = columns[e]
        a, t = pull[slot[k] - 2], pull[slot[k] - 1]
        load += abs(values[e]) * v[k] * (_UP * (a + share * (t - a)))
        if q + 2 == len(edges) or edge[q + 2] != j:
            i = nodes[j]
            diagonals[4 * j + 1], load = 1 - rounded_up(load / v[i], rows[i + 1] - rows[i]), 0.0
    for q in range(0, len(edges), 2):
        slot[columns[edge[q + 1]]] = 0

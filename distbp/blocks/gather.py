"""Reading a block's numbers out of the graph. A block's row is a subsequence of the graph's."""

from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, inner, kernel
from distbp.base.simd import four, load, pointer, prefetch, raw, shift, store
from distbp.blocks.loads import rounded_up


@kernel
def gather(
    indptr: Longs, indices: Ints, r: Floats, alpha: Floats, witness: Floats, node_list: Ints, local_indptr: Longs,
    local_indices: Ints, limit: int, counted: int, longest: int, local_r: FloatsOut, diagonals: FloatsOut,
    edges: IntsOut,
) -> tuple[float, float, int]:  # fmt: skip
    """See `block.numbers`. It counts the edges to earlier nodes outside, and lists them for `lighten` if asked."""
    rows, columns, values, nodes = raw(indptr), raw(indices), raw(r), raw(node_list)
    own_rows, own, out, edge = raw(local_indptr), raw(local_indices), raw(local_r), raw(edges)
    messages, v = raw(alpha), raw(witness)
    bethe, squares, count = 0.0, 0.0, 0
    for j in range(len(node_list)):
        ahead = min(j + 12, len(node_list) - 1)
        at = rows[nodes[ahead]]
        prefetch(values, at)
        if rows[nodes[ahead] + 1] - at != own_rows[ahead + 1] - own_rows[ahead]:
            prefetch(messages, at)
        i, q, end = nodes[j], own_rows[j], own_rows[j + 1]
        first, last = rows[i], rows[i + 1]
        if last - first > longest:
            continue
        pull = cavity = 0.0
        if last - first == end - q:
            _copy(shift(pointer(r), first), shift(pointer(local_r), q), last - first)
        else:
            precision = precision_of(messages, first, last) if j >= counted and len(alpha) else 1.0
            for e in range(first, last):
                k = columns[e]
                if q < end and nodes[own[q]] == k:
                    out[q] = values[e]
                    q += 1
                    continue
                message = messages[e] if len(alpha) else 0.0
                cavity += message
                if k < limit:
                    if len(edges):
                        edge[2 * count], edge[2 * count + 1] = j, e
                    elif len(witness):
                        pull += abs(values[e]) * v[k] / v[i]
                    count += 1
                    if j >= counted:
                        bethe += np.log1p(message / precision)
                        squares += values[e] * values[e]
        loaded = 1 - rounded_up(pull, last - first) if pull > 0 else 1.0
        store(pointer(diagonals), 4 * j, four(1.0, loaded, 1 - cavity, 1.0))
    return bethe, squares, count


@inner
def _copy(source: Any, target: Any, count: int) -> None:
    """A short row, as two vectors that may overlap."""
    if 4 <= count <= 8:
        store(target, 0, load(source, 0))
        store(target, count - 4, load(source, count - 4))
    else:
        for e in range(count):
            target[e] = source[e]


@inner
def precision_of(alpha: Any, first: int, last: int) -> float:
    """1 − a_i, from the messages first : last that arrive at a node."""
    precision = 1.0
    for e in range(first, last):
        precision -= alpha[e]
    return precision

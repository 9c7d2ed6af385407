"""The girth: the length of the shortest cycle, below which GaBP misses no orbit."""

import math
from typing import Any

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, inner, kernel
from distbp.base.progress import report
from distbp.model.graph import Graph
from distbp.orbits.subject import study

_STAGE = 1 << 25
"""Edges scanned between two chances for Ctrl-C."""


def girth(graph: Any) -> float:
    """The length of the shortest cycle, as an int, or infinity for a forest."""
    return shortest_cycle(study(graph).graph)


def shortest_cycle(graph: Graph) -> float:
    """Search from each node for a shorter cycle through it, then delete it and the leaves that this leaves.

    Hubs go first, so that no later search scans them, and a long ring unravels after one search.
    """
    degrees = np.diff(graph.indptr).astype(np.int32)
    order = np.argsort(-degrees.clip(8, 30_000).astype(np.int16), kind="stable").astype(np.int32)
    depths, queue = np.full(graph.n, -1, np.int32), np.empty(graph.n, np.int32)
    _prune(graph.indptr, graph.indices, degrees, queue)
    done, best = 0, graph.n + 1
    while done < graph.n and best > 3:
        report("finding the girth", done, graph.n)
        done, best = _search(graph.indptr, graph.indices, order, done, best, degrees, depths, queue)
    return best if best <= graph.n else math.inf


@inner
def _delete(indptr: Longs, indices: Ints, node: int, degrees: IntsOut, stack: IntsOut) -> None:
    """A deleted node has degree 0."""
    stack[0], degrees[node], count = node, 0, 1
    while count:
        count -= 1
        i = stack[count]
        for e in range(indptr[i], indptr[i + 1]):
            k = indices[e]
            if degrees[k] > 2:
                degrees[k] -= 1
            elif degrees[k] > 0:
                stack[count], degrees[k] = k, 0
                count += 1


@kernel
def _prune(indptr: Longs, indices: Ints, degrees: IntsOut, stack: IntsOut) -> None:
    for i in range(len(degrees)):
        if degrees[i] == 1:
            _delete(indptr, indices, i, degrees, stack)


@kernel
def _search(
    indptr: Longs,
    indices: Ints,
    order: Ints,
    done: int,
    best: int,
    degrees: IntsOut,
    depths: IntsOut,
    queue: IntsOut,
) -> tuple[int, int]:
    scanned = 0
    while done < len(order) and best > 3 and scanned < _STAGE:
        root = order[done] + 0  # Widened, so that `_delete` is compiled once.
        done += 1
        if degrees[root] == 0:
            continue
        queue[0], depths[root], position, count = root, 0, 0, 1
        while position < count and 2 * depths[queue[position]] + 1 < best:
            i = queue[position]
            position += 1
            scanned += indptr[i + 1] - indptr[i]
            for e in range(indptr[i], indptr[i + 1]):
                k = indices[e]
                if depths[k] >= depths[i]:
                    best = min(best, depths[i] + depths[k] + 1)
                elif depths[k] < 0 and 2 * depths[i] + 2 < best and degrees[k] > 0:
                    queue[count], depths[k] = k, depths[i] + 1
                    count += 1
        for position in range(count):
            depths[queue[position]] = -1
        _delete(indptr, indices, root, degrees, queue)
    return done, best

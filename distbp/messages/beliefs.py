"""What the messages say: precisions, means, covariances on edges, and the Bethe estimate."""

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.simd import raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph


def arriving(indptr: Longs, messages: Floats) -> FloatsOut:
    """The sum of the messages that arrive at each node, with a column for each column of `messages`."""
    n, flat = len(indptr) - 1, np.ascontiguousarray(messages).reshape(-1)
    totals = np.empty((n, *messages.shape[1:]))
    width = totals.shape[1] if totals.ndim > 1 else 1
    over_rows(lambda a, b: _row_sums(indptr, flat, width, a, b, totals.reshape(-1)), n)
    return totals


def precisions(graph: Graph, alpha: Floats) -> FloatsOut:
    """1 − Σ α: the reciprocal of GaBP's variance in I − R."""
    return 1 - arriving(graph.indptr, alpha)


def means(graph: Graph, h: Floats, alpha: Floats, beta: Floats) -> FloatsOut:
    """(h + Σ β) / (1 − Σ α), in the shape of h."""
    return ((h + arriving(graph.indptr, beta)).T / precisions(graph, alpha)).T


def covariances(graph: Graph, alpha: Floats, precision: Floats) -> FloatsOut:
    """GaBP's covariance on each entry, in I − R."""
    out = np.empty(len(alpha))
    arrays = (graph.indptr, graph.indices, graph.r, alpha, precision)
    over_rows(lambda a, b: _covariances(*arrays, a, b, out), graph.n)
    return out


@kernel
def _row_sums(indptr: Longs, values: Floats, width: int, start: int, stop: int, totals: FloatsOut) -> None:
    source = raw(values)
    for i in range(start, stop):
        for lane in range(width):
            total = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                total += source[e * width + lane]
            totals[i * width + lane] = total


@kernel
def _covariances(
    indptr: Longs,
    indices: Ints,
    r: Floats,
    alpha: Floats,
    precision: Floats,
    start: int,
    stop: int,
    out: FloatsOut,
) -> None:
    """K_ik = r / (p_k (p_i + α_ki)), the inverse of the pair's belief at a fixed point."""
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            k = indices[e]
            out[e] = r[e] / (precision[k] * (precision[i] + alpha[e]))


@kernel
def bethe(indptr: Ints, reverse: Ints, r: Floats, messages: Floats, published: Floats, width: int) -> float:
    """A shard's share of Σ_i log(1 − a_i) − Σ_edges log(1 − α_ij α_ji / r²), or NaN if a term has no log.

    This equals the usual Bethe estimate at the fixed point, and is stationary there: its error is of second
    order in the messages' error. Each end of an edge takes half. Factors are multiplied up before a log is taken.
    """
    rows, back, weights = raw(indptr), raw(reverse), raw(r)
    inside, outside = raw(messages), raw(published)
    total, nodes, edges = 0.0, 1.0, 1.0
    for i in range(len(indptr) - 1):
        p = 1.0
        for e in range(np.int64(rows[i]), np.int64(rows[i + 1])):
            to = np.int64(back[e])
            leaving = inside[to * width] if to >= 0 else outside[~to * width]
            p -= inside[e * width]
            edges *= 1 - inside[e * width] * leaving / (weights[e] * weights[e] + 1e-300)
            if not edges > 1e-30:
                total -= 0.5 * np.log(edges)
                edges = 1.0
        nodes *= p
        if not nodes > 1e-30:
            total += np.log(nodes)
            nodes = 1.0
    total += np.log(nodes) - 0.5 * np.log(edges)
    return total if abs(total) < np.inf else np.nan

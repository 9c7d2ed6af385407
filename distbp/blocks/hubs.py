"""Rows so long that no block may read them through: a hub is in the halo of nearly every tile.

A hub's row is sorted and summed once for a patch. A block then looks up its own nodes in it, and takes what lies
outside as the difference of two sums.
"""

from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, Ints, Longs
from distbp.blocks.patch import Patch


class Outside(NamedTuple):
    """A hub's share of `block.Numbers`: w, c, the two sums over edges to earlier nodes, and how many those are."""

    load: float
    cavity: float
    bethe: float
    squares: float
    edges: int


class _Row(NamedTuple):
    """By rising column: the columns, their entries, and in sums[k] the total of `_terms` over the first k."""

    columns: Ints
    entries: Longs
    sums: Floats
    precision: float


def entries_among(patch: Patch, hub: int, nodes: Ints) -> tuple[Longs, Longs]:
    """The hub's entries that lead to these nodes, in the order of its row, and each one's place in `nodes`."""
    row = _row(patch, hub)
    places = np.minimum(np.searchsorted(row.columns, nodes), len(row.columns) - 1)
    found = np.flatnonzero(row.columns[places] == nodes)
    entries = row.entries[places[found]]
    order = np.argsort(entries)
    return entries[order], found[order]


def outside(patch: Patch, hub: int, inside: Longs, limit: int) -> Outside:
    """What the hub's entries other than `inside` add up to. Nodes below `limit` are earlier."""
    row = _row(patch, hub)
    terms, earlier = _terms(patch, inside, row.precision), patch.graph.indices[inside] < limit
    count = int(np.searchsorted(row.columns, np.int32(min(limit, 2**31 - 1))))
    cavity, edges = row.sums[-1, 1] - terms[:, 1].sum(), count - int(earlier.sum())
    if not edges:
        return Outside(0.0, cavity, 0.0, 0.0, 0)
    load, _, bethe, squares = row.sums[count] - terms[earlier].sum(axis=0)
    if patch.witness is not None:
        # Too large a w keeps the bound. The difference errs by a share of the whole sum, not of what is left.
        load = (load + (count + 16) * 2.0**-51 * row.sums[count, 0]) / patch.witness[hub] + 2.0**-52
    return Outside(load, cavity, bethe, max(squares, 0.0), edges)


def _row(patch: Patch, hub: int) -> _Row:
    if hub not in patch.hub_rows:
        graph = patch.graph
        first, last = graph.indptr[hub : hub + 2]
        entries = first + np.argsort(graph.indices[first:last])
        precision = 1.0 if patch.alpha is None else 1 - float(patch.alpha[first:last].sum())
        sums = np.zeros((len(entries) + 1, 4))
        np.cumsum(_terms(patch, entries, precision), axis=0, out=sums[1:])
        patch.hub_rows[hub] = _Row(graph.indices[entries], entries, sums, precision)
    return patch.hub_rows[hub]


def _terms(patch: Patch, entries: Longs, precision: float) -> Floats:
    """For each entry: |r| v_k, α, the Bethe edge term and r²."""
    r, terms = patch.graph.r[entries], np.zeros((len(entries), 4))
    if patch.witness is not None:
        terms[:, 0] = np.abs(r) * patch.witness.take(patch.graph.indices[entries], mode="clip")
    if patch.alpha is not None:
        terms[:, 1] = patch.alpha[entries]
        with np.errstate(all="ignore"):  # Messages that failed leave an estimate of NaN, as in any other row.
            terms[:, 2] = np.log1p(terms[:, 1] / precision)
    terms[:, 3] = r * r
    return terms

"""A plan's pattern: new values into the order of its tiles, and derivatives back out."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError
from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.factor.assembly import on_pattern
from distbp.factor.mirror import mirror
from distbp.factor.pattern import Pattern
from distbp.messages.beliefs import arriving
from distbp.model.canonical import canonical_csr, place
from distbp.model.gate import admit
from distbp.model.graph import Graph, Model
from distbp.model.renumber import entry_order


class FixedPattern:
    """`original` is the pattern in the caller's order, and `tiled` in the order of the tiles."""

    def __init__(self, graph: Graph, order: Ints, tiled: Graph) -> None:
        self.original, self.tiled = Pattern(graph.indptr, graph.indices), Pattern(tiled.indptr, tiled.indices)
        self.order, self.images = order, mirror(self.tiled)
        self._entries = entry_order(graph, order).astype(np.int32)
        stored = on_pattern(self.original, graph.r, np.ones(graph.n), np.ones(graph.n))
        self._indptr, self._indices = stored.indptr, stored.indices
        on_diagonal = stored.indices == np.repeat(np.arange(graph.n), np.diff(stored.indptr))
        self._diagonal_places = np.flatnonzero(on_diagonal)[order].astype(np.int32)
        self._places = np.flatnonzero(~on_diagonal)[self._entries].astype(np.int32)

    def admit(self, matrix: Any) -> Model:
        """The matrix in the order of the tiles. Anything out of the ordinary goes through the gate."""
        csr, _ = canonical_csr(matrix)
        if csr.shape[0] != self.tiled.n:
            raise InputError(f"J has {csr.shape[0]:,} nodes, but the plan was made for {self.tiled.n:,}")
        same = np.array_equal(csr.indptr, self._indptr) and np.array_equal(csr.indices, self._indices)
        model = self._in_place(np.ascontiguousarray(csr.data)) if same else None
        return model or self._matched(admit(matrix))

    def export(self, model: Model, gradient: Floats) -> sp.csr_array:
        """The derivative by J's entries, from G on the tiled entries. Scaling a node fixes the diagonal's."""
        diagonal, scales, entries = np.empty(model.n), np.empty(model.n), np.empty(len(gradient))
        scales[self.order], entries[self._entries] = model.diagonal**-0.5, gradient
        with np.errstate(over="ignore"):
            diagonal[self.order] = (
                1 + arriving(model.graph.indptr, gradient * model.graph.r)
            ) / model.diagonal
            matrix = on_pattern(self.original, entries, diagonal, scales)
        if not np.isfinite(matrix.data).all():
            raise InputError(
                "the gradient overflows double precision, since J's diagonal is so small. Scale J up"
            )
        return matrix

    def _in_place(self, data: Floats) -> Model | None:
        n = self.tiled.n
        diagonal, scales, r = np.empty(n), np.empty(n), np.empty(len(self._places))
        if not all(over_rows(lambda a, b: _scales(data, self._diagonal_places, a, b, diagonal, scales), n)):
            return None
        given = (*self.tiled, self._places, self.images, data, scales)
        if not all(over_rows(lambda a, b: _scale(*given, a, b, r), n)):
            return None
        return Model(Graph(*self.tiled, r), diagonal)

    def _matched(self, model: Model) -> Model:
        planned, given = _keys(self.original), _keys(Pattern(model.graph.indptr, model.graph.indices))
        places = np.searchsorted(planned, given)
        new = np.append(planned, -1)[places] != given
        if new.any():
            i, k = divmod(int(given[np.argmax(new)]), model.n)
            raise InputError(
                f"J has an entry at {place(i, k)}, where the plan has no edge ({int(new.sum()) // 2:,} new in "
                "all). Make the plan from a matrix that stores every edge. A stored zero counts as one in a scipy "
                "matrix, though not in a file"
            )
        r = np.zeros(len(planned))
        r[places] = model.graph.r
        return Model(Graph(*self.tiled, r[self._entries]), model.diagonal[self.order])


def _keys(pattern: Pattern) -> Longs:
    return np.repeat(np.arange(pattern.n) * pattern.n, np.diff(pattern.indptr)) + pattern.indices


@kernel
def _scales(
    data: Floats, places: Ints, start: int, stop: int, diagonal: FloatsOut, scales: FloatsOut
) -> bool:
    values, sound = raw(data), True
    for i in range(start, stop):
        prefetch(values, places[min(i + 16, stop - 1)])
        diagonal[i] = value = values[places[i]]
        scales[i] = 1 / np.sqrt(value)
        sound &= 0 < value < np.inf
    return sound


@kernel
def _scale(
    indptr: Longs, indices: Ints, place_list: Ints, image_list: Ints, data: Floats, scales: Floats, start: int,
    stop: int, out: FloatsOut,
) -> bool:  # fmt: skip
    """r as the gate makes it. False unless every entry is finite and equal to its mirror image."""
    columns, places, images = raw(indices), raw(place_list), raw(image_list)
    values, s, r = raw(data), raw(scales), raw(out)
    sound, last = True, len(out) - 1
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            prefetch(values, places[min(e + 256, last)])
            k, value = columns[e], values[places[e]]
            r[e] = -value * s[min(i, k)] * s[max(i, k)]
            if k < i:
                sound &= (value == values[places[images[e]]]) & (abs(value) < np.inf)
    return sound

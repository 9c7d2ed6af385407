"""Cutting a self-contained patch out of a sharded model: a run of tiles, with the rows that its halos may need.

The surroundings grow as one halo of the whole run would, only more freely. Whatever they leave out becomes the
patch's outer ring, which the lower bound accounts for. So they decide the interval's width, and never its truth.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distbp.base.jit import Floats, Ints, Longs
from distbp.blocks.patch import Patch
from distbp.model.graph import Graph
from distbp.sharded.site import Site

_GAIN = 1.5
"""More than a halo's own gain, so that a node that would join a tile's halo is here."""
_SWELL, _ANYWAY = 16, 1 << 20
"""The surroundings may have 16 times the nodes of the run, or a million."""


@dataclass(frozen=True)
class Reach:
    """What a piece must hold: halos of this level with at most `most` nodes, from earlier tiles or `all_sides`.

    `vectors` names the vectors to bring along, besides the witness and the messages.
    """

    level: float
    most: float = math.inf
    all_sides: bool = False
    vectors: tuple[str, ...] = ()


@dataclass(frozen=True)
class Piece:
    """The patch numbers the outer ring first, then the surroundings, and the run's own tiles last.

    So its own nodes are patch.starts[0] onwards, and they are the nodes `start` onwards of their shard. With all
    sides, no column is past the last node. Each of `vectors` has a row for every node, and `outside` holds
    the global ids of those before the run. `cut_short` says that the limit on nodes stopped the surroundings.
    """

    patch: Patch
    vectors: dict[str, Any]
    outside: Longs
    shard: int
    start: int
    cut_short: bool


class _Rows(NamedTuple):
    degrees: Longs
    columns: Longs
    r: Floats
    alpha: Floats


def cut_piece(site: Site, first_tile: int, last_tile: int, reach: Reach) -> Piece:
    """The piece for the tiles first_tile : last_tile of this shard."""
    graph, starts = site.graph, site.tiling.starts[first_tile : last_tile + 1]
    start, size = int(starts[0]), int(starts[-1] - starts[0])
    entries = slice(int(graph.indptr[start]), int(graph.indptr[start + size]))
    own = graph.indices[entries] - np.int32(start)
    leaving = np.flatnonzero(own.view(np.uint32) >= size)
    far = site.global_ids(graph.indices[entries][leaving])
    growth = _Growth(site, site.first + start, size, reach)
    growth.offer(far, np.abs(graph.r[entries][leaving]))
    growth.grow()
    inside, rows = growth.rows()
    ring, base = growth.ring, len(growth.ring) + len(inside)

    own += np.int32(base)
    own[leaving] = growth.number(far)
    own_ends = graph.indptr[start + 1 : start + size + 1] + (len(rows.r) - entries.start)
    indptr = np.concatenate([np.zeros(len(ring) + 1, np.int64), np.cumsum(rows.degrees), own_ends])
    indices = np.concatenate([growth.number(rows.columns), own])
    alpha = None if site.alpha is None else np.concatenate([rows.alpha, site.alpha[entries]])

    outside = np.concatenate([ring, inside])
    rising = np.argsort(outside, kind="stable")

    def vector(name: str) -> Any:
        source = site.vectors[name]
        values = np.empty((base + size, *source.shape[1:]), source.dtype)
        values[rising], values[base:] = site.values(name, outside[rising]), source[start : start + size]
        return values

    patch = Patch(
        Graph(indptr, indices, np.concatenate([rows.r, graph.r[entries]])),
        starts + (base - start),
        alpha,
        vector("witness") if "witness" in site.vectors else None,
        len(ring),
        site.tiling.regular,
    )
    vectors = {name: vector(name) for name in reach.vectors}
    return Piece(patch, vectors, outside, site.index, start, growth.cut_short)


class _Growth:
    """`inside` has joined, and `ring` is its other neighbours, with the influence that each has gathered."""

    def __init__(self, site: Site, first: int, size: int, reach: Reach) -> None:
        self.site, self.first, self.size, self.reach = site, first, size, reach
        self.inside = self.ring = np.empty(0, np.int64)
        self.influence = np.empty(0)
        self.layers: list[tuple[Longs, _Rows]] = []
        self.cut_short = False

    def offer(self, ids: Longs, weights: Floats) -> None:
        wanted = ids < self.first
        if self.reach.all_sides:
            wanted |= ids >= self.first + self.size
        ids, weights = ids[wanted], weights[wanted]
        new = ~_find(self.inside, ids)[1]
        self.ring, position = np.unique(np.concatenate([self.ring, ids[new]]), return_inverse=True)
        self.influence = np.bincount(position, np.concatenate([self.influence, _GAIN * weights[new]]))

    def grow(self) -> None:
        level, regular = self.reach.level, self.site.tiling.regular
        threshold = 0.0 if regular else 2.0 ** -(level + 1)
        most = int(min(max(_SWELL * self.size, _ANYWAY), self.reach.most, 2**30))
        for _ in range(math.ceil(level if regular else 2.5 * level + 1)):
            joining = np.flatnonzero(self.influence >= threshold)
            if len(self.inside) + len(joining) > most:
                strongest = np.argsort(-self.influence[joining], kind="stable")[: most - len(self.inside)]
                joining, self.cut_short = np.sort(joining[strongest]), True
            if not len(joining):
                return
            ids, strength = self.ring[joining], np.minimum(self.influence[joining], 1.0)
            self.ring, self.influence = np.delete(self.ring, joining), np.delete(self.influence, joining)
            self.inside = np.insert(self.inside, np.searchsorted(self.inside, ids), ids)
            rows = _joined(self.site.look_up(_rows_of, ids))
            self.layers.append((ids, rows))
            self.offer(rows.columns, np.abs(rows.r) * np.repeat(strength, rows.degrees))

    def rows(self) -> tuple[Longs, _Rows]:
        """The nodes that have joined, by rising id, and their rows."""
        if not self.layers:
            return self.inside, _rows_of(self.site, np.empty(0, np.int32))
        rows = _joined([rows for _, rows in self.layers])
        order = np.argsort(np.concatenate([ids for ids, _ in self.layers]), kind="stable")
        degrees, entries = _entries(np.append(0, np.cumsum(rows.degrees)), order)
        alpha = rows.alpha if self.site.alpha is None else rows.alpha[entries]
        return self.inside, _Rows(degrees, rows.columns[entries], rows.r[entries], alpha)

    def number(self, ids: Longs) -> Ints:
        """The patch's numbers for global ids. Nodes that it does not hold are all later, and share the last."""
        base = len(self.ring) + len(self.inside)
        local = ids - self.first
        numbers = np.where((local >= 0) & (local < self.size), base + local, base + self.size)
        for offset, members in ((0, self.ring), (len(self.ring), self.inside)):
            position, found = _find(members, ids)
            numbers[found] = offset + position[found]
        return numbers.astype(np.int32)


def _find(rising: Longs, ids: Longs) -> tuple[Longs, np.ndarray]:
    if not len(rising):
        return ids, np.zeros(len(ids), bool)
    position = np.minimum(np.searchsorted(rising, ids), len(rising) - 1)
    return position, rising[position] == ids


def _entries(indptr: Longs, nodes: Any) -> tuple[Longs, Longs]:
    degrees = indptr[nodes + 1] - indptr[nodes]
    return degrees, np.repeat(indptr[nodes] - np.cumsum(degrees) + degrees, degrees) + np.arange(
        degrees.sum()
    )


def _rows_of(site: Site, nodes: Ints) -> _Rows:
    degrees, entries = _entries(site.graph.indptr, nodes)
    alpha = np.empty(0) if site.alpha is None else site.alpha[entries]
    return _Rows(degrees, site.global_ids(site.graph.indices[entries]), site.graph.r[entries], alpha)


def _joined(parts: list[_Rows]) -> _Rows:
    return parts[0] if len(parts) == 1 else _Rows(*map(np.concatenate, zip(*parts, strict=True)))

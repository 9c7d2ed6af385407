"""Cutting a self-contained patch out of a sharded model: a run of tiles, with the rows that its halos may need.

The surroundings grow as one halo of the whole run would, only more freely. Whatever they leave out becomes the
patch's outer ring, which the lower bound accounts for. So they decide the interval's width, and never its truth.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distbp.base.jit import Floats, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.blocks.job import BlockJob, run_unit
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.task import Terms
from distbp.model.graph import Graph
from distbp.sharded.entries import row_entries
from distbp.sharded.site import Site

_GAIN = 1.5
"""More than a halo's own gain, so that a node that would join a tile's halo is here."""
_SWELL, _ANYWAY = 16, 1 << 20
"""The surroundings may have 16 times the nodes of the run, or a million."""
_SHORT_ROW = 256
"""No longer row is fetched for the loads alone. A dense one would bring in the whole model."""


@dataclass(frozen=True)
class Reach:
    """What a piece must hold: halos of this level with at most `most` nodes, from earlier tiles or `all_sides`.

    With `beyond`, it also holds their neighbours' rows where that is cheap, for `blocks.loads`.
    """

    level: float
    most: float = math.inf
    all_sides: bool = False
    beyond: bool = True


@dataclass(frozen=True)
class Piece:
    """The patch numbers the outer ring first, then the surroundings, and the run's own tiles last.

    So its own nodes are patch.starts[0] onwards, and they are the nodes `start` onwards of their shard. With all
    sides, no column is past the last node. `outside` holds the global ids of the nodes before the run.
    `cut_short` says that the limit on nodes stopped the surroundings.
    """

    patch: Patch
    outside: Longs
    start: int
    cut_short: bool


class _Rows(NamedTuple):
    degrees: Longs
    columns: Longs
    r: Floats
    alpha: Floats


def whole_patch(site: Site) -> Patch:
    """All of a shard that has no ghosts. Nothing is copied."""
    tiling = site.tiling
    return Patch(site.graph, tiling.starts, site.alpha, site.vectors.get("witness"), regular=tiling.regular)


def cut_piece(site: Site, first_tile: int, last_tile: int, reach: Reach) -> Piece:
    """The piece for the tiles first_tile : last_tile of this shard."""
    if not len(site.ghosts) and last_tile - first_tile == len(site.tiling.starts) - 1:
        return Piece(whole_patch(site), np.empty(0, np.int64), 0, False)
    graph, starts = site.graph, site.tiling.starts[first_tile : last_tile + 1]
    start, size = int(starts[0]), int(starts[-1] - starts[0])
    entries = slice(int(graph.indptr[start]), int(graph.indptr[start + size]))
    own = graph.indices[entries] - np.int32(start)
    leaving = np.flatnonzero(own.view(np.uint32) >= size)
    far = site.global_ids(graph.indices[entries][leaving])
    growth = _Growth(site, site.first + start, size, reach)
    far_slots = growth.offer(far, np.abs(graph.r[entries][leaving]))
    growth.grow()
    outside, ring, layers = growth.finish()
    base = len(outside)

    own += np.int32(base)
    own[leaving] = growth.number(far, far_slots)
    indptr = np.cumsum(np.concatenate([np.zeros(ring + 1, np.int64), *(rows.degrees for rows, _ in layers)]))
    indptr = np.append(indptr, graph.indptr[start + 1 : start + size + 1] + (indptr[-1] - entries.start))
    indices = np.concatenate([*(growth.number(rows.columns, slots) for rows, slots in layers), own])
    r = np.concatenate([*(rows.r for rows, _ in layers), graph.r[entries]])
    alpha = site.alpha
    if alpha is not None:
        alpha = np.concatenate([*(rows.alpha for rows, _ in layers), alpha[entries]])
    witness = _witness(site, outside, start, size)
    patch = Patch(
        Graph(indptr, indices, r), starts + (base - start), alpha, witness, ring, site.tiling.regular
    )
    return Piece(patch, outside, start, growth.cut_short)


def run_piece(
    job: BlockJob, piece: Piece, level: float, limits: Limits, sample: bool = False
) -> tuple[Terms, list[Any]]:
    """`run_unit`, which counts as capped if the piece's surroundings were."""
    row, results = run_unit(job, piece.patch, level, limits, sample)
    row["capped"] = np.maximum(row["capped"], piece.cut_short)
    return row, results


def bare(piece: Piece) -> Piece:
    """The piece's structure, without the numbers that `refilled` puts back."""
    graph = replace(piece.patch.graph, r=np.empty(0))
    return replace(piece, patch=replace(piece.patch, graph=graph, alpha=None, witness=None))


def refilled(site: Site, piece: Piece) -> Patch:
    """The patch of a piece that was cut earlier, with the values that the shards have now."""
    patch, base = piece.patch, len(piece.outside)
    size = patch.graph.n - base
    own = slice(site.graph.indptr[piece.start], site.graph.indptr[piece.start + size])
    r, alpha = site.graph.r[own], None if site.alpha is None else site.alpha[own]
    ids, _, entries = outside_rows(piece)
    if len(ids):
        rows = _joined(site.look_up(_rows_of, ids))
        r = np.concatenate([rows.r, r])
        r[entries] = rows.r
        if alpha is not None:
            alpha = np.concatenate([rows.alpha, alpha])
            alpha[entries] = rows.alpha
    witness = _witness(site, piece.outside, piece.start, size)
    return replace(patch, graph=replace(patch.graph, r=r), alpha=alpha, witness=witness)


def outside_rows(piece: Piece) -> tuple[Longs, Longs, Longs]:
    """The rows before the piece's own, by rising global id: those ids, their lengths, and the patch's entries."""
    ring = piece.patch.first
    nodes = ring + np.argsort(piece.outside[ring:], kind="stable")
    return piece.outside[nodes], *row_entries(piece.patch.graph.indptr, nodes)


def _witness(site: Site, outside: Longs, start: int, size: int) -> Floats | None:
    if "witness" not in site.vectors:
        return None
    own, rising = site.vectors["witness"][start : start + size], np.argsort(outside, kind="stable")
    if not len(outside):
        return own
    values = np.empty(len(outside) + size)
    values[rising], values[len(outside) :] = site.values("witness", outside[rising]), own
    return values


class _Growth:
    """Each node that is met gets a *slot*, from 1, and gathers influence there until it joins or is left in the ring.

    Slot 0 stands for the nodes that can do neither: the run's own, and later ones unless all sides are wanted.
    """

    def __init__(self, site: Site, first: int, size: int, reach: Reach) -> None:
        self.site, self.first, self.size, self.reach = site, first, size, reach
        self.table, self.ids, self.count = np.zeros(1, np.int32), np.zeros(1, np.int64), 1
        self.influence, self.waiting = np.zeros(1), np.empty(0, np.int64)
        self.joined: list[Longs] = []
        self.layers: list[tuple[_Rows, Ints]] = []
        self.cut_short = False

    def offer(self, ids: Longs, weights: Floats) -> Ints:
        """Pass influence to these nodes, and return their slots."""
        before, stop = self.count, self.first + self.size if self.reach.all_sides else 2**62
        if before + len(ids) > len(self.ids):
            known, room = self.ids[1:before], 2 << (before + len(ids)).bit_length()
            self.table, self.ids = np.zeros(2 * room, np.int32), np.empty(room, np.int64)
            _find_slots(known, 0, 0, self.table, self.ids, 1, np.empty(len(known), np.int32))
        slots = np.empty(len(ids), np.int32)
        self.count = _find_slots(ids, self.first, stop, self.table, self.ids, before, slots)
        influence = np.multiply(_GAIN, np.bincount(slots, weights, self.count))
        influence[:before] += self.influence
        self.influence, self.waiting = influence, np.append(self.waiting, np.arange(before, self.count))
        return slots

    def grow(self) -> None:
        level, regular = self.reach.level, self.site.tiling.regular
        threshold = 0.0 if regular else 2.0 ** -(level + 1)
        room = int(min(max(_SWELL * self.size, _ANYWAY), self.reach.most, 2**30))
        for _ in range(math.ceil(level if regular else 2.5 * level + 1)):
            influence = self.influence[self.waiting]
            joining = np.flatnonzero(influence >= threshold)
            if len(joining) > room:
                joining, self.cut_short = joining[np.argsort(-influence[joining], kind="stable")[:room]], True
            if not len(joining):
                break
            room -= self._join(joining)
        # Off a lattice, a halo now and then takes in a node that was left waiting.
        for _ in range(self.reach.beyond * (1 if regular else 2)):
            if 0 < len(self.waiting) <= min(room, self.size + self.count // 3):
                rising = np.argsort(self.ids[self.waiting], kind="stable")
                short = np.concatenate(self.site.look_up(_are_short, self.ids[self.waiting[rising]]))
                room -= self._join(rising[short]) if short.any() else 0

    def _join(self, joining: Longs) -> int:
        slots, self.waiting = self.waiting[joining], np.delete(self.waiting, joining)
        slots = slots[np.argsort(self.ids[slots], kind="stable")]
        rows = _joined(self.site.look_up(_rows_of, self.ids[slots]))
        strength = np.repeat(np.minimum(self.influence[slots], 1.0), rows.degrees)
        self.joined.append(slots)
        self.layers.append((rows, self.offer(rows.columns, np.abs(rows.r) * strength)))
        return len(slots)

    def finish(self) -> tuple[Longs, int, list[tuple[_Rows, Ints]]]:
        """The global ids of the ring and then of the layers, the ring's size, and each layer's rows and slots."""
        order = np.concatenate([self.waiting, *self.joined])
        self.numbers = np.zeros(self.count, np.int32)
        self.numbers[order] = np.arange(len(order))
        return self.ids[order], len(self.waiting), self.layers

    def number(self, ids: Longs, slots: Ints) -> Ints:
        """The patch's numbers for nodes that were offered. The later nodes that it does not hold share the last."""
        beyond = self.count - 1 + np.minimum(ids - self.first, self.size)
        return np.where(slots > 0, self.numbers[slots], beyond).astype(np.int32)


@kernel
def _find_slots(
    ids: Longs, low: int, high: int, table: IntsOut, known: LongsOut, count: int, slots: IntsOut
) -> int:
    """Look the ids up in an open hash table, adding the new ones. Ids from low to below high get slot 0."""
    mask = len(table) - 1
    for k in range(len(ids)):
        slots[k] = 0
        if not low <= ids[k] < high:
            place = (np.int64(np.uint64(ids[k]) * np.uint64(0x9E3779B97F4A7C15)) >> 32) & mask
            while table[place] and known[table[place]] != ids[k]:
                place = (place + 1) & mask
            if not table[place]:
                table[place], known[count] = count, ids[k]
                count += 1
            slots[k] = table[place]
    return count


def _are_short(site: Site, nodes: Ints) -> np.ndarray:
    return site.graph.indptr[nodes + 1] - site.graph.indptr[nodes] <= _SHORT_ROW


def _rows_of(site: Site, nodes: Ints) -> _Rows:
    degrees, entries = row_entries(site.graph.indptr, nodes)
    alpha = np.empty(0) if site.alpha is None else site.alpha[entries]
    return _Rows(degrees, site.global_ids(site.graph.indices[entries]), site.graph.r[entries], alpha)


def _joined(parts: list[_Rows]) -> _Rows:
    return parts[0] if len(parts) == 1 else _Rows(*map(np.concatenate, zip(*parts, strict=True)))

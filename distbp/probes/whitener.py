"""The whitener G on one shard: a triangular matrix with G Gᵀ near the inverse of A = I − R, without dense rows.

G's columns are numbered span by span, so a vector v that G multiplies has its rows for a span at the start of the
span's nodes. A shard's columns have entries at foreign nodes too, and those are exchanged along its `Border`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, LongsOut, kernel
from distbp.base.lanes import LANES
from distbp.base.simd import prefetch, raw
from distbp.base.threads import parallel_map, stop_if_abandoned
from distbp.probes import products
from distbp.probes.clusters import LAST, cluster
from distbp.probes.coarse.level import Level
from distbp.probes.columns import Columns, Pattern, Recipe, make_columns
from distbp.probes.frame import ROUNDING, Frame, frame_of
from distbp.sharded.site import Site

_COLOURS = 63
_SHUFFLE = 0x13C6EF372FF
"""Odd, so it permutes 41-bit ids. In a scattered order single nodes need fewer entries than in a sweep."""


class Facts(NamedTuple):
    """Of some columns: their share of the upper bound, within `doubt` plus `scaled_doubt` times the norm of |A|.

    `square` bounds the squared norm of their magnitudes, and `depth` the terms of a sum in a product with them.
    Their coarse `levels` add the work `coarse_step` to a product with M.
    """

    upper: float
    doubt: float
    scaled_doubt: float
    square: float
    depth: int
    entries: int
    tiles: int
    capped: int
    work: float
    remade: float
    partners: tuple[int, ...]
    levels: int = 0
    coarse_step: float = 0.0


class Border(NamedTuple):
    """The foreign nodes that a shard reads or adds to, by rising global id."""

    nodes: Longs
    ids: Longs


@dataclass(eq=False)
class Whitener:
    """`spans` without values are made at each use, to the same bits, from `patterns` and `again`.

    No two spans of a wave share a row. With a `coarse` level, products are with G P.
    """

    frame: Frame
    recipe: Recipe
    rank: Longs
    spans: list[Columns]
    waves: list[list[int]]
    border: Border
    patterns: Sequence[Pattern] = ()
    again: bool = False
    by_rows: Any = None
    coarse: Level | None = None

    def columns(self, span: int) -> Columns:
        kept = self.spans[span]
        if kept.values is not None:
            return kept
        return make_columns(self.frame.graph, self.rank, self.patterns[span], self.recipe, self.again)

    def spread(self, v: Floats, x: FloatsOut) -> None:
        """x = this shard's part of G v, on its own nodes and its border."""
        frame = self.frame
        if self.by_rows is not None:
            indptr, indices, values = self.by_rows
            ends = [*frame.bounds.tolist(), frame.graph.n]

            def rows(s: int) -> None:
                products.sparse_product(
                    indptr[ends[s] : ends[s + 1] + 1], indices, values, v, x[LANES * ends[s] :]
                )

            parallel_map(rows, range(len(ends) - 1))
            return
        coarse = self.coarse

        def begin(span: int, part: slice) -> None:
            x[part] = 0.0
            if coarse is not None:
                coarse.restrict(span, v[part])

        def add(span: int) -> None:
            own = v[LANES * frame.bounds[span] :]
            if coarse is not None:
                change = coarse.change(span)
                own = np.add(change, own[: len(change)], out=change)
            self.columns(span).spread(own, x)

        frame.over_spans(begin)
        x.reshape(-1, LANES)[self.border.nodes] = 0.0
        if coarse is not None:
            coarse.whiten(transposed=False)
        for wave in self.waves:
            parallel_map(add, wave)


def rank_nodes(site: Site, recipe: Recipe, patterns: str | None, name: str) -> None:
    """Cut the tiles and order them, unless the note `patterns` holds them. The whitener of this name is dropped."""
    frame = frame_of(site)
    frame.notes.pop(name, None)
    frame.notes["rank"] = rank = first_ranks(site, recipe.tile)
    if patterns not in site.notes:
        frame.notes["patterns"] = frame.over_spans(lambda span, _: cut_tiles(site, rank, span, recipe.tile))


def first_ranks(site: Site, tile: int) -> Longs:
    """The ranks of a frame's nodes before any tile is cut. Foreign nodes without a row come last.

    Single nodes go by degree, so that a halo seldom holds a longer row than its own node's.
    """
    frame = frame_of(site)
    rank, degrees = np.append(site.first + np.arange(frame.n), frame.foreign), np.diff(frame.graph.indptr)
    if tile == 1:
        rank = rank * _SHUFFLE & ((1 << 41) - 1)
        rank |= np.minimum(degrees, (1 << 20) - 1) << 41
    rank[frame.n :][degrees[frame.n :] == 0] = LAST
    rank[frame.dense[frame.dense >= 0]] = LAST
    return rank


def cut_tiles(site: Site, rank: Longs, span: int, tile: int) -> Pattern:
    """One span's tiles. Each node's rank becomes that of its tile."""
    frame = frame_of(site)
    if tile == 1:
        own = frame.ordinary(span)
        return Pattern.bare(own, np.arange(len(own) + 1))
    start, stop = frame.bounds[span : span + 2].tolist()
    order, starts = cluster(frame.graph, rank, start, stop, tile)
    rank[order] = site.first + start + np.repeat(starts[:-1], np.diff(starts))
    return Pattern.bare(order, starts)


def build(site: Site, recipe: Recipe, kept_share: float, patterns: str | None, name: str) -> Facts:
    """Make G after `rank_nodes`, and keep the values of this share of the spans.

    `patterns` names a note that holds the halos to use. If there is no such note yet, it is made.
    """
    frame = frame_of(site)
    rank = frame.notes["rank"].copy()
    fetched = frame.n + np.flatnonzero(np.diff(frame.graph.indptr[frame.n :]))
    fetched = fetched[np.argsort(frame.foreign[fetched - frame.n])]
    if len(fetched):
        rank[fetched] = np.concatenate(site.look_up(_ranks_of, frame.foreign[fetched - frame.n]))
    again = patterns is not None and patterns in site.notes
    sources = site.notes[str(patterns)] if again else frame.notes["patterns"]

    def make(span: int, _: slice) -> Columns:
        stop_if_abandoned()
        columns = make_columns(frame.graph, rank, sources[span], recipe, again)
        keeps = (recipe.tile == 1 and not recipe.all_sides) or math.floor(
            (span + 1) * kept_share
        ) > math.floor(span * kept_share)
        return columns if keeps else columns.without_values()

    spans = frame.over_spans(make)
    if patterns:
        site.notes[patterns] = [columns.pattern for columns in spans]
    whitener, square, depth = _assemble(site, recipe, rank, spans)
    whitener.patterns, whitener.again, frame.notes[name] = sources, again, whitener
    sums = frame.over_spans(lambda span, _: _sums(spans[span]))
    upper, doubt, scaled_doubt = map(math.fsum, zip(*sums, strict=True))
    return Facts(
        upper,
        doubt + ROUNDING * abs(upper),
        scaled_doubt,
        square,
        depth,
        sum(columns.entries for columns in spans),
        sum(len(columns.row_starts) - 1 for columns in spans),
        sum(columns.capped for columns in spans),
        sum(columns.work for columns in spans),
        sum(columns.work for columns in spans if columns.values is None),
        tuple(shard for shard, _ in site.owners(whitener.border.ids)),
    )


def _ranks_of(site: Site, nodes: Ints) -> Longs:
    return frame_of(site).notes["rank"][nodes]


def _sums(columns: Columns) -> tuple[float, float, float]:
    """numpy sums pairwise above runs of 16 terms, and its log is within 4 units in the last place."""
    magnitude = np.abs(columns.energies - 1).sum() + 2 * np.abs(np.log(columns.pivots)).sum()
    return float(columns.terms().sum()), 64 * ROUNDING * float(magnitude), float(columns.doubts.sum())


def _assemble(site: Site, recipe: Recipe, rank: Longs, spans: list[Columns]) -> tuple[Whitener, float, int]:
    """By Cauchy–Schwarz, ‖|G|‖² is at most the largest sum of ‖G_t‖²_F over the tiles t that share a row."""
    frame = frame_of(site)
    marks, loads = np.zeros(2 * frame.graph.n, np.int64), np.zeros(frame.graph.n)
    waves: dict[int, list[int]] = {}
    for span, columns in enumerate(spans):
        colour = _mark(
            columns.pattern.starts, columns.row_starts, columns.rows, columns.squares, marks, loads
        )
        waves.setdefault(colour if colour < _COLOURS else _COLOURS + span, []).append(span)
    used = marks[2 * frame.n + 1 :: 2] > 0
    if len(site.ghosts):
        own = site.graph
        ordinary = np.repeat(rank[: frame.n] != LAST, np.diff(own.indptr))
        used[own.indices[ordinary & (own.indices >= frame.n)] - frame.n] = True
    nodes = np.flatnonzero(used)
    nodes = nodes[np.argsort(frame.foreign[nodes])]
    border = Border(frame.n + nodes, frame.foreign[nodes])
    whitener = Whitener(frame, recipe, rank, spans, list(waves.values()), border)
    if recipe.tile == 1 and not recipe.all_sides:
        whitener.by_rows = _by_rows(frame, spans)
    tallest = max(int(np.diff(columns.row_starts).max(initial=0)) for columns in spans)
    return whitener, 1.01 * float(loads.max()), tallest + int(marks[1::2].max()) + 2


def _by_rows(frame: Frame, spans: list[Columns]) -> tuple[Longs, Ints, Floats]:
    """Columns of single nodes reach everywhere, so threads could not add them up side by side."""
    counts = np.zeros(frame.n + 1, np.int64)
    for start, columns in zip(frame.bounds, spans, strict=False):
        counts[start + 1 :][: len(columns.pivots)] = np.diff(columns.row_starts)
    rows, values = np.concatenate([c.rows for c in spans]), np.concatenate([c.values for c in spans])
    ends = np.cumsum(counts).astype(np.int32 if len(rows) < 2**31 else np.int64)
    matrix = sp.csc_array((values, rows, ends), shape=(frame.graph.n, frame.n)).tocsr()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


@kernel
def _mark(
    starts: Longs, row_starts: Longs, rows: Ints, squares: Floats, marks: LongsOut, loads: FloatsOut
) -> int:
    """The first colour that none of these rows has yet. marks[2 i] holds row i's colours, and the next its tiles."""
    mark, load, taken, colour = raw(marks), raw(loads), 0, 0
    for j in range(len(rows)):
        prefetch(mark, 2 * rows[min(j + 32, len(rows) - 1)])
        prefetch(load, rows[min(j + 32, len(rows) - 1)])
        taken |= mark[2 * rows[j]]
    while colour < _COLOURS and taken >> colour & 1:
        colour += 1
    for tile in range(len(starts) - 1):
        square = 0.0
        for c in range(starts[tile], starts[tile + 1]):
            square += squares[c]
        for j in range(row_starts[tile], row_starts[tile + 1]):
            mark[2 * rows[j]] |= 1 << colour
            mark[2 * rows[j] + 1] += 1
            load[rows[j]] += square
    return colour

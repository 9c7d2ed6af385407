"""Giving a whitener its coarse levels. docs/probes.md has the argument.

Each shard has a coarse model E = Zᵀ M Z of its own tiles. It is a sparse model like any other, so it is whitened in
the same way, and may get a coarse level in its turn.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Floats, Ints, Longs
from distbp.base.lanes import LANES
from distbp.base.progress import listening, report
from distbp.base.scratch import blank, scratch
from distbp.base.threads import parallel_map, stop_if_abandoned
from distbp.model.graph import Graph
from distbp.partition.tiles import Tiling
from distbp.probes import cost
from distbp.probes.coarse import kernels
from distbp.probes.coarse.level import Level, Rows
from distbp.probes.columns import Columns, Recipe
from distbp.probes.frame import (
    ROUNDING,
    SCALING,
    SPAN,
    Outline,
    close_frame,
    forget_vectors,
    frame_of,
    open_frames,
)
from distbp.probes.steps import ONES, whitener_of
from distbp.probes.whitened import Whitened, whiten
from distbp.probes.whitener import Facts, Whitener
from distbp.sharded.site import Alone, Site

_SEED = 1 << 22
"""Goes into the seed, so that the directions are independent of every probe."""
_FEW_TILES = 16
"""The halos of a coarse model with no more tiles than these take in nearly all of it."""
_BLUR = 2e6
"""The most that ‖|G P|‖² ‖|A|‖ may be, at a million nodes. Beyond, rounding could hide the ends of the spectrum."""
_TILE, _DEEPER = 32, 2
"""A coarse model's tiles stand for so many tiles. What their halos miss reaches far, so they get more levels."""
_GROUPS = 32
"""Of sixteen rows of a coarse model, in one task."""


class _Directions(NamedTuple):
    """Of one span: how many each tile has, Zᵀ and Z, and the largest entry of |Zᵀ Z − I| as computed."""

    counts: Longs
    down: Rows
    up: Rows
    skew: float


class _Basis(NamedTuple):
    """W = G Z. Tile t has the columns firsts[t] : firsts[t + 1], in the rows rows[row_starts[t] : row_starts[t + 1]].

    `values` has `most` places for each of `rows`. For each node, the other three list its tiles and
    its places in `rows`.
    """

    firsts: Longs
    row_starts: Longs
    rows: Ints
    node_starts: Longs
    node_tiles: Ints
    node_rows: Ints
    values: Floats
    most: int


def coarsened(model: Whitened, count: int, most_square: float | None = None) -> Whitened:
    """The model whitened by G P, with up to `count` directions in each tile.

    A shard goes without if that would take its bound on ‖|G P|‖² above `most_square`.
    """
    outline = model.outline
    if not count or model.recipe.tile == 1:
        return model
    if most_square is None:
        most_square = _BLUR / outline.norm / math.sqrt(outline.n / 1e6) / outline.shards
    report("whitening")
    # A power of M − I draws random vectors towards the directions in which the blocks miss most.
    model.draw("newest", (outline.digest, _SEED))
    source, target = "newest", "former"
    for _ in range(cost.smoothing_steps(count)):
        model.apply(source, target)
        model.combine(-ONES, source, ONES, target)
        source, target = target, source
    parts = model.crew.call(_attach, outline, source, count, most_square, each=model.parts, phase="whitening")
    smoothing = (cost.smoothing_steps(count) * model.step_work + cost.draw_work(outline.n)) / len(parts)
    return replace(model, parts=[part._replace(work=part.work + smoothing) for part in parts])


def _attach(site: Site, outline: Outline, name: str, count: int, most_square: float, facts: Facts) -> Facts:
    frame, whitener = frame_of(site), whitener_of(site)
    whitener.coarse, x = None, frame.vector(name)
    spans = frame.over_spans(lambda span, part: _directions(whitener.spans[span], x[part], count))
    firsts = np.append(0, np.cumsum([span.counts.sum() for span in spans]))
    if not (size := int(firsts[-1])) or sum(len(columns.rows) for columns in whitener.spans) >= 2**31:
        return facts
    basis, square = _basis(whitener, spans, count)
    upper, diagonal, terms = _galerkin(frame.graph, basis)
    del basis
    work = facts.work + facts.remade + cost.coarse_work(frame.n, facts.entries, count, upper.nnz)
    # |G| |P| is at most |G| + |G| |Z| (|C| + I) |Z|ᵀ, and ‖|Z|‖² at most `count`.
    own, reach = math.sqrt(facts.square), math.sqrt(square * count)
    deeper = replace(whitener.recipe, tile=_TILE * count, level=whitener.recipe.level + _DEEPER)
    room = ((math.sqrt(most_square) - own) / reach - 1) * math.sqrt(max(diagonal.min(), 0.0))
    if not room > 1 or (inner := _whitened(upper, diagonal, deeper, count, room**2)) is None:
        return facts._replace(work=work)
    scales, [theirs] = 1 / np.sqrt(diagonal), inner.parts
    assert isinstance(inner.crew, Alone)
    inner_frame = frame_of(inner.crew.site)
    inner_frame.vector("noted")  # Before threads write in it.
    downs, ups = [span.down for span in spans], [span.up for span in spans]
    whitener.coarse = Level(downs, ups, firsts.tolist(), scales, inner, inner_frame)

    norm, widest = (
        1.01 * inner.norm * float(scales.max()),
        max(int(np.diff(z.indptr).max(initial=0)) for z in downs),
    )
    # The Z that is stored is within this many roundings of one that is exactly orthonormal.
    skew = count * (widest + 2 + math.ceil(max(span.skew for span in spans) / ROUNDING))
    blur = ROUNDING * (2 * widest + 3 * skew + outline.longest + SCALING + terms + 8) * square * outline.norm
    logs = np.log(diagonal)
    gained = inner.upper + float((logs - (diagonal - 1)).sum())
    summed = ROUNDING * (
        64 * float((np.abs(logs) + np.abs(diagonal - 1)).sum()) + 4 * abs(gained) + abs(facts.upper)
    )
    return facts._replace(
        upper=facts.upper + gained,
        doubt=facts.doubt + inner.doubt + summed + blur * size * (norm**2 + 1),
        square=(own + reach * (norm + 1)) ** 2,
        depth=facts.depth + theirs.depth + widest + 3 * skew + count + 8,
        work=work + theirs.work + cost.setup_work(size, 2 * upper.nnz, theirs.entries),
        levels=theirs.levels + 1,
        coarse_step=theirs.coarse_step + cost.coarse_step_work(frame.n, size, theirs.entries),
    )


def _directions(columns: Columns, x: Floats, most: int) -> _Directions:
    starts, nodes = columns.pattern.starts, len(columns.pivots)
    counts, indptr = np.empty(len(starts) - 1, np.int64), np.zeros(most * (len(starts) - 1) + 1, np.int64)
    places, z, copy = (
        np.empty(most * nodes, np.int32),
        np.empty(most * nodes),
        scratch("coarse change", len(x)),
    )
    copy[:] = x
    found, skew = kernels.directions(starts, copy, most, counts, indptr, places, z)
    down = Rows(indptr[: found + 1], places[: indptr[found]], z[: indptr[found]])
    return _Directions(counts, down, _transposed(down, nodes), skew)


def _transposed(rows: Rows, width: int) -> Rows:
    indptr = rows.indptr.astype(np.int32)
    turned = sp.csr_array((rows.values, rows.indices, indptr), shape=(len(indptr) - 1, width)).tocsc()
    return Rows(turned.indptr.astype(np.int64), turned.indices.astype(np.int32, copy=False), turned.data)


def _basis(whitener: Whitener, spans: list[_Directions], most: int) -> tuple[_Basis, float]:
    """W, and a bound on the squared norm of |G| |Z|."""
    ends = np.cumsum([0, *(len(columns.rows) for columns in whitener.spans)])
    rows, values = np.empty(ends[-1], np.int32), np.zeros(most * ends[-1])

    def fill(span: int) -> Floats:
        columns, (counts, down, _, _) = whitener.columns(span), spans[span]
        rows[ends[span] : ends[span + 1]], (sizes, loads) = columns.rows, np.zeros((2, len(columns.rows)))
        tiles = (columns.pattern.starts, columns.row_starts, columns.values)
        kernels.columns(*tiles, counts, down.values, most, values[most * ends[span] :], sizes, loads)
        return loads

    square = _squared_norm(whitener, fill)
    firsts = np.cumsum(np.concatenate([[0], *(span.counts for span in spans)]))
    row_starts = np.cumsum(
        np.concatenate([[0], *(np.diff(columns.row_starts) for columns in whitener.spans)])
    )
    by_node = _transposed(
        Rows(row_starts, rows, np.arange(len(rows), dtype=np.int32)), whitener.frame.graph.n
    )
    return _Basis(firsts, row_starts, rows, *by_node, values, most), square


def _squared_norm(whitener: Whitener, loads: Callable[[int], Floats]) -> float:
    """For V ≥ 0, the largest entry of V Vᵀ 1 bounds ‖V‖². loads(span) is a span's part of it, along its rows."""
    total = np.zeros(whitener.frame.graph.n)
    for wave in whitener.waves:
        parallel_map(lambda span: np.add.at(total, whitener.spans[span].rows, loads(span)), wave)
    return 1.01 * float(total.max())


def _galerkin(graph: Graph, basis: _Basis) -> tuple[sp.csr_array, Floats, int]:
    """Wᵀ A W above its diagonal, that diagonal, and the most terms in one of the last sums."""
    size, tiles, most = int(basis.firsts[-1]), len(basis.firsts) - 1, basis.most
    diagonal, lengths, group = np.empty(size), np.empty(size, np.int64), LANES // most
    degrees, shared = np.diff(graph.indptr) + 1, int(np.diff(basis.node_starts).max())

    def rows(start: int) -> list[tuple[Ints, Floats, int]]:
        stop_if_abandoned()
        ends = [
            *range(start, min(start + _GROUPS * group, tiles), group),
            min(start + _GROUPS * group, tiles),
        ]
        edges = basis.row_starts[ends]
        met = np.add.reduceat(degrees[basis.rows[edges[0] : edges[-1]]], edges[:-1] - edges[0])
        nodes = min(int(met.max()), graph.n)
        later = min(nodes * shared, tiles) + 2
        room = max(nodes + 2, later)
        lists, work = (
            scratch("coarse lists", 2 * room).view(np.int32),
            scratch("coarse sums", 16 * (2 * room + most * later)),
        )
        columns, found = (
            scratch("coarse columns", 8 * most * later).view(np.int32),
            scratch("coarse rows", 16 * most * later),
        )
        given, parts = (graph.indptr, graph.indices, graph.r, *basis), []
        for begin, end in pairwise(ends):
            spare = (blank(graph.n), lists[: 3 * room], work)
            written, terms = kernels.energies(*given, begin, end, *spare, diagonal, lengths, columns, found)
            parts.append((columns[:written].copy(), found[:written].copy(), terms))
        return parts

    done = parallel_map(rows, range(0, tiles, _GROUPS * group))
    columns, entries, terms = zip(*chain.from_iterable(done), strict=True)
    indptr = np.append(0, np.cumsum(lengths))
    arrays = (
        np.concatenate(entries),
        np.concatenate(columns),
        indptr.astype(np.int32 if indptr[-1] < 2**30 else np.int64),
    )
    return sp.csr_array(arrays, shape=(size, size)), diagonal, max(terms)


def _whitened(
    upper: sp.csr_array, diagonal: Floats, recipe: Recipe, count: int, most_square: float
) -> Whitened | None:
    """The coarse model at unit diagonal, with its whitener. None if that is too large, or a block is not definite."""
    size, scales = len(diagonal), 1 / np.sqrt(diagonal)
    upper.data *= -np.repeat(scales, np.diff(upper.indptr))
    upper.data *= scales[upper.indices]
    whole = sp.csr_array(upper + upper.T)
    graph = Graph(whole.indptr.astype(np.int64), whole.indices.astype(np.int32, copy=False), whole.data)
    starts = np.append(np.arange(0, size, SPAN), size)
    crew = Alone(graph, Tiling(np.arange(size, dtype=np.int32), starts, False, SPAN))
    # If a block is not definite, the probes will find out, and say it of J itself.
    with suppress(NotPositiveDefiniteError), listening(lambda *_: None):
        model = whiten(crew, open_frames(crew, np.empty(0, np.int64)), recipe)
        [facts] = model.parts
        model = replace(model, parts=[facts._replace(square=min(facts.square, _tight_square(crew.site)))])
        if model.count("square") <= most_square:
            model = coarsened(model, count * (facts.tiles > _FEW_TILES), most_square)
            forget_vectors(crew.site, "newest", "former", "x")
            return model
    close_frame(crew.site)
    return None


def _tight_square(site: Site) -> float:
    """A bound on ‖|G|‖². Those of the levels multiply, so it is worth a pass."""

    whitener = whitener_of(site)

    def loads(span: int) -> Floats:
        columns = whitener.spans[span]
        found, sums = np.empty(len(columns.rows)), np.empty(len(columns.pivots))
        kernels.magnitudes(columns.pattern.starts, columns.row_starts, columns.values, sums, found)
        return found

    return _squared_norm(whitener, loads)

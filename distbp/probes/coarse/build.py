"""Giving a whitener its coarse levels. docs/probes.md has the argument.

Each shard has a coarse model E = Zᵀ M Z of its own tiles. It is a sparse model like any other, so it is whitened in
the same way, and may get a coarse level in its turn.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Floats
from distbp.base.progress import listening, report
from distbp.model.graph import Graph
from distbp.partition.tiles import Tiling
from distbp.probes import cost
from distbp.probes.coarse.galerkin import Directions, coarse_model, find_directions, make_basis, tight_square
from distbp.probes.coarse.level import Level
from distbp.probes.columns import Recipe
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
from distbp.probes.whitener import Facts
from distbp.sharded.site import Alone, Site

_SEED = 1 << 22
"""Goes into the seed, so that the directions are independent of every probe."""
_FEW_TILES = 16
"""The halos of a coarse model with no more tiles than these take in nearly all of it."""
_BLUR = 2e6
"""The most that ‖|G P|‖² ‖|A|‖ may be, at a million nodes. Beyond, rounding could hide the ends of the spectrum."""
_TILE, _DEEPER = 32, 2
"""A coarse model's tiles stand for so many tiles. What their halos miss reaches far, so they get more levels."""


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
    spans = frame.over_spans(lambda span, part: find_directions(whitener.spans[span], x[part], count))
    firsts = np.append(0, np.cumsum([span.counts.sum() for span in spans]))
    if not (size := int(firsts[-1])) or sum(len(columns.rows) for columns in whitener.spans) >= 2**31:
        return facts
    basis, square = make_basis(whitener, spans, count)
    upper, diagonal, terms = coarse_model(frame.graph, basis)
    del basis
    work = facts.work + facts.remade + cost.coarse_work(frame.n, facts.entries, count, upper.nnz)
    # |G| |P| is at most |G| + |G| |Z| (|C| + I) |Z|ᵀ, and ‖|Z|‖² at most `count`.
    own, reach = math.sqrt(facts.square), math.sqrt(square * count)
    deeper = replace(whitener.recipe, tile=_TILE * count, level=whitener.recipe.level + _DEEPER)
    room = ((math.sqrt(most_square) - own) / reach - 1) * math.sqrt(max(diagonal.min(), 0.0))
    if not room > 1 or (inner := _whitened(upper, diagonal, deeper, count, room**2)) is None:
        return facts._replace(work=work)
    assert isinstance(inner.crew, Alone)
    inner_frame, [theirs] = frame_of(inner.crew.site), inner.parts
    inner_frame.vector("noted")  # Before threads write in it.
    downs, ups = [span.down for span in spans], [span.up for span in spans]
    whitener.coarse = Level(downs, ups, firsts.tolist(), 1 / np.sqrt(diagonal), inner, inner_frame)

    norm, (widest, skew) = 1.01 * inner.norm / math.sqrt(diagonal.min()), _roundings(spans, count)
    blur = ROUNDING * (2 * widest + 3 * skew + outline.longest + SCALING + terms + 8) * square * outline.norm
    logs = np.log(diagonal)
    gained = inner.upper + float((logs - (diagonal - 1)).sum())
    summed = 64 * float((np.abs(logs) + np.abs(diagonal - 1)).sum()) + 4 * abs(gained) + abs(facts.upper)
    return facts._replace(
        upper=facts.upper + gained,
        doubt=facts.doubt + inner.doubt + ROUNDING * summed + blur * size * (norm**2 + 1),
        square=(own + reach * (norm + 1)) ** 2,
        depth=facts.depth + theirs.depth + widest + 3 * skew + count + 8,
        work=work + theirs.work + cost.setup_work(size, 2 * upper.nnz, theirs.entries),
        levels=theirs.levels + 1,
        coarse_step=theirs.coarse_step + cost.coarse_step_work(frame.n, size, theirs.entries),
    )


def _roundings(spans: list[Directions], count: int) -> tuple[int, int]:
    """Those in a product with Zᵀ, and those by which the stored Z may differ from an exactly orthonormal one."""
    widest = max(int(np.diff(span.down.indptr).max(initial=0)) for span in spans)
    return widest, count * (widest + 2 + math.ceil(max(span.skew for span in spans) / ROUNDING))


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
        model = replace(
            model, parts=[facts._replace(square=min(facts.square, tight_square(whitener_of(crew.site))))]
        )
        if model.count("square") <= most_square:
            model = coarsened(model, count * (facts.tiles > _FEW_TILES), most_square)
            forget_vectors(crew.site, "newest", "former", "x")
            return model
    close_frame(crew.site)
    return None

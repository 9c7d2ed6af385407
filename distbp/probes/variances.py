"""A shard's variances from columns c of block inverses and from draws x.

For any vector c, with d = e_i − A c, exactly K_ii = 2 c_i − cᵀ A c + dᵀ K d. The last term is what the block misses.
It is the variance of the *misfit* x_i − cᵀ A x, which is small, so a few draws bound it well enough.
"""

from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, kernel
from distbp.base.lanes import across, every, get, less
from distbp.base.simd import pointer
from distbp.blocks.variance_bounds import Spread
from distbp.probes.columns import Columns
from distbp.probes.dense_rows import with_dense
from distbp.probes.frame import DENSE_COLUMNS, ROUNDING, frame_of
from distbp.probes.steps import fetch, whitener_of
from distbp.sharded.entries import row_entries
from distbp.sharded.site import Site

INVERSE = "inverse"
"""The note of the `Whitener` whose recipe has all sides."""


class Scales(NamedTuple):
    """A node's root mean square misfit, less or plus its rounding, times `low` and `high` bounds √(dᵀ K d).

    That rounding is `noise` for a unit vector d. `miss` and `change` are as for a `Complement`.
    """

    draws: int
    low: float
    middle: float
    high: float
    noise: float
    norm: float
    miss: float
    change: float


def begin(site: Site) -> None:
    """For each node: the factor that turns its stored column into c, and bounds on 2 c_i − cᵀ A c and ‖c‖."""
    frame, spans = frame_of(site), whitener_of(site, INVERSE).spans
    known, frame.notes["misfits"] = np.zeros((4, site.n)), np.zeros(site.n)
    frame.notes["own"] = owns = [columns.pattern.own() for columns in spans]
    for own, columns in zip(owns, spans, strict=True):
        factors = columns.pivots / columns.energies
        squares = factors * factors
        known[:, own] = (
            factors,
            factors * columns.pivots,
            squares * columns.doubts,
            np.sqrt(squares * columns.squares),
        )
    frame.notes["known"] = known


def add_misfits(site: Site) -> None:
    """Of the draws "x", with "y" = A x."""
    frame, inverse = frame_of(site), whitener_of(site, INVERSE)
    x, y, notes = frame.vector("x"), fetch(site, "y", INVERSE), frame.notes
    frame.over_spans(
        lambda s, _: _add(
            notes["own"][s], notes["known"][0], x, inverse.columns(s).gather(y), notes["misfits"]
        )
    )


def worst_miss(site: Site, draws: int) -> float:
    """The largest estimate of what a block misses, as a share of its variance."""
    notes = frame_of(site).notes
    misses = notes["misfits"] / draws
    return float((misses / np.maximum(notes["known"][1] + misses + _dense_part(site), 1.0)).max())


def conclude(site: Site, scales: Scales, tol: float) -> tuple[float, float]:
    """Leave the note "spread". Returns the worst relative error, and a guess at the true one."""
    notes = frame_of(site).notes
    _, inside, doubts, lengths = notes["known"]
    ordinary, root = inside > 0, np.sqrt(notes["misfits"] / scales.draws)
    noise, doubt = (
        ordinary * scales.noise * (1 + scales.norm * lengths),
        scales.norm * doubts + 16 * ROUNDING * inside,
    )
    with np.errstate(invalid="ignore"):
        notes["missed"] = missed = np.where(ordinary, ((root + noise) * scales.high) ** 2, 0.0)
        lower = inside - doubt + (np.maximum(root - noise, 0.0) * scales.low) ** 2
        notes["ordinary"] = upper = inside + doubt + missed
        dense = _dense_part(site)
        guess = inside + (root * scales.middle) ** 2 + dense
        if len(frame_of(site).dense):
            lower, upper = with_dense(lower, upper, dense, scales.miss, scales.change)
    lower, upper = np.maximum(lower, 1.0) * (1 - 2.0**-46), upper * (1 + 2.0**-46)
    # The bounds are lopsided, so a value moves towards their middle as far as the tolerance takes.
    room = np.maximum((1 - 1e-6) * tol * lower, (upper - lower) / 2)
    moved = np.where(room <= tol * lower, np.clip(guess, np.nan_to_num(upper - room), lower + room), guess)
    value = np.clip(moved, lower, upper)
    notes["spread"] = Spread(value, lower, upper, np.empty(0), np.empty(0))
    likely = np.abs(value - guess) + (root * scales.middle) ** 2 * np.sqrt(2 / scales.draws)
    return float((np.maximum(value - lower, upper - value) / lower).max()), float((likely / value).max())


def share_bounds(site: Site) -> None:
    """Let other shards read what `with_covariances` needs."""
    notes = frame_of(site).notes
    site.vectors["bounds"] = np.column_stack(
        [notes["spread"].lower, notes["spread"].upper, notes["ordinary"]]
    )


def with_covariances(site: Site, scales: Scales) -> Spread:
    """K_ik = c_k + dᵀ K e_k, and Cauchy–Schwarz bounds the second term. So its bound is the root of a variance's."""
    frame, graph, inverse = frame_of(site), site.graph, whitener_of(site, INVERSE)
    notes, values = frame.notes, np.zeros(len(graph.r))
    frame.over_spans(lambda s, _: _look_up(site, inverse.columns(s), notes["own"][s], values))
    i, k, (lower, upper, ordinary) = graph.heads(), graph.indices, site.extended("bounds").T
    values *= notes["known"][0][i]
    with np.errstate(invalid="ignore"):
        radius = np.sqrt(notes["missed"][i] * ordinary[k])
        if DENSE_COLUMNS in site.vectors:
            for column in site.extended(DENSE_COLUMNS).T:
                values += column[i] * column[k]
        if len(frame.dense):
            radius += (
                4 * (scales.change + 2 * np.sqrt(scales.miss) + scales.miss) * np.sqrt(upper[i] * upper[k])
            )
        errors = radius / np.sqrt(lower[i] * lower[k]) + 2.0**-46
    spread = notes["spread"]
    return Spread(
        spread.variance, spread.lower, spread.upper, values, np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    )


def _dense_part(site: Site) -> Floats:
    return np.square(site.vectors.get(DENSE_COLUMNS, np.empty((site.n, 0)))).sum(axis=1)


def _look_up(site: Site, columns: Columns, own: Ints, values: FloatsOut) -> None:
    """Each column's entries at its node's neighbours."""
    if not len(own):
        return
    starts, heights, span = columns.pattern.starts, np.diff(columns.row_starts), frame_of(site).graph.n
    sizes, tiles = np.diff(starts), np.arange(len(heights))
    keys = np.repeat(tiles, heights) * span + columns.rows
    rising = np.argsort(keys)
    degrees, entries = row_entries(site.graph.indptr, own)
    column = np.repeat(np.arange(len(own)), degrees)
    tile = np.repeat(tiles, sizes)[column]
    wanted = tile * span + site.graph.indices[entries]
    row = rising[np.minimum(np.searchsorted(keys[rising], wanted), len(keys) - 1)]
    firsts = np.cumsum(sizes * heights) - sizes * heights
    at, found = (
        firsts[tile] + (row - columns.row_starts[tile]) * sizes[tile] + column - starts[tile],
        keys[row] == wanted,
    )
    values[entries[found]] = columns.values[at[found]]


@kernel
def _add(own: Ints, factors: Floats, x: Floats, gathered: Floats, sums: FloatsOut) -> None:
    draws, fitted = pointer(x), pointer(gathered)
    for c in range(len(own)):
        misfit = less(get(draws, 16 * own[c]), every(draws, factors[own[c]]), get(fitted, 16 * c))
        sums[own[c]] += across(misfit * misfit)

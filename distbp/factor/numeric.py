"""Log-determinants of diag(d) − R, as plain values or as bounds that hold despite rounding."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.progress import report
from distbp.base.scratch import aligned, scratch
from distbp.base.simd import load, pointer, raw, spread, store
from distbp.base.threads import stop_if_abandoned
from distbp.factor import multifrontal
from distbp.factor.fronts import Fronts
from distbp.factor.symbolic import Symbolic
from distbp.factor.tiled.cholesky import TiledFactor, factor_tiled, tiled_bytes
from distbp.factor.tiled.upward import NOTHING

UPPER, PLAIN, LOWER = 1.0, 0.0, -1.0
"""Sides: the diagonal is moved by this many times the slack, so that rounding can err only that way."""

_STAGE = 2e9


@dataclass(frozen=True)
class Factor:
    """The Cholesky factors of `lanes` matrices, and their log-determinants: NaN where one broke down.

    For a front f with k pivots and u further rows, entry (i, j) of its panel of L, for j ≤ i < k + u, is
    values[lanes * (places[f] + j * (k + u + padding) + i) + lane].
    """

    logdets: Floats
    values: Floats
    places: Longs
    lanes: int
    padding: int


def workspace_bytes(fronts: Fronts, lanes: int, keep: bool = False) -> int:
    """The memory of one numeric factorisation."""
    if fronts.tiled and lanes == 1:
        return tiled_bytes(fronts, keep)
    return 8 * lanes * (lay_out(fronts, lanes, keep)[1] + len(fronts.order))


def logdets(structure: Symbolic, r: Floats, diagonals: Floats, sides: tuple[float, ...]) -> Floats:
    """log det(diag(d) − R) for one or four diagonals d ≤ 1, given node by node with their lanes adjacent.

    `r` follows the pattern's entries, or, to give four lanes an R each, has four values for each of the
    structure's `sources`. On the LOWER side, a result that is not NaN also proves the matrix positive definite.
    On the UPPER side it is a bound provided that the matrix is.
    """
    if structure.fronts.tiled and len(sides) == 1:
        return np.array([sum_logs(tiled_cholesky(structure, r, diagonals, sides[0], False).pivots, sides[0])])
    return _factor(structure, r, diagonals, sides, keep=False).logdets


def tiled_cholesky(
    structure: Symbolic, r: Floats, diagonal: Floats, side: float, keep: bool = True, rounding: int = NOTHING
) -> TiledFactor:
    """One matrix on all the threads."""
    if len(diagonal) != structure.n or len(r) != 2 * len(structure.sources):
        raise ValueError("the numbers do not fit the symbolic factorisation")
    shifted = diagonal[structure.fronts.order] + side * structure.slack
    return factor_tiled(structure, r, shifted, keep=keep, rounding=rounding)


def sum_logs(pivots: Floats, side: float) -> float:
    """The log-determinant of a factor, rounded to its side, or NaN if it broke down."""
    return float(sum_lanes(pivots, np.array([side]))[0])


def sum_lanes(pivots: Floats, sides: Floats) -> Floats:
    """The same for each lane."""
    totals = np.empty(len(sides))
    sum_logs_into(pivots, sides, totals)
    return totals


def cholesky(structure: Symbolic, r: Floats, diagonals: Floats, sides: tuple[float, ...]) -> Factor:
    """As `logdets` on one thread, keeping the factors."""
    return _factor(structure, r, diagonals, sides, keep=True)


def lay_out(fronts: Fronts, lanes: int, keep: bool) -> tuple[Longs, int]:
    """The places of each front's panel and update, in turn, and the workspace's length, in elements."""
    if (lanes, keep) not in fronts.layouts:
        count, shape = len(fronts.parent), (fronts.starts, fronts.row_starts, fronts.parent)
        places, side = np.empty(2 * count + 2, np.int64), np.empty(count + 1, np.int32)
        fronts.layouts[lanes, keep] = places, multifrontal.lay_out(*shape, 4 // lanes, keep, places, side)
    return fronts.layouts[lanes, keep]


def stages(fronts: Fronts) -> list[int]:
    """Cut long work into runs of fronts, between which Ctrl-C can land."""
    if fronts.products < _STAGE:
        return [0, len(fronts.parent)]
    pivots = np.diff(fronts.starts).astype(float)
    done = np.cumsum(pivots * (pivots + np.diff(fronts.row_starts)) ** 2 / 2) // _STAGE
    return [0, *(np.flatnonzero(np.diff(done)) + 1).tolist(), len(fronts.parent)]


def _factor(
    structure: Symbolic, r: Floats, diagonals: Floats, sides: tuple[float, ...], keep: bool
) -> Factor:
    fronts, lanes = structure.fronts, len(sides)
    lengths = (2 * len(structure.sources), max(2, lanes) * len(structure.sources))
    if lanes not in (1, 4) or len(diagonals) != lanes * structure.n or len(r) not in lengths:
        raise ValueError("the numbers do not fit the symbolic factorisation")
    places, size = lay_out(fronts, lanes, keep)
    work = aligned(lanes * size) if keep else scratch("fronts", lanes * size)
    pivots, signs = scratch("pivots", len(diagonals)), np.array(sides)
    shift_diagonals(diagonals, fronts.order, structure.slack, signs, pivots)
    run = multifrontal.factor_lanes if lanes == 4 else multifrontal.factor_single
    entries = (structure.entry_starts, structure.sources, structure.targets)
    layout = (fronts.starts, fronts.row_starts, structure.relative, *entries, places, structure.links)
    cuts = stages(fronts)
    for stage, (begin, end) in enumerate(itertools.pairwise(cuts)):
        stop_if_abandoned()
        if len(cuts) > 8:
            report("factoring fronts", stage, len(cuts) - 1)
        run(work, pivots, r, begin, end, *layout)
    return Factor(sum_lanes(pivots, signs), work, places[:-2:2], lanes, padding=12 // lanes - 1)


@kernel
def shift_diagonals(diagonals: Floats, order: Ints, slack: Floats, signs: Floats, out: FloatsOut) -> None:
    lanes = len(signs)
    target, given, nodes, moves = pointer(out), pointer(diagonals), raw(order), raw(slack)
    if lanes == 4:
        sides = load(pointer(signs), 0)
        for j in range(len(order)):
            store(target, 4 * j, load(given, 4 * nodes[j]) + sides * spread(moves[j]))
    else:
        for j in range(len(order)):
            target[j] = given[nodes[j]] + signs[0] * moves[j]


@kernel
def sum_logs_into(pivots: Floats, signs: Floats, out: FloatsOut) -> None:
    """One logarithm of a rescaled product, widened on its side by a rounding for each factor."""
    lanes, values = len(signs), raw(pivots)
    for lane in range(lanes):
        product, rescales, sound, j = 1.0, 0, True, lane
        while j < len(pivots):
            factor, j = values[j], j + lanes
            sound &= factor > 2.0**-500
            if j + 2 * lanes < len(pivots):
                # Four at a time shorten the chain of products that wait for each other.
                a, b, c = values[j], values[j + lanes], values[j + 2 * lanes]
                joint = (factor * a) * (b * c)
                if (joint > 2.0**-490) & (a > 0) & (b > 0) & (c > 0):
                    factor, j = joint, j + 3 * lanes
            product *= factor
            if product < 2.0**-500:
                product *= 2.0**500
                rescales += 1
        value = math.log(product) - rescales * (500 * math.log(2.0))
        allowance = 2.0**-52 * (len(pivots) // lanes + 4 * abs(value))
        out[lane] = value + signs[lane] * allowance if sound else np.nan

"""The spectral radius of |R'|: an estimate by power iteration, and a proven bound above it.

The bound is max (|R'| x)_e / x_e for a positive x, with messages that are proven to lie above GaBP's fixed
point. Here x[e], for entry e of row j, belongs to the edge that arrives at j along it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, kernel
from distbp.base.progress import report
from distbp.base.simd import prefetch, raw
from distbp.base.threads import over_rows
from distbp.model.graph import Graph, Model
from distbp.orbits.backtrackless import explicit, explicit_entries
from distbp.orbits.cycles import shortest_cycle
from distbp.orbits.fixed_point import Messages, reverse_entries, settle
from distbp.orbits.radius import CLOSE, Radius, absolute_radius, steps_allowed
from distbp.orbits.subject import study

_FLOOR = 1e-100
_MOST_FACTORED = 30_000
"""Entries of R' up to which inverse iteration takes over where power iteration is slow."""


def backtrackless_radius(J: Any) -> Radius:
    """ρ(|R'|), the rate at which GaBP's means converge when R ≥ 0. It is 0 on a forest."""
    subject = study(J)
    radius = modified_radius(subject.model, *absolute_radius(subject.model), shortest_cycle(subject.graph))
    if radius is None:
        raise subject.no_fixed_point()
    return radius


def modified_radius(model: Model, plain: Radius, vector: Floats, girth: float) -> Radius | None:
    """ρ(|R'|), given what `absolute_radius` found. None where GaBP has no fixed point in reach."""
    graph = model.graph
    reverse = reverse_entries(graph)
    messages, proven = _messages_above(graph, reverse)
    if messages is None:
        return None
    if girth == math.inf or not plain.upper:
        return Radius(0.0, 0.0)
    power = _Power(graph, reverse, np.abs(graph.r) / messages.least_cavities(), messages.precisions)
    x = vector[graph.indices] / vector.max() + _FLOOR
    steps, small = steps_allowed(graph), explicit_entries(graph) <= _MOST_FACTORED
    x = power.iterate(x, min(steps, 500) if small else steps)
    if small:
        power.invert(x)
    # Lemma 5 gives a second bound.
    upper = min(power.upper if proven else math.inf, plain.upper if plain.upper < 1 else math.inf)
    return Radius(min(power.value, upper), upper)


def _messages_above(graph: Graph, reverse: Ints) -> tuple[Messages | None, bool]:
    """The messages of a slightly stronger model, and whether one sweep of the true model lowers them all.

    If it does, the sweeps that rise from zero can never pass them.
    """
    excess = 1e-12 if len(graph.r) < 1e6 else 1e-8
    for stronger in (excess, 1e3 * excess):
        rough = settle(replace(graph, r=graph.r * (1 + stronger)), stronger / 50, 10 * steps_allowed(graph))
        if rough is None:
            break
        squares = graph.r * graph.r
        messages = Messages(graph, squares * (1 + stronger) / rough.cavities[reverse])
        if messages.precisions.min() > 0:
            swept = squares / messages.least_cavities()[reverse]
            if np.all((swept >= 0) & (swept * (1 + 2.0**-48) <= messages.alpha + 1e-300)):
                return messages, True
    return settle(graph, 1e-12, 10 * steps_allowed(graph)), False


class _Power:
    """Products with |R'|, which keep the best bound and the latest estimate."""

    def __init__(self, graph: Graph, reverse: Ints, steps: Floats, precisions: Floats) -> None:
        self.graph, self.reverse, self.steps, self.precisions = graph, reverse, steps, precisions
        self.value, self.upper = 0.0, math.inf
        # One rounding for each term of a row's sum, and 16 for the scaling that made r and the last steps.
        self.allowance = 1 + (int(np.diff(graph.indptr).max()) + 16) * 2.0**-52

    @property
    def closed(self) -> bool:
        return self.upper <= self.value * (1 + CLOSE)

    def step(self, x: Floats, out: FloatsOut) -> float:
        """out = (|R'| + shift) x, scaled to keep its size. The shift damps eigenvalues round the circle."""
        shift = self.value / 4
        scale = 1 / (self.value + shift) if self.value else 1.0
        arrays = (self.graph.indptr, self.reverse, self.steps, self.precisions, x)
        parts = over_rows(lambda a, b: _multiply(*arrays, shift, scale, a, b, out), self.graph.n)
        ratio, image, length = max(p[0] for p in parts), sum(p[1] for p in parts), sum(p[2] for p in parts)
        self.upper = min(self.upper, ratio * self.allowance)
        self.value = min(image / length, self.upper) if length > 0 else 0.0
        return ratio

    def iterate(self, x: FloatsOut, steps: int) -> Floats:
        out = np.empty_like(x)
        for step in range(steps):
            report("estimating the radius of |R'|", step, steps)
            self.step(x, out)
            x, out = out, x
            if self.closed:
                break
            if step % 8 == 0:
                x *= 1 / x.max()
        return x

    def invert(self, x: Floats) -> None:
        """Noda's inverse iteration, whose shift is the bound itself, so that x stays positive."""
        from scipy.sparse.linalg import splu

        if self.closed:
            return
        matrix = sp.csc_array(explicit(self.graph, self.steps)[self.reverse][:, self.reverse])
        for _ in range(40):
            shifted = sp.eye_array(len(x), format="csc") * (self.upper * (1 + CLOSE / 100)) - matrix
            x = np.abs(splu(shifted, diag_pivot_thresh=0.0).solve(x + _FLOOR))
            if self.closed or not np.isfinite(x).all():
                return
            x /= x.max()
            self.step(x, np.empty_like(x))


@kernel
def _multiply(
    indptr: Longs,
    reverse: Ints,
    steps: Floats,
    precisions: Floats,
    x: Floats,
    shift: float,
    scale: float,
    start: int,
    stop: int,
    image: FloatsOut,
) -> tuple[float, float, float]:
    """The largest ratio, and yᵀ|R'|x and yᵀx.

    y is x reversed and weighted, which is the left eigenvector if x is the right one. The sum over the other
    edges is taken from both ends of the row, since subtracting one edge from the whole would lose digits.
    """
    rows, back, weight, source, out = raw(indptr), raw(reverse), raw(steps), raw(x), raw(image)
    ratio = energy = length = 0.0
    for j in range(start, stop):
        before = after = 0.0
        for e in range(rows[j], rows[j + 1]):
            prefetch(source, back[min(e + 32, len(x) - 1)])
            out[e] = before
            before += weight[e] * source[back[e]]
        for e in range(rows[j + 1] - 1, rows[j] - 1, -1):
            own, others = weight[e] * source[back[e]], out[e] + after
            after += own
            ratio = max(ratio, others / source[e])
            energy += precisions[j] * own * others
            length += precisions[j] * own * source[e]
            out[e] = (others + shift * source[e]) * scale + _FLOOR
    return ratio, energy, length

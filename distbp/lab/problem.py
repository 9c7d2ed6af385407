"""A model made ready for many runs, with the true answers that their errors are measured against."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import DistbpWarning, NotPositiveDefiniteError
from distbp.base.jit import Floats, Ints, kernel
from distbp.base.progress import report
from distbp.base.simd import raw
from distbp.engines.local import LocalEngine
from distbp.engines.simulated.tracer import Measure
from distbp.messages.settings import Settings
from distbp.messages.shard import Shard
from distbp.messages.split import Split, even_bounds
from distbp.methods.gabp.method import scaled_potential
from distbp.model.gate import admit
from distbp.model.graph import Graph, Model
from distbp.model.product import product
from distbp.model.renumber import entry_order
from distbp.partition.parts import split_graph
from distbp.partition.tiles import tile
from distbp.sharded.conjugate import conjugate_gradients
from distbp.sharded.site import Alone
from distbp.store.source import Source, load
from distbp.verbs.logdet import logdet

_LOGDET_TOL = 1e-9
_MOST_STEPS = 20_000
_MOST_FOR_CUTS = 64
"""Beyond this many shards, looking for small cuts takes longer than the simulation."""


@dataclass(frozen=True)
class Truth:
    """The answers for I − R. What does not exist, or could not be had accurately, is None or NaN."""

    alpha: Floats | None
    bethe: float
    means: Floats | None
    logdet: float
    definite: bool | None


@dataclass(frozen=True)
class Problem:
    """`h` is the potential of I − R."""

    model: Model
    h: Floats | None
    truth: Truth | None

    def with_locality(self, partitions: int) -> Split:
        """The model as `distbp.gabp` hands it to an engine. For a single shard it keeps the caller's numbering."""
        graph = self.model.graph
        return Split(graph, self.h, even_bounds(graph.n, 1), None if partitions == 1 else tile(graph).order)

    def split(self, partitions: int) -> Split:
        """The shards that Ray would use, or if there are very many, runs of compact tiles."""
        graph = self.model.graph
        if partitions > _MOST_FOR_CUTS:
            order = tile(graph, -(-graph.n // partitions)).order
            return Split(graph, self.h, even_bounds(graph.n, partitions), order)
        given = self.with_locality(partitions)
        second, bounds = split_graph(given.graph, min(partitions, graph.n))
        return Split(graph, self.h, bounds, composed(graph.n, given.order, second))


def composed(n: int, first: Ints | None, second: Ints | None) -> Ints:
    """The order that renumbers by the first and then by the second. None changes nothing."""
    order = np.arange(n, dtype=np.int32) if first is None else first
    return order if second is None else order[second]


def prepare(J: Any, h: Any, truth: bool) -> Problem:
    """Pass the gate. An h of "random" is standard normal, and the same in every run."""
    source = load(J)
    return with_potential(source, admit(source.matrix), h, truth)


def with_potential(source: Source, model: Model, h: Any, truth: bool) -> Problem:
    if isinstance(h, str) and h == "random":
        h = np.random.default_rng(0).standard_normal(model.n)
    potential = None if h is None else scaled_potential(model.diagonal, source.vector(h, several=True))
    return Problem(model, potential, find_truth(model.graph, potential) if truth else None)


def find_truth(graph: Graph, h: Floats | None) -> Truth:
    report("finding the true answers")
    fixed = LocalEngine().pass_messages(graph, None, Settings(tol=1e-14, max_sweeps=_MOST_STEPS))
    alpha, bethe = (None, math.nan) if fixed.bethe is None else (fixed.alpha, fixed.bethe)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DistbpWarning)
            whole = logdet(sp.eye_array(graph.n) - graph.matrix(), _LOGDET_TOL)
    except NotPositiveDefiniteError:
        return Truth(alpha, bethe, None, math.nan, False)
    means = None if h is None else np.column_stack([_solve(graph, b) for b in h.reshape(graph.n, -1).T])
    value = whole.value if whole.certified and whole.converged else math.nan
    return Truth(alpha, bethe, means, value, whole.certified or None)


def _solve(graph: Graph, b: Floats) -> Floats:
    """By conjugate gradients, which owe nothing to GaBP. NaN unless the true residual is tiny."""
    size = np.abs(b).max() or 1.0
    b, image = b / size, np.empty(graph.n)
    crew = Alone(graph, b=b)
    for _, state in zip(range(_MOST_STEPS), conjugate_gradients(crew, "b", "x"), strict=False):
        if state.largest_residual < 1e-16:
            break
    x = crew.site.vectors["x"]
    product(graph, x, image)
    return x * (size if np.abs(image - b).max() <= 1e-12 * max(1.0, np.abs(x).max()) else math.nan)


def measure_for(problem: Problem, split: Split) -> Measure | None:
    """The function that compares a shard of this split with the truth."""
    truth, model = problem.truth, problem.model
    if truth is None:
        return None
    order = composed(model.n, split.order, None)
    alpha = np.empty(0) if truth.alpha is None else truth.alpha[entry_order(model.graph, order)]
    means = weights = np.empty((0, 0))
    if truth.means is not None and np.isfinite(truth.means).all():
        # Errors are in the units of J, relative to the largest mean; shards hold h divided by `unit`.
        means, roots = truth.means[order] / split.unit, np.sqrt(model.diagonal[order])[:, None]
        largest = np.abs(means / roots).max(axis=0)
        weights = 1 / (roots * np.where(largest > 0, largest, 1.0))

    def measure(shard: Shard) -> tuple[float, float, float]:
        nodes = slice(*split.bounds[shard.index : shard.index + 2])
        true = (alpha[split.entries(shard.index)], means[nodes].reshape(-1), weights[nodes].reshape(-1))
        alpha_error, mean_error = _errors(shard.wiring.indptr, shard.messages, shard.h, shard.width, *true)
        known = (alpha_error if truth.alpha is not None else math.nan, mean_error if len(means) else math.nan)
        return *known, shard.bethe()

    return measure


@kernel
def _errors(
    indptr: Ints, messages: Floats, h: Floats, width: int, alpha: Floats, means: Floats, weights: Floats
) -> tuple[float, float]:
    """The largest errors of α and of the means. An empty truth is passed over."""
    values = raw(messages)
    alpha_error = mean_error = 0.0
    for e in range(len(alpha)):
        alpha_error = max(alpha_error, abs(values[e * width] - alpha[e]))
    for i in range(len(indptr) - 1 if len(means) else 0):
        for lane in range(1, width):
            place = i * (width - 1) + lane - 1
            p, b = 1.0, h[place]
            for e in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
                p -= values[e * width]
                b += values[e * width + lane]
            error = abs(b / p - means[place]) * weights[place]
            mean_error = max(mean_error, error) if error < np.inf else np.inf
    return alpha_error, mean_error

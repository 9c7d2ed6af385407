"""The result of `distbp.gabp`, in the caller's order and units."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Ints
from distbp.messages import beliefs
from distbp.messages.outcome import Outcome
from distbp.model.conjugate import product
from distbp.model.graph import Graph, Model
from distbp.model.renumber import entry_order


@dataclass(frozen=True)
class Solved:
    """A run on `graph` and `h`, which are the model and its scaled potential renumbered by `order`."""

    model: Model
    order: Ints
    graph: Graph
    h: Floats | None
    outcome: Outcome

    def by_node(self, values: Floats) -> Floats:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def by_entry(self, values: Floats, receiver_scales: Floats | None = None) -> sp.csc_array:
        """The array whose [i, j] is the value that arrives at j from i."""
        graph, restored = self.model.graph, np.empty(len(values))
        restored[entry_order(graph, self.order)] = values
        if receiver_scales is not None:
            restored *= np.repeat(receiver_scales, np.diff(graph.indptr))
        return sp.csc_array((restored, graph.indices, graph.indptr), shape=(graph.n, graph.n), copy=True)


@dataclass(frozen=True, eq=False)
class Beliefs:
    """What plain GaBP believes. Whatever diverged is None; whatever ran out of sweeps is the last iterate.

    Attributes:
        mean: J⁻¹h, in the shape of h. None without h, or if it is no nearer a solution than zero is.
        variance: The estimate of the diagonal of J⁻¹. It is always positive.
        logdet: The Bethe estimate of log det J, or None unless α converged.
        converged: Every message that was passed converged.
        alpha_converged: The variances, covariances and logdet are those of the fixed point.
        beta_converged: The means are. None without h.
        residual: max |h − J mean| / max |h|, with J scaled to unit diagonal; the worst over the columns of h.
        proven_definite: J was proved positive definite. GaBP's convergence does not show that.
        sweeps: The most that any shard made.
        labels: The nodes' names, if the input had any.
        report: The engine's counts of partitions, sweeps, packets and bytes.
    """

    mean: Floats | None
    variance: Floats | None
    logdet: float | None
    converged: bool
    alpha_converged: bool
    beta_converged: bool | None
    residual: float | None
    proven_definite: bool
    sweeps: int
    n: int
    seconds: float
    labels: np.ndarray | None = field(repr=False)
    report: dict[str, Any] = field(repr=False)
    _solved: Solved = field(repr=False)

    @cached_property
    def covariance(self) -> sp.csr_array | None:
        """The estimate of J⁻¹ on the pattern of J, diagonal included."""
        if self.variance is None:
            return None
        run = self._solved
        precision = beliefs.precisions(run.graph, run.outcome.alpha)
        scales = 1 / np.sqrt(run.model.diagonal[run.order])
        half = run.by_entry(beliefs.covariances(run.graph, run.outcome.alpha, precision, scales) / 2)
        return sp.csr_array(half + half.T + sp.diags_array(self.variance))

    @cached_property
    def alpha(self) -> sp.csc_array | None:
        """alpha[i, j] is the message from i to j, so that variance[j] = 1 / (J[j, j] − Σ_i alpha[i, j])."""
        run = self._solved
        return None if self.variance is None else run.by_entry(run.outcome.alpha, run.model.diagonal)

    @cached_property
    def beta(self) -> sp.csc_array | tuple[sp.csc_array, ...] | None:
        """mean[j] = variance[j] · (h[j] + Σ_i beta[i, j]). A matrix h gives a tuple, one for each column."""
        run = self._solved
        beta, scales = run.outcome.beta, np.sqrt(run.model.diagonal)
        if self.mean is None or beta is None:
            return None
        return (
            run.by_entry(beta, scales) if beta.ndim == 1 else tuple(run.by_entry(b, scales) for b in beta.T)
        )


def beliefs_of(
    run: Solved, definite: bool, labels: np.ndarray | None, counts: dict[str, Any], started: float
) -> Beliefs:
    model, outcome = run.model, run.outcome
    precision = beliefs.precisions(run.graph, outcome.alpha)
    variance = mean = residual = None
    if not outcome.alpha_diverged and precision.min() > 0:
        variance = 1 / run.by_node(precision) / model.diagonal
        if run.h is not None and outcome.beta is not None and not outcome.diverged:
            x = beliefs.means(run.graph, run.h, outcome.alpha, outcome.beta)
            residual = _residual(run.graph, run.h, x)
            if residual < 1:
                mean = np.ascontiguousarray((run.by_node(x).T / np.sqrt(model.diagonal)).T)
    beta_converged = None if run.h is None else outcome.beta_converged and mean is not None
    return Beliefs(
        mean=mean,
        variance=variance,
        logdet=None if outcome.bethe is None else outcome.bethe + model.log_scale()[0],
        converged=outcome.alpha_converged and beta_converged is not False,
        alpha_converged=outcome.alpha_converged,
        beta_converged=beta_converged,
        residual=residual,
        proven_definite=definite,
        sweeps=outcome.sweeps,
        n=model.n,
        seconds=time.perf_counter() - started,
        labels=labels,
        report=counts,
        _solved=run,
    )


def _residual(graph: Graph, h: Floats, x: Floats) -> float:
    worst, image = [0.0], np.empty(graph.n)
    for wanted, column in zip(h.reshape(graph.n, -1).T, x.reshape(graph.n, -1).T, strict=True):
        product(graph, np.ascontiguousarray(column), image)
        worst.append(np.abs(wanted - image).max() / (np.abs(wanted).max() or 1.0))
    return float(np.max(worst))

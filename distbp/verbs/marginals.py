"""`distbp.marginals`: means, and variances inside proven intervals."""

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distbp.base.jit import Ints
from distbp.base.progress import Progress
from distbp.blocks.budget import Budget
from distbp.blocks.patch import Patch
from distbp.blocks.strategy import LAST_RESORT, Strategy, affordable_steps, choose
from distbp.blocks.variance_bounds import Spread, agreed, relative_errors, within_margin
from distbp.blocks.variance_refine import Refined, message_settings, refine_variances
from distbp.blocks.variance_runner import SpreadRunner
from distbp.blocks.variance_whole import inverse_survey, invert_whole
from distbp.engines.engine import Engine, Placement, check_count
from distbp.factor.assembly import on_pattern
from distbp.factor.pattern import Pattern
from distbp.model.graph import Model
from distbp.model.renumber import entry_order
from distbp.model.witness import find_witness, margin
from distbp.verbs.logdet_result import check_whole
from distbp.verbs.marginals_result import Marginals, Variances, judged, with_means
from distbp.verbs.solve import check_relative
from distbp.verbs.solve_equations import HeldEquations, admitted, computing


def marginals(
    J: Any,
    h: Any = None,
    tol: float = 1e-6,
    *,
    covariance: bool = False,
    max_work: float | None = None,
    max_memory: float | None = None,
    tile_size: int | None = None,
    engine: str = "local",
    workers: int | None = None,
    partitions: int | None = None,
    address: str | None = None,
    progress: Progress = None,
) -> Marginals:
    """The means and variances of p(x) ∝ exp(−xᵀJx / 2 + hᵀx), each variance inside a proven interval.

    Args:
        J: As for `logdet`.
        h: The potential, as for `solve`. Without it there are no means.
        tol: The relative error allowed in each variance.
        covariance: Also give J⁻¹ wherever J stores an entry, each within tol times the product of the two
            standard deviations.
        max_work, max_memory, tile_size, engine, workers, partitions, address, progress: As for `logdet`.

    Returns:
        The marginals, their bounds and what was done. A result short of the tolerance comes with a
        `DistbpWarning`.

    Raises:
        NotPositiveDefiniteError: J is indefinite or singular.
        InputError: J, h or an option is unusable in another way.
    """
    started = time.perf_counter()
    placement = Placement(engine, workers, partitions, address, progress)
    check_relative(tol)
    check_count("tile_size", tile_size)
    Budget.of(0, max_work, max_memory)
    with computing(placement), ExitStack() as stack:
        # Covariances make a matrix as large as J, so for them a sharded model may as well be loaded whole.
        if engine == "ray" and not covariance:
            from distbp.verbs.sharded_marginals import sharded_marginals
            from distbp.verbs.sharded_model import sharded_source

            if shards := sharded_source(J, placement):
                stack.enter_context(placement.open())
                budget = Budget.of(shards.entries, max_work, max_memory)
                if (result := sharded_marginals(shards, h, tol, budget, tile_size, placement)) is not None:
                    return replace(result, seconds=time.perf_counter() - started)
        source, model, budget = admitted(J, max_work, max_memory, keep_zeros=covariance)
        potential = source.vector(h, several=True)
        runner = partial(SpreadRunner, covariance=covariance)
        strategy = choose(model, tol * model.n, budget, tile_size, runner=runner, survey=inverse_survey)
        runs = stack.enter_context(placement.open())
        result = judged(_variances(model, strategy, tol, covariance, budget, runs), tol, budget)
        del strategy
        if potential is not None:
            equations = HeldEquations(source.matrix, model, budget, runs)
            result = with_means(result, equations.prove(), potential, tol)
        counts = {**result.report, **runs.report()}
    return replace(result, labels=source.labels, seconds=time.perf_counter() - started, report=counts)


def _variances(
    model: Model, strategy: Strategy, tol: float, covariance: bool, budget: Budget, engine: Engine
) -> Variances:
    patch, order, whole = strategy.patch, strategy.tiling.order, strategy.whole
    if whole is None:
        assert strategy.outlook is not None
        if patch.witness is not None:
            settings = message_settings(tol, affordable_steps(patch.graph, budget.work / 20))
            patch = replace(patch, alpha=engine.pass_messages(patch.graph, None, settings).alpha)
        runner = SpreadRunner(patch, covariance, engine.map)
        cover = refine_variances(runner, strategy.outlook, tol, budget)
        whole = strategy.survey.within(budget.work - cover.work, LAST_RESORT) if cover.shortfall else None
        if whole is None:
            return _unscaled(model, patch, order, runner.spread(), cover, covariance)
    spread, (lower, upper) = invert_whole(whole, budget, engine.map, covariance)
    if not np.isfinite(spread.upper).all() and patch.witness is None:
        patch = replace(patch, witness=find_witness(Model(patch.graph, model.diagonal[order]), 100))
    if patch.witness is None:
        check_whole((upper, lower, upper))
    return _unscaled(model, patch, order, spread, None, covariance)


def _unscaled(
    model: Model, patch: Patch, order: Ints, spread: Spread, cover: Refined | None, covariance: bool
) -> Variances:
    """From I − R in the order of the tiles to J in the caller's."""
    if patch.witness is not None:
        spread = within_margin(spread, margin(patch.graph, patch.witness))
    error = float(relative_errors(spread).max())
    variance, lower, upper = np.empty(model.n), np.empty(model.n), np.empty(model.n)
    for target, values in ((variance, spread.variance), (lower, spread.lower), (upper, spread.upper)):
        target[order] = values
        with np.errstate(over="ignore"):  # `judged` refuses that.
            target /= model.diagonal
    matrix = None
    if covariance:
        entries, pattern = np.empty(len(model.graph.r)), Pattern(patch.graph.indptr, patch.graph.indices)
        entries[entry_order(model.graph, order)], worst = agreed(pattern, spread)
        pattern = Pattern(model.graph.indptr, model.graph.indices)
        with np.errstate(over="ignore"):
            matrix = on_pattern(pattern, entries, variance, model.diagonal**-0.5)
        error = max(error, worst)
    return Variances(
        variance, lower, upper, matrix, error, cover, len(patch.starts) - 1, patch.witness is not None
    )

"""Choosing between one exact block and a cover, and the cover's tiles, before the work is spent."""

from dataclasses import dataclass, replace

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.blocks.budget import Budget
from distbp.blocks.forecast import Forecast, forecast
from distbp.blocks.patch import Patch
from distbp.blocks.refine import in_reach, needed_work
from distbp.blocks.runner import PatchRunner
from distbp.blocks.whole import Whole, WholeSurvey
from distbp.model.disproof import try_to_disprove
from distbp.model.graph import Graph, Model
from distbp.model.renumber import renumber
from distbp.model.witness import find_witness
from distbp.partition.tiles import Tiling, tile

_TRIFLE = 0.15
"""Core-seconds below which an exact answer is worth more than the saving."""
LAST_RESORT = 4.0
"""The doubt to allow a guess at the whole block's cost when nothing else will meet the tolerance."""


@dataclass(frozen=True)
class Strategy:
    """Either `whole` or `outlook` is set. `patch` is the model in the order of `tiling`, without messages."""

    tiling: Tiling
    patch: Patch
    survey: WholeSurvey
    whole: Whole | None = None
    outlook: Forecast | None = None


def choose(model: Model, error: float, budget: Budget, tile_size: int | None = None) -> Strategy:
    """The cheapest way to a total error of `error`. A `tile_size` asks for a cover wherever one can succeed."""
    report("tiling")
    tiling = tile(model.graph, tile_size)
    graph = renumber(model.graph, tiling.order)
    survey = WholeSurvey(graph, budget)
    strategy = Strategy(tiling, Patch(graph, tiling.starts, regular=tiling.regular), survey)
    if tile_size is None and (whole := survey.within(_TRIFLE, doubt=1.5)):
        return replace(strategy, whole=whole)

    steps = affordable_steps(graph, budget.work / 4)
    witness = find_witness(model, min(steps, 100))
    if witness is None:
        if whole := survey.within(budget.work, LAST_RESORT):
            return replace(strategy, whole=whole)
        witness = find_witness(model, steps) if steps > 100 else None
    if witness is None:
        try_to_disprove(model, steps)

    strategy = _with_forecast(strategy, witness, error, budget)
    while True:
        assert strategy.outlook is not None
        work, reached = (
            needed_work(strategy.outlook, model.n, error),
            in_reach(strategy.outlook, model.n, error, budget),
        )
        merged = None if tile_size else _merged(model, strategy, witness, error, budget)
        if merged is None:
            break
        strategy = merged
    if reached and tile_size:
        return strategy
    whole = survey.within(work) if reached else survey.within(budget.work, LAST_RESORT)
    return strategy if whole is None else replace(strategy, whole=whole, outlook=None)


def affordable_steps(graph: Graph, work: float) -> int:
    """The steps of conjugate gradients, or sweeps of messages, that this much work buys, within reason."""
    return int(min(max(work / (3e-5 + 2e-9 * len(graph.r) + 5e-9 * graph.n), 50), 20_000))


def _with_forecast(strategy: Strategy, witness: Floats | None, error: float, budget: Budget) -> Strategy:
    patch = replace(strategy.patch, witness=None if witness is None else witness[strategy.tiling.order])
    return replace(strategy, patch=patch, outlook=forecast(PatchRunner(patch), error, budget))


def _merged(
    model: Model, strategy: Strategy, witness: Floats | None, error: float, budget: Budget
) -> Strategy | None:
    """The same with tiles four times as large, if halos dwarf the present ones and that is cheaper."""
    outlook, n = strategy.outlook, model.n
    assert outlook is not None
    work, swell = needed_work(outlook, n, error), outlook.at(outlook.swells, outlook.level_for(error / n))
    if swell < 3 or work > 30 * budget.work or len(strategy.tiling.starts) < 16:
        return None
    if strategy.survey.within(work / 4):
        return None
    tiling = tile(model.graph, 4 * strategy.tiling.size)
    patch = Patch(renumber(model.graph, tiling.order), tiling.starts, regular=tiling.regular)
    rival = _with_forecast(replace(strategy, tiling=tiling, patch=patch), witness, error, budget)
    assert rival.outlook is not None
    cheaper = not rival.outlook.capped and needed_work(rival.outlook, n, error) < 0.8 * work
    return rival if cheaper else None

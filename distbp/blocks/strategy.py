"""Choosing between one exact block and a cover, and the cover's tiles, before the work is spent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.blocks.budget import Budget
from distbp.blocks.forecast import Forecast, forecast
from distbp.blocks.patch import Patch
from distbp.blocks.refine import in_reach, needed_work
from distbp.blocks.runner import PatchRunner, Runner
from distbp.blocks.whole import Whole, WholeSurvey
from distbp.model.disproof import try_to_disprove
from distbp.model.graph import Graph, Model
from distbp.model.renumber import renumber
from distbp.model.witness import find_witness
from distbp.partition.tiles import EXPANDER_SIZE, Tiling, tile

TRIFLE = 0.15
"""Core-seconds below which an exact answer is worth more than the saving."""
LAST_RESORT = 4.0
"""The doubt to allow a guess at the whole block's cost when nothing else will meet the tolerance."""
_WARY = 0.6
"""The same when a cover will do. Ordering runs on one core, and is wasted if the guess proves low."""


@dataclass(frozen=True)
class Strategy:
    """Either `whole` or `outlook` is set. `patch` is the model in the order of `tiling`, without messages.

    A whole block needs no witness, so its patch may lack one even though the model is walk-summable.
    It `insists` on a cover if the caller chose the tiles.
    """

    tiling: Tiling
    patch: Patch
    survey: WholeSurvey
    whole: Whole | None = None
    outlook: Forecast | None = None
    insists: bool = False


def choose(
    model: Model,
    error: float,
    budget: Budget,
    tile_size: int | None = None,
    *,
    runner: Callable[[Patch], Runner] = PatchRunner,
    survey: Callable[[Graph, Budget], WholeSurvey] = WholeSurvey,
) -> Strategy:
    """The cheapest way to a total error of `error`. A `tile_size` asks for a cover wherever one can succeed.

    `runner` and `survey` price the job, which is a log-determinant unless they say otherwise.
    """
    tiling, patch = _tiled(model, tile_size)
    one_block = survey(patch.graph, budget)
    if tile_size is None and (whole := one_block.within(TRIFLE, doubt=1.5)):
        return Strategy(tiling, patch, one_block, whole)

    steps = affordable_steps(model.graph, budget.work / 4)
    witness = find_witness(model, min(steps, 100))
    if witness is None:
        if whole := one_block.within(budget.work, LAST_RESORT):
            if whole.work > 20 * TRIFLE:
                try_to_disprove(model, affordable_steps(model.graph, whole.work / 30))
            return Strategy(tiling, patch, one_block, whole)
        witness = find_witness(model, steps) if steps > 100 else None
    if witness is None:
        try_to_disprove(model, steps)

    patch = _with_witness(patch, tiling, witness)
    cheaper = None if tile_size else partial(one_block.within, doubt=_WARY)
    outlook = forecast(runner(patch), error, budget, cheaper)
    work = needed_work(outlook, model.n, error)
    while (
        tile_size is None
        and _halos_dwarf_tiles(outlook, tiling, error, budget)
        and not one_block.within(work / 2)
    ):
        merged, merged_patch = _tiled(model, 4 * tiling.size)
        merged_patch = _with_witness(merged_patch, merged, witness)
        rival = forecast(runner(merged_patch), error, budget)
        if rival.capped or needed_work(rival, model.n, error) > 0.8 * work:
            break
        tiling, patch, outlook, work = merged, merged_patch, rival, needed_work(rival, model.n, error)
        one_block.move_to(patch.graph)

    if not in_reach(outlook, model.n, error, budget):
        whole = one_block.within(budget.work, LAST_RESORT)
    else:
        whole = None if tile_size else one_block.within(work, _WARY)
    return Strategy(tiling, patch, one_block, whole, None if whole else outlook, tile_size is not None)


def affordable_steps(graph: Graph, work: float) -> int:
    """The steps of conjugate gradients, or sweeps of messages, that this much work buys, within reason."""
    return int(min(max(work / (3e-5 + 2e-9 * len(graph.r) + 5e-9 * graph.n), 50), 20_000))


def _tiled(model: Model, size: int | None) -> tuple[Tiling, Patch]:
    report("tiling")
    tiling = tile(model.graph, size)
    return tiling, Patch(renumber(model.graph, tiling.order), tiling.starts, regular=tiling.regular)


def _with_witness(patch: Patch, tiling: Tiling, witness: Floats | None) -> Patch:
    return patch if witness is None else replace(patch, witness=witness[tiling.order])


def _halos_dwarf_tiles(outlook: Forecast, tiling: Tiling, error: float, budget: Budget) -> bool:
    """Whether tiles four times as large deserve a forecast of their own."""
    n = len(tiling.order)
    if tiling.size == EXPANDER_SIZE and not tiling.regular:
        return False
    swell = outlook.at(outlook.swells, outlook.level_for(error / n))
    return swell > 3 and len(tiling.starts) > 40 and needed_work(outlook, n, error) < 10 * budget.work

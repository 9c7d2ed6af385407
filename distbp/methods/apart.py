"""Dense rows beside a proven cover: the cover takes the rest of the model, and a Schur complement takes them.

In a cover, a row that is tied to everything leaves a gap that halos hardly narrow. Without it the rest may also have
a witness where the whole has none.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distbp.base.jit import Longs
from distbp.blocks.budget import Budget
from distbp.blocks.job import BlockJob
from distbp.engines.shards import Shards
from distbp.methods.cover.forecast import Forecast, forecast
from distbp.methods.cover.refine import in_reach, needed_work
from distbp.methods.cover.runner import Runner
from distbp.methods.one_block import QUICK_STEPS
from distbp.methods.probes.measure import most_steps
from distbp.methods.probes.spectrum import cheapest, floor_work
from distbp.probes.dense_rows import Complement, complement, dense_threshold, find_dense
from distbp.probes.frame import open_frames
from distbp.probes.whitened import whiten
from distbp.sharded.site import Site

DENSE_SHARE = 1 / 16
"""Of the error, for the dense rows."""
_WITNESS_SHARE = 1 / 100
"""Of the budget, for finding a witness without them."""


class Rest(NamedTuple):
    """A cover of all but the `dense` rows: its job, the error that it may leave, its forecast, work and bytes."""

    dense: Longs
    job: BlockJob
    error: float
    outlook: Forecast
    work: float
    memory: float


def price_rest(
    model: Shards, job: BlockJob, error: float, budget: Budget, beaten: Callable[[float], object] | None
) -> Rest | None:
    """None unless there are dense rows, the rest has a witness, and it should succeed without being `beaten`."""
    if model.layout.longest_row <= dense_threshold(model.n, model.entries):
        return None
    if not len(dense := model.attempt(lambda: find_dense(model, model.n, model.entries))):
        return None
    job, error = replace(job, name=f"{job.name} without dense rows"), (1 - DENSE_SHARE) * error
    steps = min(model.affordable_steps(_WITNESS_SHARE * budget.work), QUICK_STEPS)
    with without(model, dense, steps) as rest:
        if rest.margin is None:
            return None
        outlook = forecast(Runner(rest, job), error, budget, beaten)
    work = needed_work(outlook, model.n, error) + floor_work(model) / 2
    if not in_reach(outlook, model.n, error, budget) or (beaten is not None and beaten(work)):
        return None
    return Rest(
        dense, job, error, outlook, work, outlook.at(outlook.memories, outlook.level_for(error / model.n))
    )


@contextmanager
def without(model: Shards, dense: Longs, steps: int = QUICK_STEPS) -> Iterator[Shards]:
    """The model with these rows' couplings at zero, so that its ld(I − R) is that of the rest.

    It keeps its tiles, and has a witness if so many steps find one.
    """
    with model.altered() as rest:
        rest.stage(lambda: rest.call(_uncouple, dense))
        rest.find_witness(steps)
        yield rest


def solve_dense(model: Shards, budget: Budget, dense: Longs, margin: float, allowed: float) -> Complement:
    """S, proven by the `margin` of the rest's witness. G only speeds the solves: no probe is drawn.

    It belongs inside `attempt`, and leaves the frames open.
    """
    outline = open_frames(model, dense)
    option, _, _ = cheapest(model, replace(budget, risk=0.0), outline, 1 + len(dense) // 16)
    whitened = whiten(model, outline, option.recipe)
    return complement(whitened, margin, allowed, most_steps(whitened, budget), of_model=True)


def _uncouple(site: Site, dense: Longs) -> None:
    site.restore()
    graph, marked = site.graph, np.isin(np.append(site.first + np.arange(site.n), site.ghosts), dense)
    r = np.where(marked[graph.indices], 0.0, graph.r)
    for node in np.flatnonzero(marked[: site.n]):
        r[graph.indptr[node] : graph.indptr[node + 1]] = 0.0
    site.take_values(replace(graph, r=r), site.vectors["diagonal"])

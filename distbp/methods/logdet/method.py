"""log det J = Σ log J_ii + ld(I − R), and the ways to the second term."""

import math
from collections.abc import Callable
from dataclasses import replace

from distbp.blocks.budget import Budget
from distbp.blocks.job import PLAIN_TERMS, TERMS
from distbp.blocks.whole import Whole, WholeSurvey, factor_whole
from distbp.engines.shards import Shards
from distbp.messages.settings import Settings
from distbp.methods import policy
from distbp.methods.apart import DENSE_SHARE, Rest, price_rest, solve_dense, without
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import Cover, in_reach, refine
from distbp.methods.cover.runner import Runner
from distbp.methods.logdet.result import Goal, LogDet, from_cover, from_probes, from_whole
from distbp.methods.one_block import QUICK_STEPS, Bounds, settled
from distbp.methods.probes.measure import Measured, measure
from distbp.methods.probes.outlook import Bid, bid_for
from distbp.methods.tolerance import message_settings, message_tolerance
from distbp.model.witness import weakest_bound
from distbp.probes.dense_rows import taken_exactly
from distbp.probes.frame import close_frame
from distbp.sharded.site import Site


class Determinant:
    """Meets `policy.Question`."""

    pricing = WholeSurvey

    def __init__(self, model: Shards, budget: Budget, error: float, settings: Settings | None = None) -> None:
        self.model, self.budget, self.settings = model, budget, settings or Settings()
        self.job = PLAIN_TERMS if model.checkpoint and model.checkpoint.version == 1 else TERMS
        self.goal = Goal(model.n, *model.layout.log_scale, error, budget)
        self.error = self.goal.cover_error
        self.bethe: float | None = None
        self.saved = {"resumed": 0, "saved": 0}

    def cover(self, outlook: Forecast, beaten: Callable[[float], object] | None) -> Cover:
        # 1. The witness, which `definite.prove` has looked for, shows that GaBP converges and gives lower bounds.
        if self.model.margin is not None:
            # 2. Messages give the Bethe estimate. Out of reach, the corrected estimate is all that can still gain.
            reached = in_reach(outlook, self.model.n, self.error, self.budget)
            self.bethe = self._messages(self.goal.error if reached else self.model.n, lasting=True)
        # 3. Each tile's blocks correct it and bound their term, with halos as deep as the tolerance needs.
        return refine(Runner(self.model, self.job, self.saved), outlook, self.error, self.budget, beaten)

    def by_cover(self, cover: Cover) -> LogDet:
        # 4. The terms add up to an estimate between two bounds.
        model, (value, lower, upper) = self.model, cover.bounds
        if model.margin is not None and lower == -math.inf:
            lower = weakest_bound(model.n, model.margin)
        return self._result(cover, (value, lower, upper), self.bethe, model.margin is not None)

    def _result(
        self, cover: Cover, bounds: Bounds, bethe: float | None, witnessed: bool, dense: int = 0
    ) -> LogDet:
        model = self.model
        blocks = cover.blocks(model.layout.tiles, model.n) + taken_exactly(dense)
        result = from_cover(self.goal, cover, bounds, blocks, bethe, witnessed)
        counts = {**cover.counts(model.layout.tiles), "tile_size": model.layout.tile_size}
        return replace(result, summary=result.summary + model.describe(), report=counts)

    def apart(self, beaten: Callable[[float], object] | None) -> policy.Apart | None:
        rest = price_rest(self.model, self.job, self.error, self.budget, beaten)
        return rest and policy.Apart(rest.work, rest.memory, lambda: self._without(rest))

    def _without(self, rest: Rest) -> LogDet | None:
        model = self.model
        with without(model, rest.dense) as others:
            inner = Determinant(others, self.budget, self.goal.error, self.settings)
            inner.job, inner.error, inner.saved = rest.job, rest.error, self.saved
            cover, margin = inner.cover(rest.outlook, None), others.margin
        if cover.shortfall or margin is None:
            return None
        allowed = DENSE_SHARE * self.error / 2
        term = model.attempt(lambda: solve_dense(model, self.budget, rest.dense, margin, allowed))
        model.ask(close_frame)
        if not term.upper - term.lower <= DENSE_SHARE * self.error:
            return None
        value, lower, upper = cover.bounds
        rounding = 2.0**-52 * (abs(lower) + abs(term.lower))
        bounds = value + term.value, lower + term.lower - rounding, upper + term.upper + rounding
        bethe = self._messages(self.goal.error, lasting=False) if model.find_witness(QUICK_STEPS) else None
        return self._result(cover, bounds, bethe, True, len(rest.dense))

    def bid(self, ceiling: float) -> Bid:
        return bid_for(self.model, self.budget, self.error, ceiling)

    def probe(self, bid: Bid, beaten: Callable[[float], object] | None) -> Measured:
        return measure(self.model, bid.outlook, self.error, beaten)

    def by_probes(self, measured: Measured) -> LogDet:
        model, (value, lower, upper) = self.model, measured.bounds
        if model.margin is not None:
            lower = max(lower, weakest_bound(model.n, model.margin))
        model.probed_floor = max(model.probed_floor or 0.0, measured.trial.floor())
        remedy = self.budget.remedy(measured.shortfall, measured.needed)
        result = from_probes(self.goal, (value, lower, upper), measured.trial, remedy)
        counts = {
            **measured.trial.counts(),
            "whiteners": measured.attempt + 1,
            "predicted_work": measured.work,
        }
        return replace(result, summary=result.summary + model.describe(), report=counts)

    def by_one_block(self, whole: Whole) -> LogDet:
        model = self.model
        bounds = settled(model, factor_whole(whole, self.budget, model.engine.map, error=self.error))
        # A positive-definite model with R ≥ 0 is walk-summable, and needs no witness to say so.
        summable = all(model.ask(_attractive)) or model.find_witness(
            model.affordable_steps(max(whole.work, 1.0))
        )
        bethe = self._messages(self.goal.error, lasting=False) if summable else None
        return replace(from_whole(self.goal, bounds, bethe), report={"predicted_work": whole.work})

    def _messages(self, width: float, lasting: bool) -> float | None:
        tol = message_tolerance(self.model.n, width, self.model.may_restart)
        settings = message_settings(self.model, self.budget, replace(self.settings, tol=tol))
        return self.model.pass_messages(settings, lasting=lasting).bethe


def find_logdet(model: Shards, budget: Budget, error: float, settings: Settings | None = None) -> LogDet:
    """log det J within a total of `error`."""
    question = Determinant(model, budget, error, settings)
    result = policy.answer(question)
    saved = {} if model.checkpoint is None else {"checkpoint": question.saved}
    return replace(result, report={**result.report, **model.engine.report(), **saved})


def _attractive(site: Site) -> bool:
    return bool(site.graph.r.min(initial=0.0) >= 0)

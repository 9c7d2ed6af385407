"""A probed log-determinant: whiten, bound the spectrum, solve for the dense rows, and add probes as they are needed.

If the first steps show that a better whitener would cost less than the probes that this one needs, it starts again,
with new probes and a smaller share of the risk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from distbp.blocks.budget import Budget
from distbp.engines.shards import Shards
from distbp.methods.probes.outlook import (
    LATER_STEPS,
    LOOKS,
    Offer,
    Outlook,
    attempt_risk,
    consolation_work,
    half_width,
    look_for,
)
from distbp.methods.probes.seen import Seen
from distbp.methods.probes.trial import Trial
from distbp.probes.coarse.build import coarsened
from distbp.probes.frame import close_frame, open_frames
from distbp.probes.interval import excess, gauss, pooled
from distbp.probes.whitened import Whitened, whiten

_ATTEMPTS = 4
_LEAST_STEPS, _MOST_STEPS = 200, 4000
"""One run may take what the budget allows, within these limits."""
SIDE_SHARE = 1 / 32
"""Of the error, for the dense rows, and as much for the quadrature of later batches."""
Beaten = Callable[[float], object] | None
_OVERRUN = 1.5
"""Work this many times the forecast reopens the choice of way."""
_STEPS_FOR_ROOT = 3.2
"""Bounding the spectrum takes about this many steps, times the root of M's condition number."""
_RESURVEY = 2.0
"""Deeper halos are sampled once the work ahead is this many times the work done."""
_NEAR, _STALLED = 1.1, 0.98
"""Steps end once the interval is this near to the best that they could make it, or narrows no faster than this."""


@dataclass(frozen=True)
class Measured:
    """ld(I − R) and its bounds, from the last `trial` and those before it. The last two fields are a cover's."""

    bounds: tuple[float, float, float]
    trial: Trial
    offer: Offer
    attempt: int
    work: float
    shortfall: str | None
    needed: float


def most_steps(model: Whitened, budget: Budget) -> int:
    return int(min(max(budget.work / model.step_work, _LEAST_STEPS), _MOST_STEPS))


def measure(model: Shards, outlook: Outlook, error: float, beaten: Beaten = None) -> Measured:
    """Within a total of `error`, if the budget allows. After a loss it starts again, with the same probes.

    Once the work is set to overrun its forecast, `beaten` is asked whether something costs less.
    """

    def work() -> Measured:
        measured = _measure(model, outlook, error, beaten)
        model.call(close_frame)
        return measured

    return model.attempt(work)


def _measure(model: Shards, outlook: Outlook, error: float, beaten: Beaten) -> Measured:
    budget, outline = outlook.budget, open_frames(model, outlook.outline.dense)
    offer, allowed, aim = outlook.best(attempt_risk(budget.chance, 0), error, budget.work), budget.work, error
    if offer is None:
        offer, allowed = outlook.consolation(attempt_risk(budget.chance, 0)), consolation_work(budget)
        aim = max(error, offer.width)
    spent, lower, upper = 0.0, -math.inf, math.inf
    promised = offer.work

    def outbids(ahead: float) -> bool:
        ahead = min(ahead, budget.work)
        return beaten is not None and spent + ahead > _OVERRUN * promised and bool(beaten(ahead))

    for attempt in range(_ATTEMPTS):
        whitened = coarsened(whiten(model, outline, offer.option.recipe, offer.kept), offer.option.coarse)
        seed = (*budget.seed, outline.digest, attempt)
        trial = Trial(whitened, attempt_risk(budget.chance, attempt), seed, most_steps(whitened, budget))
        steering = _Steering(model, outlook, offer, aim, allowed - spent, attempt, outbids)
        trial.batch(steering.enough)
        if steering.outbid:
            return Measured((math.nan, lower, upper), trial, offer, attempt, 0.0, "outbid", math.inf)
        if steering.rival is None:
            left = allowed if steering.in_reach else min(allowed, consolation_work(budget))
            value, low, high = finish(trial, error, left - spent, aim)
            lower, upper = max(lower, low), min(upper, high)
            if shortfall(trial, upper - lower, aim) == "work":
                steering.consider(trial, math.inf)
        spent += trial.work
        if steering.rival is None:
            break
        outlook, offer = steering.outlook, steering.rival
    # Only bad luck can leave the intervals apart. The last alone is then as good as any.
    lower, upper = (lower, upper) if lower <= upper else (low, high)
    cheapest = outlook.best(trial.risk, error, math.inf)
    short = shortfall(trial, upper - lower, error)
    return Measured(
        (value, lower, upper), trial, offer, attempt, spent, short, cheapest.work if cheapest else math.inf
    )


def finish(trial: Trial, error: float, allowed: float, likely: float = 0.0) -> tuple[float, float, float]:
    """After the first batch: the dense rows, and then look after look while the work allows.

    Solves and quadrature need be no better than the error that is `likely` to remain.
    """
    side = SIDE_SHARE * max(error, likely / 8)
    trial.solve_dense_rows(side)
    bounds = trial.bounds()
    for batches in LOOKS[1:]:
        steps = (batches - len(trial.runs)) * max(2.0, LATER_STEPS * trial.runs[0].steps)
        width = bounds[2] - bounds[1]
        if not 2 * error < width < math.inf or trial.work + steps * trial.model.step_work > allowed:
            break
        if shortfall(trial, width, error) == "rounding":
            break
        while len(trial.runs) < batches:
            trial.batch(lambda trial: trial.found[-1].truncation <= side)
        bounds = trial.bounds()
    return bounds


def shortfall(trial: Trial, width: float, error: float) -> str | None:
    if width <= 2 * error:
        return None
    return "rounding" if trial.definite and 4 * _rounding(trial) > width else "work"


def _rounding(trial: Trial) -> float:
    return trial.model.doubt + pooled(trial.found).rounding


class _Steering:
    """Decides when the first batch has had enough steps, and whether to go over to a `rival` whitener."""

    def __init__(
        self,
        model: Shards,
        outlook: Outlook,
        offer: Offer,
        error: float,
        allowed: float,
        attempt: int,
        outbids: Callable[[float], bool],
    ) -> None:
        self.model, self._surveyed, self._outbids = model, False, outbids
        self.outbid, self.in_reach = False, True
        self.outlook, self.offer, self.error, self.allowed = outlook, offer, error, allowed
        self.attempt, self._before, self._width = attempt, outlook, math.inf
        self.rival: Offer | None = None

    def enough(self, trial: Trial) -> bool:
        [run], error = trial.runs, (1 - 2 * SIDE_SHARE) * self.error
        second, peak = gauss(run, 2), float(excess(run.values).max())
        hoped = look_for(second, peak, trial.risk, error)
        steps, self.in_reach = self._steps(trial), hoped is not None
        if run.steps > 2 and (hoped != 0 or steps > 2 * self.offer.steps):
            batches = math.inf if hoped is None else LOOKS[hoped]
            ahead = (steps - run.steps + (batches - 1) * LATER_STEPS * steps) * trial.model.step_work
            self.consider(trial, ahead)
            self.outbid = self._outbids(ahead if self.rival is None else self.rival.work)
            if self.rival is not None or self.outbid:
                return True
        if not trial.definite:
            return False
        [found], look = trial.found, len(LOOKS) - 1 if hoped is None else hoped
        before, width = (
            self._width,
            half_width(found.second, trial.spectrum.peak, look, trial.risk) + found.truncation,
        )
        self._width = width
        near = _NEAR * half_width(second, peak, look, trial.risk)
        return width <= max(error - _rounding(trial), near, _rounding(trial) / 4) or width > _STALLED * before

    def _steps(self, trial: Trial) -> float:
        """Those of the first batch in all. One that is overdue is taken to be half done."""
        [run, *_] = trial.runs
        foreseen = max(self.offer.steps, _STEPS_FOR_ROOT * math.sqrt(run.values.max() / run.values.min()))
        if trial.definite:
            return run.steps
        return max(foreseen, run.steps + 1) if run.steps < 2 * foreseen else 2 * run.steps

    def consider(self, trial: Trial, ahead: float) -> bool:
        """Whether a better whitener would meet the error for less than this work."""
        run, n = trial.runs[0], max(trial.model.outline.n, 1)
        lack = gauss(run) / n
        if self.attempt + 1 < _ATTEMPTS and lack > 0:
            peak = float(excess(run.values).max())
            coarse = self.offer.option.coarse if trial.model.count("levels") else 0
            if coarse < self.offer.option.coarse:  # It was refused, and another would be too.
                self._before = replace(self._before, coarse=False)
            seen = Seen(lack, gauss(run, 2) / n, peak, self._steps(trial), coarse)
            risk = attempt_risk(self.outlook.budget.chance, self.attempt + 1)
            if not self._surveyed and ahead > _RESURVEY * trial.work:
                wiser, ceiling = replace(self._before, seen=seen), min(ahead, self.allowed)
                self._before, self._surveyed = wiser.surveyed(self.model, risk, self.error, ceiling), True
            self.outlook = self._before.after(self.offer.option, seen)
            # A run has already fallen short of one forecast, so the next must promise some room to spare.
            self.rival = self.outlook.best(
                risk, 0.8 * self.error, min(0.8 * ahead, self.allowed - trial.work)
            )
        return self.rival is not None

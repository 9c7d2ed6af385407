"""Refining the cover until the tolerance holds or the budget is spent, and reducing its terms.

Every choice rests on predicted work and on the bounds, never on the clock, the workers or the messages. So
a run repeats exactly, but for the estimate that decides when to stop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.base.progress import wave
from distbp.blocks.budget import Budget
from distbp.blocks.forecast import DEEPEST, Forecast, scattered
from distbp.blocks.runner import Runner
from distbp.blocks.task import TERM, Terms

_STRETCH = 0.5
"""The share of its budget that the later tiles may take on top, to keep their halos."""


@dataclass(frozen=True)
class Cover:
    """The reduced terms, for I − R, and each unit's level and row.

    `shortfall` is None if the error allowed was met, and otherwise "work", "memory" or "rounding". `needed` is
    the predicted work to meet it.
    """

    value: float
    lower: float
    upper: float
    levels: Floats
    terms: Terms
    work: float
    factored: int
    shortfall: str | None
    needed: float


def reduce_terms(terms: Terms) -> tuple[float, float, float]:
    """The estimate, clamped between the lower and upper bounds. Exact sums do not depend on the order."""
    lower, upper = math.fsum(terms["lower"]), math.fsum(terms["upper"])
    value = math.fsum(terms["estimate"])
    return (upper if math.isnan(value) else min(max(value, lower), upper)), lower, upper


def needed_work(outlook: Forecast, n: int, error: float) -> float:
    """The predicted work for a total error of `error`."""
    return n * outlook.work(outlook.level_for(error / n))


def in_reach(outlook: Forecast, n: int, error: float, budget: Budget) -> bool:
    """Whether the error is predicted to be met, or the floor of rounding reached, within the budget."""
    cut_short = outlook.capped and outlook.level_for(error / n) > outlook.levels[-1] + 1
    return not cut_short and needed_work(outlook, n, error) <= budget.work


class Outbid(Exception):
    """The cover has turned out to cost more than another way to the answer."""


def refine(
    runner: Runner,
    outlook: Forecast,
    error: float,
    budget: Budget,
    beaten: Callable[[float], object] | None = None,
) -> Cover:
    """A cover whose value is within `error` of both bounds, if the budget allows.

    Once the work is set to be twice the forecast, `beaten` is asked whether something costs less, and a true
    answer raises `Outbid`.
    """
    run = _Refinement(runner, outlook, error, budget, beaten)
    run.first_pass()
    while (excess := run.excess()) > 1:
        spent = run.spent
        if not run.deepen() or run.stalled(excess, run.spent - spent):
            break
    return run.cover()


class _Refinement:
    def __init__(
        self,
        runner: Runner,
        outlook: Forecast,
        error: float,
        budget: Budget,
        beaten: Callable[[float], object] | None,
    ) -> None:
        self.runner, self.outlook, self.error, self.budget = runner, outlook, error, budget
        self.sizes = runner.sizes
        self.n = int(self.sizes.sum())
        self.terms, self.levels = np.zeros(len(self.sizes), TERM), np.zeros(len(self.sizes))
        self.in_reach = in_reach(outlook, self.n, error, budget)
        self.allowed = budget.work if self.in_reach else budget.consolation
        self.spent, self.factored = 0.0, 0
        self.beaten, self.promised = beaten, needed_work(outlook, self.n, error)
        self.stuck = np.zeros(len(self.sizes), bool)

    def gaps(self) -> Floats:
        return self.terms["upper"] - self.terms["lower"]

    def excess(self) -> float:
        """The proven error over the error allowed."""
        value, lower, upper = reduce_terms(self.terms)
        return max(value - lower, upper - value) / self.error

    def reconsider(self, ahead: float) -> None:
        total = self.spent + ahead
        if self.beaten is not None and total > 2 * self.promised and self.beaten(total):
            raise Outbid

    def run(self, units: Longs, levels: Floats) -> Terms:
        memory = max(self.outlook.at(self.outlook.memories, levels.max()), self.terms["memory"].max())
        terms = self.runner.run(
            units,
            levels,
            replace(self.budget, work=self.allowed).limits(self.n),
            self.budget.at_once(2 * memory),
        )
        self.spent += float(terms["work"].sum())
        self.factored += len(units)
        return terms

    def first_pass(self) -> None:
        """Every unit once, in growing waves. Each wave corrects the forecast, so that few need a second turn."""
        order, outlook = scattered(len(self.sizes)), self.outlook
        count = len(order)
        cuts = sorted({min(count, max(4, count // share)) for share in (32, 8, 2, 1)})
        foreseen_gap = foreseen_work = 0.0
        feared = 1.0 if self.in_reach else 2.0
        tried = outlook.levels[-1]
        for begin, end in zip([0, *cuts], cuts, strict=False):
            gaps, left = self.gaps(), int(self.sizes[order[begin:]].sum())
            gap = float(gaps[np.isfinite(gaps)].sum())
            share = min(max(self.error - gap, self.error * left / self.n / 2) / left, 2 * self.error / self.n)
            level = outlook.level_for(share * (foreseen_gap / gap if gap > 0 else 1.0))
            level = min(level, outlook.levels[-1] if outlook.capped else 2 * outlook.levels[-1] + 2)
            if not self.in_reach:  # The budget sets the level, and work can leap beyond the levels tried.
                level = min(level, tried + 1)
            overrun = self.spent / foreseen_work if begin else feared
            level = self.affordable(level, left, overrun)
            tried = max(tried, level)
            self.reconsider(left * outlook.work(level) * overrun)
            units = np.sort(order[begin:end])
            self.levels[units] = level
            with wave(begin, end, count):
                self.terms[units] = self.run(units, self.levels[units])
            nodes = int(self.sizes[units].sum())
            foreseen_gap += nodes * outlook.gap(level)
            foreseen_work += nodes * outlook.work(level)

    def affordable(self, level: float, left: int, overrun: float) -> float:
        """The greatest level up to `level` that the `left` nodes can have, if work overruns its forecast so much.

        The widest gaps decide the sum. So the budget is stretched sooner than strip the later tiles of halos that
        the sample found affordable.
        """
        outlook, share = self.outlook, self.allowed / self.n
        work = max((self.allowed - self.spent) / left, share / 2)
        sampled = outlook.level_within(share, outlook.levels[-1])
        floor = outlook.level_within((work + _STRETCH * share) / overrun, min(level, sampled))
        return max(outlook.level_within(work / overrun, level), floor)

    def settled(self) -> np.ndarray:
        """The units whose gap is as narrow as arithmetic allows."""
        return (self.terms["closed"] > 0) | (self.gaps() <= 2 * self.terms["rounding"])

    def deepen(self) -> bool:
        """Redo the widest units, as few as should bring the sum down. False if none can be afforded or helped."""
        gaps, outlook = self.gaps(), self.outlook
        units = np.flatnonzero(~(self.settled() | self.stuck | (self.terms["capped"] > 0)))
        if not len(units) or not np.isfinite(gaps).all():
            return False
        units = units[np.argsort(-gaps[units] / self.sizes[units], kind="stable")]
        wanted = 0.9 * gaps.sum() / self.excess()
        goals = np.minimum(gaps[units] / 4, wanted * self.sizes[units] / self.n / 2)
        count = 1 + int(np.searchsorted(np.cumsum(gaps[units] - goals), gaps.sum() - wanted))
        units, goals = units[:count], np.maximum(goals[:count], self.terms["rounding"][units[:count]])
        old = self.levels[units]
        new = old + np.clip(np.log(gaps[units] / goals) / outlook.fall, 1 + old / 16, 2 + old / 2)
        growth = np.array(
            [max(1.1, outlook.work(b) / outlook.work(a)) for a, b in zip(old, new, strict=True)]
        )
        ahead = np.cumsum(self.terms["work"][units] * growth)
        self.reconsider(float(ahead[-1]))
        affordable = ahead <= self.allowed - self.spent
        if not affordable.any():
            return False
        ranks = np.argsort(units[affordable])
        units, new = units[affordable][ranks], new[affordable][ranks]
        terms = self.run(units, new)
        better = terms["upper"] - terms["lower"] <= gaps[units]
        self.stuck[units] = (new >= DEEPEST) | (~better & (terms["capped"] + terms["closed"] > 0))
        # A wider result is kept too unless it is final, since a guessed gap can widen before it narrows.
        keep = better | ~self.stuck[units]
        self.terms[units[keep]], self.levels[units[keep]] = terms[keep], new[keep]
        return True

    def stalled(self, before: float, work: float) -> bool:
        """Whether a costly round lowered the excess too little for the rest of a default budget to be enough."""
        if work <= self.budget.consolation or (after := self.excess()) <= 1:
            return False
        return math.log(after) * work > math.log(before / after) * (self.allowed - self.spent)

    def cover(self) -> Cover:
        shortfall, needed = None, needed_work(self.outlook, self.n, self.error)
        if self.excess() > 1:
            gaps, capped = self.gaps(), (self.terms["capped"] > 0) | self.stuck
            tight = self.terms["memory"].max() > self.budget.memory / 8 and (
                capped.any() or self.outlook.capped
            )
            shortfall = "memory" if tight else "work"
            if gaps[self.settled()].sum() >= gaps.sum() / 2:
                shortfall = "rounding"
        value, lower, upper = reduce_terms(self.terms)
        work = self.spent + self.outlook.spent
        return Cover(value, lower, upper, self.levels, self.terms, work, self.factored, shortfall, needed)

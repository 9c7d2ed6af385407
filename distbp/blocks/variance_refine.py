"""Deepening halos until every unit's variances meet the tolerance, or the budget is spent.

The tolerance holds node by node, so no unit can make up for another, and levels are whole numbers.
"""

import math
from dataclasses import dataclass

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.base.progress import wave
from distbp.blocks.budget import Budget
from distbp.blocks.forecast import DEEPEST, Forecast, scattered
from distbp.blocks.refine import in_reach, needed_work
from distbp.blocks.runner import Runner
from distbp.blocks.task import TERM, Terms
from distbp.messages.settings import Settings

_FIRST_TIME = 0.85
"""The share of units that should meet the tolerance at once. The rest are cheaper redone than provided for."""


@dataclass(frozen=True)
class Refined:
    """The worst error, and each unit's last level and row. `shortfall` and `needed` are as in `refine.Cover`."""

    error: float
    levels: Floats
    terms: Terms
    work: float
    factored: int
    shortfall: str | None
    needed: float


def message_settings(tol: float, sweeps: int) -> Settings:
    """The messages bear on the estimate alone, and reach a tile only through its halo."""
    return Settings(tol=min(max(tol, 1e-10), 1e-5), max_sweeps=max(sweeps, 500))


def replaces(new: Terms, old: Terms) -> np.ndarray:
    """Whether a later result takes an earlier one's place: always, unless the limits made it worse."""
    return (old["nodes"] == 0) | (new["capped"] == 0) | (new["upper"] <= old["upper"])


def refine_variances(runner: Runner, outlook: Forecast, tol: float, budget: Budget) -> Refined:
    """Run every unit until its gap is at most tol for each node. The runner keeps the variances."""
    run = _Refinement(runner, outlook, tol, budget)
    run.first_pass()
    while run.deepen():
        pass
    return run.outcome()


class _Refinement:
    def __init__(self, runner: Runner, outlook: Forecast, tol: float, budget: Budget) -> None:
        self.runner, self.outlook, self.tol, self.budget = runner, outlook, tol, budget
        self.sizes = runner.sizes
        self.n = int(self.sizes.sum())
        self.terms, self.levels = np.zeros(len(self.sizes), TERM), np.zeros(len(self.sizes))
        self.allowed = budget.work if in_reach(outlook, self.n, tol * self.n, budget) else budget.consolation
        self.spent, self.factored = 0.0, 0
        self.capped = np.zeros(len(self.sizes), bool)
        # One level says nothing of the slope. A steep guess makes for small steps.
        self.fall = outlook.fall if len(outlook.levels) > 1 else 2.5

    def errors(self) -> Floats:
        return self.terms["upper"] / self.sizes

    def settled(self) -> np.ndarray:
        """The units whose error is as small as arithmetic allows."""
        return (self.terms["closed"] > 0) | (self.terms["upper"] <= 2 * self.terms["rounding"])

    def run(self, units: Longs, levels: Floats) -> None:
        memory = max(self.outlook.at(self.outlook.memories, levels.max()), self.terms["memory"].max())
        terms = self.runner.run(units, levels, self.budget.limits(self.n), self.budget.at_once(2 * memory))
        self.spent += float(terms["work"].sum())
        self.factored += len(units)
        self.capped[units] = (terms["capped"] > 0) | (levels >= DEEPEST)
        keep = replaces(terms, self.terms[units])
        self.terms[units[keep]], self.levels[units[keep]] = terms[keep], levels[keep]

    def first_pass(self) -> None:
        """Every unit once, in growing waves. Each wave corrects the level for the next."""
        order, outlook = scattered(len(self.sizes)), self.outlook
        cuts = sorted({min(len(order), max(4, len(order) // share)) for share in (32, 8, 2, 1)})
        deepest = 2 * outlook.levels[-1] + 2
        wanted, foreseen = outlook.level_for(self.tol), 0.0
        for begin, end in zip([0, *cuts], cuts, strict=False):
            left = int(self.sizes[order[begin:]].sum())
            work = (self.allowed - self.spent) / left * (foreseen / self.spent if begin else 1.0)
            level = math.floor(outlook.level_within(work, math.ceil(min(max(wanted, 1), deepest))))
            units = np.sort(order[begin:end])
            with wave(begin, end, len(order)):
                self.run(units, np.full(len(units), float(level)))
            foreseen += int(self.sizes[units].sum()) * outlook.work(level)
            goals = np.maximum(self.tol, 2 * self.terms["rounding"][units] / self.sizes[units])
            excess = max(float(np.quantile(self.errors()[units] / goals, _FIRST_TIME)), 1e-30)
            wanted = level + min(max(math.log(excess) / self.fall, -1 - level / 8), 1 + level / 4)

    def deepen(self) -> bool:
        """Redo the units that miss the tolerance, worst first. False if none can be afforded or helped."""
        errors, outlook = self.errors(), self.outlook
        units = np.flatnonzero((errors > self.tol) & ~self.settled() & ~self.capped)
        units = units[np.argsort(-errors[units], kind="stable")]
        old = self.levels[units]
        steps = np.log(1.5 * errors[units] / self.tol) / self.fall
        new = old + np.ceil(np.clip(steps, old / 16, 2 + old / 2))
        growth = [max(1.1, outlook.work(b) / outlook.work(a)) for a, b in zip(old, new, strict=True)]
        affordable = np.cumsum(self.terms["work"][units] * growth) <= self.allowed - self.spent
        if not affordable.any():
            return False
        ranks = np.argsort(units[affordable])
        self.run(units[affordable][ranks], new[affordable][ranks])
        return True

    def outcome(self) -> Refined:
        errors, shortfall = self.errors(), None
        needed = needed_work(self.outlook, self.n, self.tol * self.n)
        if errors.max() > self.tol:
            tight = self.terms["memory"].max() > self.budget.memory / 8
            shortfall = "memory" if tight and (self.capped.any() or self.outlook.capped) else "work"
            if self.settled()[np.argmax(errors)]:
                shortfall = "rounding"
        work = self.spent + self.outlook.spent
        return Refined(float(errors.max()), self.levels, self.terms, work, self.factored, shortfall, needed)

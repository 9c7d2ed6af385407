"""Deepening a cover's halos until the tolerance holds or the budget is spent.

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
from distbp.blocks.patch import Limits
from distbp.blocks.task import TERM, Terms
from distbp.methods.cover.aims import Aim, ByNode, InSum, State
from distbp.methods.cover.forecast import DEEPEST, Forecast
from distbp.methods.cover.runner import Runner

_WAVES = (32, 8, 2, 1)
"""The first pass stops to correct its forecast after 1/32, 1/8 and 1/2 of the units."""
_STRETCH = 0.5
"""The share of its budget that the later tiles may take on top, to keep their halos."""
_OVERRUN = 2.0
"""Work this many times the forecast reopens the choice of way. Out of reach, the first wave expects as much."""
_LEAST_GROWTH = 1.1
"""A deeper halo is taken to cost at least this many times the last."""
_TIGHT = 1 / 8
"""A block that takes this share of the memory was probably cut short by it, and not by work."""


@dataclass(frozen=True)
class Cover:
    """Each unit's level and row, their sum as a value and two `bounds`, and the `limits` that they were run under.

    `excess` is as `Aim.excess` says. `shortfall` is None if that is at most 1, and otherwise
    "work", "memory", "rounding", or "outbid" for a run that gave way. `needed` is the predicted work to meet it.
    """

    levels: Floats
    terms: Terms
    bounds: tuple[float, float, float]
    limits: Limits
    excess: float
    work: float
    factored: int
    shortfall: str | None
    needed: float

    @property
    def stopped(self) -> bool:
        """By the budget."""
        return self.shortfall in ("work", "memory")

    def blocks(self, tiles: int, n: int) -> str:
        return (
            f"{tiles:,} blocks, on average {self.terms['nodes'].sum() / n:.2f} times the size of their tiles"
        )

    def counts(self, tiles: int) -> dict[str, float]:
        """For a result's report."""
        return {
            "tiles": tiles,
            "tiles_factored": round(self.factored * tiles / len(self.terms)),
            "halo_level": float(self.levels.mean()),
            "predicted_work": self.work,
        }


def needed_work(outlook: Forecast, n: int, error: float) -> float:
    """The predicted work for a total error of `error`."""
    return n * outlook.work(outlook.level_for(error / n))


def in_reach(outlook: Forecast, n: int, error: float, budget: Budget) -> bool:
    """Whether the error is predicted to be met, or the floor of rounding reached, within the budget."""
    cut_short = outlook.capped and outlook.level_for(error / n) > outlook.levels[-1] + 1
    return not cut_short and needed_work(outlook, n, error) <= budget.work


def refine(
    runner: Runner, outlook: Forecast, error: float, budget: Budget, beaten: Callable[[float], object] | None = None,
    by_node: bool = False,
) -> Cover:  # fmt: skip
    """A cover within a total of `error`, or `by_node` within each node's share of it, if the budget allows.

    Once the work is set to overrun its forecast, `beaten` is asked whether something costs less.
    """
    run = _Refinement(runner, outlook, error, budget, beaten, ByNode if by_node else InSum)
    run.first_pass()
    while not run.outbid and (excess := run.excess()) > 1:
        spent = run.spent
        if not run.deepen() or run.stalled(excess, run.spent - spent):
            break
    return run.cover()


class _Refinement:
    def __init__(
        self, runner: Runner, outlook: Forecast, error: float, budget: Budget,
        beaten: Callable[[float], object] | None, aim: Callable[[Forecast, int, float], Aim],
    ) -> None:  # fmt: skip
        self.runner, self.outlook, self.budget, sizes = runner, outlook, budget, runner.sizes
        self.n, self.state = int(sizes.sum()), State(sizes, np.zeros(len(sizes), TERM), np.zeros(len(sizes)))
        self.aim = aim(outlook, self.n, error)
        self.in_reach = in_reach(outlook, self.n, error, budget)
        self.allowed = budget.work if self.in_reach else budget.consolation
        self.limits = replace(budget, work=self.allowed).limits(self.n)
        self.spent, self.factored, self.outbid = 0.0, 0, False
        self.beaten, self.promised = beaten, needed_work(outlook, self.n, error)
        self.stuck = np.zeros(len(sizes), bool)

    def excess(self) -> float:
        return self.aim.excess(self.state)

    def gives_way(self, ahead: float) -> bool:
        total = self.spent + ahead
        self.outbid = (
            self.beaten is not None and total > _OVERRUN * self.promised and bool(self.beaten(total))
        )
        return self.outbid

    def run(self, units: Longs, levels: Floats) -> Terms:
        memory = max(self.outlook.at(self.outlook.memories, levels.max()), self.state.terms["memory"].max())
        terms = self.runner.run(units, levels, self.limits, self.budget.at_once(2 * memory))
        self.spent += float(terms["work"].sum())
        self.factored += len(units)
        return terms

    def first_pass(self) -> None:
        """Every unit once, in growing waves. Each wave corrects the forecast, so that few need a second turn."""
        (sizes, terms, levels), outlook = self.state, self.outlook
        order, count = self.runner.order(), len(sizes)
        cuts = sorted({min(count, max(4, count // share)) for share in _WAVES})
        units, foreseen, tried = order[:0], 0.0, outlook.levels[-1]
        for begin, end in zip([0, *cuts], cuts, strict=False):
            left = int(sizes[order[begin:]].sum())
            level = self.aim.wave_level(self.state, units, left)
            level = min(level, outlook.levels[-1] if outlook.capped else 2 * outlook.levels[-1] + 2)
            if not self.in_reach:  # The budget sets the level, and work can leap beyond the levels tried.
                level = min(level, tried + 1)
            overrun = 1.0 if self.in_reach else _OVERRUN
            if begin:  # The sample counts too, so that one dear tile in a small wave does not strip the next of halos.
                known = outlook.sampled * outlook.work(levels[units[0]])
                overrun = (self.spent + known) / (foreseen + known)
            level = self.affordable(level, left, overrun)
            level = float(math.floor(level)) if self.aim.whole_levels else level
            tried = max(tried, level)
            if self.gives_way(left * outlook.work(level) * overrun):
                return
            units = np.sort(order[begin:end])
            levels[units] = level
            with wave(begin, end, count):
                terms[units] = self.run(units, levels[units])
            foreseen += int(sizes[units].sum()) * outlook.work(level)

    def affordable(self, level: float, left: int, overrun: float) -> float:
        """The greatest level up to `level` that the `left` nodes can have, if work overruns its forecast so much.

        The widest gaps decide the error. So the budget is stretched sooner than strip the later tiles of halos that
        the sample found affordable.
        """
        outlook, share = self.outlook, self.allowed / self.n
        work = max((self.allowed - self.spent) / left, share / 2)
        sampled = outlook.level_within(share, outlook.levels[-1])
        floor = outlook.level_within((work + _STRETCH * share) / overrun, min(level, sampled))
        return max(outlook.level_within(work / overrun, level), floor)

    def settled(self) -> np.ndarray:
        """The units whose gap is as narrow as arithmetic allows."""
        terms = self.state.terms
        return (terms["closed"] > 0) | (self.state.gaps <= 2 * terms["rounding"])

    def deepen(self) -> bool:
        """Redo the units that the aim picks, widest first. False if none can be afforded or helped."""
        (sizes, terms, levels), gaps, outlook = self.state, self.state.gaps, self.outlook
        units = np.flatnonzero(~(self.settled() | self.stuck | (terms["capped"] > 0)))
        units, steps = self.aim.redo(
            self.state, units[np.argsort(-gaps[units] / sizes[units], kind="stable")]
        )
        old = levels[units]
        # A step is large enough to tell, and small enough for the forecast to hold.
        if self.aim.whole_levels:
            new = old + np.ceil(np.clip(steps, old / 16, 2 + old / 2))
        else:
            least = np.maximum(1 + old / 16, old / 8 * self.runner.job.light)  # See `halo.round_depth`.
            new = old + np.clip(steps, least, 2 + old / 2)
        growth = [
            max(_LEAST_GROWTH, outlook.work(b) / outlook.work(a)) for a, b in zip(old, new, strict=True)
        ]
        ahead = np.cumsum(terms["work"][units] * growth)
        affordable = ahead <= self.allowed - self.spent
        if not len(units) or self.gives_way(float(ahead[-1])) or not affordable.any():
            return False
        ranks = np.argsort(units[affordable])
        units, new = units[affordable][ranks], new[affordable][ranks]
        rows = self.run(units, new)
        better = rows["upper"] - rows["lower"] <= gaps[units]
        self.stuck[units] = (new >= DEEPEST) | (~better & (rows["capped"] + rows["closed"] > 0))
        # A wider result is kept too unless it is final, since a guessed gap can widen before it narrows.
        keep = better | ~self.stuck[units]
        terms[units[keep]], levels[units[keep]] = rows[keep], new[keep]
        return True

    def stalled(self, before: float, work: float) -> bool:
        """Whether a costly round lowered the excess too little for the rest of a default budget to be enough."""
        if work <= self.budget.consolation or (after := self.excess()) <= 1:
            return False
        return math.log(after) * work > math.log(before / after) * (self.allowed - self.spent)

    def cover(self) -> Cover:
        terms, excess = self.state.terms, math.inf if self.outbid else self.excess()
        shortfall = "outbid" if self.outbid else self.shortfall() if excess > 1 else None
        work = self.spent + self.outlook.spent
        rows = (self.state.levels, terms, self.aim.bounds(self.state))
        return Cover(*rows, self.limits, excess, work, self.factored, shortfall, self.promised)

    def shortfall(self) -> str:
        if self.aim.at_floor(self.state, self.settled()):
            return "rounding"
        terms = self.state.terms
        capped = terms["capped"].any() or self.stuck.any() or self.outlook.capped
        return "memory" if capped and terms["memory"].max() > _TIGHT * self.budget.memory else "work"

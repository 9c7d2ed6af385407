"""Predicting the gap and the work of each level of halo, from a few sample tiles."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from distbp.base.progress import report
from distbp.blocks.batches import scattered
from distbp.blocks.budget import Budget
from distbp.blocks.task import Terms
from distbp.methods.cover.runner import Runner

DEEPEST = 1000.0
HOPELESS = 10.0
"""A forecast this many times the budget is not worth making surer."""
_SAMPLE_SHARE, _SAMPLE_RANGE = 256, (2, 16)
"""One unit in so many is sampled, but no fewer and no more than these."""
_STEP_WORK, _STEP_LEVEL = 4.0, 2.5
"""The next level of the sample is foreseen to cost at most so many times the last, and to be so many times as deep."""
_RUNAWAY = 32.0
"""Where halos explode, a long step must be cheap to take back. It is cut off at this many times the last one's work."""
_SLOWEST = 0.02
"""The least fall of log(gap) for each level that an extrapolation assumes."""
_MOST_ROOM = 1.8
"""Under 2, so that a value has some play between bounds that are so far apart."""
_TINY = 1e-300


@dataclass
class Forecast:
    """For each level tried, in rising order: gap, work and block nodes for each node of a tile, and bytes."""

    levels: list[float] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    works: list[float] = field(default_factory=list)
    swells: list[float] = field(default_factory=list)
    memories: list[float] = field(default_factory=list)
    capped: bool = False
    floor: float = 0.0
    spent: float = 0.0
    sampled: int = 0
    """The nodes that all this was measured on."""
    room: float = 1.0
    """How many times the error allowed the bounds may be apart. `gap` and `level_for` count gaps in this unit."""

    def add(self, level: float, terms: Terms, nodes: int) -> None:
        """Record a deeper level, from the terms of tiles with this many nodes."""
        self.floor = 2 * min(float(terms["rounding"].sum()) / nodes, 1.0)
        self.levels.append(level)
        self.gaps.append(min(max(float((terms["upper"] - terms["lower"]).sum()) / nodes, _TINY), 1e3))
        self.works.append(float(terms["work"].sum()) / nodes)
        self.swells.append(float(terms["nodes"].sum()) / nodes)
        self.memories.append(float(terms["memory"].max()))

    def at(self, values: list[float], level: float) -> float:
        """One of the lists at any level: geometric between and beyond the levels tried."""
        if len(self.levels) == 1:
            return values[0]
        right = min(max(bisect_left(self.levels, level), 1), len(self.levels) - 1)
        a, b = self.levels[right - 1 : right + 1]
        low, high = math.log(values[right - 1]), math.log(values[right])
        return math.exp(min(low + (high - low) * (level - a) / (b - a), 600.0))

    @property
    def fall(self) -> float:
        """The fall of log(gap) for each level, at the deep end."""
        if len(self.levels) == 1:
            return 1.0
        return max(_SLOWEST, math.log(self.gaps[-2] / self.gaps[-1]) / (self.levels[-1] - self.levels[-2]))

    def gap(self, level: float) -> float:
        """Linear between whole levels, as a lattice's mixture of two depths is."""
        whole = math.floor(level)
        return (1 + whole - level) * self._whole_gap(whole) + (level - whole) * self._whole_gap(whole + 1)

    def work(self, level: float) -> float:
        return max(self.at(self.works, level), min(self.works) / 2)

    def level_for(self, gap: float) -> float:
        """The least level with no more than this gap for each node."""
        gap = max(gap, self.floor, _TINY)
        whole = next((k for k in range(1, int(DEEPEST)) if self._whole_gap(k) <= gap), None)
        if whole is None or whole == 1:
            return DEEPEST if whole is None else 1.0
        wide, narrow = self._whole_gap(whole - 1), self._whole_gap(whole)
        return whole - (gap - narrow) / (wide - narrow)

    def level_within(self, work: float, level: float) -> float:
        """The greatest level up to `level` that takes no more than this work for each node, and at least 1."""
        while level > 1 and self.work(level) > work:
            level = max(1.0, level - max(0.25, level / 50))
        return level

    def _whole_gap(self, level: int) -> float:
        nearest = min(max(level, self.levels[0]), self.levels[-1])
        if nearest == level or (level < nearest and self.gaps[0] > self.gaps[min(1, len(self.gaps) - 1)]):
            return self.at(self.gaps, level) / self.room
        return self.at(self.gaps, nearest) * math.exp(self.fall * (nearest - level)) / self.room


def _room(before: Terms, after: Terms) -> float:
    """The truth divides the gap about as the bounds' last moves do. It should stay within the error of both."""
    fall = float(before["upper"].sum()) - float(after["upper"].sum())
    rise = float(after["lower"].sum()) - float(before["lower"].sum())
    return min((fall + rise) / max(fall, rise), _MOST_ROOM) if fall > 0 and 0 < rise < math.inf else 1.0


def forecast(
    runner: Runner, gap: float, budget: Budget, beaten: Callable[[float], object] | None = None
) -> Forecast:
    """Deepen the halos of a sample until the level for `gap` is in sight, or costs more than the budget.

    Sampling also ends if `beaten` says that there is a cheaper way than the work that the next level would take.
    """
    sizes = runner.sizes
    n = int(sizes.sum())
    sample = np.sort(scattered(len(sizes))[: np.clip(len(sizes) // _SAMPLE_SHARE, *_SAMPLE_RANGE)])
    nodes = int(sizes[sample].sum())
    result = Forecast(sampled=nodes)
    level, step, longest_step = 2.0, 1.0, DEEPEST
    last: Terms | None = None
    while True:
        report("sampling blocks", len(result.levels))
        limits, most = budget.limits(n), budget.at_once(8 * result.memories[-1]) if result.levels else None
        if step > 1:
            limits = replace(limits, work=min(limits.work, _RUNAWAY * result.works[-1]))
        terms = runner.sample(sample, np.full(len(sample), level), limits, most)
        result.spent += float(terms["work"].sum())
        capped = bool(terms["capped"].any())
        if capped and step > 1:
            step = longest_step = step // 2
            level = result.levels[-1] + step
            continue
        result.capped = capped
        if capped and result.levels:
            return result
        if last is not None and runner.may_centre:
            result.room = _room(last, terms)
        result.add(level, last := terms, nodes)
        wanted = result.level_for(gap / n)
        if capped or terms["closed"].all() or result.gaps[-1] <= result.floor or level >= DEEPEST:
            return result
        step = (
            round(result.level_within(_STEP_WORK * result.works[-1], min(wanted, _STEP_LEVEL * level)))
            - level
        )
        step = min(max(step, 1.0), longest_step)
        if len(result.levels) > 1:
            ahead = n * result.work(min(level + step, wanted))
            in_sight = wanted <= level + min(max(1.5, level / 4), longest_step)
            hopeless = ahead > budget.consolation and n * result.work(wanted) > HOPELESS * budget.work
            if in_sight or hopeless or ahead > budget.work or (beaten is not None and beaten(ahead)):
                return result
        level += step

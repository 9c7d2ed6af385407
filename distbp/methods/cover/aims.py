"""What the refinement aims at: a tolerance on the sum over all nodes, or one that holds node by node."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.blocks.task import Terms
from distbp.methods.cover.forecast import Forecast

_FIRST_TIME = 0.85
"""Node by node, the share of units that should pass at once. The rest are cheaper redone than provided for."""
_OVERSHOOT = 1.5
"""Node by node, a unit that is redone aims this far below the tolerance."""
_STEEP = 2.5
"""The fall of log(gap) for each level that is assumed after a single level. A steep guess makes for small steps."""
_SUM_SHARE, _UNIT_SHARE = 0.9, 1 / 4
"""A round aims at this share of the sum that would just do, and leaves a redone unit at most this share of its gap."""
_REACH = 0.95
"""A value that is moved ends this share of the error from the far bound, which leaves some for rounding."""


class State(NamedTuple):
    """Each unit's nodes, row and level. A unit that has not run has zeros."""

    sizes: Longs
    terms: Terms
    levels: Floats

    @property
    def gaps(self) -> Floats:
        return self.terms["upper"] - self.terms["lower"]


class Aim(Protocol):
    whole_levels: bool

    def excess(self, state: State) -> float:
        """How many times narrower the bounds must get. At most 1, it means that the tolerance holds."""

    def bounds(self, state: State) -> tuple[float, float, float]:
        """The sum of the rows: a value, a lower and an upper bound."""

    def wave_level(self, state: State, last: Longs, left: int) -> float:
        """The level for the `left` nodes that have not run, after the wave of units `last`."""

    def redo(self, state: State, units: Longs) -> tuple[Longs, Floats]:
        """Which of these units to run again, widest first as they come, and by how many levels deeper."""

    def at_floor(self, state: State, settled: np.ndarray) -> bool:
        """Whether the error is mostly that of the units which no halo can help."""


def reduce_terms(terms: Terms) -> tuple[float, float, float]:
    """The estimate, clamped between the lower and upper bounds. Exact sums do not depend on the order."""
    lower, upper = math.fsum(terms["lower"]), math.fsum(terms["upper"])
    value = math.fsum(terms["estimate"])
    return (upper if math.isnan(value) else min(max(value, lower), upper)), lower, upper


class InSum:
    """The estimate must be within `error` of both bounds. A narrow unit makes up for a wide one."""

    whole_levels = False

    def __init__(self, outlook: Forecast, n: int, error: float) -> None:
        self.outlook, self.n, self.error, self._foreseen = outlook, n, error, 0.0

    def excess(self, state: State) -> float:
        value, lower, upper = self.bounds(state)
        return min(max(value - lower, upper - value), (upper - lower) / self.outlook.room) / self.error

    def bounds(self, state: State) -> tuple[float, float, float]:
        """Within the forecast's `room`, an estimate that is too far from one bound moves towards the truth."""
        value, lower, upper = reduce_terms(state.terms)
        if self.error < upper - lower <= self.outlook.room * self.error:
            value = min(max(value, upper - _REACH * self.error), lower + _REACH * self.error)
        return value, lower, upper

    def wave_level(self, state: State, last: Longs, left: int) -> float:
        """What is left of the error is shared out, but no node gets under half or over twice its even share."""
        outlook, gaps = self.outlook, state.gaps / self.outlook.room
        # Some of the room is kept back, so that a second round is seldom needed.
        error = self.error * max(_SUM_SHARE, 1 / outlook.room)
        even = error / self.n
        if len(last):
            self._foreseen += int(state.sizes[last].sum()) * outlook.gap(state.levels[last[0]])
        gap = float(gaps[np.isfinite(gaps)].sum())
        share = min(max((error - gap) / left, even / 2), 2 * even)
        return outlook.level_for(share * (self._foreseen / gap if gap > 0 else 1.0))

    def redo(self, state: State, units: Longs) -> tuple[Longs, Floats]:
        """As few as should bring the sum down."""
        gaps, total = state.gaps[units], state.gaps.sum()
        if not np.isfinite(total):
            return units[:0], gaps[:0]
        wanted = _SUM_SHARE * total / self.excess(state)
        goals = np.minimum(_UNIT_SHARE * gaps, wanted * state.sizes[units] / self.n / 2)
        count = 1 + int(np.searchsorted(np.cumsum(gaps - goals), total - wanted))
        units, goals = units[:count], np.maximum(goals, state.terms["rounding"][units])[:count]
        return units, np.log(gaps[:count] / goals) / self.outlook.fall

    def at_floor(self, state: State, settled: np.ndarray) -> bool:
        return bool(state.gaps[settled].sum() >= state.gaps.sum() / 2)


class ByNode:
    """Every unit's gap must be within its even share of `error`."""

    whole_levels = True

    def __init__(self, outlook: Forecast, n: int, error: float) -> None:
        self.outlook, self.tol = outlook, error / n
        self._fall = outlook.fall if len(outlook.levels) > 1 else _STEEP

    def excess(self, state: State) -> float:
        return float((state.gaps / state.sizes).max()) / self.tol

    def bounds(self, state: State) -> tuple[float, float, float]:
        return reduce_terms(state.terms)

    def wave_level(self, state: State, last: Longs, left: int) -> float:
        """The last wave's errors move the level, by a bounded step."""
        if not len(last):
            return math.ceil(self.outlook.level_for(self.tol))
        goals = np.maximum(self.tol * state.sizes[last], 2 * state.terms["rounding"][last])
        excess, level = (
            max(float(np.quantile(state.gaps[last] / goals, _FIRST_TIME)), 1e-30),
            state.levels[last[0]],
        )
        return max(
            1, math.ceil(level + min(max(math.log(excess) / self._fall, -1 - level / 8), 1 + level / 4))
        )

    def redo(self, state: State, units: Longs) -> tuple[Longs, Floats]:
        excess = state.gaps[units] / state.sizes[units] / self.tol
        return units[excess > 1], np.log(_OVERSHOOT * excess[excess > 1]) / self._fall

    def at_floor(self, state: State, settled: np.ndarray) -> bool:
        return bool(settled[np.argmax(state.gaps / state.sizes)])

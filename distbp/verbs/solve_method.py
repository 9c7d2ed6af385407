"""How J x = h is solved: GaBP or conjugate gradients, inside a loop that checks the true residual."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from distbp.base.errors import DistbpError, NotPositiveDefiniteError
from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.blocks.budget import Budget
from distbp.blocks.strategy import TRIFLE
from distbp.messages.settings import Settings
from distbp.verbs import solve_steps as steps

R = TypeVar("R")

_SLOW = 0.96
"""From this spectral radius of |R| on, GaBP needs hundreds of sweeps."""
_SWEEPS = 500
_DEEPEST = 1e-14
"""No round aims below this share of the residual that it starts from: a recurrence would drift from the truth."""


class Equations(Protocol):
    """A model in one or more `Part`s. λ_min(I − R) ≥ floor is proven, and a floor of 0 proves nothing.

    If it is `witnessed`, the parts have the vector "witness".
    """

    n: int
    entries: int
    budget: Budget
    floor: float
    witnessed: bool

    @property
    def residual_of(self) -> steps.ResidualOf: ...

    def call(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        """function(part, *arguments) for every part. It belongs inside `attempt`."""

    def attempt(self, work: Callable[[], R]) -> R:
        """Run `work`, from its beginning again if a part is lost on the way."""

    def give(self, name: str, values: Floats) -> None:
        """Make a lasting vector of an array in the caller's order."""

    def take(self, name: str) -> Floats:
        """A vector in the caller's order."""

    def means(self, settings: Settings) -> tuple[bool, int]:
        """Leave GaBP's means for "b" as "mean". Returns whether they are usable, and the sweeps made."""

    def exact(self, work: float) -> float | None:
        """Precondition with the whole factor, if it is at hand or costs no more. Returns the work of a step."""

    def cover(self) -> float:
        """Precondition with the blocks' approximate inverse. Returns the predicted work of a step."""


@dataclass(frozen=True)
class Solution:
    """The largest ‖h − J x‖ / ‖h‖ of a column. A `shortfall` is "rounding" or "work"."""

    residual: float
    shortfall: str | None
    summary: str


def solve_for(equations: Equations, h: Floats, tol: float) -> tuple[Floats, Solution]:
    """x in the shape of h, as near the tolerance as it can be had."""

    def work() -> tuple[Floats, Solution]:
        solution = Solver(equations).solve(tol)
        return equations.take("x").reshape(h.shape), solution

    equations.give("h", h.reshape(len(h), -1))
    return equations.attempt(work)


class Solver:
    """Turns the vector "h" into "x". All right-hand sides share the α-messages, or the preconditioner."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.call = equations, equations.call
        self.use_messages = False
        if equations.witnessed:
            energy, square = map(sum, zip(*self.call(steps.witness_quotient), strict=True))
            self.use_messages = 1 - energy / square < _SLOW
        self.step_work: float | None = None
        self.exact = False
        self.sweeps = self.steps = 0
        self.spent = 0.0
        powers = np.max(self.call(steps.potential_powers), axis=0)
        self.sizes = np.hypot.reduce(self.call(steps.begin, powers), axis=0)
        self.lengths = np.where(self.sizes > 0, self.sizes, 1.0)
        self.allowed = equations.budget.work * len(powers)

    def solve(self, tol: float) -> Solution:
        """Correct x by its residual until that meets the tolerance or stops falling. A later call goes on."""
        goals = tol * self.lengths
        active = np.flatnonzero(self.sizes > goals)
        while len(active) and self.spent < self.allowed:
            before, by_messages = self.sizes[active], self.use_messages
            width = int(min(self.equations.budget.memory / (32 * self.equations.entries), len(active)))
            width = max(width, 1) if by_messages else 1
            for first in range(0, len(active), width):
                self._correct(active[first : first + width].tolist(), goals, by_messages)
            gained = self.sizes[active] < before / 2
            self.use_messages &= bool(gained.all())
            active = active[(self.sizes[active] > goals[active]) & (gained | by_messages)]
        self.call(steps.finish)
        worst = float((self.sizes / self.lengths).max())
        shortfall = None if worst <= tol else "work" if self.spent >= self.allowed else "rounding"
        means = "the whole factor" if self.exact else "the blocks' approximate inverse"
        done = [f"{self.sweeps:,} sweeps of GaBP"] * (self.sweeps > 0)
        done += [f"{self.steps:,} steps of conjugate gradients with {means}"] * (self.steps > 0)
        return Solution(worst, shortfall, ", then ".join(done) or "no iteration, since h is zero")

    def _correct(self, columns: list[int], goals: Floats, by_messages: bool) -> None:
        """One round for some columns. A correction is kept only if the true residual falls."""
        largest, roots = zip(*self.call(steps.largest_residuals, columns), strict=True)
        tops = np.maximum(np.max(largest, axis=0), 1e-300)
        aims = np.maximum(goals[columns] / 2, _DEEPEST * self.sizes[columns]) / tops
        self.call(steps.pose, columns, tops)
        if by_messages:
            tol = min(max(float(aims.min()) / math.hypot(*roots), 1e-15), 0.1)
            usable, sweeps = self.equations.means(Settings(tol, _SWEEPS))
            self.sweeps += sweeps
            self.use_messages &= usable and sweeps < _SWEEPS
            if not usable:
                return
        else:
            self._conjugate_gradients(float(aims[0]))
        for position, column in enumerate(columns):
            self.call(steps.propose, column, position, tops[position])
            accurate, plain = np.hypot.reduce(
                self.call(steps.measure, column, self.equations.residual_of), axis=0
            )
            if not (by_messages or math.isfinite(accurate + plain)):
                raise DistbpError("the solution overflows double precision. Scale h down")
            if accurate < self.sizes[column] > plain:
                self.call(steps.accept, column)
                self.sizes[column] = max(accurate, plain)

    def _conjugate_gradients(self, aim: float) -> None:
        """With the blocks, until they have cost as much as the whole factor would, and then with that."""
        equations = self.equations
        # Blocks take about a microsecond for each entry to build and to use.
        if self.step_work is None and not self._go_exact(max(TRIFLE, 1e-6 * equations.entries)):
            self.step_work = equations.cover()
        assert self.step_work is not None
        self.call(steps.begin_gradients)
        fit = math.inf
        for step in itertools.count(1):
            previous, fit = fit, sum(self.call(steps.smooth))
            if not fit > 0:
                return
            energy, square = map(sum, zip(*self.call(steps.turn, fit / previous), strict=True))
            if not energy > 0:
                if equations.floor or not square > 1e-290:
                    return
                raise NotPositiveDefiniteError(
                    "J is not positive definite: conjugate gradients met a vector x with "
                    f"xᵀJx = {energy / square:.2g} · Σ J_ii x_i²"
                )
            left = math.hypot(*self.call(steps.advance, fit / energy))
            self.steps, self.spent = self.steps + 1, self.spent + self.step_work
            report("conjugate gradients", self.steps)
            if left <= aim or (self.exact and step >= 50):
                return
            exhausted, due = self.spent >= self.allowed, self.steps & (self.steps - 1) == 0
            if (
                not self.exact
                and (exhausted or due)
                and self._go_exact(math.inf if exhausted else self.spent)
            ):
                self.spent = min(self.spent, self.allowed / 2)
                return self._conjugate_gradients(aim)
            if exhausted:
                return

    def _go_exact(self, work: float) -> bool:
        step_work = self.equations.exact(work)
        if step_work is not None:
            self.step_work, self.exact = step_work, True
        return self.exact

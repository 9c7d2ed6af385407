"""How J x = h is solved: GaBP or conjugate gradients, inside a loop that checks the true residual."""

import math
from dataclasses import dataclass

import numpy as np

from distbp.base.errors import DistbpError, NotPositiveDefiniteError, warn
from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.blocks.budget import Budget
from distbp.messages.settings import Settings
from distbp.methods.one_block import TRIFLE
from distbp.methods.solve import steps
from distbp.methods.solve.equations import Equations
from distbp.sharded.conjugate import conjugate_gradients

_SLOW = 0.96
"""From this spectral radius of |R| on, GaBP needs hundreds of sweeps."""
_SWEEPS = 500
_BLOCK_WORK = 1e-6
"""About the core-seconds for each entry that it takes to build the blocks and to use them."""
_EXACT_STEPS = 50
"""With the whole factor, more steps than these only stir the rounding."""
_DEEPEST = 1e-14
"""No round aims below this share of the residual that it starts from: a recurrence would drift from the truth."""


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
        return equations.model.take(steps.solution)["x"].reshape(h.shape), solution

    equations.model.give("h", h.reshape(len(h), -1))
    return equations.model.attempt(work)


def insist(equations: Equations, solution: Solution, tol: float) -> None:
    """Raise if the residual was missed, and warn if J is not proven positive definite."""
    if solution.shortfall:
        raise DistbpError(missed_residual(solution, tol, equations.budget))
    if not equations.floor:
        warn(
            "J is not proven positive definite: it was not shown to be walk-summable, and factoring it whole would "
            f"pass the budget ({equations.budget.describe()}). The residual is met, but if J is indefinite or "
            "singular, x is not the mean of a Gaussian. For a proof, raise max_work and max_memory (--max-work, "
            "--max-memory)."
        )


def missed_residual(solution: Solution, tol: float, budget: Budget) -> str:
    """Why the residual stopped where it did, and what to change."""
    cause = "Rounding allows no less, since J is ill-conditioned or tol is near the precision of doubles"
    if solution.shortfall == "work":
        cause = (
            f"The budget ({budget.describe()}) ran out after {solution.summary}. Raise max_work (--max-work)"
        )
    offer = f"; a tol (--tol) of {2 * solution.residual:.1g} can be met as things are" * (
        solution.residual < 0.1
    )
    return f"The relative residual is {solution.residual:.2g}, and {tol:.2g} was asked. {cause}{offer}."


class Solver:
    """Turns the vector "h" into "x". All right-hand sides share the α-messages, or the preconditioner."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.call = equations, equations.model.call
        self.use_messages = False
        if equations.model.margin is not None:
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
            width = int(min(self.equations.budget.memory / (32 * self.equations.model.entries), len(active)))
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
            run = self.equations.model.pass_messages(Settings(tol, _SWEEPS), "b", lasting=False)
            self.sweeps += run.sweeps
            self.use_messages &= not run.diverged and run.sweeps < _SWEEPS
            if run.diverged:
                return
        else:
            self._conjugate_gradients(float(aims[0]))
        for position, column in enumerate(columns):
            self.call(steps.propose, column, position, tops[position])
            accurate, plain = np.hypot.reduce(self.call(steps.measure, column), axis=0)
            if not (by_messages or math.isfinite(accurate + plain)):
                raise DistbpError("the solution overflows double precision. Scale h down")
            if accurate < self.sizes[column] > plain:
                self.call(steps.accept, column)
                self.sizes[column] = max(accurate, plain)

    def _conjugate_gradients(self, aim: float) -> None:
        """With the blocks, until they have cost as much as the whole factor would, and then with that."""
        equations = self.equations
        if self.step_work is None and not self._go_exact(max(TRIFLE, _BLOCK_WORK * equations.model.entries)):
            self.step_work = equations.use_blocks()
        assert self.step_work is not None
        states = conjugate_gradients(equations.model, "b", "mean", False, equations.precondition, steps.left)
        for step, state in enumerate(states, 1):
            if not state.energy > 0:
                if equations.floor or not state.square > 1e-290:
                    return
                raise NotPositiveDefiniteError(
                    "J is not positive definite: conjugate gradients met a vector x with "
                    f"xᵀJx = {state.curvature:.2g} · Σ J_ii x_i²"
                )
            self.steps, self.spent = self.steps + 1, self.spent + self.step_work
            report("conjugate gradients", self.steps)
            if math.hypot(*state.measures) <= aim or (self.exact and step >= _EXACT_STEPS):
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
        step_work = self.equations.use_whole(work)
        if step_work is not None:
            self.step_work, self.exact = step_work, True
        return self.exact

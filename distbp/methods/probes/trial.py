"""One whitener and the probes that measure it. The first batch also bounds the spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.lanes import LANES
from distbp.base.progress import report
from distbp.methods.probes.outlook import LOOKS, look_risk
from distbp.probes import cost
from distbp.probes.dense_rows import NOTHING, Complement, complement, taken_exactly
from distbp.probes.interval import (
    Moments,
    Spectrum,
    beyond_proof,
    bound_spectrum,
    bound_trace,
    gauss,
    moments,
    pooled,
)
from distbp.probes.lanczos import Lanczos, Run
from distbp.probes.whitened import Whitened
from distbp.sharded.disproof import try_to_disprove

_SINGULAR = 2.0**-44
"""A Ritz value below this, for each step taken, is zero to working precision."""
_SUSPICIOUS = 32
"""After this many steps without a lower bound, the usual null vectors are tried."""
_CHECKS = 1.125
"""Long runs are judged only after their steps have grown by this factor."""


@dataclass
class Trial:
    """`risk` is that of each of five events. `most_steps` limits one run of Lanczos, or of conjugate gradients."""

    model: Whitened
    risk: float
    seed: tuple[int, ...]
    most_steps: int
    spectrum: Spectrum = field(default_factory=lambda: Spectrum(0.0, math.inf))
    dense: Complement = NOTHING
    runs: list[Run] = field(default_factory=list)
    found: list[Moments] = field(default_factory=list)

    @property
    def definite(self) -> bool:
        return self.spectrum.lowest > 0 and math.isfinite(self.spectrum.highest)

    @property
    def probes(self) -> int:
        return LANES * len(self.runs)

    @property
    def work(self) -> float:
        """Predicted, for all that has been done."""
        model, outline = self.model, self.model.outline
        made = model.count("work") + cost.setup_work(outline.n, outline.entries, model.count("entries"))
        steps = sum(run.steps for run in self.runs) + self.dense.steps
        return made + steps * model.step_work + len(self.runs) * cost.draw_work(outline.n)

    def batch(self, enough: Callable[["Trial"], bool]) -> None:
        """Sixteen more probes, with steps until there are `enough` or too many. Neither choice costs any risk."""
        number, check, most, suspected = len(self.runs), 2.0, max(self.most_steps, 2), False
        lanczos = Lanczos(self.model, (*self.seed, number))
        while True:
            report("probing", number * LANES + lanczos.steps)
            lanczos.step()
            if lanczos.steps < min(check, most):
                continue
            check = max(lanczos.steps + 1, _CHECKS * lanczos.steps)
            self._judge(lanczos.run(), number)
            if enough(self) or lanczos.steps >= most:
                return
            if not self.definite and beyond_proof(self.runs[0], self.model.rounding(self.runs[0].length)):
                # A few more steps may still show that J is singular or indefinite.
                most = min(most, 2 * lanczos.steps + _SUSPICIOUS)
            if not (self.definite or suspected) and lanczos.steps >= _SUSPICIOUS:
                suspected = True
                try_to_disprove(self.model.crew, 0)

    def _judge(self, run: Run, number: int) -> None:
        model, lowest = self.model, float(run.values.min())
        if not lowest > _SINGULAR * run.steps:
            kind = (
                "indefinite"
                if lowest < -run.steps * model.rounding(run.length)
                else "singular to working precision"
            )
            raise NotPositiveDefiniteError(
                f"J is not positive definite: it is {kind}. Probes found a direction in which its energy is "
                f"{lowest:.2g} of what its blocks would have it be"
            )
        if number == 0:
            found = bound_spectrum(run, model.rounding(run.length), self.risk)
            self.spectrum = Spectrum(
                max(found.lowest, self.spectrum.lowest), min(found.highest, self.spectrum.highest)
            )
        self.runs[number:] = [run]
        if self.definite:
            error = min(model.rounding(run.length), model.rounding(run.length, self.spectrum.highest))
            self.found[number:] = [moments(run, self.spectrum, error)]

    def solve_dense_rows(self, allowed: float) -> None:
        if self.definite:
            self.dense = complement(self.model, self.spectrum.lowest, allowed, self.most_steps)

    def bounds(self) -> tuple[float, float, float]:
        """ld(I − R) and its bounds. Unless M is shown to be definite, only the upper one holds, and needs no luck."""
        upper, doubt = self.model.upper, self.model.doubt
        if not self.definite:
            return upper - gauss(self.runs[0]), -math.inf, upper + doubt
        found, dense = pooled(self.found), self.dense
        low, high = bound_trace(
            found, self.spectrum, self.probes, look_risk(self.risk, LOOKS.index(len(self.runs)))
        )
        doubt += 2.0**-51 * (abs(upper) + abs(dense.value))
        return (
            upper - found.first + dense.value,
            upper - high + dense.lower - doubt,
            upper - low + dense.upper + doubt,
        )

    def describe(self) -> str:
        model = self.model
        entries = model.count("entries") / max(model.outline.n, 1)
        blocks = f"{model.count('tiles'):,} blocks of {entries:.0f} entries a node"
        coarse = " with a coarse level" if model.count("levels") else ""
        return f"{self.probes:,} probes after {blocks}{coarse}{taken_exactly(len(model.outline.dense))}"

    def counts(self) -> dict[str, float]:
        """For a result's report."""
        model = self.model
        return {
            "tiles": model.count("tiles"),
            "tile_size": model.recipe.tile,
            "halo_level": model.recipe.level,
            "whitener_entries": model.count("entries"),
            "coarse_levels": max(part.levels for part in model.parts),
            "probes": self.probes,
            "steps": sum(run.steps for run in self.runs) + self.dense.steps,
            "lowest_eigenvalue": self.spectrum.lowest,
            "highest_eigenvalue": self.spectrum.highest,
        }

    def standard_error(self) -> float:
        return math.sqrt(2 * sum(gauss(run, 2) for run in self.runs) / len(self.runs) / self.probes)

    def floor(self) -> float:
        """A lower bound on the eigenvalues of I − R, whose inverse is G M⁻¹ Gᵀ and a term for the dense rows."""
        if not (self.definite and self.dense.change < 0.5):
            return 0.0
        ordinary = self.model.count("square") / self.spectrum.lowest
        dense = (self.dense.length + math.sqrt(self.dense.miss * ordinary)) ** 2 / (1 - self.dense.change)
        return 0.99 / (ordinary + dense)

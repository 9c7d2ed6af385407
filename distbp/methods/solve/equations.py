"""A model as equations to solve: the proof that it is definite, and its preconditioner."""

import math

import numpy as np

from distbp.base.jit import Floats
from distbp.blocks.approximate_inverse import (
    FLOOR,
    ApproximateInverse,
    cover_inverse,
    exact_inverse,
    factor_survey,
    fitting_tiles,
)
from distbp.blocks.budget import Budget
from distbp.blocks.patch import Patch
from distbp.blocks.whole import Whole
from distbp.engines.shards import Shards
from distbp.methods.definite import prove_floor
from distbp.methods.one_block import LAST_RESORT, OneBlock
from distbp.sharded.conjugate import dot
from distbp.sharded.loading import own_block
from distbp.sharded.site import Site

_ROUNDS = 3
"""Calls to the shards in a step of conjugate gradients."""


class Equations:
    """λ_min(I − R) ≥ floor is proven or probed, unless that is 0. `exact` is the whole factor, once it is made."""

    def __init__(self, model: Shards, budget: Budget) -> None:
        self.model, self.budget, self.floor = model, budget, 0.0
        self.block = OneBlock(model, budget, factor_survey)
        self.exact: ApproximateInverse | None = None

    def prove(self) -> "Equations":
        """Find a witness, factor the whole, or probe. Raises if J is shown not to be positive definite."""
        if whole := prove_floor(self.model, self.budget, self.block):
            self._factor(whole)
        self.floor = max(self.floor, self.model.margin or 0.0, self.model.probed_floor or 0.0)
        return self

    def use_whole(self, work: float) -> float | None:
        """Precondition with the whole factor, if it is at hand or costs no more. Returns the work of a step.

        Endless work marks a last resort. Only then are several shards put together, for every residual would have to
        pass through this process.
        """
        last = math.isinf(work)
        wanted = self.exact is None and (last or self.model.partitions == 1)
        if wanted and (whole := self.block.within(work, LAST_RESORT if last else 1.0)):
            self._factor(whole)
        return None if self.exact is None else self._step_work(self.exact.work)

    def use_blocks(self) -> float:
        """Each shard preconditions its own nodes, with halos that end at its border. Returns the work of a step."""
        model = self.model
        shares = (self.budget.memory / model.partitions, model.margin is not None)
        return self._step_work(sum(model.call(_factor_blocks, *shares, phase="factoring blocks")))

    def precondition(self) -> float:
        """As `conjugate_gradients` wants it."""
        if self.exact is None:
            return sum(self.model.call(_smooth))
        parts = self.model.call(_residual)
        residual = np.concatenate(parts)
        smoothed = self.exact(residual)
        self.model.call(
            _take_smoothed, each=np.split(smoothed, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        )
        return dot(residual, smoothed)

    def release(self) -> None:
        """Free the factors."""
        self.exact = None
        self.model.ask(_forget)

    def _factor(self, whole: Whole) -> None:
        self.release()
        self.exact, definite = exact_inverse(whole, self.model.engine.map, self.model.margin is not None)
        self.floor = max(self.floor, FLOOR * definite)

    def _step_work(self, preconditioning: float) -> float:
        model = self.model
        return preconditioning + _ROUNDS * model.round_seconds + 2e-9 * model.entries + 15e-9 * model.n


def own_patch(site: Site) -> Patch:
    """The shard's tiles, cut off from other shards."""
    return Patch(own_block(site), site.tiling.starts, regular=site.tiling.regular)


def _factor_blocks(site: Site, memory: float, proven: bool) -> float:
    if "inverse" not in site.notes:
        site.notes["inverse"] = cover_inverse(fitting_tiles(own_patch(site), memory), None, site.map, proven)
    return float(site.notes["inverse"].work)


def _smooth(site: Site) -> float:
    site.vectors["smoothed"] = smoothed = site.notes["inverse"](site.vectors["residual"])
    return dot(site.vectors["residual"], smoothed)


def _residual(site: Site) -> Floats:
    return site.vectors["residual"]


def _take_smoothed(site: Site, smoothed: Floats) -> None:
    site.vectors["smoothed"] = smoothed


def _forget(site: Site) -> None:
    site.notes.pop("inverse", None)

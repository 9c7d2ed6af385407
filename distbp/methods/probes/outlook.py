"""Pricing a probed log-determinant: the tiles, the halos and the number of probes that cost least.

The rules of thumb here and in `seen` decide only the cost. The interval rests on what the probes then show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distbp.base.lanes import LANES
from distbp.blocks.budget import Budget
from distbp.engines.shards import Shards
from distbp.methods.probes.ladders import Ladder, Option, survey
from distbp.methods.probes.seen import Seen
from distbp.partition.tiles import EXPANDER_SIZE
from distbp.probes import cost
from distbp.probes.columns import Recipe
from distbp.probes.dense_rows import find_dense
from distbp.probes.frame import Outline, close_frame, open_frames
from distbp.probes.interval import deviations

LOOKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""The interval is worked out only after so many batches of sixteen probes, and each time has its own risk."""
LATER_STEPS = 0.6
"""Later batches need only their quadrature, which takes this share of the first one's steps."""
_BEYOND = 7
"""After a real run, so many levels past its ladder's last are on offer too."""
_VECTORS, _EVEN = 4, 16
_CONSOLATION = 1 / 8
"""Of the budget, for a tolerance that is out of reach."""
_LARGEST_HALO = 2048
_DIRECTIONS = (1, 2, 4)
"""A coarse level may take so many from each tile."""
_FAR_REACHING = 2.0
"""Where the lack decays faster than this, a coarse level is offered only once a run has fallen short."""
_HARDLY_CUT = 0.003
"""Each shard has a coarse level of its own, which gains nothing if more than this share of the edges leave it."""
_COUPLED = 10.0
"""A tile is coupled to about this many times as many tiles as its block has nodes for."""


def attempt_risk(risk: float, attempt: int) -> float:
    """The risk of each of five events, with one whitener. All events of all attempts leave a fifteenth of `risk`.

    That is kept for `spectrum.probe_floor`.
    """
    return 0.7 * risk / 4**attempt / 5


def look_risk(risk: float, look: int) -> float:
    """The part of an event's risk that one look may spend."""
    return risk / ((look + 1) * (look + 2))


def half_width(second: float, peak: float, look: int, risk: float) -> float:
    return sum(deviations(second, peak, LANES * LOOKS[look], look_risk(risk, look))) / 2


def look_for(second: float, peak: float, risk: float, error: float) -> int | None:
    """The first look whose interval would be narrow enough."""
    return next((look for look in range(len(LOOKS)) if half_width(second, peak, look, risk) <= error), None)


class Offer(NamedTuple):
    """A whitener and a look, with the predicted work, bytes and half-width. `kept` is the share of G that is kept."""

    option: Option
    look: int
    work: float
    memory: float
    width: float
    kept: float
    steps: float


@dataclass(frozen=True)
class Outlook:
    """What probes can do for a model. `seen` is what a real run has shown, if there has been one.

    With `coarse`, a whitener may have a coarse level.
    """

    outline: Outline
    budget: Budget
    expander: bool
    coarse: bool = False
    options: list[Option] = field(default_factory=list)
    seen: Seen | None = None
    tried: bool = False

    def guess(self, option: Option) -> Seen:
        seen = Seen.usual(option, self.expander) if self.seen is None else self.seen.at(option.lack)
        return seen.with_coarse(option)

    def kinds(self, option: Option) -> list[Option]:
        """The option without a coarse level, and with each that is on offer."""
        far = self.seen is not None or option.decay < _FAR_REACHING
        counts = _DIRECTIONS if self.coarse and far and option.recipe.tile > 1 else ()
        return [option._replace(coarse=count) for count in (0, *counts) if 16 * count <= option.recipe.tile]

    def surveyed(self, model: Shards, risk: float, error: float, ceiling: float) -> "Outlook":
        """With the options that could matter for a price below `ceiling`. The shards must have frames."""
        ladder = plain_ladder(self.budget)
        limit = min(ceiling, self.budget.work)

        def price(option: Option) -> float:
            return min(self.price(kind, risk, error) for kind in self.kinds(option))

        return replace(self, options=survey(model, self.outline, ladder, price, limit))

    def offers(self, option: Option, risk: float, error: float) -> list[Offer]:
        """With more and more probes, until the error is met."""
        n, entries = self.outline.n, self.outline.n * option.entries
        guess = self.guess(option)
        kept, memory, step = holding(self.outline, self.budget, option)
        solves = math.ceil(len(self.outline.dense) / LANES) * (guess.steps + 2)
        fixed, found = n * option.work + cost.setup_work(n, self.outline.entries, entries), []
        if option.coarse:
            made, each, held = _coarse_costs(n, option, step)
            fixed, step, memory = fixed + made, step + each, memory + held
            if memory > self.budget.memory:
                return [Offer(option, 0, math.inf, memory, math.inf, kept, guess.steps)]
        for look, batches in enumerate(LOOKS):
            steps = guess.steps + solves + (batches - 1) * max(2.0, LATER_STEPS * guess.steps)
            work = fixed + steps * step + batches * cost.draw_work(n)
            width = half_width(n * guess.second, min(guess.peak, math.sqrt(n * guess.second)), look, risk)
            found.append(Offer(option, look, work, memory, width, kept, guess.steps))
            if width <= error:
                break
        return found

    def price(self, option: Option, risk: float, error: float) -> float:
        offer = self.offers(option, risk, error)[-1]
        return offer.work if offer.width <= error else math.inf

    def best(self, risk: float, error: float, work: float) -> Offer | None:
        """The cheapest that meets the error within this work."""
        last = (self.offers(option, risk, error)[-1] for option in self._all())
        return min(
            (o for o in last if o.width <= error and o.work <= work), key=lambda o: o.work, default=None
        )

    def _all(self) -> list[Option]:
        """After a run, only whiteners that should leave the probes clearly less to measure."""
        options = [kind for option in self.options for kind in self.kinds(option)]
        if (seen := self.seen) is None or not self.tried:
            return options
        return [
            o
            for o in options
            if o.lack < 0.7 * seen.lack or (o.coarse > seen.coarse and o.lack < 3 * seen.lack)
        ]

    def consolation(self, risk: float) -> Offer:
        """The narrowest for a modest part of the budget, or failing that the cheapest."""
        work = consolation_work(self.budget)
        offers = [offer for option in self._all() for offer in self.offers(option, risk, 0.0)]
        return min(offers, key=lambda offer: (max(offer.work, work), offer.width))

    def after(self, option: Option, seen: Seen) -> "Outlook":
        """If the sample missed what this whitener lacks, it did so for its whole ladder."""
        option = next((o for o in self.options if o.recipe == option.recipe), option._replace(coarse=0))
        missed, tile = max(seen.lack / option.lack, 1.0), option.recipe.tile
        deepest = max(
            (o for o in [option, *self.options] if o.recipe.tile == tile), key=lambda o: o.recipe.level
        )
        options = [*self.options, *map(deepest.deeper, range(1, _BEYOND))]
        options = [o._replace(lack=o.lack * missed) if o.recipe.tile == tile else o for o in options]
        return replace(self, options=options, seen=seen._replace(lack=option.lack * missed), tried=True)


def _coarse_costs(n: int, option: Option, step: float) -> tuple[float, float, float]:
    """The work of making the option's coarse levels, what they add to that of a product, and their bytes."""
    size, shared = n * option.coarse / option.recipe.tile, option.entries / option.recipe.tile
    pairs, entries = size * option.coarse * shared * _COUPLED / 2, size * option.entries * 1.5
    made = cost.smoothing_steps(option.coarse) * step + cost.draw_work(n)
    made += cost.coarse_work(n, n * option.entries, option.coarse, pairs)
    made += cost.inner_work(entries, pairs / size)
    held = 4 * entries + 48 * pairs + n * shared * (16 + 8 * option.coarse)
    return made, cost.coarse_step_work(n, size, entries), held


def consolation_work(budget: Budget) -> float:
    return max(budget.consolation, _CONSOLATION * budget.work)


def holding(outline: Outline, budget: Budget, option: Option) -> tuple[float, float, float]:
    """The share of G's values that fits the memory, the bytes then held, and the work of one product with M."""
    n, entries, single = outline.n, outline.n * option.entries, option.recipe.tile == 1
    vectors = 8 * n * (LANES * (_VECTORS + 2 * bool(len(outline.dense))) + 2 * len(outline.dense))
    size = (28 if single else 4) * entries
    kept = 1.0 if single else min(max(budget.memory - vectors, 0.0) / max(size, 1.0), 1.0)
    step = cost.step_work(n, outline.entries, entries, single) + cost.round_work(outline.shards)
    if single and size > max(budget.memory - vectors, 28 * 2 * n):
        step *= 1e6
    return kept, vectors + kept * size, step + 2 * (1 - kept) * n * option.work


def largest_halo(budget: Budget) -> int:
    """The most nodes, in whole panels, whose dense factor fits a small part of the memory."""
    return int(np.clip(math.sqrt(min(budget.memory, 1e18) / 32) // 16 * 16, 256, _LARGEST_HALO))


def plain_ladder(budget: Budget) -> Callable[[int], Ladder]:
    """For a whitener, whose columns lack the mean of what their terms have yet to fall."""
    most = largest_halo(budget)
    return lambda tile: Ladder(
        Recipe(tile, 0, most), lambda sample: sample.terms, lambda lacks: float(lacks.mean())
    )


def expander_like(model: Shards, outline: Outline) -> bool:
    """Balls grow fast, and not just through a few long rows."""
    even = outline.longest * outline.n <= _EVEN * outline.entries
    return even and model.layout.tile_size == EXPANDER_SIZE and not model.layout.regular


def look_out(
    model: Shards, budget: Budget, error: float, ceiling: float = math.inf, coarse: bool = True
) -> Outlook:
    """Sample the model's tiles, as far as could matter for a price below `ceiling`."""

    def work() -> Outlook:
        outline = open_frames(model, find_dense(model, model.n, model.entries))
        whole = 2 * model.layout.cut_edges <= _HARDLY_CUT * outline.entries
        outlook = Outlook(outline, budget, expander_like(model, outline), coarse and whole)
        outlook = outlook.surveyed(model, attempt_risk(budget.chance, 0), error, ceiling)
        model.call(close_frame)
        return outlook

    return model.attempt(work)


class Bid(NamedTuple):
    """What probes would cost, in work and in bytes. The work is endless if they would not meet the tolerance.

    `outlook` is what the bidder has learnt, for the run.
    """

    outlook: Any
    work: float
    memory: float


def bid_for(model: Shards, budget: Budget, error: float, ceiling: float, coarse: bool = True) -> Bid:
    """For a log-determinant within a total of `error`."""
    outlook, risk = look_out(model, budget, error, ceiling, coarse), attempt_risk(budget.chance, 0)
    offer = outlook.best(risk, error, math.inf)
    return Bid(outlook, offer.work, offer.memory) if offer else Bid(outlook, math.inf, 0.0)

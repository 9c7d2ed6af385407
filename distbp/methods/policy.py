"""The choice among ways to an answer, before the work is spent and again if it overruns.

Each way prices itself, in `one_block`, `cover.tiles` and `probes.outlook`, and knows nothing of the others. Prices are
predicted, so no choice reads the clock or the number of workers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from distbp.base.errors import warn
from distbp.blocks.budget import DEFAULT_RISK, Budget
from distbp.blocks.job import BlockJob
from distbp.blocks.whole import Whole
from distbp.engines.shards import Shards
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import Cover, in_reach, needed_work
from distbp.methods.cover.tiles import best_tiles
from distbp.methods.definite import prove, rival_steps
from distbp.methods.one_block import LAST_RESORT, TRIFLE, TRIFLE_DOUBT, WARY, OneBlock, Pricing
from distbp.methods.probes.outlook import Bid

R_co = TypeVar("R_co", covariant=True)

_LONG_WAIT, _FAR = 20.0, 4.0
"""The core-seconds of a long wait, and how many times quicker probes must be to deserve a mention."""


class Apart(NamedTuple):
    """A cover that leaves the dense rows to a Schur complement. `run` gives the answer, or None if it falls short."""

    work: float
    memory: float
    run: Callable[[], Any]


class Question(Protocol[R_co]):
    """What is asked of a model, and how each way answers it. `error` is the total that a cover may leave."""

    model: Shards
    budget: Budget

    @property
    def error(self) -> float: ...
    @property
    def job(self) -> BlockJob: ...
    @property
    def pricing(self) -> Pricing: ...

    def by_one_block(self, whole: Whole) -> R_co: ...

    def cover(self, outlook: Forecast, beaten: Callable[[float], object] | None) -> Cover:
        """Run the cover's blocks. See `refine.refine`."""

    def by_cover(self, cover: Cover) -> R_co: ...

    def apart(self, beaten: Callable[[float], object] | None) -> Apart | None:
        """That way, if there are dense rows, the rest has a witness, and it should succeed without being `beaten`."""

    def bid(self, ceiling: float) -> Bid:
        """The price of probes. It need not be the best one if that is above `ceiling`."""

    def probe(self, bid: Bid, beaten: Callable[[float], object] | None) -> Any:
        """Run the probes. What comes back has a `shortfall` and a `work`, as a cover has."""

    def by_probes(self, probed: Any) -> R_co: ...


Way = Whole | Forecast | Bid | Apart


def answer(question: Question[R_co]) -> R_co:
    """By the way that should cost least. If that overruns or falls short, the others get another chance."""
    choice = Choice(question)
    way = choice.best()
    choice.mention_probes(way)
    return choice.follow(way)


class Choice(Generic[R_co]):
    """The ways that are open to one question. `bid` is the price of probes, once they are among them."""

    def __init__(self, question: Question[R_co]) -> None:
        self.question, self.model, self.budget = question, question.model, question.budget
        self.block = OneBlock(self.model, self.budget, question.pricing)
        self.bid: Bid | None = None

    def best(self, with_apart: bool = True) -> Way:
        """A caller who chose the tiles gets tiles wherever they can succeed."""
        if whole := self._block_for(TRIFLE, TRIFLE_DOUBT):
            return whole
        if self.budget.risk:
            self.bid = self.bid or self.question.bid(self.budget.work)
        if with_apart and (apart := self.question.apart(self._rivals(self.bid, WARY))):
            return apart
        if self.bid is not None and self.bid.work <= self.budget.work:
            return self._cheapest(self.bid)
        return self._proven_if_possible()

    def _cheapest(self, bid: Bid) -> Way:
        """Probes are affordable. The other ways get a small part of their price to price themselves."""
        if self.model.find_witness(rival_steps(self.model, bid.work)):
            outlook = self._forecast(bid)
            if in_reach(outlook, self.model.n, self.question.error, replace(self.budget, work=bid.work)):
                return self._block_for(self._work(outlook), WARY) or outlook
        return self._block_for(bid.work, WARY) or bid

    def _proven_if_possible(self) -> Way:
        """Probes are dear or were not asked for, so they come last."""
        model, budget = self.model, self.budget
        if whole := prove(model, budget, self.block, disprove=budget.risk == 0):
            return whole
        if model.margin is None and budget.risk != 0:
            self.bid = self.bid or self.question.bid(budget.work)
            return self.bid
        outlook = self._forecast(None)
        if in_reach(outlook, model.n, self.question.error, budget):
            return self._block_for(self._work(outlook), WARY) or outlook
        return self.block.within(budget.work, LAST_RESORT) or self.bid or outlook

    def follow(self, way: Way) -> R_co:
        if isinstance(way, Whole):
            return self.question.by_one_block(way)
        if isinstance(way, Apart):
            found: R_co | None = way.run()
            return self.follow(self.best(with_apart=False)) if found is None else found
        return self._cover(way) if isinstance(way, Forecast) else self._probe(way)

    def _cover(self, outlook: Forecast) -> R_co:
        cover = self.question.cover(outlook, self._rivals(self.bid, 1.0))
        left = self.budget.work - (0.0 if cover.shortfall == "outbid" else cover.work)
        other: Way | None = None
        if self.bid is not None and cover.shortfall not in (None, "rounding") and self.bid.work <= left:
            other = self.bid
        elif cover.shortfall:
            other = self.block.within(left, LAST_RESORT)
        if other is None:
            return self.question.by_cover(cover)
        self.model.discard(self.question.job)
        return self.follow(other)

    def _probe(self, bid: Bid) -> R_co:
        probed = self.question.probe(bid, self._rivals(None, 1.0))
        if probed.shortfall and (whole := self._block_for(self.budget.work - probed.work, LAST_RESORT)):
            return self.question.by_one_block(whole)
        return self.question.by_probes(probed)

    def mention_probes(self, way: Way) -> None:
        """Before a long wait for a proof, say if probes would be far quicker. A bid takes a dozen passes."""
        if self.budget.risk is not None or self.bid is not None or self.model.takes_turns:
            return
        work = self._work(way)
        if (
            _LONG_WAIT < work <= self.budget.work
            and (quick := self.question.bid(work / _FAR).work) < work / _FAR
        ):
            warn(
                f"A certified answer will take about {work:.0f} core-seconds. With risk={DEFAULT_RISK:g} (--risk) it "
                f"would take about {quick:.2g}, and with risk=0 this warning is not given."
            )

    def _work(self, way: Way) -> float:
        return needed_work(way, self.model.n, self.question.error) if isinstance(way, Forecast) else way.work

    def _block_for(self, work: float, doubt: float) -> Whole | None:
        """One block within this work, unless the caller chose the tiles."""
        return self.block.within(work, doubt) if self.model.tile_size is None else None

    def _forecast(self, bid: Bid | None) -> Forecast:
        question = self.question
        return best_tiles(self.model, question.job, question.error, self.budget, self._rivals(bid, WARY))

    def _rivals(self, bid: Bid | None, doubt: float) -> Callable[[float], object] | None:
        """Whether one block or the bid costs less than some work. None if the tiles are the caller's."""
        if self.model.tile_size is not None:
            return None
        limit = bid.work if bid is not None and bid.work <= self.budget.work else math.inf
        return lambda work: work > limit or self.block.within(work, doubt)

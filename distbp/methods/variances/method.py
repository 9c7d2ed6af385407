"""Variances, and covariances on the edges. They go from the tasks to the shards, and from there to the caller."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distbp.base.jit import Floats
from distbp.blocks.budget import Budget
from distbp.blocks.variance_bounds import Spread, joined, relative_errors, within_margin
from distbp.blocks.variance_task import spreads
from distbp.blocks.variance_whole import inverse_survey, invert_whole
from distbp.blocks.whole import Whole
from distbp.engines.shards import Shards
from distbp.messages.settings import Settings
from distbp.methods.apart import Rest, price_rest, without
from distbp.methods.cover.forecast import Forecast
from distbp.methods.cover.refine import Cover, refine
from distbp.methods.cover.runner import Runner
from distbp.methods.one_block import QUICK_STEPS, settled
from distbp.methods.policy import Apart
from distbp.methods.probes.outlook import Bid
from distbp.methods.tolerance import message_settings
from distbp.methods.variances.dense import add_dense
from distbp.methods.variances.probed import bid_for_variances, probe_variances
from distbp.methods.variances.result import Variances
from distbp.probes.frame import close_frame, frame_of
from distbp.probes.variances import Scales, share_bounds, with_covariances
from distbp.sharded.entries import mirrored, pair_images
from distbp.sharded.keeping import drop_results
from distbp.sharded.site import Site

_MESSAGE_TOLS = (1e-10, 1e-5)
"""α is converged to the tolerance, within this range. It bears on the estimate alone, and only through the halos."""


class Inverse:
    """Meets `policy.Question`."""

    pricing = staticmethod(inverse_survey)

    def __init__(self, model: Shards, budget: Budget, tol: float, covariance: bool) -> None:
        self.model, self.budget, self.tol, self.covariance = model, budget, tol, covariance
        self.error, self.job = tol * model.n, spreads(covariance)

    def cover(self, outlook: Forecast, beaten: Callable[[float], object] | None) -> Cover:
        model = self.model
        if model.margin is not None:
            model.pass_messages(
                message_settings(model, self.budget, Settings(float(np.clip(self.tol, *_MESSAGE_TOLS))))
            )
        return refine(Runner(model, self.job), outlook, self.error, self.budget, beaten, by_node=True)

    def by_cover(self, cover: Cover) -> Variances:
        self.model.collect(self.job, cover.levels, cover.limits)
        return self._found(lambda: self.model.call(_join, self.job.name, self.model.margin), cover)

    def apart(self, beaten: Callable[[float], object] | None) -> Apart | None:
        """Covariances need each node's neighbours in its block, so for them dense rows stay in the cover."""
        if self.covariance:
            return None
        rest = price_rest(self.model, self.job, self.error, self.budget, beaten)
        return rest and Apart(rest.work, rest.memory, lambda: self._without(rest))

    def _without(self, rest: Rest) -> Variances | None:
        with without(self.model, rest.dense) as others:
            inner = Inverse(others, self.budget, rest.error / others.n, False)
            inner.job = rest.job
            cover = inner.cover(rest.outlook, None)
            if cover.shortfall or (margin := others.margin) is None:
                others.discard(rest.job)
                return None
            found = inner.by_cover(cover)
        self.model.ask(_forget, rest.job.name)
        found = add_dense(self.model, self.budget, rest.dense, found, margin, self.tol)
        return found if found.error <= self.tol else None

    def bid(self, ceiling: float) -> Bid:
        return bid_for_variances(self.model, self.budget, self.tol, self.covariance, ceiling)

    def probe(self, bid: Bid, beaten: Callable[[float], object] | None) -> Variances:
        model = self.model

        def work() -> Variances:
            probed = probe_variances(model, self.budget, bid.outlook, self.tol, self.covariance)
            if self.covariance:
                model.call(share_bounds)
            found = self._found(
                lambda: model.call(_adopt, probed.scales, self.covariance, model.margin), None
            )
            model.call(close_frame)
            return replace(
                found, probed=probed, work=probed.work, shortfall=None if found.error <= self.tol else "work"
            )

        return model.attempt(work)

    def by_probes(self, found: Variances) -> Variances:
        assert found.probed is not None
        self.model.probed_floor = max(self.model.probed_floor or 0.0, found.probed.trial.floor())
        return found

    def by_one_block(self, whole: Whole) -> Variances:
        model = self.model
        spread, (lower, upper) = invert_whole(whole, self.budget, model.engine.map, self.covariance, self.tol)
        if not (np.isfinite(spread.upper).all() or model.find_witness(QUICK_STEPS)):
            settled(model, (upper, lower, upper))
        nodes, entries = np.cumsum([(0, 0), *model.ask(_counts)], axis=0).T
        parts = [
            spread.part(slice(*nodes[p : p + 2]), slice(*entries[p : p + 2])) for p in range(model.partitions)
        ]
        return self._found(lambda: model.call(_hold, model.margin, each=parts), None)

    def _found(self, place: Callable[[], list[float]], cover: Cover | None) -> Variances:
        """In one attempt, so that the error is that of the very numbers that are taken."""
        model = self.model

        def take() -> Variances:
            error, matrix = max(place()), None
            if self.covariance:
                model.call(pair_images)
                error = max(error, *model.call(_agree))
                matrix = model.take_matrix("covariance", "variance", "scales")
            variance, lower, upper = model.take(_columns).values()
            return Variances(
                variance, lower, upper, matrix, error, cover, model.layout.tiles, model.margin is not None
            )

        return model.attempt(take)


def _forget(site: Site, job: str) -> None:
    drop_results(site, job)
    site.notes.pop("spread", None)


def _counts(site: Site) -> tuple[int, int]:
    return site.n, len(site.graph.r)


def _join(site: Site, job: str, margin: float | None) -> float:
    """The tiles then hold views of the shard's arrays, and no second copy."""
    kept = site.notes[job]
    spread, starts = joined([part for unit in kept for part in unit.results]), site.tiling.starts
    for unit in kept:
        ends = starts[[unit.first, unit.last]]
        unit.results[:] = [spread.part(slice(*ends), slice(*site.graph.indptr[ends]))]
    return _hold(site, margin, spread)


def _adopt(site: Site, scales: Scales, covariance: bool, margin: float | None) -> float:
    return _hold(
        site, margin, with_covariances(site, scales) if covariance else frame_of(site).notes["spread"]
    )


def _hold(site: Site, margin: float | None, spread: Spread) -> float:
    """From I − R to J. Returns the worst relative error of a variance."""
    spread = spread if margin is None else within_margin(spread, margin)
    site.notes["spread"] = spread
    site.vectors |= {"edge value": spread.covariance, "edge error": spread.covariance_error}
    return float(relative_errors(spread.variance, spread.lower, spread.upper).max())


def _columns(site: Site) -> dict[str, Floats]:
    spread, diagonal = site.notes["spread"], site.vectors["diagonal"]
    with np.errstate(over="ignore"):  # `judged` refuses that.
        return {name: getattr(spread, name) / diagonal for name in ("variance", "lower", "upper")}


def _agree(site: Site) -> float:
    """Each covariance comes from the tiles of both its ends. Take the surer for both, and return the worst error."""
    vectors = site.vectors
    ours, theirs = vectors["edge error"], mirrored(site, "edge error")
    first = site.first + site.graph.heads().astype(np.int64) < site.global_ids(site.graph.indices)
    mine = (ours < theirs) | ((ours == theirs) & first)
    vectors["covariance"] = np.where(mine, vectors["edge value"], mirrored(site, "edge value"))
    vectors["variance"], vectors["scales"] = _columns(site)["variance"], vectors["diagonal"] ** -0.5
    return float(np.minimum(ours, theirs).max(initial=0.0))

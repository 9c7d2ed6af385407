"""Running the variance task on the tiles of one patch, and keeping what it returns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.blocks.batches import batches
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.runner import map_here
from distbp.blocks.task import TERM, Terms
from distbp.blocks.variance_bounds import Spread
from distbp.blocks.variance_refine import replaces
from distbp.blocks.variance_task import Job, spread_tiles


class SpreadRunner:
    """Meets `runner.Runner`. Once every tile has run, `spread` is the whole patch's."""

    def __init__(self, patch: Patch, covariance: bool, mapper: Callable[..., list[Any]] = map_here) -> None:
        self.patch, self.covariance, self.mapper = patch, covariance, mapper
        self.sizes: Longs = np.diff(patch.starts)
        self._terms = np.zeros(len(self.sizes), TERM)
        self._spreads: dict[int, Spread] = {}

    def run(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        runs = batches(range(len(units)), self.sizes)
        jobs = [Job(units[run].tolist(), levels[run].tolist(), limits, self.covariance) for run in runs]
        done = self.mapper(spread_tiles, self.patch, jobs, phase="inverting blocks", most=most)
        results = [result for batch in done for result in batch]
        terms = np.array([result.term for result in results], TERM)
        for k in np.flatnonzero(replaces(terms, self._terms[units])):
            self._terms[units[k]], self._spreads[int(units[k])] = terms[k], results[k].spread
        return terms

    def spread(self) -> Spread:
        return joined([self._spreads[tile] for tile in range(len(self.sizes))])


def joined(parts: list[Spread]) -> Spread:
    """The results for consecutive runs of nodes, as one."""
    return Spread(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

"""How the refinement loop gets terms computed, without knowing where."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.base.threads import parallel_map
from distbp.blocks.batches import batches
from distbp.blocks.patch import Limits, Patch
from distbp.blocks.task import TERM, Terms, run_tiles


class Runner(Protocol):
    """Computes the terms of *units*: tiles, or runs of tiles joined by `task.combine`."""

    @property
    def sizes(self) -> Longs:
        """The nodes in each unit."""

    def run(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        """One row for each unit, in order, with at most `most` blocks in memory at once on a machine."""


def map_here(
    task: Callable[..., Any], shared: Any, items: Sequence[Any], *, phase: str, most: int | None
) -> list[Any]:
    """An engine's `map`, on this process's threads and without progress."""
    return parallel_map(lambda item: task(shared, item), items, most)


@dataclass(frozen=True)
class PatchRunner:
    """Runs the tiles of one patch through an engine's `map`."""

    patch: Patch
    map: Callable[..., list[Any]] = map_here

    @property
    def sizes(self) -> Longs:
        return np.diff(self.patch.starts)

    def run(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        jobs = [(units[run], levels[run], limits) for run in batches(range(len(units)), self.sizes)]
        done = self.map(run_tiles, self.patch, jobs, phase="factoring blocks", most=most)
        return np.concatenate(done, dtype=TERM)

"""Running a job's units, and going on from a checkpoint. Refinement repeats exactly, so it just finds them saved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distbp.base.jit import Floats, Longs
from distbp.blocks.batches import scattered
from distbp.blocks.job import TERMS, BlockJob
from distbp.blocks.patch import Limits
from distbp.blocks.task import TERM, Terms
from distbp.engines.shards import Landed, Shards
from distbp.partition.tiles import EXPANDER_SIZE
from distbp.sharded.archive import Archive
from distbp.store.checkpoint import Checkpoint, fingerprint

_ROOMY = 1 / 8
"""A block that takes no more than this share of the memory was not cut back to fit it."""
_NEAR = 0.5
"""An earlier release ordered its blocks otherwise, which moves their levels a little. A row is a bound at any level."""
_FEW_SHARDS, _LEAST_RUN, _MOST_RUNS = 16, 4, 32
"""More shards than these are taken in runs. Each run costs the waking of one more shard, for its first halos."""


@dataclass
class Runner:
    """Make it once the model has its witness and its messages. `counts` says what a checkpoint gave and got."""

    model: Shards
    job: BlockJob
    counts: dict[str, int] = field(default_factory=lambda: {"resumed": 0, "saved": 0})

    @property
    def sizes(self) -> Longs:
        """The nodes in each unit."""
        return self.model.layout.sizes

    @property
    def may_centre(self) -> bool:
        """Whether the value may move towards the middle of two proven bounds.

        On an expander the estimate is far better than what the bounds can say. The caller's tiles may hide one.
        """
        model, layout = self.model, self.model.layout
        loopy = layout.regular or (model.tile_size is None and layout.tile_size > EXPANDER_SIZE)
        return self.job.light and model.margin is not None and loopy

    def order(self) -> Longs:
        """The units, so that every beginning is spread over the model.

        Many shards come in runs of neighbours. Each is then woken for one wave only, if they must take turns.
        That they must is not asked, so that the blocks are the same on any cluster.
        """
        model = self.model
        if model.partitions <= _FEW_SHARDS or (
            model.checkpoint is not None and model.checkpoint.version == 1
        ):
            return scattered(len(self.sizes))
        count = min(_MOST_RUNS, model.partitions // _LEAST_RUN)
        runs = model.layout.shards * count // model.partitions
        return np.argsort(np.argsort(scattered(count))[runs], kind="stable")

    def sample(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        """Guesses at those rows. They are worth saving only where each takes a task, and may wake a shard."""
        model = self.model
        if model.checkpoint is None or model.partitions == 1:
            return model.sample(self.job, units, levels, limits, most)

        def guess(units: Longs, levels: Floats, landed: Landed) -> Terms:
            landed(units, levels, rows := model.sample(self.job, units, levels, limits, most))
            return rows

        return self._unless_saved(model.checkpoint, f"samples {self._key}", units, levels, limits, guess)

    def run(self, units: Longs, levels: Floats, limits: Limits, most: int | None = None) -> Terms:
        """One row for each unit, in order, with at most `most` blocks in memory at once on a machine."""
        model, job = self.model, self.job

        def work(units: Longs, levels: Floats, landed: Landed | None) -> Terms:
            return model.run(job, units, levels, limits, most, landed)

        if model.checkpoint is None:
            return work(units, levels, None)
        if job.keeps:
            archive = Archive(model.checkpoint, fingerprint(self._key, replace(limits, memory=0)))
            model.archives = {**model.archives, job.name: archive}
        return self._unless_saved(model.checkpoint, self._key, units, levels, limits, work)

    def _unless_saved(
        self, checkpoint: Checkpoint, key: str, units: Longs, levels: Floats, limits: Limits,
        work: Callable[[Longs, Floats, Landed], Terms],
    ) -> Terms:  # fmt: skip
        """A block that had memory to spare is the same on any machine, so its journal is not tied to this one's."""
        near = _NEAR if checkpoint.version == 1 and not self.job.keeps else 0.0
        with (
            checkpoint.blocks(fingerprint(key, limits), TERM) as tied,
            checkpoint.blocks(fingerprint(key, replace(limits, memory=0)), TERM) as free,
        ):

            def landed(units: Any, levels: Any, rows: Terms) -> None:
                roomy = not rows["capped"].any() and rows["memory"].max() <= _ROOMY * limits.memory
                (free if roomy else tied).add(units, levels, rows)

            (found, rows), (fitting, others) = tied.find(units, levels, near), free.find(units, levels)
            fitting &= ~found & (others["memory"] <= limits.memory)
            rows[fitting], left = others[fitting], np.flatnonzero(~(found | fitting))
            if len(left):
                rows[left] = work(units[left], levels[left], landed)
        checkpoint.counts["resumed"] += len(units) - len(left)
        checkpoint.counts["saved"] += len(left)
        self.counts.update(checkpoint.counts)
        return rows

    @cached_property
    def _key(self) -> str:
        """The terms of a log-determinant keep the key that version 1 gave them."""
        job = self.job
        kind = () if job.name == TERMS.name else (job.name, getattr(job.task, "args", ()))
        return fingerprint(*self.model.identity(job), *kind)

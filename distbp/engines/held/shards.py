"""A matrix in memory as `Shards`. Each tile is a unit, and tasks share the whole model, so that nothing is cut."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Longs
from distbp.base.progress import report
from distbp.base.threads import map_here
from distbp.blocks.batches import batches
from distbp.blocks.job import BlockJob, Tiles
from distbp.blocks.patch import Limits
from distbp.blocks.task import TERM, Terms
from distbp.blocks.whole import WholeSurvey
from distbp.engines.engine import Placement
from distbp.engines.held.pattern import FixedPattern
from distbp.engines.shards import Columns, Landed, Shards
from distbp.messages.outcome import Outcome, Summary
from distbp.messages.settings import Settings
from distbp.model.canonical import canonical_csr
from distbp.model.gate import admit_in_order
from distbp.model.graph import Graph, Model
from distbp.model.renumber import renumber
from distbp.partition.tiles import Tiling, tile
from distbp.sharded import revalue
from distbp.sharded.keeping import Kept, keep_messages
from distbp.sharded.loading import Layout
from distbp.sharded.pieces import Reach, whole_patch
from distbp.sharded.site import Alone, Site
from distbp.store.checkpoint import Checkpoint, fingerprint
from distbp.store.memory import InMemory
from distbp.store.source import Source, load

R = TypeVar("R")


class HeldShards(Shards):
    """`engine` is set by whoever opens one."""

    partitions = 1

    def __init__(
        self, model: Model, tiling: Tiling, nodes: Source, placement: Placement, tile_size: int | None
    ) -> None:
        """The model is in the order of its tiles."""
        self.n, self.entries = model.n, model.n + len(model.graph.r)
        self.nodes, self.tile_size, self.checkpoint = nodes, tile_size, None
        self.placement = replace(placement, progress=None)  # Results may hold the model, and must pickle.
        self._place(Alone(model.graph, tiling, diagonal=model.diagonal).site, model.log_scale())

    def _place(self, site: Site, log_scale: tuple[float, float]) -> None:
        self.site = site
        self.site.source = InMemory.whole(self.n, self.entries, self.nodes.matrix)
        self.layout, self.has_messages = Layout.of_tiles(self.site.tiling, log_scale), False
        self._pattern = FixedPattern(self.site.graph, self.site.tiling.order)
        self._shared: tuple[tuple[Any, ...], Any] | None = None
        self._kept: dict[tuple[str, int, float], Any] = {}

    def retile(self, tile_size: int | None) -> None:
        site = self.site
        report("tiling")
        given = renumber(site.graph, site.rank)
        tiling = tile(given, tile_size)
        moves = site.rank[tiling.order]
        kept = {name: v[moves] for name, v in site.vectors.items() if name in ("diagonal", "witness")}
        self._place(Alone(renumber(given, tiling.order), tiling, **kept).site, self.layout.log_scale)

    def call(
        self,
        function: Callable[..., R],
        *arguments: Any,
        each: Sequence[Any] | None = None,
        phase: str | None = None,
    ) -> list[R]:
        self.site.map = self.engine.map
        return [function(self.site, *arguments, *(each or ()))]

    def pass_messages(
        self, settings: Settings, potential: str | None = None, *, lasting: bool = True
    ) -> Summary:
        graph = self.site.graph
        if self.checkpoint is not None and lasting and potential is None:
            outcome = self._saved_messages(self.checkpoint, settings)
        else:
            h = None if potential is None else self.site.vectors[potential]
            outcome = self.engine.pass_messages(graph, h, settings)
        keep_messages(self.site, outcome.alpha, outcome.beta, potential, lasting)
        self.has_messages |= lasting
        return outcome

    def _saved_messages(self, checkpoint: Checkpoint, settings: Settings) -> Outcome:
        """Those in the checkpoint, if they have converged as far as is asked."""
        graph = self.site.graph
        name = f"messages-{fingerprint(graph.indptr, graph.indices, graph.r)[:16]}"
        saved = checkpoint.load(name)
        if saved is not None and saved["tol"] <= settings.tol:
            return Outcome(True, False, float(saved["bethe"]), 0, alpha=saved["alpha"], beta=None)
        outcome = self.engine.pass_messages(graph, None, settings)
        if outcome.alpha_converged:
            checkpoint.save(name, {"alpha": outcome.alpha, "bethe": outcome.bethe, "tol": settings.tol})
        return outcome

    def run(
        self,
        job: BlockJob,
        units: Longs,
        levels: Floats,
        limits: Limits,
        most: int | None,
        landed: Landed | None = None,
    ) -> Terms:
        jobs = self._batches(units, levels, limits)
        archive = self.archives.get(job.name)

        def each(k: int, done: tuple[Terms, list[Any]]) -> None:
            tiles, depths, _ = jobs[k]
            if archive is not None:
                for unit, level, result in zip(tiles, depths, done[1], strict=True):
                    archive.save(unit, level, [result])
            if landed is not None:
                landed(tiles, depths, done[0])

        done = self.engine.map(job.task, self._prepared(job), jobs, phase=job.phase, most=most, each=each)
        for (tiles, depths, _), (_, results) in zip(jobs, done, strict=True) if job.keeps else ():
            self._kept.update({(job.name, t, d): r for t, d, r in zip(tiles, depths, results, strict=True)})
        return np.concatenate([terms for terms, _ in done], dtype=TERM)

    def sample(self, job: BlockJob, units: Longs, levels: Floats, limits: Limits, most: int | None) -> Terms:
        done = map_here(job.task, self._prepared(job), self._batches(units, levels, limits), most=most)
        return np.concatenate([terms for terms, _ in done], dtype=TERM)

    def _batches(self, units: Longs, levels: Floats, limits: Limits) -> list[Tiles]:
        tiles, depths = units.tolist(), levels.tolist()
        runs = zip(batches(tiles, self.layout.sizes), batches(depths, self.layout.sizes), strict=True)
        return [Tiles(*run, limits) for run in runs]

    def _prepared(self, job: BlockJob) -> Any:
        """The same object for as long as it is good, so that it travels once and what it has worked out lasts."""
        key = (job, self.site.alpha, self.site.vectors.get("witness"))
        if self._shared is None or any(a is not b for a, b in zip(key, self._shared[0], strict=True)):
            self._shared = key, job.prepare(whole_patch(self.site))
        return self._shared[1]

    def collect(self, job: BlockJob, levels: Floats, limits: Limits) -> None:
        archive, lost = self.archives.get(job.name), []
        for unit, level in enumerate(levels.tolist()):
            if (job.name, unit, level) not in self._kept:
                if saved := archive and archive.load(unit, level):
                    [self._kept[job.name, unit, level]] = saved
                else:
                    lost.append(unit)
        if lost:
            self.run(replace(job, phase="redoing lost blocks"), np.array(lost), levels[lost], limits, None)
        results = [self._kept[job.name, unit, level] for unit, level in enumerate(levels.tolist())]
        self.site.notes[job.name] = [Kept(0, len(results), Reach(0), results)]
        self.discard(job)

    def discard(self, job: BlockJob) -> None:
        """In place, since an altered model shares what is kept."""
        self._shared = None
        for key in [key for key in self._kept if key[0] == job.name]:
            del self._kept[key]

    def identity(self, job: BlockJob) -> tuple[Any, ...]:
        graph, known = self.site.graph, (self.margin is not None, self.has_messages)
        return graph.indptr, graph.indices, graph.r, self.site.tiling.starts, known

    def may_be_one_block(
        self, survey: Callable[[Graph], WholeSurvey], work: float, doubt: float, memory: float
    ) -> bool:
        return True

    def untiled_fingerprint(self) -> str:
        """Of the model in the caller's order, which no choice of tiles changes."""
        site = self.site
        return fingerprint(
            *vars(renumber(site.graph, site.rank)).values(), site.vectors["diagonal"][site.rank]
        )

    def graph(self) -> Graph:
        return self.site.graph

    def give(self, name: str, values: np.ndarray) -> None:
        self.site.vectors[name] = values[self.site.tiling.order]

    def take(self, columns: Columns) -> dict[str, np.ndarray]:
        return {name: self._pattern.by_node(values) for name, values in columns(self.site).items()}

    def take_matrix(
        self, entries: str, diagonal: str | None = None, scales: str | None = None
    ) -> sp.csr_array:
        return self._pattern.export(
            *(self.site.vectors[name] for name in (entries, diagonal, scales) if name)
        )

    def later(self, make: Callable[[], R]) -> Callable[[], R]:
        return make

    @contextmanager
    def revalued(self, J: Any) -> Iterator[Shards]:
        """A model of its own, so that threads can evaluate one plan together."""
        if J is None:
            yield self
            return
        source, fresh = load(J), copy.copy(self)
        report("checking the matrix")
        fresh.site = site = copy.copy(self.site)
        site.notes, fresh.margin, fresh.has_messages = dict(site.notes), None, False
        matrix = canonical_csr(source.matrix)[0]
        self.check_size(matrix.shape[0])
        if (model := self._pattern.admit(matrix)) is not None:
            site.take_values(model.graph, model.diagonal)
        else:
            model, tiling = admit_in_order(source.matrix, lambda _: site.tiling)
            twin = Alone(model.graph, tiling, diagonal=model.diagonal)
            revalue.refuse_new_edges([revalue.adopt(site, twin.site)])
        self.check_labels(source)
        fresh.layout = replace(self.layout, log_scale=Model(site.graph, site.vectors["diagonal"]).log_scale())
        with self.placement.open() as fresh.engine:
            yield fresh

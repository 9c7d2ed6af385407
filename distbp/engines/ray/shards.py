"""A sharded model in the actors of a Ray cluster, as `Shards`. The driver holds no node."""

import copy
import itertools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Longs
from distbp.base.limits import job_memory
from distbp.blocks.job import BlockJob
from distbp.blocks.patch import Limits
from distbp.blocks.task import Terms
from distbp.blocks.whole import WholeSurvey, least_work
from distbp.engines.ray.fleet import Fleet
from distbp.engines.ray.messaging import Conversation, converse, keep_run, relay
from distbp.engines.ray.orders import Order
from distbp.engines.ray.turns.first_pass import load_in_one_pass
from distbp.engines.ray.turns.relay import Race
from distbp.engines.shards import Columns, Landed, Shards
from distbp.messages.outcome import Summary, summarise
from distbp.messages.settings import Settings
from distbp.model.gate import symmetric_csr
from distbp.model.graph import Graph
from distbp.sharded import export, keeping, loading
from distbp.sharded.pieces import Piece, Reach, cut_piece, run_piece
from distbp.sharded.revalue import revalue
from distbp.sharded.site import Site
from distbp.sharded.sleep import can_wait
from distbp.store.checkpoint import Checkpoint
from distbp.store.maps import MappedMatrix
from distbp.store.memory import InMemory
from distbp.store.nodes import nodes_of
from distbp.store.opening import is_sharded, open_sharded
from distbp.store.outputs import WINDOW, NodeTable
from distbp.store.sharded import Sharded
from distbp.store.source import load

if TYPE_CHECKING:
    from distbp.engines.ray.driver import RayEngine

R = TypeVar("R")

_WHOLE_BYTES_PER_ENTRY = 128
"""What one process needs to hold the graph and order it."""
_BYTES_PER_HALO_NODE = 64


class RayShards(Shards):
    """Each actor loads, validates and tiles its own shards."""

    engine: "RayEngine"
    may_restart = True
    round_seconds = 4e-3

    def __init__(
        self, source: Sharded, engine: "RayEngine", fleet: Fleet, tile_size: int | None,
        checkpoint: Checkpoint | None, keep_zeros: bool,
    ) -> None:  # fmt: skip
        self.source, self.engine, self.fleet, self.checkpoint = source, engine, fleet, checkpoint
        self.n, self.entries, self.partitions = source.n, source.entries, source.partitions
        self.tile_size, self._keep_zeros, self.fingerprint = tile_size, keep_zeros, source.fingerprint
        self._serials, self._revaluing = itertools.count(), threading.Lock()
        self._mutual = True  # Every two shards agree on whether they are neighbours.
        self._load(tile_size)

    def _load(self, tile_size: int | None) -> None:
        layouts: list[loading.Layout] = []

        def load() -> None:
            how, quick = (self.fleet, self.source, tile_size, self._keep_zeros), None
            if self.takes_turns and self._mutual and (quick := load_in_one_pass(*how)) is None:
                self._mutual = False
                self.fleet.empty()
            layouts[1:] = [loading.load(*how) if quick is None else quick[0]]
            self.first_margins = quick and quick[1]
            if layouts[-1].digest != layouts[0].digest:
                raise loading.not_the_same(self.source)

        with self.engine.timed("loading shards"):
            self.stage(load)
        self.layout, self.margin, self.has_messages = layouts[0], None, False
        self.engine.facts |= {"partitions": self.partitions, "cut_edges": self.layout.cut_edges}

    @property
    def takes_turns(self) -> bool:
        return self.fleet.seating.turns is not None

    def worker_memory(self) -> float:
        return self.engine.worker_memory()

    def retile(self, tile_size: int | None) -> None:
        self.fleet.reset()
        self._load(tile_size)

    def call(
        self,
        function: Callable[..., R],
        *arguments: Any,
        each: Sequence[Any] | None = None,
        phase: str | None = None,
    ) -> list[R]:
        return self.fleet.call(function, *arguments, each=each, phase=phase)

    def _on_shard(self, shard: int, function: Callable[..., R], *arguments: Any) -> R:
        return self.fleet.gather([self.fleet.send(shard, function, *arguments)])[0]

    def attempt(self, work: Callable[[], R]) -> R:
        return self.fleet.attempt(work)

    def remember(self, build: Callable[[], object]) -> None:
        self.fleet.remember(build)

    def pass_messages(
        self, settings: Settings, potential: str | None = None, *, lasting: bool = True
    ) -> Summary:
        serial, given = next(self._serials), [potential] * self.partitions
        checkpoint = self.checkpoint if lasting and potential is None else None

        def run() -> Summary:
            # Peers that are dropped at the end cannot take up an interrupted run, so each try has its own name.
            name = f"{self.fleet.tenancy if lasting else self.fleet.era} {serial}"
            if self.takes_turns:
                race = Race(name, settings, potential, lasting, checkpoint, self.layout.digest[:16])
                return summarise(relay(self.fleet, race))
            parts = converse(
                self.fleet, Conversation(name, settings, keeping.own_rows, given, checkpoint), messages=False
            )
            self.call(keep_run, name, potential, lasting)
            return summarise(parts)

        with self.engine.timed("passing messages"):
            summary = self.stage(run) if lasting else self.attempt(run)
        self.has_messages |= lasting
        self.engine.facts |= summary.report
        return summary

    def run(
        self,
        job: BlockJob,
        units: Longs,
        levels: Floats,
        limits: Limits,
        most: int | None,
        landed: Landed | None = None,
    ) -> Terms:
        each = None if landed is None else lambda k, row: landed(units[k : k + 1], levels[k : k + 1], row)
        orders = [
            self._order(job, unit, level, limits, False) for unit, level in zip(units, levels, strict=True)
        ]
        return np.concatenate(
            self.engine.carry_out(self.fleet, _unit, orders, phase=job.phase, most=most, each=each)
        )

    def sample(self, job: BlockJob, units: Longs, levels: Floats, limits: Limits, most: int | None) -> Terms:
        orders = [
            self._order(job, unit, level, limits, True) for unit, level in zip(units, levels, strict=True)
        ]
        return np.concatenate(
            self.engine.carry_out(self.fleet, _unit, orders, phase="sampling blocks", most=most)
        )

    def _order(self, job: BlockJob, unit: int, level: float, limits: Limits, sample: bool) -> Order:
        piece, archive = self._piece(job, unit, level, limits), self.archives.get(job.name)
        save = None if archive is None else partial(archive.save, int(unit), float(level))
        keep = (keeping.keep_results, job.name, *piece) if job.keeps and not sample else None
        return Order(
            int(self.layout.shards[unit]), cut_piece, piece, (job, float(level), limits, sample, save), keep
        )

    def _piece(self, job: BlockJob, unit: int, level: float, limits: Limits) -> tuple[int, int, Reach]:
        reach = Reach(float(level), limits.memory / _BYTES_PER_HALO_NODE, job.by_node, job.light)
        return int(self.layout.first[unit]), int(self.layout.last[unit]), reach

    def collect(self, job: BlockJob, levels: Floats, limits: Limits) -> None:
        """Units that a lost actor took along are run again."""
        layout = self.layout
        units = {
            (shard, (first, level)): unit
            for unit, (shard, first, level) in enumerate(
                zip(*(a.tolist() for a in (layout.shards, layout.first, levels)), strict=True)
            )
        }
        wanted: list[list[keeping.Key]] = [[] for _ in range(self.partitions)]
        pieces: list[list[tuple[Any, ...]]] = [[] for _ in range(self.partitions)]
        for (shard, key), unit in units.items():
            wanted[shard].append(key)
            pieces[shard].append((unit, *self._piece(job, unit, key[1], limits)))
        archive = self.archives.get(job.name)

        def gather() -> None:
            if archive is not None:
                self.call(keeping.restore_results, job.name, archive, each=pieces)
            while any(missing := self.call(keeping.gather_results, job.name, each=wanted)):
                lost = np.array([units[shard, key] for shard, keys in enumerate(missing) for key in keys])
                self.run(replace(job, phase="redoing lost blocks"), lost, levels[lost], limits, None)

        self.stage(gather)

    def discard(self, job: BlockJob) -> None:
        self.ask(keeping.drop_results, job.name)

    def identity(self, job: BlockJob) -> tuple[Any, ...]:
        return job.name, self.layout.digest, self.layout.sizes, self.margin is not None, self.has_messages

    def may_be_one_block(
        self, survey: Callable[[Graph], WholeSurvey], work: float, doubt: float, memory: float
    ) -> bool:
        if self.entries >= 2**31 or _WHOLE_BYTES_PER_ENTRY * self.entries > min(memory, job_memory()):
            return False
        if least_work(self.n, self.entries - self.n) > work:
            return False
        share = (survey, work / self.partitions, doubt)
        return self.attempt(lambda: self._on_shard(self.partitions // 2, _affordable, *share))

    def graph(self) -> Graph:
        return loading.join_rows(self.ask(loading.global_rows))

    def give(self, name: str, values: np.ndarray) -> None:
        """A memory map is read one shard at a time."""

        def send() -> None:
            for p in range(self.partitions):
                self._on_shard(p, _take_vector, name, values[self.source.origin(p)])

        self.stage(send)

    def take(self, columns: Columns) -> dict[str, np.ndarray]:
        """An actor that sees the driver's scratch folder writes there itself. The others' pass through the driver."""
        with (
            self.engine.timed("writing"),
            tempfile.TemporaryDirectory(prefix="distbp-", ignore_cleanup_errors=True) as folder,
            open(marker := os.path.join(folder, f".{os.urandom(8).hex()}"), "x"),
        ):
            table = NodeTable(self.source, folder)

            def write() -> None:
                for p, done in enumerate(
                    self.call(export.write_columns, table, columns, marker, phase="writing")
                ):
                    if not done:
                        table.put(p, *self._on_shard(p, export.stored_columns, columns))

            self.attempt(write)
            return table.gather()

    def take_matrix(
        self, entries: str, diagonal: str | None = None, scales: str | None = None
    ) -> sp.csr_array:
        def write() -> sp.csr_array:
            matrix = MappedMatrix(self.take(partial(export.row_lengths, diagonal is not None))["lengths"])
            for p, size in enumerate(np.diff(self.source.starts).tolist()):
                self._on_shard(p, export.build_rows, entries, diagonal, scales)
                for start in range(0, size, WINDOW):
                    matrix.put(*self._on_shard(p, export.matrix_rows, start, start + WINDOW))
            return matrix.matrix()

        return self.attempt(write)

    def later(self, make: Callable[[], R]) -> Callable[[], R]:
        return partial(_same, make())

    @contextmanager
    def revalued(self, J: Any) -> Iterator[Shards]:
        """The shards themselves change, so evaluations take turns."""
        with self._revaluing, self.fleet.for_a_while():
            self.ask(_start_afresh)
            fresh = copy.copy(self)
            if J is not None:
                source, fresh.margin, fresh.first_margins = self._split_alike(J), None, None
                with self.engine.timed("loading shards"):
                    fresh.layout = replace(
                        self.layout, log_scale=self.stage(lambda: revalue(self.fleet, source))
                    )
            yield fresh

    def _split_alike(self, J: Any) -> Sharded:
        """J in this model's shards. Unless it is stored or generated in just those, it passes through the driver."""
        source = open_sharded(J, None if is_sharded(J) else self.partitions)
        if (
            source is not None
            and np.array_equal(source.starts, self.source.starts)
            and all(self.ask(_alike, source))
        ):
            self.check_labels(nodes_of(source))
            return source
        given = load(J)
        matrix = symmetric_csr(given.matrix)
        self.check_size(matrix.shape[0])
        self.check_labels(given)
        return InMemory.split(matrix, self.source.starts, np.concatenate(self.ask(Site.stored_origin)))

    def describe(self) -> str:
        return f", in {self.partitions:,} shards"


def _unit(
    piece: Piece, item: tuple[BlockJob, float, Limits, bool, Callable[[list[Any]], None] | None]
) -> Any:
    job, level, limits, sample, save = item
    row, results = run_piece(job, piece, level, limits, sample)
    if save is not None and not sample:
        save(results)
    return (row, results) if job.keeps and not sample else row


def _affordable(site: Site, survey: Callable[[Graph], WholeSurvey], work: float, doubt: float) -> bool:
    """Fill grows faster than size, so a model costs more than its shards do."""
    return survey(loading.own_block(site)).within(work, doubt) is not None


@can_wait
def _take_vector(site: Site, name: str, stored: np.ndarray) -> None:
    site.vectors[name] = stored[site.tiling.order]


def _alike(site: Site, other: Sharded) -> bool:
    return np.array_equal(site.stored_origin(), other.origin(site.index))


@can_wait
def _start_afresh(site: Site) -> None:
    site.restore()
    site.peers = {}


def _same(value: R) -> R:
    return value

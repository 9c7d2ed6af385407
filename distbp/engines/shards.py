"""A model as a set of shards: all that an algorithm may ask of an engine.

An algorithm runs a function on every shard, lets shards read each other's border values, fans block tasks out, and
adds up the numbers that come back. `held` does so for a matrix in memory, and `ray.shards` in actors.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import DistbpError, InputError
from distbp.base.jit import Floats, Longs
from distbp.base.limits import job_memory
from distbp.blocks.job import BlockJob
from distbp.blocks.patch import Limits
from distbp.blocks.task import Terms
from distbp.blocks.whole import WholeSurvey
from distbp.engines.engine import Engine
from distbp.messages.outcome import Summary
from distbp.messages.settings import Settings
from distbp.model.graph import Graph, product_work
from distbp.sharded import disproof, witness
from distbp.sharded.archive import Archive
from distbp.sharded.loading import Layout
from distbp.sharded.site import Site
from distbp.store.checkpoint import Checkpoint
from distbp.store.source import Source

R = TypeVar("R")

Columns = Callable[[Site], Mapping[str, np.ndarray]]
"""Named arrays with a row for each of a shard's nodes."""
Landed = Callable[[Any, Any, Terms], None]
"""Called with units, their levels and their rows, as soon as they are known."""


class Shards(ABC):
    """A model past the gate, tiled and in place. Every method but `call` survives the loss of a shard.

    Attributes:
        n, entries: The nodes, and the stored entries with the diagonal.
        partitions: The number of shards.
        nodes: Their labels, and the way to put a caller's vector in their order.
        given: The caller's vectors, in that order.
        layout: The tiles and the units of work.
        tile_size: The size that the caller asked for, if any.
        margin: The witness's, and None while there is no witness.
        first_margins: See `witness.find_witness`, if the engine has taken them while loading.
        fingerprint: That of a stored or generated source.
        probed_floor: A lower bound on the eigenvalues of I − R that probes found, or 0. None until they have run.
        archives: By job, where `run` saves what it keeps before a unit has landed, and where `collect` looks for it.
        may_restart: A shard can be lost and start again, so that neighbours see different messages.
    """

    n: int
    entries: int
    partitions: int
    nodes: Source
    given: dict[str, Any]
    layout: Layout
    tile_size: int | None
    engine: Engine
    checkpoint: Checkpoint | None
    margin: float | None = None
    first_margins: Mapping[str, float] | None = None
    fingerprint = ""
    probed_floor: float | None = None
    archives: Mapping[str, Archive] = MappingProxyType({})
    has_messages = False
    may_restart = False
    round_seconds = 3e-5

    # Steps on the shards.

    @abstractmethod
    def call(
        self,
        function: Callable[..., R],
        *arguments: Any,
        each: Sequence[Any] | None = None,
        phase: str | None = None,
    ) -> list[R]:
        """See `sharded.site.Crew`. It belongs inside `attempt` or `stage`."""

    def attempt(self, work: Callable[[], R]) -> R:
        """Run `work`, from its beginning again whenever a shard is lost on the way."""
        return work()

    def stage(self, build: Callable[[], R]) -> R:
        """Like `attempt`, for work that leaves something on the shards: it is run again after every later loss."""
        result = self.attempt(build)
        self.remember(build)
        return result

    def remember(self, build: Callable[[], object]) -> None:  # noqa: B027
        """Make a stage of work that has just been run."""

    def ask(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        """A single `call` as an attempt of its own."""
        return self.attempt(lambda: self.call(function, *arguments))

    @property
    def takes_turns(self) -> bool:
        """Whether every `call` is a pass over shards that must be read or made again. No answer may depend on it."""
        return False

    def worker_memory(self) -> float:
        """The bytes of the smallest machine that may have to hold a block."""
        return min(job_memory(), self.engine.worker_memory())

    def affordable_steps(self, work: float, least: int = 50) -> int:
        """The products with J, or sweeps of messages, that this much work buys, within reason."""
        step = product_work(self.n, self.entries - self.n, self.round_seconds)
        return int(min(max(work / step, least), 20_000))

    def find_witness(self, steps: int, hint: str | None = None) -> bool:
        """Look for a witness, unless there is one. Blocks carry it from then on."""

        def find_again() -> None:
            if witness.find_witness(self, steps, hint, self.first_margins) is None:
                raise DistbpError("the model's witness was not found again after an actor was lost")

        if self.margin is None:
            self.margin = self.attempt(lambda: witness.find_witness(self, steps, hint, self.first_margins))
            if self.margin is not None:
                self.remember(find_again)
        return self.margin is not None

    def try_to_disprove(self, steps: int) -> None:
        """Raise if J proves indefinite or singular."""
        self.attempt(lambda: disproof.try_to_disprove(self, steps))

    @abstractmethod
    def pass_messages(
        self, settings: Settings, potential: str | None = None, *, lasting: bool = True
    ) -> Summary:
        """Run GaBP. After a `lasting` run the shards have α, and blocks carry it. See `keeping.keep_messages`.

        `potential` names a vector h for I − R, whose largest entries are about 1.
        """

    # Block tasks.

    @abstractmethod
    def run(
        self,
        job: BlockJob,
        units: Longs,
        levels: Floats,
        limits: Limits,
        most: int | None,
        landed: Landed | None = None,
    ) -> Terms:
        """A row for each unit, with at most `most` blocks in memory at once on a machine."""

    @abstractmethod
    def sample(self, job: BlockJob, units: Longs, levels: Floats, limits: Limits, most: int | None) -> Terms:
        """Guesses at the rows of `run`, for a forecast. Nothing is kept."""

    @abstractmethod
    def collect(self, job: BlockJob, levels: Floats, limits: Limits) -> None:
        """Leave in each shard's notes[job.name] a list of `Kept`, for levels that every unit has a row at.

        A unit whose results are neither here nor in the job's archive is run again.
        """

    @abstractmethod
    def discard(self, job: BlockJob) -> None:
        """Drop what the job's runs have kept, in place of `collect`."""

    @abstractmethod
    def identity(self, job: BlockJob) -> tuple[Any, ...]:
        """All that defines a unit's row but its level and limits, for a checkpoint."""

    @abstractmethod
    def retile(self, tile_size: int | None) -> None:
        """Go over to other tiles. Whatever the shards hold may be lost, the witness included."""

    # The model as one block.

    @abstractmethod
    def may_be_one_block(
        self, survey: Callable[[Graph], WholeSurvey], work: float, doubt: float, memory: float
    ) -> bool:
        """False if `graph` would not fit this memory, or if one shard shows that its survey would refuse this work."""

    @abstractmethod
    def graph(self) -> Graph:
        """All of R in this process. Its nodes and its entries are those of the shards, one shard after another."""

    # In and out, in the caller's order.

    @abstractmethod
    def give(self, name: str, values: np.ndarray) -> None:
        """Make a lasting vector of an array."""

    @abstractmethod
    def take(self, columns: Columns) -> dict[str, np.ndarray]:
        """Whole columns. They may be memory maps."""

    @abstractmethod
    def take_matrix(
        self, entries: str, diagonal: str | None = None, scales: str | None = None
    ) -> sp.csr_array:
        """A vector on the entries, as a matrix. With a `diagonal`, each is multiplied by the `scales` of its ends."""

    @abstractmethod
    def later(self, make: Callable[[], R]) -> Callable[[], R]:
        """A way to make() after the call has ended. It may be run at once."""

    @abstractmethod
    def revalued(self, J: Any) -> AbstractContextManager["Shards"]:
        """The model with the values of J, which has no other edges, and with no witness or messages yet.

        For None it has its own values again.
        """

    @contextmanager
    def altered(self) -> Iterator["Shards"]:
        """A model on the same shards, whose stages may call `Site.take_values`. Afterwards this one is as it was."""
        with self.revalued(None) as model:
            other = copy.copy(model)
            other.margin, other.first_margins, other.has_messages = None, None, False
            yield other
        self.ask(Site.restore)

    def check_labels(self, other: Source) -> None:
        """Refuse new values whose nodes are named otherwise."""
        ours, theirs = self.nodes.labels, other.labels
        if not (ours is None or theirs is None or np.array_equal(ours, theirs)):
            raise InputError("J's nodes have other labels than the plan's, or the same in another order")

    def check_size(self, n: int) -> None:
        if n != self.n:
            raise InputError(f"J has {n:,} nodes, but the plan was made for {self.n:,}")

    def describe(self) -> str:
        """What to add to a result's summary."""
        return ""

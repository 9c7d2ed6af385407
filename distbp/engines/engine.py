"""What the public calls ask of an engine, and how they open one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol, TypeVar

from distbp.base import scratch
from distbp.base.compiler.kernels import look_ahead
from distbp.base.errors import InputError
from distbp.base.jit import Floats
from distbp.base.progress import Progress, listening
from distbp.base.threads import team
from distbp.factor import analysis
from distbp.messages.outcome import Outcome
from distbp.messages.settings import Settings
from distbp.model.graph import Graph

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")


class Engine(Protocol):
    """Runs shards and block tasks. It knows no mathematics."""

    def pass_messages(self, graph: Graph, h: Floats | None, settings: Settings) -> Outcome:
        """Run GaBP on I − R, with β-messages too if there is a scaled potential h."""

    def map(
        self,
        task: Callable[[S, T], R],
        shared: S,
        items: Sequence[T],
        *,
        phase: str,
        most: int | None = None,
        each: Callable[[int, R], None] | None = None,
    ) -> list[R]:
        """[task(shared, item) for item in items], with at most `most` running at once on a machine.

        `task` is a module-level function without side effects. `shared` travels once, however many calls
        use the same object. Progress is reported under `phase`. `each` is called, from any thread, with the
        position and the result of every item as it finishes.
        """

    def worker_memory(self) -> float:
        """The bytes that the job has on the smallest machine that runs tasks."""

    def report(self) -> dict[str, Any]:
        """What the engine has done so far, as plain numbers, lists and strings."""


def check_count(name: str, value: object) -> None:
    """Refuse anything but None or a whole number from 1."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1):
        raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}")


@dataclass(frozen=True)
class Placement:
    """Where a call runs: the options that every computing call takes."""

    engine: str = "local"
    workers: int | None = None
    partitions: int | None = None
    address: str | None = None
    progress: Progress = None

    def __post_init__(self) -> None:
        if self.engine not in ("local", "ray"):
            raise InputError(f"engine must be 'local' or 'ray', not {self.engine!r}")
        if self.address is not None and self.engine != "ray":
            raise InputError("an address names a Ray cluster: add engine='ray' (--engine ray)")
        check_count("workers", self.workers)
        check_count("partitions", self.partitions)

    @contextmanager
    def driver(self) -> Iterator[None]:
        """Give the calling process its threads and its progress listener, and free its caches at the end."""
        look_ahead()
        try:
            with listening(self.progress), team(self.workers):
                yield
        finally:
            analysis.forget()
            scratch.release()

    @contextmanager
    def open(self) -> Iterator[Engine]:
        """Start the engine, inside `driver` and once the input has passed the gate."""
        if self.engine == "ray":
            from distbp.engines.ray.engine import open_ray

            with open_ray(self.workers, self.partitions, self.address) as engine:
                yield engine
        else:
            from distbp.engines.local import LocalEngine

            yield LocalEngine(self.partitions)

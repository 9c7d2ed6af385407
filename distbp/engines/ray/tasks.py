"""Fanning work out as remote functions: few in flight, tried again when lost, and each result taken once."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray

from distbp.base.errors import DistbpError
from distbp.engines.ray.failures import Lost, loss
from distbp.engines.ray.patience import HINT, patience, start_patience

_TRIES = 5
_BATCH_SECONDS = 0.1


@ray.remote(max_retries=0)
def _run(task: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> Iterator[Any]:
    """First say where it runs, so that the driver can tell a long task from one that never started."""
    yield ray.get_runtime_context().get_node_id()
    begun = time.perf_counter()
    results = [task(shared, item) for item in items]
    yield results, time.perf_counter() - begun


class Feed:
    """Where the tasks' first argument comes from: here, one object for all."""

    batched = True

    def __init__(self, shared: "ray.ObjectRef[Any] | None" = None) -> None:
        self._shared = shared

    def take(self, waiting: deque[int], flying: Sequence[int]) -> int:
        """Remove and return the item to start next."""
        return waiting.popleft()

    def argument(self, index: int) -> Any:
        """A reference to the first argument for this item."""
        return self._shared

    def item(self, index: int, item: Any) -> Any:
        """The task's second argument."""
        return item

    def started(self, index: int, node: str) -> None:
        """The item's task has begun on this node."""

    def repair(self, lost: Lost | None) -> bool:
        """Called after a loss, and now and then while nothing happens. True if earlier arguments are void."""
        return False


@dataclass
class _Flight:
    indices: list[int]
    argument: Any
    started: float | None = None
    doubled: bool = False


@dataclass
class Tasks:
    """Runs at most `workers` tasks at once, and counts what it has done."""

    workers: int | None = None
    finished: int = 0
    retried: int = 0
    doubled: int = 0
    near: int = 0
    most_in_flight: int = 0
    by_node: Counter[str] = field(default_factory=Counter)

    def run(
        self,
        task: Callable[[Any, Any], Any],
        feed: Feed,
        items: Sequence[Any],
        most: int | None = None,
        name: str | None = None,
    ) -> Iterator[tuple[int, Any]]:
        """(k, task(argument, items[k])) for every k exactly once, as they finish."""
        fan = _FanOut(self, task, feed, items, most, name or str(getattr(task, "__name__", "task")))
        try:
            while len(fan.done) < len(items):
                fan.launch()
                yield from fan.collect()
        finally:
            fan.recall()

    def report(self) -> dict[str, Any]:
        return {
            "finished": self.finished,
            "retried": self.retried,
            "doubled": self.doubled,
            "near_their_shard": self.near,
            "most_in_flight": self.most_in_flight,
            "by_machine": sorted(self.by_node.values(), reverse=True),
        }


def machine_cpus() -> dict[str, int]:
    """The CPUs of each live node."""
    return {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}


class _FanOut:
    def __init__(
        self,
        tally: Tasks,
        task: Callable[[Any, Any], Any],
        feed: Feed,
        items: Sequence[Any],
        most: int | None,
        name: str,
    ) -> None:
        self.name = name
        self.tally, self.task, self.feed, self.items, self.most = tally, task, feed, items, most
        self.waiting = deque(range(len(items)))
        self.flights: dict[Any, _Flight] = {}
        self.done: set[int] = set()
        self.losses: Counter[int] = Counter()
        self.seconds = self.longest = 0.0
        self.moved = time.monotonic()
        self.measure()

    def measure(self) -> None:
        """Fit the window to the machines as they are now. A task books enough CPUs to keep to `most`."""
        cpus = list(machine_cpus().values())
        self.cpus = max(1, math.ceil(max(cpus, default=1) / self.most)) if self.most else 1
        slots = max(1, sum(count // self.cpus for count in cpus))
        limit = self.tally.workers
        self.window = limit if limit and limit < slots else 2 * slots
        self.remote = _run.options(num_cpus=self.cpus, name=f"distbp.{self.name}")
        self.measured = time.monotonic()

    def launch(self) -> None:
        while self.waiting and len(self.flights) < self.window:
            indices = [self.feed.take(self.waiting, [flight.indices[0] for flight in self.flights.values()])]
            if self.feed.batched and self.done and not self.losses[indices[0]]:
                quick = _BATCH_SECONDS * len(self.done) / max(self.seconds, 1e-9)
                size = min(quick, 4 * len(self.done), len(self.waiting) / self.window)
                indices += [self.waiting.popleft() for _ in range(int(size) - 1)]
            self.submit(indices)

    def submit(self, indices: list[int], doubled: bool = False) -> None:
        argument = self.feed.argument(indices[0])
        stream = self.remote.remote(self.task, argument, [self.feed.item(k, self.items[k]) for k in indices])
        self.flights[stream] = _Flight(indices, argument, doubled=doubled)
        self.moved = time.monotonic()
        self.tally.most_in_flight = max(self.tally.most_in_flight, len(self.flights))

    def collect(self) -> Iterator[tuple[int, Any]]:
        ready, _ = ray.wait(list(self.flights), timeout=min(1.0, patience() / 4))
        if ready:
            self.moved = time.monotonic()
        if time.monotonic() - self.measured > min(2.0, patience() / 4):
            self.look_around()
        if not ready or ready[0] not in self.flights:
            return
        stream: Any = ready[0]
        flight = self.flights[stream]
        try:
            answer: Any = ray.get(next(stream))
        except ray.exceptions.RayError as error:
            self.try_again(stream, loss(error))
            return
        if flight.started is None:
            flight.started = time.monotonic()
            self.tally.by_node[answer] += 1
            self.feed.started(flight.indices[0], answer)
            return
        del self.flights[stream]
        results, seconds = answer
        self.seconds, self.longest = self.seconds + seconds, max(self.longest, seconds)
        self.tally.finished += 1
        for index, result in zip(flight.indices, results, strict=True):
            if index not in self.done:
                self.done.add(index)
                yield index, result

    def try_again(self, stream: Any, lost: Lost) -> None:
        flight = self.flights.pop(stream)
        self.requeue(flight)
        self.tally.retried += 1
        if self.feed.repair(lost):
            self.void_unstarted()
            if flight.started is None:
                return  # The task was not at fault, and the feed bounds its own repairs.
        self.losses.update(flight.indices)
        count = max(self.losses[index] for index in flight.indices)
        if count >= _TRIES:
            raise DistbpError(
                f"a task lost its worker {count} times, so it is not tried again ({lost}). "
                "If the machines are short of memory, lower max_memory (--max-memory) or workers (--workers)"
            )
        time.sleep(0.05 * 4 ** (count - 1))

    def requeue(self, flight: _Flight) -> None:
        busy = {index for other in self.flights.values() for index in other.indices}
        self.waiting.extendleft(k for k in reversed(flight.indices) if k not in self.done and k not in busy)

    def void_unstarted(self) -> None:
        for stream in [stream for stream, flight in self.flights.items() if flight.started is None]:
            ray.cancel(stream)
            self.requeue(self.flights.pop(stream))

    def look_around(self) -> None:
        """Notice changed machines, tasks that cannot start, and tasks that seem to have stopped."""
        cpus = self.cpus
        self.measure()
        if self.feed.repair(None) or self.cpus < cpus:
            self.void_unstarted()
        now, flights = time.monotonic(), list(self.flights.values())
        arguments = list({flight.argument for flight in flights})
        fed = ray.wait(arguments, timeout=0, fetch_local=False)[0] if arguments else []
        if not fed or any(flight.started for flight in flights):
            self.moved = now
        if now - self.moved > start_patience():
            total, free = ray.cluster_resources().get("CPU", 0), ray.available_resources().get("CPU", 0)
            raise DistbpError(
                f"no task could start for {start_patience():g} s: each needs {self.cpus} CPU, and the Ray "
                f"cluster has {total:g}, of which {free:g} are free. Add nodes with CPUs, or end the work that "
                f"holds them. {HINT}"
            )
        # A stalled worker must not hold up the end. Its work is given out again, and the first result counts.
        late = max(patience(), 10 * self.longest)
        for flight in flights:
            if self.done and not self.waiting and not flight.doubled and now - (flight.started or now) > late:
                flight.doubled = True
                self.tally.doubled += 1
                self.submit(flight.indices, doubled=True)

    def recall(self) -> None:
        """Leave nothing of ours running on a cluster that others use."""
        # Without a connection, Ray would answer `cancel` by starting a cluster.
        for stream in self.flights if ray.is_initialized() else ():
            ray.cancel(stream, force=True)
        self.flights.clear()

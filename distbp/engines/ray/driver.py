"""The Ray engine, as the driver sees it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import ray

from distbp.base.progress import report
from distbp.engines.ray.tasks import Feed, Tasks

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")


class RayEngine:
    """Meets `engines.engine.Engine`, for a model in the driver's memory."""

    def __init__(self, workers: int | None, partitions: int | None) -> None:
        self.partitions = partitions
        self.tasks = Tasks(workers)
        self._shared: tuple[Any, Any] | None = None

    def map(
        self, task: Callable[[S, T], R], shared: S, items: Sequence[T], *, phase: str, most: int | None = None
    ) -> list[R]:
        results: list[Any] = [None] * len(items)
        report(phase, 0, len(items))
        for count, (index, result) in enumerate(self.stream(task, shared, items, most), 1):
            results[index] = result
            report(phase, count, len(items))
        return results

    def stream(
        self, task: Callable[[S, T], R], shared: S, items: Sequence[T], most: int | None = None
    ) -> Iterator[tuple[int, R]]:
        """`map`'s results with their positions, as they finish."""
        if self._shared is None or self._shared[0] is not shared:
            self._shared = None
            self._shared = shared, ray.put(shared)
        return self.tasks.run(task, Feed(self._shared[1]), items, most)

    def report(self) -> dict[str, Any]:
        return {"engine": "ray", "tasks": self.tasks.report()}

    def close(self) -> None:
        self._shared = None

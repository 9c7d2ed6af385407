"""Grouping tiles into tasks, so that small tiles share a task's overhead."""

from collections.abc import Sequence
from typing import TypeVar

from distbp.base.jit import Longs

T = TypeVar("T")

_NODES = 4096
_TASKS = 16


def batches(items: Sequence[T], sizes: Longs) -> list[Sequence[T]]:
    """Runs of about 4,096 nodes, given the sizes of all tiles, but at least 16 runs if there are so many items."""
    step = max(1, min(int(_NODES / sizes.mean()), len(items) // _TASKS))
    return [items[a : a + step] for a in range(0, len(items), step)]

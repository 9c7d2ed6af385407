"""Listing the orbits of a graph, shortest first.

A closed walk is primitive, and the least of its shifts, exactly when it is a Lyndon word. Those can be grown
node by node, so each orbit is met once and none is stored.
"""

from collections.abc import Iterator
from typing import Any, get_args

from distbp.base.errors import InputError
from distbp.gallery.options import whole
from distbp.model.graph import Graph
from distbp.orbits.subject import study
from distbp.orbits.walks import Kind, Orbit

LIMIT = 1_000_000
_STEPS_PER_ORBIT = 30

Reduced = tuple[int, "Reduced | None", int]
"""The irreducible core of a walk so far: its last node, the core before that node, and its length."""


def enumerate_orbits(
    graph: Any, max_length: int, *, kind: Kind | None = None, limit: int = LIMIT
) -> Iterator[Orbit]:
    """Lazily, each orbit of at most `max_length` steps, or each of one `kind`, shortest first.

    Their number grows exponentially. Asking for more than `limit` of them raises `InputError`.
    """
    subject = study(graph)
    search = Search(subject.graph, max_length, kind, limit)
    return (Orbit(subject.names(nodes + nodes[:1])) for nodes in search)


class Search:
    """Iterates over orbits as lists of node numbers, without the closing node."""

    def __init__(self, graph: Graph, max_length: int, kind: Kind | None, limit: int) -> None:
        if kind is not None and kind not in get_args(Kind):
            raise InputError(f"kind must be one of {', '.join(map(repr, get_args(Kind)))}, not {kind!r}")
        self.max_length, self.limit = whole("max_length", max_length, 0), whole("limit", limit, 1)
        self.graph, self.kind = graph, kind
        self.steps_left = _STEPS_PER_ORBIT * max(self.limit, 10_000)
        self.rows: dict[int, list[int]] = {}

    def __iter__(self) -> Iterator[list[int]]:
        found = 0
        for length in range(2, self.max_length + 1, 2 if self.kind == "totally backtracking" else 1):
            for start in range(self.graph.n):
                for nodes in self._from(start, length):
                    if found == self.limit:
                        raise self._refusal(f"there are more than limit={self.limit:,} orbits", length)
                    found += 1
                    yield nodes

    def _refusal(self, cause: str, length: int) -> InputError:
        return InputError(
            f"{cause} by length {length}, and max_length is {self.max_length}. "
            f"Lower max_length to {length - 1}, or raise the limit"
        )

    def _spend(self, steps: int, length: int) -> None:
        """Walks that never close cost time too."""
        self.steps_left -= steps
        if self.steps_left < 0:
            raise self._refusal(f"the search has used the steps that limit={self.limit:,} allows", length)

    def _neighbours(self, node: int) -> list[int]:
        if node not in self.rows:
            first, last = self.graph.indptr[node : node + 2]
            self.rows[node] = sorted(self.graph.indices[first:last].tolist(), reverse=True)
        return self.rows[node]

    def _distances(self, start: int, reach: int) -> dict[int, int]:
        """From `start`, through no smaller node."""
        distances, queue = {start: 0}, [start]
        for node in queue:
            if distances[node] == reach:
                break
            for other in self._neighbours(node):
                if other > start and other not in distances:
                    distances[other] = distances[node] + 1
                    queue.append(other)
        return distances

    def _from(self, start: int, length: int) -> Iterator[list[int]]:
        """The orbits of this length whose least node is `start`."""
        distances, kind = self._distances(start, length // 2), self.kind
        self._spend(len(distances), length)
        walk: list[int] = []
        # Each entry: the place in the walk, the node, the period of the walk up to it, and its core.
        pending: list[tuple[int, int, int, Reduced]] = [(0, start, 1, (start, None, 0))]
        while pending:
            self._spend(1, length)
            place, node, period, core = pending.pop()
            walk[place:] = [node]
            left, before = length - place - 1, core[1]
            least = walk[place + 1 - period]
            for other in self._neighbours(node):
                if distances.get(other, length) > left or (left and other < least):
                    continue
                reduced = before if before and before[0] == other else (other, core, core[2] + 1)
                if kind == "backtrackless" and reduced is before:
                    continue
                if kind == "totally backtracking" and reduced[2] > left:
                    continue
                if left:
                    pending.append((place + 1, other, period if other == least else place + 2, reduced))
                elif period == length and kind in (None, _kind(walk, reduced[2])):
                    yield walk.copy()


def _kind(walk: list[int], steps_in_core: int) -> Kind:
    if steps_in_core == 0:
        return "totally backtracking"
    return "backtrackless" if steps_in_core == len(walk) and walk[1] != walk[-1] else "neither"

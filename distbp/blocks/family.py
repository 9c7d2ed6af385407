"""A family of blocks with the paper's weights: w_B = 1 − Σ w_B' over the blocks B' that strictly contain B."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from distbp.base.errors import InputError
from distbp.base.jit import Ints, Longs

_GROWTH, _ALWAYS_ALLOWED = 64, 100_000
"""Closing a family may add this many blocks for each one given, and this many in any case."""
_HEAVIEST = 2**31


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """Blocks of the nodes 0 … n − 1. Block k is nodes[starts[k] : starts[k + 1]], and has the weight weights[k].

    Iterating gives each (nodes, weight). The weights of the blocks around any covered set of nodes sum to 1.
    Blocks of weight 0 are left out.
    """

    n: int
    starts: Longs
    nodes: Ints
    weights: Longs

    def __len__(self) -> int:
        return len(self.weights)

    def __iter__(self) -> Iterator[tuple[Ints, int]]:
        for k, weight in enumerate(self.weights.tolist()):
            yield self.nodes[self.starts[k] : self.starts[k + 1]], weight

    def __repr__(self) -> str:
        return f"<{len(self):,} weighted blocks on {self.n:,} nodes>"


def close(n: int, blocks: Iterable[Iterable[int]]) -> Family:
    """The blocks and all their intersections, weighted. The order in which they are given does not matter."""
    given = {frozenset(block) for block in blocks} - {frozenset()}
    ordered = sorted((sorted(block) for block in _intersections(given)), key=lambda b: (-len(b), b))
    holders: dict[int, list[tuple[frozenset[int], int]]] = defaultdict(list)
    kept, weights = [], []
    for nodes in ordered:
        block = frozenset(nodes)
        fewest = min((holders[node] for node in nodes), key=len)
        weight = 1 - sum(w for other, w in fewest if block < other)
        if abs(weight) > _HEAVIEST:
            raise InputError(f"the blocks overlap so much that one has the weight {weight:,}; use fewer")
        if weight:
            kept.append(nodes)
            weights.append(weight)
            for node in nodes:
                holders[node].append((block, weight))
    starts = np.cumsum([0, *map(len, kept)], dtype=np.int64)
    return Family(n, starts, np.fromiter(chain.from_iterable(kept), np.int32), np.array(weights, np.int64))


def _intersections(given: set[frozenset[int]]) -> set[frozenset[int]]:
    """Every intersection is a smaller one met with one more of the given blocks."""
    holders = defaultdict(list)
    for block in given:
        for node in block:
            holders[node].append(block)
    found, pending, most = set(given), list(given), _GROWTH * len(given) + _ALWAYS_ALLOWED
    while pending:
        block = pending.pop()
        neighbours = set().union(*(holders[node] for node in block))
        new = {block & other for other in neighbours} - found
        found |= new
        pending += new
        if len(found) > most:
            raise InputError(
                f"these {len(given):,} blocks have more than {most:,} intersections. Use blocks that overlap "
                "less, or distbp.logdet, whose blocks need no intersections"
            )
    return found

"""Walks and orbits, as the paper's section 2.1 defines them. A closed walk ends with the node it starts with."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

from distbp.base.errors import InputError

Walk = tuple[Hashable, ...]
Kind = Literal["backtrackless", "totally backtracking", "neither"]


@dataclass(frozen=True, init=False)
class Orbit:
    """A closed primitive walk, up to where it starts: `Orbit([2, 3, 1, 2]) == Orbit([1, 2, 3, 1])`.

    `walk` is the least of its cyclic shifts. The reverse of an orbit is, in general, another orbit.
    """

    walk: Walk

    def __init__(self, walk: Iterable[Hashable]) -> None:
        nodes = _closed(walk)
        if _period(nodes) < len(nodes):
            raise InputError(
                f"{nodes + nodes[:1]} is no orbit, since it is not primitive: "
                f"it repeats its first {_period(nodes)} steps"
            )
        first = _least_shift([_rank(node) for node in nodes])
        object.__setattr__(self, "walk", nodes[first:] + nodes[: first + 1])

    def __len__(self) -> int:
        """The number of steps."""
        return len(self.walk) - 1

    def __repr__(self) -> str:
        return f"Orbit({list(self.walk)})"

    @property
    def kind(self) -> Kind:
        """Whether deleting backtracking pairs removes no step, every step, or some."""
        left = len(self._reduced())
        return "backtrackless" if left == len(self) else "neither" if left else "totally backtracking"

    @property
    def core(self) -> "Orbit | None":
        """The backtrackless orbit γ whose class this orbit is in, or None if it is totally backtracking.

        What is left without the backtracking pairs may go round γ several times.
        """
        nodes = self._reduced()
        return Orbit(nodes[: _period(nodes)] + nodes[:1]) if nodes else None

    def _reduced(self) -> Walk:
        """The nodes left, each step's head once, when pairs that straddle the start are deleted too."""
        walk, trim = irreducible_core(self.walk), 0
        while walk and walk[trim + 1] == walk[-2 - trim]:
            trim += 1
        return walk[trim : len(walk) - 1 - trim]


def is_primitive(walk: Iterable[Hashable]) -> bool:
    """Whether a closed walk is no multiple of a shorter one."""
    nodes = _closed(walk)
    return _period(nodes) == len(nodes)


def irreducible_core(walk: Iterable[Hashable]) -> Walk:
    """Γ(w): the walk, with the same ends, once no backtracking pair is left. Empty if no step is left."""
    kept: list[Hashable] = []
    for node in nodes_of(walk):
        if len(kept) > 1 and kept[-2] == node:
            kept.pop()
        else:
            kept.append(node)
    return tuple(kept) if len(kept) > 1 else ()


def nodes_of(walk: "Orbit | Iterable[Hashable]") -> Walk:
    """The nodes that a walk or an orbit visits in turn."""
    if isinstance(walk, Orbit):
        return walk.walk
    if not isinstance(walk, Iterable):
        raise InputError(f"a walk is a sequence of nodes, such as [1, 2, 3, 1], not {walk!r}")
    nodes = tuple(walk)
    for here, there in pairwise(nodes):
        if here == there:
            raise InputError(
                f"the walk {nodes} steps from {here!r} to itself, and the graph of R has no loops"
            )
    return nodes


def _closed(walk: Iterable[Hashable]) -> Walk:
    """A closed walk without its last node."""
    nodes = nodes_of(walk)
    if len(nodes) < 3 or nodes[0] != nodes[-1]:
        raise InputError(f"{nodes} is no closed walk: it must take steps and end with its first node")
    return nodes[:-1]


def _period(nodes: Walk) -> int:
    count = len(nodes)
    return next(p for p in range(1, count + 1) if count % p == 0 and nodes[p:] == nodes[: count - p])


def _least_shift(ranks: list[Any]) -> int:
    """In linear time: a mismatch after `same` equal nodes rules out `same` + 1 starts of the loser."""
    count, best, rival, same = len(ranks), 0, 1, 0
    while rival < count:
        ours, theirs = ranks[(best + same) % count], ranks[(rival + same) % count]
        if ours < theirs:
            rival, same = rival + same + 1, 0
        elif ours > theirs:
            best = max(best + same + 1, rival)
            rival, same = best + 1, 0
        elif (same := same + 1) == count:
            break
    return best


def _rank(node: Any) -> tuple[Any, ...]:
    """A total order on the labels that a graph may mix."""
    if isinstance(node, Real):
        return (0, node)
    if isinstance(node, str):
        return (1, node)
    if isinstance(node, tuple):
        return (2, [_rank(part) for part in node])
    if isinstance(node, frozenset):
        return (3, sorted(_rank(part) for part in node))
    return (4, repr(node), hash(node))

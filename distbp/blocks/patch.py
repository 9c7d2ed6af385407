"""What a block task sees of the model, and how much it may spend."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from distbp.base.jit import Floats, Ints, Longs
from distbp.model.graph import Graph

_PATTERNS = 24
"""Tiles with as many nodes and entries have about this many patterns, by the faces they lie on and their depth."""


@dataclass(frozen=True)
class Patch:
    """A graph numbered tile by tile: the whole model, or some tiles with the nodes around them.

    Tile t is the nodes starts[t] : starts[t + 1], and a node is *earlier* if its number is smaller. Nodes below
    `first` are an outer ring: they have a witness, their rows are never read, and they join no halo. Nothing
    is read of a node past the last tile, so all such nodes may share one number, which may be n.

    alpha[e] is the message that arrives along entry e. Without messages there is no corrected estimate, and
    without a witness no lower bound. `regular` says that the tiles are boxes of a lattice, and
    `shapes` then keeps blocks that later tiles may repeat.
    """

    graph: Graph
    starts: Longs
    alpha: Floats | None = None
    witness: Floats | None = None
    first: int = 0
    regular: bool = False
    hub_rows: dict[int, Any] = field(default_factory=dict, init=False, repr=False)
    shapes: dict[Any, list[Any]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def arrays(self) -> tuple[Longs, Ints, Floats, Floats, Floats]:
        """For kernels: the graph's three, the messages and the witness. What is missing is empty."""
        alpha, witness = (np.empty(0) if array is None else array for array in (self.alpha, self.witness))
        return self.graph.indptr, self.graph.indices, self.graph.r, alpha, witness

    @cached_property
    def repeats(self) -> list[int]:
        """For each tile, about how many share its block's pattern, as a power of 4. None do but on a lattice."""
        if not self.regular:
            return [0] * (len(self.starts) - 1)
        kinds = np.diff(self.graph.indptr[self.starts]) << 31 | np.diff(self.starts)
        _, kind, counts = np.unique(kinds, return_inverse=True, return_counts=True)
        return (4 ** np.rint(np.log2(np.maximum(counts / _PATTERNS, 1)) / 2).astype(int))[kind].tolist()

    @cached_property
    def longest_row(self) -> int:
        """A node with more entries is a *hub*. `hub_rows` keeps what `blocks.hubs` has worked out for each."""
        return max(4096, 64 * len(self.graph.r) // self.graph.n)


@dataclass(frozen=True)
class Limits:
    """The bytes for one block, and its work for each node of its tile. A halo is cut back to fit them."""

    memory: float = np.inf
    work: float = np.inf

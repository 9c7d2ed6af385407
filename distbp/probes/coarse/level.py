"""Products with P = I + Z (C − I) Zᵀ. Z has orthonormal columns, each within one tile, and C whitens Zᵀ M Z."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from distbp.base.jit import Floats, FloatsOut, Ints, Longs
from distbp.base.lanes import LANES
from distbp.base.scratch import scratch
from distbp.probes import products
from distbp.probes.frame import Frame

if TYPE_CHECKING:
    from distbp.probes.whitened import Whitened


class Sparse(NamedTuple):
    """A sparse matrix by rows."""

    indptr: Longs
    indices: Ints
    values: Any


@dataclass(eq=False)
class Level:
    """`down` and `up` hold Zᵀ and Z for each span, whose directions start at `firsts`.

    C is the whitener `inner`, with its rows times `scales`. `frame` holds its vectors.
    """

    down: list[Sparse]
    up: list[Sparse]
    firsts: list[int]
    scales: Floats
    inner: "Whitened"
    frame: Frame

    def __del__(self) -> None:
        """The inner whitener refers back to its frame, so the memory would wait for the collector."""
        self.frame.notes.clear()

    def restrict(self, span: int, v: Floats) -> None:
        """Note Zᵀ v for one span, whose part of the vectors v is."""
        products.sparse_product(*self.down[span], v, self.frame.vectors["noted"][LANES * self.firsts[span] :])

    def whiten(self, transposed: bool) -> None:
        """Once all spans are noted, apply C − I or its transpose."""
        noted, change = self.frame.rows("noted"), self.frame.rows("change")
        if transposed:
            self.frame.rows("y")[:] = self.scales[:, None] * noted
            self.inner.gather("y", "change")
        else:
            self.inner.spread("noted", "change")
            change *= self.scales[:, None]
        change -= noted

    def change(self, span: int) -> FloatsOut:
        """What P or its transpose then adds to the span's part. It is good until this thread's next call."""
        out = scratch("coarse change", LANES * (len(self.up[span].indptr) - 1))
        products.sparse_product(
            *self.up[span], self.frame.vectors["change"][LANES * self.firsts[span] :], out
        )
        return out

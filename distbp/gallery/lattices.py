"""Open and periodic lattices in any dimension, with uniform or random couplings."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from distbp.base.jit import Floats, Longs
from distbp.gallery.options import Couplings, Shape, whole
from distbp.gallery.rows import Axis, Lattice
from distbp.gallery.stream import Stream


class Grid(Lattice):
    """Weights are drawn axis by axis and layer by layer. Signs follow, in the order of the upper triangle."""

    def __init__(self, shape: Shape, periodic: bool, couplings: Couplings) -> None:
        super().__init__(shape, periodic)
        self.couplings, self.unit_diagonal = couplings, couplings.rho is None

    @cached_property
    def _stream(self) -> Stream:
        return Stream(self.couplings.seed)

    def edge_values(self, axis: Axis, heads: Longs, links: Longs) -> tuple[Floats | float, Floats | float]:
        weights: Floats | float = 1.0
        if not self.unit_diagonal:
            weights = self._stream.weights(self._by_layers(axis, heads, links))
        entries = -self.couplings.strength * weights
        if self.couplings.signed:
            entries = entries * self._stream.signs(self.edges, self._by_rows(axis, heads))
        return weights, entries

    def _by_layers(self, axis: Axis, heads: Longs, links: Longs) -> Longs:
        earlier = sum(a.links * (self.n // a.side) for a in self.axes if a.number < axis.number)
        lines = heads // axis.stride
        within_layer = heads + (lines // axis.side - lines) * axis.stride
        return earlier + links * (self.n // axis.side) + within_layer

    def _by_rows(self, axis: Axis, heads: Longs) -> Longs:
        rank = np.zeros_like(heads)
        for other in self.axes:
            # An edge of a later axis has a smaller stride, so in the head's own row it comes first.
            periods, rest = np.divmod(heads + (other.number > axis.number), other.side * other.stride)
            linked = other.links * other.stride
            rank += periods * linked + np.minimum(rest, linked)
        return rank


def grid(
    shape: Shape, *, rho: float | None = None, r: float | None = None, signed: bool = False, seed: int = 1
) -> sp.csr_array:
    """An open lattice with these sides, numbered in C order."""
    return Grid(shape, False, Couplings(rho, r, signed, seed)).build()


def torus(
    shape: Shape, *, rho: float | None = None, r: float | None = None, signed: bool = False, seed: int = 1
) -> sp.csr_array:
    """A lattice that wraps round along every side of 3 or more."""
    return Grid(shape, True, Couplings(rho, r, signed, seed)).build()


def cycle(
    n: int, *, rho: float | None = None, r: float | None = None, signed: bool = False, seed: int = 1
) -> sp.csr_array:
    """A ring of n nodes."""
    return torus(whole("the length of a cycle", n, 3), rho=rho, r=r, signed=signed, seed=seed)

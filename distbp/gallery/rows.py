"""Any range of rows of a lattice model, in memory proportional to the range. Nodes are in C order."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError
from distbp.base.jit import Floats, Longs
from distbp.gallery.options import Shape, check_entries, sides

_CHUNK = 1 << 14


class Axis(NamedTuple):
    """One direction. Each line along it has `links` edges: edge c joins coordinate c to the next."""

    number: int
    side: int
    stride: int
    links: int


class Lattice(ABC):
    """The pattern of a lattice. A subclass gives the numbers. A side below 3 never wraps."""

    unit_diagonal = False

    def __init__(self, shape: Shape, periodic: bool) -> None:
        self.shape, self.periodic = sides(shape), periodic
        self.n = math.prod(self.shape)
        self.axes = [
            Axis(k, side, math.prod(self.shape[k + 1 :]), side if periodic and side > 2 else side - 1)
            for k, side in enumerate(self.shape)
            if side > 1
        ]
        self.edges = sum(axis.links * (self.n // axis.side) for axis in self.axes)

    @abstractmethod
    def edge_values(self, axis: Axis, heads: Longs, links: Longs) -> tuple[Floats | float, Floats | float]:
        """For the edges that leave `heads`, at coordinates `links`: their part of the diagonal, and J_ij."""

    def build(self) -> sp.csr_array:
        """All of J."""
        check_entries(self.n + 2 * self.edges, "Use the Ray engine, where each actor generates its own rows")
        return self._assemble(0, self.n, np.int32)

    def rows(self, start: int, stop: int) -> sp.csr_array:
        """J[start:stop], with 64-bit columns in ascending order. Every split gives the same bits."""
        if not 0 <= start <= stop <= self.n:
            raise InputError(f"rows {start} to {stop} are not among the {self.n:,} of this model")
        return self._assemble(int(start), int(stop), np.int64)

    def _assemble(self, start: int, stop: int, index: type) -> sp.csr_array:
        room = min((stop - start) * (2 * len(self.axes) + 1), self.n + 2 * self.edges)
        indptr: np.ndarray = np.zeros(stop - start + 1, index)
        indices: np.ndarray = np.empty(room, index)
        data, used = np.empty(room), 0
        for first in range(start, stop, _CHUNK):
            columns, values = self._stencils(np.arange(first, min(first + _CHUNK, stop), dtype=np.int64))
            kept = values != 0
            ends = used + np.cumsum(kept.sum(axis=0))
            indptr[first - start + 1 :][: len(ends)] = ends
            indices[used : ends[-1]], data[used : ends[-1]] = columns.T[kept.T], values.T[kept.T]
            used = ends[-1]
        matrix = sp.csr_array((data[:used], indices[:used], indptr), shape=(stop - start, self.n))
        matrix.sort_indices()
        return matrix

    def _stencils(self, nodes: Longs) -> tuple[Longs, Floats]:
        """Columns and values, a row for each arm of the stencil. An arm that is absent has the value 0."""
        centre = len(self.axes)
        columns = np.empty((2 * centre + 1, len(nodes)), np.int64)
        values, degree = np.empty(columns.shape), np.zeros(len(nodes))
        for k, axis in enumerate(self.axes):
            lines = nodes // axis.stride
            here = lines - lines // axis.side * axis.side
            before = np.where(here == 0, axis.side - 1, here - 1)
            columns[k] = nodes + (before - here) * axis.stride
            columns[-1 - k] = nodes + np.where(here == axis.side - 1, -here, 1) * axis.stride
            for arm, heads, links in ((k, columns[k], before), (-1 - k, nodes, here)):
                present = links < axis.links
                weights, entries = self.edge_values(axis, heads, links)
                degree += present * weights
                values[arm] = present * entries
        columns[centre], values[centre] = nodes, degree if self.axes and not self.unit_diagonal else 1.0
        return columns, values

"""The structure of a symmetric matrix, without its numbers."""

from typing import NamedTuple

from distbp.base.jit import Ints, Longs


class Pattern(NamedTuple):
    """Off-diagonal entries by rows: both triangles, no repeats, columns in any order."""

    indptr: Longs
    indices: Ints

    @property
    def n(self) -> int:
        return len(self.indptr) - 1

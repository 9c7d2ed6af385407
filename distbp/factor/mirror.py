"""Pairing each entry (i, k) of a symmetric pattern with the entry (k, i)."""

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import raw
from distbp.factor.pattern import Pattern


def mirror(pattern: Pattern) -> Ints:
    """For each entry, the position of its mirror image."""
    entries, rows, images = np.empty((3, len(pattern.indices)), np.int32)
    _mirror(*pattern, pattern.indptr.copy(), entries, rows, images)
    return images.copy()


@kernel
def _mirror(
    indptr: Longs, indices: Ints, cursors: LongsOut, entry_list: IntsOut, row_list: IntsOut, images: IntsOut
) -> None:
    """Deal the entries out by column, then look each up in the row of that column."""
    columns, cursor, entries, rows = raw(indices), raw(cursors), raw(entry_list), raw(row_list)
    n, image = len(indptr) - 1, raw(images)
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            k = columns[e]
            entries[cursor[k]], rows[cursor[k]] = e, i
            cursor[k] += 1
    for k in range(n):
        for e in range(indptr[k], indptr[k + 1]):
            cursor[columns[e]] = e
        for q in range(indptr[k], indptr[k + 1]):
            image[entries[q]] = cursor[rows[q]]

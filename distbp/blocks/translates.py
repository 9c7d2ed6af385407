"""Most blocks of a lattice are earlier ones moved along. Checking that takes one kernel, and no search or analysis."""

import numpy as np

from distbp.base.jit import Ints, Longs, kernel
from distbp.base.simd import prefetch, raw
from distbp.blocks.block import Block


def moved(block: Block, nodes: Ints) -> Block:
    """The same structure on other nodes."""
    return Block(nodes, block.pattern, block.structure, (), block.read)


@kernel
def is_translate(indptr: Longs, indices: Ints, nodes: Ints, start: int, stop: int) -> bool:
    """Whether the rows of a block, moved so that it ends with the tile start : stop, are the rows there.

    All nodes past a tile count as one.
    """
    rows, columns, shift, size = raw(indptr), raw(indices), stop - 1 - nodes[-1], stop - start
    last = len(nodes) - size
    for j in range(last + 1):
        # The halo goes row by row, and then the tile as one run.
        i, count = np.int64(nodes[j]), size if j == last else 1
        if i + shift < 0:
            return False
        prefetch(rows, nodes[min(j + 24, last)] + shift)
        ahead = nodes[min(j + 12, last)]
        prefetch(columns, rows[ahead])
        prefetch(columns, rows[max(ahead + shift, 0)])
        gap, differences = rows[i + shift] - rows[i], 0
        for k in range(i + 1, i + count + 1):
            differences |= (rows[k + shift] - rows[k]) ^ gap
        for e in range(rows[i], rows[i if differences else i + count]):
            differences |= min(columns[e] + shift, stop) ^ min(columns[e + gap], stop)
        if differences:
            return False
    return True

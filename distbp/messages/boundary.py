"""Kernels that move messages across a shard's boundary."""

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, Longs, LongsOut, kernel
from distbp.base.simd import raw


@kernel
def publish(
    outbox: Floats,
    published: FloatsOut,
    starts: Longs,
    width: int,
    lanes: int,
    limit: float,
    singly: bool,
    stamp: int,
    stamps: LongsOut,
    counts: LongsOut,
) -> None:
    """Publish every link on which a message has moved by more than `limit`, and count the slots of each.

    `singly` publishes only the slots that moved so far, and marks them with `stamp`.
    """
    new, old = raw(outbox), raw(published)
    for link in range(len(counts)):
        count = 0
        for slot in range(starts[link], starts[link + 1]):
            moved = False
            for place in range(slot * width, slot * width + lanes):
                moved |= not abs(new[place] - old[place]) <= limit
            if moved and not singly:
                for place in range(starts[link] * width, starts[link + 1] * width):
                    old[place] = new[place]
                count = starts[link + 1] - starts[link]
                break
            if moved:
                for place in range(slot * width, (slot + 1) * width):
                    old[place] = new[place]
                stamps[slot] = stamp
                count += 1
        counts[link] = count


@kernel
def absorb(
    values: Floats,
    entries: Ints,
    nodes: Ints,
    width: int,
    lanes: int,
    messages: FloatsOut,
    pending: FloatsOut,
) -> tuple[float, float]:
    """Store the values at their entries, and return how far α and β moved.

    Unless `pending` is empty, each move is also charged to the entry's node.
    """
    new, old = raw(values), raw(messages)
    alpha_moved = beta_moved = 0.0
    for slot in range(len(entries)):
        source, target = slot * width, np.int64(entries[slot]) * width
        alpha, beta = abs(new[source] - old[target]), 0.0
        old[target] = new[source]
        for lane in range(1, lanes):
            moved = abs(new[source + lane] - old[target + lane])
            beta = max(beta, moved) if moved < np.inf else np.inf
            old[target + lane] = new[source + lane]
        alpha_moved, beta_moved = max(alpha_moved, alpha), max(beta_moved, beta)
        if len(pending):
            pending[2 * nodes[slot]] += alpha
            pending[2 * nodes[slot] + 1] += beta
    return alpha_moved, beta_moved

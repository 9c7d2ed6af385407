"""The GaBP update of one node, and the compiled sweeps that apply it.

With p = 1 − Σ α and b = h + Σ β over the messages that arrive at a node, it sends along each edge

    α' = r² / (p + α),    β' = r (b − β) / (p + α),    where α and β arrived along that edge.

Messages are stored `width` to an entry: α, then a β for each potential. Only the first `lanes` are updated.
Each sweep returns how far α and β had to move, before damping. From zero, α only rises and stays below any
fixed point with positive beliefs. So a p that is not positive proves that there is none, and α's distance is
then infinite.
"""

from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, inner, kernel
from distbp.base.simd import farther, four, lane_of, load, pointer, raw, spread

FORWARD, BACKWARD, INTERLEAVED = range(3)
_RUN = 128
"""Interleaving takes the even and then the odd nodes of each run of this many. On a lattice no update then
waits for the division in the one before it, which halves the time of a sweep."""

_NOISE = 2.0**-48
"""A change in β this small, relative to its size, is rounding."""


@inner
def _mix(key: int, count: int) -> Any:
    """SplitMix64's output number `count`, as a fraction. It keeps no state, so a replay draws the same."""
    z = np.uint64(key) + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inner
def _larger(best: float, value: float) -> float:
    return value if value > best else best


@inner
def _put(store: Any, place: Any, value: float, keep: float, damped: bool) -> float:
    """Move a message to its new value, and return how far away that was."""
    old = store[place]
    store[place] = value + keep * (old - value) if damped else value
    return abs(value - old)


@inner
def _update(i: Any, arrays: Any, width: int, lanes: int, damping: Any, tracking: Any) -> tuple[float, float]:
    start = np.int64(arrays[0][i])
    return _send((i, start, arrays[0][i + 1] - start, False), arrays, width, lanes, damping, tracking)


@inner
def _send(node: Any, arrays: Any, width: int, lanes: int, damping: Any, tracking: Any) -> tuple[float, float]:
    """Send all of a node's messages. Callers pass constants where they can, and the compiler prunes the rest."""
    i, start, degree, interior = node
    _, reverse, r, h, source, messages, outbox = arrays
    damped, share, probability, key = damping
    tracked, columns, pending = tracking
    p, b = 1.0, h[i * (width - 1)] if lanes > 1 else 0.0
    for step in range(degree):
        e = start + step
        p -= source[e * width]
        if lanes > 1:
            b += source[e * width + 1]
    if not p > 0:
        return np.inf, 0.0
    alpha_moved = beta_moved = 0.0
    for lane in range(1, max(lanes, 2)):
        if lane > 1:
            b = h[i * (width - 1) + lane - 1]
            for step in range(degree):
                e = start + step
                b += source[e * width + lane]
        for step in range(degree):
            e = start + step
            gain = r[e] / (p + source[e * width])
            to = np.int64(reverse[e])
            store, place = (messages, to * width) if interior or to >= 0 else (outbox, ~to * width)
            keep = share if damped and (probability == 1 or _mix(key, e) < probability) else 0.0
            if lane == 1:
                moved = _put(store, place, gain * r[e], keep, damped)
                alpha_moved = _larger(alpha_moved, moved)
                if tracked and to >= 0:
                    pending[2 * columns[e]] += moved * (1 - keep)
            if lanes > 1:
                value = gain * (b - source[e * width + lane])
                moved = _put(store, place + lane, value, keep, damped) - _NOISE * abs(gain * b)
                beta_moved = _larger(beta_moved, moved)
                if tracked and to >= 0 and moved > 0:
                    pending[2 * columns[e] + 1] += moved * (1 - keep)
    if tracked:
        pending[2 * i], pending[2 * i + 1] = share * alpha_moved, share * beta_moved
    return alpha_moved, beta_moved


@inner
def _interior(reverse: Any, start: Any, degree: int) -> bool:
    signs = 0
    for step in range(degree):
        signs |= reverse[start + step]
    return signs >= 0


@inner
def _send_fours(i: int, count: int, stride: int, arrays: Any) -> tuple[int, float]:
    """`_send` with no potential, to the same bits, for as long as the nodes are interior and of degree 4.

    Returns how many nodes that was, and how far α moved. One vector holds a node's four messages.
    """
    rows, reverse, r, _, _, messages, _ = arrays
    moved, done = spread(0.0), 0
    while done < count:
        e = np.int64(rows[i])
        if rows[i + 1] - e != 4:
            break
        a, b, c, d = (
            np.int64(reverse[e]),
            np.int64(reverse[e + 1]),
            np.int64(reverse[e + 2]),
            np.int64(reverse[e + 3]),
        )
        p = 1.0 - messages[e] - messages[e + 1] - messages[e + 2] - messages[e + 3]
        if (a | b | c | d) < 0 or not p > 0:
            break
        weights = load(pointer(r), e)
        values = weights / (spread(p) + load(pointer(messages), e)) * weights
        moved = farther(moved, values - four(messages[a], messages[b], messages[c], messages[d]))
        messages[a], messages[b] = lane_of(values, 0), lane_of(values, 1)
        messages[c], messages[d] = lane_of(values, 2), lane_of(values, 3)
        i, done = i + stride, done + 1
    return done, max(lane_of(moved, 0), lane_of(moved, 1), lane_of(moved, 2), lane_of(moved, 3))


@inner
def _in_turn(n: int, order: int, arrays: Any, width: int) -> tuple[float, float]:
    """Every node once, undamped. The interior nodes of square and cubic lattices get unrolled loops."""
    rows, reverse = arrays[0], arrays[1]
    undamped, untracked = (False, 0.0, 1.0, 0), (False, reverse, arrays[6])
    alpha_moved = beta_moved = 0.0
    for run in range(2 * (n // _RUN + 1) if order == INTERLEAVED else 1):
        i, count, stride = _run(n, order, run)
        while count:
            if width == 1 and rows[i + 1] - rows[i] == 4:
                done, alpha = _send_fours(i, count, stride, arrays)
                i, count, alpha_moved = i + done * stride, count - done, _larger(alpha_moved, alpha)
                if not count:
                    break
            start = np.int64(rows[i])
            degree = rows[i + 1] - start
            if degree == 4 and width > 1 and _interior(reverse, start, 4):
                alpha, beta = _send((i, start, 4, True), arrays, width, width, undamped, untracked)
            elif degree == 6 and _interior(reverse, start, 6):
                alpha, beta = _send((i, start, 6, True), arrays, width, width, undamped, untracked)
            else:
                alpha, beta = _send((i, start, degree, False), arrays, width, width, undamped, untracked)
            alpha_moved, beta_moved = _larger(alpha_moved, alpha), _larger(beta_moved, beta)
            i, count = i + stride, count - 1
    return alpha_moved, beta_moved


@inner
def _run(n: int, order: int, run: int) -> tuple[int, int, int]:
    """The first node, the count and the stride of one run of an order."""
    if order == INTERLEAVED:
        block = run // 2 * _RUN
        return block + run % 2, (min(_RUN, n - block) + 1 - run % 2) // 2, 2
    return (n - 1, n, -1) if order == BACKWARD else (0, n, 1)


@kernel
def list_nodes(order: int, nodes: IntsOut) -> None:
    """Write out the nodes in the order that the plain sweeps take them."""
    n, turn = len(nodes), 0
    for run in range(2 * (n // _RUN + 1) if order == INTERLEAVED else 1):
        first, count, stride = _run(n, order, run)
        for step in range(count):
            nodes[turn + step] = first + step * stride
        turn += count


@kernel
def sweep_alpha(
    indptr: Ints, reverse: Ints, r: Floats, h: Floats, messages: FloatsOut, outbox: FloatsOut, order: int
) -> tuple[float, float]:
    """Every node in turn, in place and undamped, with no potential."""
    arrays = (raw(indptr), raw(reverse), raw(r), raw(h), raw(messages), raw(messages), raw(outbox))
    return _in_turn(len(indptr) - 1, order, arrays, 1)


@kernel
def sweep_both(
    indptr: Ints, reverse: Ints, r: Floats, h: Floats, messages: FloatsOut, outbox: FloatsOut, order: int
) -> tuple[float, float]:
    """The same with one potential."""
    arrays = (raw(indptr), raw(reverse), raw(r), raw(h), raw(messages), raw(messages), raw(outbox))
    return _in_turn(len(indptr) - 1, order, arrays, 2)


@kernel
def sweep_listed(
    indptr: Ints,
    reverse: Ints,
    r: Floats,
    h: Floats,
    messages: FloatsOut,
    outbox: FloatsOut,
    width: int,
    lanes: int,
    share: float,
    probability: float,
    key: int,
    columns: Ints,
    pending: FloatsOut,
    nodes: Ints,
    source: Floats,
) -> tuple[float, float]:
    """The listed nodes, reading `source`: the messages themselves, or a copy of them for flooding.

    Unless it is empty, `pending` holds for each node how far its α and β inputs have moved since its update.
    """
    arrays = (raw(indptr), raw(reverse), raw(r), raw(h), raw(source), raw(messages), raw(outbox))
    tracking = (len(pending) > 0, raw(columns), raw(pending))
    alpha_moved = beta_moved = 0.0
    for turn in range(len(nodes)):
        damping = (share > 0, share, probability, key + turn)
        alpha, beta = _update(np.int64(nodes[turn]), arrays, width, lanes, damping, tracking)
        alpha_moved, beta_moved = _larger(alpha_moved, alpha), _larger(beta_moved, beta)
    return alpha_moved, beta_moved


@inner
def _promote(node: int, tol: float, size: int, pending: Any, queue: Any) -> int:
    """Put a node whose priority has risen in its place in the heap, and return the heap's size."""
    heap, keys, place = queue
    priority = _larger(pending[2 * node], pending[2 * node + 1])
    if not priority > tol:
        return size
    at = place[node]
    if at < 0:
        at, size = size, size + 1
    while at > 0 and keys[(at - 1) >> 1] < priority:
        above = (at - 1) >> 1
        heap[at], keys[at], place[heap[above]] = heap[above], keys[above], at
        at = above
    heap[at], keys[at], place[node] = node, priority, at
    return size


@inner
def _pop(size: int, queue: Any) -> int:
    """Take the top off a heap that is left with `size` nodes."""
    heap, keys, place = queue
    top, node, priority = heap[0], heap[size], keys[size]
    at = 0
    while 2 * at + 1 < size:
        below = 2 * at + 1
        below += keys[below + 1] > keys[below]
        if keys[below] <= priority:
            break
        heap[at], keys[at], place[heap[below]] = heap[below], keys[below], at
        at = below
    heap[at], keys[at], place[node] = node, priority, at
    place[top] = -1
    return top


@kernel
def sweep_by_residual(
    indptr: Ints,
    reverse: Ints,
    r: Floats,
    h: Floats,
    messages: FloatsOut,
    outbox: FloatsOut,
    width: int,
    lanes: int,
    share: float,
    probability: float,
    key: int,
    columns: Ints,
    pending: FloatsOut,
    tol: float,
    heap: IntsOut,
    keys: FloatsOut,
    place: IntsOut,
) -> tuple[float, int]:
    """Up to n times, the node whose inputs have moved most. Returns α's distance and the messages updated."""
    arrays = (raw(indptr), raw(reverse), raw(r), raw(h), raw(messages), raw(messages), raw(outbox))
    tracking, queue = (True, raw(columns), raw(pending)), (raw(heap), raw(keys), raw(place))
    n = len(indptr) - 1
    size = updates = 0
    for i in range(n):
        place[i] = -1
        size = _promote(i, tol, size, tracking[2], queue)
    alpha_moved = 0.0
    for turn in range(n):
        if size == 0:
            break
        size -= 1
        i = _pop(size, queue)
        alpha, _ = _update(i, arrays, width, lanes, (share > 0, share, probability, key + turn), tracking)
        alpha_moved = _larger(alpha_moved, alpha)
        updates += indptr[i + 1] - indptr[i]
        size = _promote(i, tol, size, tracking[2], queue)
        for e in range(indptr[i], indptr[i + 1]):
            if columns[e] >= 0:
                size = _promote(columns[e], tol, size, tracking[2], queue)
    return alpha_moved, updates


@kernel
def shuffle(key: int, nodes: IntsOut) -> None:
    """Fill `nodes` with the permutation that the key names."""
    for i in range(len(nodes)):
        j = int(_mix(key, i) * (i + 1))
        nodes[i] = nodes[j]
        nodes[j] = i

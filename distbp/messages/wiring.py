"""Where each message of a shard goes, found from the shard's own rows alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distbp.base.bits import find
from distbp.base.errors import InputError
from distbp.base.jit import Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.simd import raw

_SHORT_ROW = 24
_CHUNK = 1 << 20


@dataclass(frozen=True)
class Wiring:
    """The message that leaves along entry e is stored at entry reverse[e], or if negative in slot ~reverse[e].

    Slot s belongs to the cut entry cut[s]. Slots starts[l] : starts[l + 1] face shard neighbours[l], which
    lists the same edges in the same order.
    """

    indptr: Ints
    reverse: Ints
    cut: Ints
    neighbours: list[int]
    starts: Longs

    def rows_of(self, entries: NDArray[Any]) -> Ints:
        return (np.searchsorted(self.indptr, entries, side="right") - 1).astype(np.int32)

    def columns(self) -> Ints:
        """The local node at the far end of each entry, or −1 where that is in another shard."""
        rows = np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))
        return np.where(self.reverse >= 0, rows[np.maximum(self.reverse, 0)], np.int32(-1))


def wire(
    indptr: NDArray[Any], columns: NDArray[Any], bounds: Longs, shard: int, ghosts: Longs | None
) -> Wiring:
    """Wire the rows bounds[shard] : bounds[shard + 1]. The arguments are those of `shard.Rows`."""
    first, n = int(bounds[shard]), len(indptr) - 1
    if len(columns) >= 2**31 or int(bounds[-1]) * n >= 2**63:
        raise InputError(f"shard {shard} is too large, with {len(columns):,} entries: use more partitions")
    rows, reverse = np.empty(n + 1, np.int32), np.empty(len(columns), np.int32)
    longest = _from_zero(np.ascontiguousarray(indptr, np.int64), rows)
    narrow, offset = _narrow(columns, first if ghosts is None else 0, n)
    if longest <= _SHORT_ROW:
        count = _pair_by_search(rows, narrow, offset, reverse)
    else:
        work = (np.empty_like(reverse), np.empty_like(reverse), rows[:-1].copy(), np.full(n, -1, np.int32))
        count = _pair_by_buckets(rows, narrow, offset, *work, reverse)
    if count < 0:
        raise InputError(
            f"J is not symmetric: an entry in rows {first} to {first + n - 1} has no mirror image"
        )

    cut, near = np.empty(count, np.int32), np.empty(count, np.int64)
    _list_cut(rows, reverse, cut, near)
    far = columns[cut].astype(np.int64)
    if ghosts is not None:
        far = ghosts[far - n]
    if len(cut) and not 0 <= far.min() <= far.max() < bounds[-1]:
        raise InputError(f"shard {shard} has a column outside the model's {bounds[-1]:,} nodes")
    owner = np.searchsorted(bounds, far, side="right") - 1
    # By neighbour, then by the end in the earlier shard, then by the other end.
    base = bounds[owner]
    key = np.where(owner < shard, far * n + near, base * n + near * np.diff(bounds)[owner] + far - base)
    cut = cut[np.argsort(key, kind="stable")]
    reverse[cut] = ~np.arange(len(cut), dtype=np.int32)
    counts = np.bincount(owner)
    neighbours = np.flatnonzero(counts)
    return Wiring(rows, reverse, cut, neighbours.tolist(), np.append(0, np.cumsum(counts[neighbours])))


def _narrow(columns: NDArray[Any], first: int, n: int) -> tuple[Ints, int]:
    """The columns in 32 bits, and the first row's number among them. Wide ones of other shards become −1 or n."""
    if columns.dtype == np.int32:
        return np.ascontiguousarray(columns), first
    local = np.empty(len(columns), np.int32)
    for start in range(0, len(columns), _CHUNK):
        local[start : start + _CHUNK] = np.clip(
            columns[start : start + _CHUNK].astype(np.int64) - first, -1, n
        )
    return local, 0


@kernel
def _from_zero(indptr: Longs, rows: IntsOut) -> int:
    """Returns the longest row."""
    given, out, longest = raw(indptr), raw(rows), 0
    rows[0] = 0
    for i in range(1, len(indptr)):
        out[i], longest = given[i] - indptr[0], max(longest, given[i] - given[i - 1])
    return longest


@kernel
def _list_cut(indptr: Ints, reverse: Ints, cut: IntsOut, near: LongsOut) -> None:
    """The entries that are not paired, with their rows."""
    back, e, i = raw(reverse), 0, 0
    for slot in range(len(cut)):
        while back[e] >= 0:
            e += 1
        while indptr[i + 1] <= e:
            i += 1
        cut[slot], near[slot], e = e, i, e + 1


@kernel
def _pair_by_search(indptr: Ints, indices: Ints, first: int, reverse: IntsOut) -> int:
    """Look for each entry's mirror image in the earlier row. Counts the cut, or gives −1 if one is missing."""
    rows, columns, back = raw(indptr), raw(indices), raw(reverse)
    n = len(indptr) - 1
    waiting = missing = pairs = 0
    for i in range(n):
        for e in range(rows[i], rows[i + 1]):
            k = columns[e] - first
            back[e] = -1
            if 0 <= k < i:
                mirror = find(indices, np.int64(rows[k]), np.int64(rows[k + 1]), i + first)
                missing += mirror == rows[k + 1]
                back[e], back[mirror] = mirror, e
                pairs += 1
            else:
                waiting += (k >= i) & (k < n)
    return -1 if waiting != pairs or missing else _unpaired(reverse)


@kernel
def _pair_by_buckets(
    indptr: Ints,
    indices: Ints,
    first: int,
    entries: IntsOut,
    senders: IntsOut,
    filled: IntsOut,
    place: IntsOut,
    reverse: IntsOut,
) -> int:
    """The same in linear time, however long the rows: each entry waits in a bucket at its later row."""
    n = len(indptr) - 1
    for i in range(n):
        earlier = 0
        for e in range(indptr[i], indptr[i + 1]):
            k = indices[e] - first
            reverse[e] = -1
            if 0 <= k <= i:
                place[k] = e
                earlier += 1
            elif i < k < n:
                if filled[k] == indptr[k + 1]:
                    return -1
                entries[filled[k]], senders[filled[k]] = e, i
                filled[k] += 1
        if earlier != filled[i] - indptr[i]:
            return -1
        for b in range(indptr[i], filled[i]):
            own = place[senders[b]]
            if own < indptr[i]:
                return -1
            reverse[own], reverse[entries[b]] = entries[b], own
    return _unpaired(reverse)


@inner
def _unpaired(reverse: IntsOut) -> int:
    count = 0
    for e in range(len(reverse)):
        count += raw(reverse)[e] < 0
    return count

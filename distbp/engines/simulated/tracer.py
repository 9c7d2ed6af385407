"""Watching peers from outside: residuals, errors, traffic and staleness, as of each moment of a run."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable

import numpy as np

from distbp.messages.link import Packet
from distbp.messages.peer import Peer
from distbp.messages.shard import Shard

Measure = Callable[[Shard], tuple[float, float, float]]
"""A shard's largest error in α, its largest error in the means, and its share of the Bethe estimate."""

COLUMNS = (
    *("time", "updates", "messages", "packets", "bytes"),
    *("alpha_residual", "beta_residual", "alpha_error", "mean_error", "bethe"),
    *("mean_staleness", "max_staleness", "max_age"),
)
_DENSE_ROWS = 500
"""A row is taken after as many steps as there are shards, and ever more rarely beyond this many rows."""


class Tracer:
    """A step is computed when it begins, but counts from when it ends.

    The *staleness* of a link, when a step uses it, is how many newer versions its sender has finished. Its *age*
    is the time since the first of those was finished. Both are 0 for values that are up to date.
    """

    def __init__(self, count: int, measure: Measure | None) -> None:
        self._count, self._measure = count, measure
        self._state = np.full((count, 5), np.nan)
        self._under_way: dict[int, tuple[float, int, tuple[float, ...], list[int]]] = {}
        self._epochs = [0] * count
        self._versions: list[dict[int, tuple[list[int], list[float]]]] = [{} for _ in range(count)]
        self._used: list[int] = []
        self._oldest = 0.0
        self._next_row = count
        self.totals = dict.fromkeys(("updates", "messages", "packets", "bytes"), 0)
        self.staleness: Counter[int] = Counter()
        self.rows: list[tuple[float, ...]] = []
        self.steps: list[tuple[int, float, float]] = []
        self.downtimes: list[tuple[int, float, float]] = []

    def _look(self, shard: Shard) -> tuple[float, ...]:
        errors = (math.nan,) * 3 if self._measure is None else self._measure(shard)
        return shard.alpha_residual, shard.beta_residual if shard.width > 1 else math.nan, *errors

    def started(self, peer: Peer) -> None:
        self._epochs[peer.index] = peer.epoch
        self._versions[peer.index] = {neighbour: ([], []) for neighbour in peer.neighbours}
        self._state[peer.index] = self._look(peer.shard)

    def step(self, peer: Peer, now: float) -> tuple[int, int]:
        """Make the peer's step, and return its sweeps and updates. A step without a sweep is not traced."""
        if not peer.has_work:
            peer.step()
            return 0, 0
        for neighbour, link in peer.links.items():
            versions, times = self._versions[neighbour].get(peer.index, ((), ()))
            in_use = link.held[0].version - 1 if link.held else link.received
            seen = bisect_right(versions, in_use) if link.epoch == self._epochs[neighbour] else 0
            self._used.append(len(versions) - seen)
            if seen < len(versions):
                self._oldest = max(self._oldest, now - times[seen])
        sweeps, before = peer.shard.sweeps, peer.shard.updates
        peer.step()
        updates = peer.shard.updates - before
        changed = [neighbour for neighbour, link in peer.links.items() if link.changed == peer.clock]
        self._under_way[peer.index] = (now, updates, self._look(peer.shard), changed)
        return peer.shard.sweeps - sweeps, updates

    def finished(self, peer: Peer, now: float, packets: list[Packet]) -> None:
        """The peer's turn ends, with or without a step, and these packets leave."""
        totals = self.totals
        for packet in packets:
            totals["bytes"] += packet.nbytes
            if packet.values is not None:
                totals["messages"] += len(packet.values) // peer.shard.width
        totals["packets"] += len(packets)
        if peer.index not in self._under_way:
            return
        began, updates, self._state[peer.index], changed = self._under_way.pop(peer.index)
        for neighbour in changed:
            versions, times = self._versions[peer.index][neighbour]
            versions.append(peer.clock)
            times.append(now)
        totals["updates"] += updates
        self.steps.append((peer.index, began, now))
        if len(self.steps) >= self._next_row:
            self.take_row(now)
            self._next_row += self._count * (1 + max(0, len(self.rows) - _DENSE_ROWS) // 20)

    def crashed(self, shard: int, now: float, until: float) -> None:
        self._under_way.pop(shard, None)
        self.downtimes.append((shard, now, until))

    def take_row(self, now: float) -> None:
        used, self._used = self._used, []
        self.staleness.update(used)
        stale = (sum(used) / max(1, len(used)), max(used, default=0), self._oldest)
        self.rows.append(
            (now, *self.totals.values(), *self._state[:, :4].max(axis=0), self._state[:, 4].sum(), *stale)
        )
        self._oldest = 0.0

    def close(self, peers: list[Peer], now: float) -> None:
        """The last row, of the peers as they now stand."""
        for peer in peers:
            self._state[peer.index] = self._look(peer.shard)
        self.take_row(now)

"""When a packet arrives, if it does."""

import math
from random import Random

from distbp.base.errors import InputError
from distbp.engines.simulated.network import DISTRIBUTIONS, Network
from distbp.messages.link import Packet


class Transport:
    """`sweep_time` is the whole time of a typical sweep: a packet that is held back misses a few of them."""

    def __init__(self, network: Network, count: int, sweep_time: float, rng: Random) -> None:
        self._network, self._rng = network, rng
        distribution = network.distribution
        self._draw = DISTRIBUTIONS[distribution] if isinstance(distribution, str) else distribution
        self._hold = 4 * (network.latency + sweep_time)
        self._free_at = [0.0] * count
        self._last_arrival: dict[tuple[int, int], float] = {}
        self.lost = self.duplicated = 0

    def _delay(self) -> float:
        multiple = self._draw(self._rng)
        if not 0 <= multiple < math.inf:
            raise InputError(
                f"the latency's distribution drew {multiple!r}; it must be finite and at least 0"
            )
        return self._network.latency * multiple

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._rng.random() < chance

    def _is_cut(self, ends: tuple[int, int], left: float, arrival: float) -> bool:
        return any(
            outage.start <= arrival and left < outage.stop
            for outage in self._network.outages
            if (outage.shard in ends if outage.other is None else {outage.shard, outage.other} == set(ends))
        )

    def arrivals(self, packet: Packet, now: float) -> list[float]:
        """The times at which copies of a packet sent now reach its receiver."""
        network, ends, left = self._network, (packet.sender, packet.receiver), now
        if network.bandwidth < math.inf:
            left = max(now, self._free_at[packet.sender]) + packet.nbytes / network.bandwidth
            self._free_at[packet.sender] = left
        arrival = left + self._delay()
        if self._happens(network.loss) or (network.outages and self._is_cut(ends, left, arrival)):
            self.lost += 1
            return []
        if self._happens(network.reordering):
            arrival += self._hold * self._rng.random()
        else:
            arrival = self._last_arrival[ends] = max(arrival, self._last_arrival.get(ends, 0.0))
        if self._happens(network.duplication):
            self.duplicated += 1
            return [arrival, arrival + self._hold * self._rng.random()]
        return [arrival]

    def status_arrival(self, shard: int, now: float, tick: float) -> float:
        """When a status reaches the driver: after any outage of its shard, and a tick later for each loss."""
        for outage in sorted(self._network.outages, key=lambda outage: outage.start):
            if outage.shard == shard and outage.other is None and outage.start <= now < outage.stop:
                now = outage.stop
        while self._happens(self._network.loss):
            now += tick
        return now + self._delay() + self._happens(self._network.reordering) * self._hold * self._rng.random()

"""A peer: one shard, and the protocol by which it trades messages with its neighbours.

It has no thread, socket or timer. An engine, be it threads, actors or the simulator, runs this loop:

    for packet in arrived: peer.receive(packet)
    if peer.ready: peer.step()
    now and then: peer.tick()
    for packet in peer.outgoing(): carry it to packet.receiver, or lose it, delay it or repeat it

and stops when `termination.verdict` says so of the peers' statuses. Calls on one peer must not overlap.
"""

import time
from collections.abc import Collection
from dataclasses import replace

from distbp.base.errors import InputError
from distbp.base.jit import Floats, FloatsOut
from distbp.messages.journal import RECEIVE, SEND, STEP, TICK, Journal
from distbp.messages.link import Link, Packet
from distbp.messages.outcome import Part
from distbp.messages.settings import Settings, parse_policy
from distbp.messages.shard import Rows, Shard
from distbp.messages.termination import Status

_COUNTERS = ("packets", "messages", "bytes", "acknowledgements", "retransmissions", "discarded")


class Peer:
    """A peer that replaces a lost one needs a larger `epoch`, and may start from any earlier `shard.save()`.

    `clock` counts steps. Under a bounded policy, a peer with nothing to do takes empty steps as far as its
    neighbours have gone, so nobody waits for it for ever, and all traffic ends when all the work does.
    """

    def __init__(
        self,
        rows: Rows,
        settings: Settings,
        *,
        epoch: int = 0,
        saved: Floats | None = None,
        storage: FloatsOut | None = None,
    ) -> None:
        self.shard = Shard(rows, settings, storage=storage)
        if saved is not None:
            self.shard.restore(saved)
        self.index, self.epoch, self.clock = rows.shard, epoch, 0
        self.policy = parse_policy(settings.policy or "free")
        self.neighbours = self.shard.wiring.neighbours
        self.links = {neighbour: Link(number, neighbour) for number, neighbour in enumerate(self.neighbours)}
        self.counters = dict.fromkeys(_COUNTERS, 0)
        self._tol, self._max_sweeps = float(settings.tol), settings.max_sweeps
        self._singly = self.policy.threshold > 0
        self._journal = Journal(complete=epoch == 0 and saved is None) if settings.record else None

    @property
    def has_work(self) -> bool:
        shard = self.shard
        return shard.residual > self._tol and shard.sweeps < self._max_sweeps and not shard.failed

    @property
    def passive(self) -> bool:
        """Whether only a new packet could make this peer step."""
        if self.has_work:
            return False
        return self.policy.staleness is None or all(
            link.received <= self.clock for link in self.links.values()
        )

    @property
    def ready(self) -> bool:
        """Whether there is a step to take, and the policy allows it. The first announces a restart."""
        if self.policy.staleness is not None and self.shard.sweeps:
            oldest = self.clock - self.policy.staleness
            for link in self.links.values():
                if link.received < oldest:
                    return False
        return not self.passive

    @property
    def waiting(self) -> bool:
        """Whether ticks are of any use: a packet is unacknowledged, one way or the other."""
        return any(link.in_flight or link.owed for link in self.links.values())

    def step(self) -> None:
        """Sweep, and publish the boundary messages that have moved. Call it only when `ready`."""
        shard, began, before = self.shard, time.perf_counter_ns(), self.shard.updates
        first = shard.sweeps == 0
        for _ in range(self.policy.sweeps):
            if self.has_work:
                shard.sweep()
        self.clock += 1
        # A peer that may not step again withholds nothing, so a threshold never changes the fixed point.
        limit = max(self.policy.threshold, self._tol) if self.has_work else self._tol
        counts = shard.publish(-1.0 if first else limit, self._singly, self.clock)
        for link, count in zip(self.links.values(), counts, strict=True):
            if count:
                link.published = link.changed = self.clock
        self._announce_clock()
        if self._journal is not None:
            self._journal.note(STEP, time.perf_counter_ns() - began, shard.updates - before)

    def _announce_clock(self) -> None:
        if self.policy.staleness is not None:
            for link in self.links.values():
                if link.changed:
                    link.published = self.clock
                for packet in link.held:
                    self._apply(link, packet)
                link.held.clear()

    def receive(self, packet: Packet) -> None:
        """Take a packet, however late, early or often it comes."""
        if self._journal is not None:
            self._journal.note(RECEIVE, packet.sender, packet.serial)
        link = self.links.get(packet.sender)
        if link is None:
            raise InputError(
                f"J is not symmetric: shard {packet.sender} has edges to {self.index}, but none back"
            )
        if packet.epoch != link.epoch:
            if packet.epoch < link.epoch:
                self.counters["discarded"] += 1
                return
            link.meet(packet.epoch)
        for_us = packet.receiver_epoch == self.epoch
        if for_us:
            link.acknowledge(packet.acknowledged)
        if packet.version == 0:
            return
        # A partial packet builds on what was acknowledged, which our predecessor took to its grave.
        whole = packet.values is not None and packet.slots is None
        if packet.version <= link.received or not (for_us or whole):
            self.counters["discarded"] += 1
            link.answer_now = True
            return
        early = link.early
        overtaking = self.policy.staleness == 0 and link.received + 1 == self.clock < packet.version
        if overtaking and (early is None or early.serial == packet.serial):
            link.early = packet  # Wait for the one before it. If that was lost, this one is sent again.
            return
        link.early = None
        self._accept(link, packet)
        if early is not None and early.version > link.received:
            self._accept(link, early)

    def _accept(self, link: Link, packet: Packet) -> None:
        staleness = self.policy.staleness
        if staleness is not None and packet.version > self.clock + staleness + 1:
            self.clock = (
                packet.version - staleness - 1
            )  # Only after a restart: skip the steps that were missed.
            self._announce_clock()
        if staleness == 0 and link.received >= self.clock:
            link.held.append(packet)
        else:
            self._apply(link, packet)
        link.received = packet.version
        link.owed += 1

    def _apply(self, link: Link, packet: Packet) -> None:
        if packet.values is not None:
            self.shard.take_in(link.number, packet.values, packet.slots)

    def tick(self, skip: Collection[int] = ()) -> None:
        """Let time pass: about a round trip, or more. Needed only where packets can be lost.

        Name in `skip` the neighbours to which a packet is known to be still queued, and none is added.
        """
        if self._journal is not None and self.waiting:
            self._journal.note(TICK, *skip)
        for link in self.links.values():
            if link.neighbour not in skip:
                link.tick()

    def outgoing(self) -> list[Packet]:
        """The packets to send now: at most one to each neighbour. Call it after every step."""
        packets, window = [], self.policy.window
        for link in self.links.values():
            if link.repeat or (link.published > link.transmitted and len(link.in_flight) < window):
                self.counters["retransmissions"] += link.repeat
                link.transmit()
                packets.append(self._packet(link, link.published))
            elif link.answer_now or link.owed >= window:
                self.counters["acknowledgements"] += 1
                packets.append(self._packet(link, 0))
        if packets and self._journal is not None:
            self._journal.note(SEND, len(packets))
        return packets

    def _packet(self, link: Link, version: int) -> Packet:
        values = slots = None
        counters = self.counters
        if version and link.changed > link.acknowledged:
            since = link.acknowledged if self._singly and link.acknowledged else None
            values, slots = self.shard.hand_out(link.number, since)
            counters["messages"] += len(values) // self.shard.width
        link.owed, link.answer_now = 0, False
        address = (self.index, link.neighbour, self.epoch, counters["packets"])
        packet = Packet(*address, version, link.epoch, link.received, values, slots)
        counters["packets"] += 1
        counters["bytes"] += packet.nbytes
        return packet

    def status(self) -> Status:
        shard = self.shard
        published = {neighbour: link.published for neighbour, link in self.links.items()}
        received = {neighbour: (link.epoch, link.received) for neighbour, link in self.links.items()}
        return Status(
            self.index,
            self.epoch,
            self.passive,
            shard.failed,
            published,
            received,
            shard.sweeps,
            shard.residual,
        )

    def part(self, *, messages: bool = True) -> Part:
        """The peer's result, with the status that goes with it. The messages are a view, not a copy."""
        shard, journal = self.shard, self._journal
        if journal is not None:
            journal = replace(
                journal, events=journal.events[:], times=journal.times[:], digest=shard.digest()
            )
        return Part(
            status=self.status(),
            messages=shard.messages.reshape(-1, shard.width) if messages else None,
            alpha_converged=shard.alpha_residual <= self._tol,
            beta_converged=shard.width > 1 and shard.beta_residual <= self._tol,
            beta_diverged=shard.beta_diverged,
            bethe=shard.bethe(),
            counters={"cut_entries": len(shard.wiring.cut), "updates": shard.updates, **self.counters},
            journal=journal,
        )

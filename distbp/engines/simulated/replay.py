"""Repeating a recorded run: each peer gets the same calls in the same order, at the recorded times."""

import heapq
from collections import Counter
from collections.abc import Sequence

from distbp.base.errors import DistbpError
from distbp.engines.simulated.tracer import Tracer
from distbp.messages.journal import RECEIVE, SEND, STEP, Journal
from distbp.messages.link import Packet
from distbp.messages.outcome import Outcome
from distbp.messages.peer import Peer
from distbp.messages.settings import Settings
from distbp.messages.split import Split


def beginning(journal: Journal, position: int) -> float:
    """When an event began."""
    event = journal.events[position]
    return journal.times[position] - (event[1] * 1e-9 if event[0] == STEP else 0.0)


class Replay:
    """No packet was recorded, only its name: the replayed sender makes it again."""

    def __init__(self, split: Split, settings: Settings, journals: Sequence[Journal], tracer: Tracer) -> None:
        self._split, self._journals, self._tracer = split, journals, tracer
        self._peers = [Peer(split.rows(shard), settings) for shard in range(split.count)]
        self._origin = min(beginning(journal, 0) for journal in journals if journal.events)
        self._uses = Counter(
            event[1:] for journal in journals for event in journal.events if event[0] == RECEIVE
        )
        self._packets: dict[tuple[int, ...], Packet] = {}
        self._parked: dict[tuple[int, ...], tuple[int, int]] = {}
        self._due: list[tuple[float, int, int, bool]] = []
        self.now = 0.0

    def run(self) -> Outcome:
        """Raises unless every peer ends with the recorded messages, to the bit."""
        for peer in self._peers:
            self._tracer.started(peer)
            self._schedule(peer.index, 0)
        self._tracer.take_row(0.0)
        while self._due:
            time, shard, position, ending = heapq.heappop(self._due)
            # The clocks of different machines may disagree, but causes still come first.
            self.now = max(self.now, time - self._origin)
            if ending:
                self._tracer.finished(self._peers[shard], self.now, [])
                self._schedule(shard, position + 1)
            else:
                self._perform(self._peers[shard], position)
        # A peer may be left waiting for a packet sent after its sender's journal was taken. Digests decide.
        for peer, journal in zip(self._peers, self._journals, strict=True):
            if peer.shard.digest() != journal.digest:
                raise _departure(peer.index, "ends with other messages")
        self._tracer.close(self._peers, self.now)
        return self._split.outcome([peer.part() for peer in self._peers])

    def _schedule(self, shard: int, position: int) -> None:
        journal = self._journals[shard]
        if position < len(journal.events):
            heapq.heappush(self._due, (beginning(journal, position), shard, position, False))

    def _perform(self, peer: Peer, position: int) -> None:
        journal = self._journals[peer.index]
        kind, name = journal.events[position][0], journal.events[position][1:]
        if kind == STEP:
            if not peer.ready:
                raise _departure(peer.index, f"has no step to take at its event {position}")
            self._tracer.step(peer, self.now)
            heapq.heappush(self._due, (journal.times[position], peer.index, position, True))
            return
        if kind == RECEIVE:
            if name not in self._packets:
                self._parked[name] = (peer.index, position)
                return
            if self._packets[name].receiver != peer.index:
                raise _departure(peer.index, f"is handed another's packet at its event {position}")
            self._uses[name] -= 1
            peer.receive(self._packets[name] if self._uses[name] else self._packets.pop(name))
        elif kind == SEND:
            self._send(peer)
        else:
            peer.tick(name)
        self._schedule(peer.index, position + 1)

    def _send(self, peer: Peer) -> None:
        packets = peer.outgoing()
        self._tracer.finished(peer, self.now, packets)
        for packet in packets:
            name = (packet.sender, packet.serial)
            if self._uses[name]:
                self._packets[name] = packet
            if name in self._parked:
                self._schedule(*self._parked.pop(name))


def _departure(shard: int, what: str) -> DistbpError:
    return DistbpError(
        f"the replay departs from the recording: shard {shard} {what}. The recording was altered, was made by "
        "another version of distbp, or used a schedule that depends on more than its view"
    )

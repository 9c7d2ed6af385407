"""Packets, and one end of the link that carries them between two shards.

A packet holds values, never increments, and everything that its receiver has not acknowledged. So the newest
packet makes all earlier ones needless: a late or repeated one is dropped, and a lost one is made up by the next.
"""

from typing import NamedTuple

from distbp.base.jit import Floats, Ints

HEADER_BYTES = 64
_PATIENCE, _MOST_PATIENCE = 3, 24


class Packet(NamedTuple):
    """The boundary messages from sender to receiver, as they stood after the sender's step `version`.

    `values` is whole if `slots` is None, and None if nothing has changed. Version 0 only acknowledges.
    `epoch` counts the sender's restarts, and `serial` its packets. `acknowledged` is the newest version that
    the sender holds from the receiver's epoch `receiver_epoch`.
    """

    sender: int
    receiver: int
    epoch: int
    serial: int
    version: int
    receiver_epoch: int
    acknowledged: int
    values: Floats | None
    slots: Ints | None

    @property
    def nbytes(self) -> int:
        size = HEADER_BYTES if self.values is None else HEADER_BYTES + self.values.nbytes
        return size if self.slots is None else size + self.slots.nbytes


class Link:
    """What a peer knows of one neighbour. A version is the publisher's clock, so versions may skip numbers."""

    def __init__(self, number: int, neighbour: int) -> None:
        self.number, self.neighbour = number, neighbour
        self.published = 0  # our newest version
        self.changed = 0  # our newest version with new values
        self.meet(0)

    def meet(self, epoch: int) -> None:
        """Start afresh with a neighbour that knows nothing of us."""
        self.epoch = epoch
        self.received = 0
        self.held: list[Packet] = []  # received, but a step too early for lock-step
        self.early: Packet | None = None  # in lock-step, it overtook the packet that is needed first
        self.owed = 0  # packets that we have not acknowledged
        self.answer_now = False
        self.acknowledged = self.transmitted = 0
        self.in_flight: list[int] = []
        self.repeat = False
        self._silence, self._patience = 0, _PATIENCE

    def acknowledge(self, version: int) -> None:
        if version > self.acknowledged:
            self.acknowledged = version
            self.in_flight = [sent for sent in self.in_flight if sent > version]
            self.repeat = False
            self._silence, self._patience = 0, _PATIENCE

    def tick(self) -> None:
        """Acknowledge what is owed, and repeat what has gone unanswered, ever more slowly."""
        self.answer_now |= self.owed > 0
        if self.in_flight:
            self._silence += 1
            if self._silence >= self._patience:
                self.repeat = True
                self._silence, self._patience = 0, min(2 * self._patience, _MOST_PATIENCE)

    def transmit(self) -> None:
        """Note that the newest version leaves now. A repeat takes the place of the last one sent."""
        if self.repeat:
            self.in_flight.pop()
        self.in_flight.append(self.published)
        self.transmitted, self.repeat, self._silence = self.published, False, 0

"""The calls made on one peer, in order. A peer is deterministic, so they are enough to repeat its run."""

import time
from dataclasses import dataclass, field

STEP, RECEIVE, SEND, TICK = range(4)


@dataclass
class Journal:
    """Each event is a kind and its arguments, with the wall-clock time at its end.

    STEP: the nanoseconds it took, and the messages updated. RECEIVE: the sender, and the packet's serial.
    SEND: the packets made. TICK: the neighbours skipped. `digest` is that of the messages at the end.
    `complete` is False for a peer that replaced another or began from saved messages.
    """

    complete: bool
    events: list[tuple[int, ...]] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    digest: str = ""

    def note(self, *event: int) -> None:
        self.events.append(event)
        self.times.append(time.time())

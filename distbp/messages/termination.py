"""Deciding that a run is over, from statuses taken at different times.

A passive peer stays passive until it receives a newer version on some link, and only a peer that has been
woken makes one. Suppose that every status is passive, and that each version published is the version received.
The first peer to wake after its status would need a version made after the sender's status, so the sender woke
earlier still. Hence none wakes, however old the statuses are, and whatever is still in flight is a repeat.

A crash does wake a peer unasked. So an engine judges again the statuses that come with the collected parts:
if those pass, the parts are a fixed point, whatever has happened since.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Status(NamedTuple):
    """A peer's account of itself. By neighbour: the version published, and the (epoch, version) received."""

    shard: int
    epoch: int
    passive: bool
    failed: bool
    published: dict[int, int]
    received: dict[int, tuple[int, int]]
    sweeps: int
    residual: float


def verdict(statuses: Sequence[Status | None]) -> Literal["settled", "diverged"] | None:
    """Judge one status from each shard, in order, with None for one not heard from. None means go on.

    "settled": no peer will sweep again, being converged or out of sweeps. "diverged": α has no fixed point.
    """
    known = [status for status in statuses if status is not None]
    if any(status.failed for status in known):
        return "diverged"
    if len(known) < len(statuses) or not all(status.passive for status in known):
        return None
    for sender in known:
        for neighbour, version in sender.published.items():
            if known[neighbour].received.get(sender.shard) != (sender.epoch, version):
                return None
    return "settled"

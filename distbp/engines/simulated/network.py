"""The simulated machines, the network between them, and what goes wrong with both."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random

from distbp.base.errors import InputError
from distbp.messages.settings import check_number

DISTRIBUTIONS: dict[str, Callable[[Random], float]] = {
    "constant": lambda _: 1.0,
    "uniform": lambda rng: 2 * rng.random(),
    "exponential": lambda rng: rng.expovariate(1.0),
    "lognormal": lambda rng: rng.lognormvariate(-0.5, 1.0),
    "pareto": lambda rng: rng.paretovariate(2.0) / 2,
}
"""Multiples of the latency, each with mean 1."""


@dataclass(frozen=True, kw_only=True)
class Outage:
    """From `start` to `stop`, all packets between `shard` and `other` are lost. Without `other` it is cut off."""

    shard: int
    start: float
    stop: float
    other: int | None = None

    def __post_init__(self) -> None:
        check_number("shard", self.shard, 0, whole=True)
        check_number("start", self.start, 0)
        check_number("stop", self.stop, self.start)
        if self.other is not None:
            check_number("other", self.other, 0, whole=True)


@dataclass(frozen=True, kw_only=True)
class Crash:
    """A shard dies at a `time`, or in the middle of its `step`-th step, and is replaced after `downtime`.

    The replacement starts from zero, or with `restore` from the messages that were saved last.
    """

    shard: int
    time: float | None = None
    step: int | None = None
    downtime: float = 0.0
    restore: bool = False

    def __post_init__(self) -> None:
        check_number("shard", self.shard, 0, whole=True)
        check_number("downtime", self.downtime, 0)
        if (self.time is None) == (self.step is None):
            raise InputError("a crash needs either a time or a step")
        if self.step is None:
            check_number("time", self.time, 0)
        else:
            check_number("step", self.step, 1, whole=True)
        if not isinstance(self.restore, bool):
            raise InputError(f"restore must be true or false, not {self.restore!r}")


@dataclass(frozen=True, kw_only=True)
class Network:
    """A simulated cluster with one machine for each shard. Times are in seconds.

    Attributes:
        latency: The mean delay of a packet.
        distribution: Of that delay: "constant", "uniform", "exponential", "lognormal" or "pareto", or a function
            that draws a multiple of the latency from a `random.Random`.
        bandwidth: Bytes a second that one machine can send.
        loss: The chance that a packet is lost. The protocol sends it again.
        duplication: The chance that a packet arrives twice.
        reordering: The chance that a packet is held back and overtaken. Otherwise each link keeps its order.
        tick: The period of the retransmission timer. By default it covers a round trip and the slowest step.
        update_time: For updating one α or one β.
        sweep_time: For a sweep, besides its updates.
        packet_time: For a machine to send or to receive one packet.
        slow: For some shards, how many times slower their machines are.
        straggle_chance: The chance that a step is slowed.
        straggle_factor: How many times longer such a step takes.
        stagger: Each machine starts at a random time up to this.
        cores: How many machines can work at once, if they share processors.
        outages: Links that fail for a while.
        crashes: Machines that die and are replaced.
        save_every: The steps between two saves of a shard's messages, for crashes that restore them.
    """

    latency: float = 1e-4
    distribution: str | Callable[[Random], float] = "constant"
    bandwidth: float = math.inf
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    tick: float | None = None
    update_time: float = 2.5e-9
    sweep_time: float = 1e-4
    packet_time: float = 0.0
    slow: Mapping[int, float] = field(default_factory=dict)
    straggle_chance: float = 0.0
    straggle_factor: float = 10.0
    stagger: float = 0.0
    cores: int | None = None
    outages: Sequence[Outage] = ()
    crashes: Sequence[Crash] = ()
    save_every: int = 4

    def __post_init__(self) -> None:
        for name in ("latency", "update_time", "sweep_time", "packet_time", "stagger"):
            check_number(name, getattr(self, name), 0)
        for name in ("duplication", "reordering", "straggle_chance"):
            check_number(name, getattr(self, name), 0, 1, ends="[]")
        check_number("loss", self.loss, 0, 1)
        check_number("bandwidth", self.bandwidth, 0, ends="(]")
        check_number("straggle_factor", self.straggle_factor, 1)
        check_number("save_every", self.save_every, 1, whole=True)
        if not self.sweep_time + self.update_time > 0:
            raise InputError("sweep_time and update_time cannot both be 0: a sweep must take some time")
        if self.tick is not None:
            check_number("tick", self.tick, 0, ends="()")
        if self.cores is not None:
            check_number("cores", self.cores, 1, whole=True)
        if not (callable(self.distribution) or self.distribution in tuple(DISTRIBUTIONS)):
            raise InputError(
                f"distribution must be one of {', '.join(DISTRIBUTIONS)}, not {self.distribution!r}"
            )
        if not isinstance(self.slow, Mapping):
            raise InputError(f"slow must map shards to factors, as in {{0: 4.0}}, not {self.slow!r}")
        for shard, factor in self.slow.items():
            check_number("a shard in slow", shard, 0, whole=True)
            check_number(f"slow[{shard}]", factor, 0, ends="()")
        for name, kind in (("outages", Outage), ("crashes", Crash)):
            items = getattr(self, name)
            if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
                raise InputError(f"{name} must be a list of {kind.__name__}, not {items!r}")


def check_shards(network: Network, count: int) -> None:
    """Refuse a network that names a shard which the run does not have."""
    named = {
        "slow": list(network.slow),
        "crashes": [crash.shard for crash in network.crashes],
        "outages": [max(outage.shard, outage.other or 0) for outage in network.outages],
    }
    for name, shards in named.items():
        if max(shards, default=0) >= count:
            raise InputError(
                f"{name} names shard {max(shards)}, but the shards are numbered 0 to {count - 1}"
            )

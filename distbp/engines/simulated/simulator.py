"""A seeded discrete-event simulator. It moves packets and time, and leaves every decision to the peers."""

import heapq
import itertools
import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any

from distbp.base.errors import DistbpError
from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.engines.simulated.network import Crash, Network, check_shards
from distbp.engines.simulated.tracer import Tracer
from distbp.engines.simulated.transport import Transport
from distbp.messages.link import Packet
from distbp.messages.outcome import Outcome
from distbp.messages.peer import Peer
from distbp.messages.settings import Settings
from distbp.messages.split import Split
from distbp.messages.termination import Status, verdict


@dataclass(eq=False)
class _Machine:
    """A machine takes turns: it reads all its mail, steps if it may, and at the end of the turn sends."""

    peer: Peer
    slowness: float
    crashes: dict[int, Crash]  # by step
    saves: bool
    up: bool = True
    busy: bool = True  # starting, in a turn, or waiting for a core
    on_core: bool = False
    timer_set: bool = False
    tick_due: bool = False
    steps: int = 0
    lost_sweeps: int = 0
    life: int = 0  # the events of an earlier life are void
    mail: list[Packet] = field(default_factory=list)
    saved: Floats | None = None
    reported: Status | None = None


class Simulator:
    """One run. `false_alarms` counts verdicts that a crash had overtaken by the time results were collected."""

    def __init__(self, split: Split, settings: Settings, network: Network, tracer: Tracer) -> None:
        check_shards(network, split.count)
        self._split, self._settings, self._network, self._tracer = split, settings, network, tracer
        self._rng = Random(int(settings.seed))
        self.machines = [self._machine(shard) for shard in range(split.count)]
        self._sweep_time = max(self._cost(1, len(machine.peer.shard.r)) for machine in self.machines)
        self._transport = Transport(network, split.count, self._sweep_time, self._rng)
        self._tick = network.tick or self._suitable_tick()
        self._unreliable = bool(network.loss or network.outages or network.crashes)
        self._events: list[tuple[float, int, Callable[..., None], _Machine, int | None, tuple[Any, ...]]] = []
        self._serial = itertools.count()
        self._free_cores = network.cores or split.count
        self._waiting: deque[_Machine] = deque()
        self._statuses: list[Status | None] = [None] * split.count
        self._status_serials = [-1] * split.count
        self._of_the_dead: Counter[str] = Counter()
        self.now, self.ended = 0.0, False
        self.false_alarms = self.longest_queue = 0

    def _machine(self, shard: int) -> _Machine:
        crashes = [crash for crash in self._network.crashes if crash.shard == shard]
        peer = Peer(self._split.rows(shard), self._settings)
        self._tracer.started(peer)
        by_step = {crash.step: crash for crash in crashes if crash.step is not None}
        return _Machine(
            peer, self._network.slow.get(shard, 1.0), by_step, any(crash.restore for crash in crashes)
        )

    def _cost(self, sweeps: int, updates: int) -> float:
        return sweeps * self._network.sweep_time + updates * self._split.width * self._network.update_time

    def _suitable_tick(self) -> float:
        network, peers = self._network, [machine.peer for machine in self.machines]
        turn = self._sweep_time * peers[0].policy.sweeps
        turn += 2 * network.packet_time * max(len(peer.links) for peer in peers)
        turn *= max(machine.slowness for machine in self.machines) * max(
            1, len(peers) / (network.cores or math.inf)
        )
        boundary = max(
            8 * self._split.width * len(peer.shard.wiring.cut) + 64 * len(peer.links) for peer in peers
        )
        return 2 * network.latency + turn + peers[0].policy.window * boundary / network.bandwidth

    def _at(self, time: float, action: Callable[..., None], machine: _Machine, *arguments: Any) -> None:
        """Schedule something that happens whatever becomes of the machine."""
        heapq.heappush(self._events, (time, next(self._serial), action, machine, None, arguments))

    def _after(self, delay: float, action: Callable[..., None], machine: _Machine, *arguments: Any) -> None:
        """Schedule something that dies with the machine."""
        heapq.heappush(
            self._events, (self.now + delay, next(self._serial), action, machine, machine.life, arguments)
        )

    def run(self, max_time: float = math.inf) -> Outcome:
        """Run until the driver learns that the run is over, or until `max_time`."""
        self._tracer.take_row(0.0)
        for machine in self.machines:
            self._after(self._network.stagger * self._rng.random(), self._boot, machine)
        for crash in self._network.crashes:
            if crash.time is not None:
                self._at(crash.time, self._crash, self.machines[crash.shard], crash)
        while not self.ended:
            if not self._events:
                raise DistbpError("the simulated peers are deadlocked, which is a fault in distbp")
            if self._events[0][0] > max_time:
                self.now = max_time
                break
            self.now, _, action, machine, life, arguments = heapq.heappop(self._events)
            if life is None or life == machine.life:
                action(machine, *arguments)
        peers = [machine.peer for machine in self.machines]
        self._tracer.close(peers, self.now)
        outcome = self._split.outcome([peer.part() for peer in peers])
        counts = outcome.report
        for name, count in self._of_the_dead.items():
            counts[name] += count
        counts.update(
            self._tracer.totals,
            sweeps=[machine.lost_sweeps + machine.peer.shard.sweeps for machine in self.machines],
            lost=self._transport.lost,
            duplicated=self._transport.duplicated,
            restarts=sum(peer.epoch for peer in peers),
            false_alarms=self.false_alarms,
            longest_queue=self.longest_queue,
        )
        return outcome

    def _boot(self, machine: _Machine) -> None:
        machine.busy = False
        self._wake(machine)

    def _wake(self, machine: _Machine) -> None:
        if not machine.busy:
            machine.busy = True
            if self._free_cores:
                self._turn(machine)
            else:
                self._waiting.append(machine)

    def _turn(self, machine: _Machine) -> None:
        network, peer = self._network, machine.peer
        self._free_cores -= 1
        machine.on_core = True
        mail, machine.mail = machine.mail, []
        for packet in mail:
            peer.receive(packet)
        if machine.tick_due:
            machine.tick_due = False
            peer.tick()
        duration = 0.0
        if peer.ready:
            duration = self._cost(*self._tracer.step(peer, self.now)) * machine.slowness
            if network.straggle_chance and self._rng.random() < network.straggle_chance:
                duration *= network.straggle_factor
            machine.steps += 1
            if machine.steps in machine.crashes:
                self._after(duration / 2, self._crash, machine, machine.crashes[machine.steps])
            elif machine.saves and machine.steps % network.save_every == 0:
                self._after(duration, self._save, machine)
            if peer.index == 0:
                report("simulating", machine.steps)
        packets = peer.outgoing()
        duration += (len(mail) + len(packets)) * network.packet_time * machine.slowness
        self._after(duration, self._end_turn, machine, packets)

    def _save(self, machine: _Machine) -> None:
        machine.saved = machine.peer.shard.save()

    def _end_turn(self, machine: _Machine, packets: list[Packet]) -> None:
        peer = machine.peer
        self._tracer.finished(peer, self.now, packets)
        for packet in packets:
            for arrival in self._transport.arrivals(packet, self.now):
                self._at(arrival, self._deliver, self.machines[packet.receiver], packet)
        if self._unreliable and not machine.timer_set and peer.waiting:
            machine.timer_set = True
            self._after(self._tick, self._ring, machine)
        if (peer.passive or peer.shard.failed) and (status := peer.status()) != machine.reported:
            machine.reported = status
            arrival = self._transport.status_arrival(peer.index, self.now, self._tick)
            self._at(arrival, self._hear, machine, status, next(self._serial))
        machine.busy = False
        self._release_core(machine)
        if machine.mail or machine.tick_due or peer.ready:
            self._wake(machine)

    def _release_core(self, machine: _Machine) -> None:
        machine.on_core = False
        self._free_cores += 1
        if self._waiting:
            self._turn(self._waiting.popleft())

    def _deliver(self, machine: _Machine, packet: Packet) -> None:
        if machine.up:
            machine.mail.append(packet)
            self.longest_queue = max(self.longest_queue, len(machine.mail))
            self._wake(machine)

    def _ring(self, machine: _Machine) -> None:
        machine.timer_set, machine.tick_due = False, True
        self._wake(machine)

    def _crash(self, machine: _Machine, crash: Crash) -> None:
        if not machine.up:
            return
        machine.life += 1
        machine.up, machine.busy, machine.timer_set, machine.tick_due = False, True, False, False
        machine.mail = []
        self._tracer.crashed(crash.shard, self.now, self.now + crash.downtime)
        if machine in self._waiting:
            self._waiting.remove(machine)
        if machine.on_core:
            self._release_core(machine)
        self._after(crash.downtime, self._replace, machine, crash)

    def _replace(self, machine: _Machine, crash: Crash) -> None:
        old, saved = machine.peer, machine.saved if crash.restore else None
        self._of_the_dead.update(old.counters)
        machine.lost_sweeps += old.shard.sweeps
        machine.peer = Peer(self._split.rows(old.index), self._settings, epoch=old.epoch + 1, saved=saved)
        machine.up = True
        self._tracer.started(machine.peer)
        self._boot(machine)

    def _hear(self, machine: _Machine, status: Status, serial: int) -> None:
        """The driver's part: judge the newest statuses, and judge again those that come with the results."""
        if serial < self._status_serials[status.shard]:
            return
        self._statuses[status.shard], self._status_serials[status.shard] = status, serial
        found = verdict(self._statuses)
        if found is not None:
            self.ended = verdict([m.peer.status() if m.up else None for m in self.machines]) is not None
            self.false_alarms += not self.ended

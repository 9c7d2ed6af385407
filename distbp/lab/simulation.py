"""`lab.simulate`: one run of GaBP on a simulated cluster."""

import math
from dataclasses import replace
from typing import Any

from distbp.base.errors import InputError
from distbp.base.progress import Progress
from distbp.engines.engine import Placement
from distbp.engines.simulated.network import Network
from distbp.engines.simulated.simulator import Simulator
from distbp.engines.simulated.tracer import Tracer
from distbp.lab.formats import plain
from distbp.lab.problem import Problem, measure_for, prepare
from distbp.lab.trace import Trace, trace_of
from distbp.messages.settings import Schedule, Settings, check_number


def simulate(
    J: Any,
    h: Any = None,
    *,
    partitions: int = 4,
    network: Network | None = None,
    schedule: Schedule = "interleaved",
    policy: str = "free",
    damping: float = 0.0,
    damping_probability: float = 1.0,
    tol: float = 1e-10,
    max_sweeps: int = 10_000,
    max_time: float = math.inf,
    seed: int = 0,
    truth: bool = True,
    progress: Progress = None,
) -> Trace:
    """Run GaBP in virtual time, with the shards and the protocol of the real engines. Divergence is a result.

    The same arguments give the same trace. Those not listed here are as for `distbp.gabp`.

    Args:
        h: The potential, or "random" for a fixed standard normal one. Without it only α-messages are passed.
        partitions: The number of shards, each on a simulated machine.
        network: The machines and the network. The default has a small constant latency and no faults.
        max_time: The virtual seconds after which the run is stopped.
        seed: For the network's chances, the random schedule and randomised damping.
        truth: Work out the true answers first, and trace the errors. Without it, only residuals are traced.
    """
    settings = Settings(tol, max_sweeps, damping, damping_probability, schedule, policy, seed)
    check_number("partitions", partitions, 1, whole=True)
    check_number("max_time", max_time, 0, ends="(]")
    if network is not None and not isinstance(network, Network):
        raise InputError(f"network must be a distbp.lab.Network, not {network!r}")
    with Placement(progress=progress).driver():
        return run_problem(prepare(J, h, truth), partitions, settings, network or Network(), max_time)


def run_problem(
    problem: Problem, partitions: int, settings: Settings, network: Network, max_time: float
) -> Trace:
    split = problem.split(partitions)
    tracer = Tracer(split.count, measure_for(problem, split))
    simulator = Simulator(split, settings, network, tracer)
    outcome = simulator.run(max_time)
    return trace_of(
        problem, outcome, tracer, simulator.ended, {**options_of(settings), "network": plain(network)}
    )


def options_of(settings: Settings) -> dict[str, Any]:
    """The settings as plain values, under the names of their arguments."""
    options = plain(replace(settings, policy=settings.policy or "free"))
    del options["record"]
    return options

"""A PROJECTION, not a measurement: log det of a 10^10-node grid on 1,000 machines.

    python examples/lab_projection.py [lab_projection.png]

It times one core of this machine on a million nodes, and simulates up to 1,000 small shards whose sweeps and
packets are charged as if each shard had ten million nodes. The assumptions are the constants below.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import distbp
from distbp import gallery, lab

RHO, LOGDET_TOL, MESSAGE_TOL = 0.92, 1e-6, 1e-4
NODES = 10**7  # on each machine
CORES = 8  # on each machine; one of them sweeps, and all share the other work
NETWORK = lab.Network(latency=1e-3, distribution="lognormal", bandwidth=1.25e9, packet_time=5e-4)
STRAGGLERS = {"no stragglers": 0.0, "1% of steps 10× slower": 0.01}
LAYOUTS = [(2, 5), (10, 10), (25, 40)]
SIDE = 16  # of a simulated shard


def measure():
    """The seconds of one core for updating one message, and for each node in the whole of logdet."""
    J = gallery.grid((1024, 1024), rho=RHO)
    distbp.logdet(J, LOGDET_TOL)
    started = time.perf_counter()
    distbp.logdet(J, LOGDET_TOL, workers=1)
    per_node = (time.perf_counter() - started) / J.shape[0]
    return lab.calibrate(lab.record(J, partitions=2, engine="local", workers=1)).update_time, per_node


def simulate(layout, side, update_time, chance, policy):
    shrink = NODES / side**2
    network = replace(
        NETWORK,
        update_time=update_time * shrink,
        bandwidth=NETWORK.bandwidth / np.sqrt(shrink),
        straggle_chance=chance,
    )
    J = gallery.grid((layout[0] * side, layout[1] * side), rho=RHO)
    options = {"policy": policy, "tol": MESSAGE_TOL, "truth": False}
    return lab.simulate(J, partitions=layout[0] * layout[1], network=network, **options)


def main(path="lab_projection.png"):
    update_time, per_node = measure()
    rest = per_node * NODES / CORES
    print(
        f"measured on one core: {update_time * 1e9:.1f} ns a message, {per_node * 1e6:.2f} µs a node in logdet"
    )
    for side in (SIDE, 4 * SIDE):
        sweeps = max(simulate(LAYOUTS[1], side, update_time, 0.0, "lockstep").counts["sweeps"])
        print(f"check: 100 shards of {side} × {side} nodes need {sweeps} sweeps in lock-step")

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    machines = [rows * columns for rows, columns in LAYOUTS]
    cases = [(policy, name) for name in STRAGGLERS for policy in ("lockstep", "free")]
    for number, (policy, name) in enumerate(cases):
        times = [simulate(layout, SIDE, update_time, STRAGGLERS[name], policy).time for layout in LAYOUTS]
        print(f"PROJECTED, {policy}, {name}: {times[-1]:.1f} s of messages and {rest:.1f} s of other work")
        left.semilogx(machines, times, "o-", label=f"{policy}, {name}")
        right.barh(f"{policy},\n{name}", rest, color="lightgrey")
        right.bar_label(
            right.barh(number, times[-1], left=rest, color=f"C{number}"), [f" {rest + times[-1]:.1f} s"]
        )
    left.set(xlabel="machines, with 10⁷ nodes each", ylabel="projected seconds", title="Passing α-messages")
    left.set_ylim(0, 1.5 * left.get_ylim()[1])
    left.legend(frameon=False, fontsize=9)
    right.set(xlabel="projected seconds; set-up and blocks are grey", title="10¹⁰ nodes on 1,000 machines")
    right.margins(x=0.2)
    right.invert_yaxis()
    figure.suptitle("A PROJECTION from one machine's costs: log det of a 2-D grid to 10⁻⁶ a node")
    figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])

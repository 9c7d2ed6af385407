"""The speed of message passing and of the simulator, and how well the simulator predicts Ray.

python benchmarks/messages.py [sweep] [simulator] [calibration] [--scale 1.0]
"""

import argparse
import time

import numpy as np

import distbp
from distbp import gallery, lab
from distbp.engines.ray.session import session
from distbp.messages.settings import SCHEDULES, Settings
from distbp.messages.shard import Shard
from distbp.messages.split import Split, even_bounds
from distbp.model.gate import admit
from distbp.partition.tiles import tile


def seconds(function, repeats):
    """The median, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def grid2d(scale):
    return gallery.grid((round(1024 * scale**0.5),) * 2, rho=0.92)


def sweep(scale):
    J = grid2d(scale)
    graph, x = admit(J).graph, np.ones(J.shape[0])
    rows = Split(graph, None, even_bounds(graph.n, 1), tile(graph).order).rows(0)
    product = seconds(lambda: J @ x, 15)
    print(
        f"one α sweep of {graph.n:,} nodes on one core; a CSR product takes {product * 1e3:.1f} ms (target 1.5×)"
    )
    for schedule in SCHEDULES:
        spent = seconds(
            Shard(rows, Settings(schedule=schedule)).sweep, 15 if schedule == "interleaved" else 3
        )
        print(f"  {schedule:12} {spent * 1e3:7.1f} ms  {spent / product:5.2f}×")


def simulator(scale):
    J = grid2d(scale)
    print(f"{J.shape[0]:,} nodes in 256 simulated partitions, against distbp.gabp (target 20×)")
    for name, h in (("α alone", None), ("α and β", np.random.default_rng(0).standard_normal(J.shape[0]))):
        local = seconds(lambda h=h: distbp.gabp(J, h), 2)
        for truth in (False, True):
            lab.simulate("grid:9x9,rho=0.9", None if h is None else "random", truth=truth)
            started = time.perf_counter()
            trace = lab.simulate(J, h, partitions=256, truth=truth)
            spent = time.perf_counter() - started
            print(
                f"  {name}, truth={truth}: {trace.status}, {spent:.2f} s / {local:.2f} s = {spent / local:.1f}×"
            )


def calibration(scale):
    side, cube = round(500 * scale**0.5), round(60 * scale ** (1 / 3))
    cases = [
        (f"mesh:{round(200_000 * scale)},rho=0.85", 3),
        (f"grid:{cube}x{cube}x{cube},rho=0.8", 2),
        (f"grid:{side * 6 // 5}x{side * 6 // 5},rho=0.8", 8),
    ]
    with session():
        lab.record("grid:30x30,rho=0.9", "random")
        network = lab.calibrate(lab.record(f"grid:{side}x{side},rho=0.9", "random", partitions=4))
        print(
            f"calibrated on grid:{side}x{side},rho=0.9 with 4 actors; medians of 3 free-running runs (target 30%)"
        )
        for model, partitions in cases:
            J = distbp.read(model)
            real = [lab.record(J, "random", partitions=partitions) for _ in range(3)]
            options = {"partitions": partitions, "network": network, "truth": False}
            simulated = [lab.simulate(J, "random", seed=seed, **options) for seed in range(3)]
            print(f"  {model} in {partitions}")
            for name in ("sweeps", "messages"):
                found, guess = ([int(np.sum(run.counts[name])) for run in runs] for runs in (real, simulated))
                miss = np.median(guess) / np.median(found) - 1
                print(f"    {name:8} Ray {sorted(found)}, simulated {sorted(guess)}: {miss:+.0%}")
            own = lab.calibrate(real[0])
            costs = f"{own.update_time / network.update_time:.2f}× and latency {own.latency / network.latency:.2f}×"
            print(f"    its own update time is {costs} the calibrated")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sweep, simulator, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of each model's nodes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.scale)

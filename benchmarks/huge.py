"""A lattice that no process holds: its time for each node, and the memory of the driver and of the machine.

    python benchmarks/huge.py [SIDE ...] [--partitions P]

For each side it runs `distbp logdet separable:SIDExSIDE,rho=0.92 --engine ray --partitions P` and checks the
interval against the exact value. The default sides give 10^7 and 10^8 nodes; the second needs a 24 GiB machine
to itself. The targets are a driver under 500 MB, and a time for each node within 1.5 times that of the first side.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil

import distbp

DRIVER_BYTES = 500e6
GROWTH = 1.5


def run(side: int, partitions: int) -> tuple[dict, float, int, int]:
    """The result, the command's seconds, the driver's peak resident bytes, and the most memory taken in all."""
    command = [
        sys.executable,
        "-m",
        "distbp",
        "logdet",
        f"separable:{side}x{side},rho=0.92",
        "--engine",
        "ray",
    ]
    free, begun = psutil.virtual_memory().available, time.perf_counter()
    driver = machine = 0
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen([*command, "--partitions", str(partitions), "--json"], stdout=output)
        while process.poll() is None:
            with (
                suppress(psutil.Error, OSError, StopIteration),
                open(f"/proc/{process.pid}/status") as status,
            ):
                driver = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
            machine = max(machine, free - psutil.virtual_memory().available)
            time.sleep(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return json.load(output), time.perf_counter() - begun, driver, machine


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sides", type=int, nargs="*", default=[3162, 10_000])
    parser.add_argument("--partitions", type=int, default=16)
    options = parser.parse_args()
    passed, first = True, None
    for side in options.sides:
        result, seconds, driver, machine = run(side, options.partitions)
        n, exact = result["n"], distbp.gallery.separable_logdet((side, side), 0.92)
        proven = result["certified"] and result["converged"] and result["lower"] <= exact <= result["upper"]
        first = first or seconds / n
        passed &= proven and driver < DRIVER_BYTES and seconds / n <= GROWTH * first
        phases = ", ".join(
            f"{phase} {taken:.1f} s" for phase, taken in result["report"]["seconds_by_phase"].items()
        )
        print(f"{n:,} nodes: [{result['lower']:.2f}, {result['upper']:.2f}] around {exact:.2f}", end=", ")
        print("certified at 1e-6" if proven else "NOT CERTIFIED AROUND THE EXACT VALUE")
        print(
            f"  {seconds:.1f} s, {1e6 * seconds / n:.2f} µs a node, {seconds / n / first:.2f} times the first side's"
        )
        print(
            f"  driver {driver / 1e6:.0f} MB, machine {machine / 2**30:.1f} GiB ({machine / n:.0f} bytes a node)"
        )
        print(f"  {phases}", flush=True)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())

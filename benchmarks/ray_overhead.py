"""The Ray engine against the local engine on the same cores, with Ray already running.

    python benchmarks/ray_overhead.py [SIDE] [--repeats N]

The job is separable:SIDExSIDE,rho=0.92, by default of four million nodes, both as a matrix in the driver's
memory and by name, which the actors generate shard by shard. The target is a ratio of at most 1.5. The first
call of a connection also starts its actors and workers, and is shown apart.
"""

import argparse
import statistics
import sys
import time

import distbp
from distbp.engines.ray.session import session

TARGET = 1.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("side", type=int, nargs="?", default=2000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--phases", action="store_true", help="show where Ray's time goes")
    options = parser.parse_args()
    shape = (options.side, options.side)
    exact = distbp.gallery.separable_logdet(shape, 0.92)
    sources = {
        "by name": f"separable:{shape[0]}x{shape[1]},rho=0.92",
        "in memory": distbp.gallery.separable(shape, 0.92),
    }

    def seconds(source: object, engine: str) -> float:
        begun = time.perf_counter()
        result = distbp.logdet(source, engine=engine)
        taken = time.perf_counter() - begun
        assert result.certified and result.converged and result.lower <= exact <= result.upper
        if options.phases and engine == "ray":
            print({phase: round(time, 2) for phase, time in result.report["seconds_by_phase"].items()})
        return taken

    worst = 0.0
    with session():
        first = {engine: seconds(sources["by name"], engine) for engine in ("local", "ray")}
        local, ray = first.values()
        print(f"first call  local {local:.2f} s, Ray {ray:.2f} s, ratio {ray / local:.2f}")
        for name, source in sources.items():
            pairs = [(seconds(source, "local"), seconds(source, "ray")) for _ in range(options.repeats)]
            local, ray = map(statistics.median, zip(*pairs, strict=True))
            print(
                f"{name:10}  local {local:.2f} s, Ray {ray:.2f} s, ratio {ray / local:.2f} (target {TARGET})"
            )
            worst = max(worst, ray / local)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())

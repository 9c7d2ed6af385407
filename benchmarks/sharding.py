"""`distbp shard` on files whose numbering has no locality: its cut, memory and time.

    python benchmarks/sharding.py [--nodes 1000000] [--partitions 16] [--only cut|mtx|edges]

cut:   a shuffled mesh, beside the peer, which is scipy's reader and METIS on the whole graph in memory.
       The target is a cut under 5%.
mtx:   a shuffled grid as Matrix Market, and one ten times larger. The target is under 8 bytes for each added node.
edges: the same two grids as edge lists, with --sar.

Each measurement is a process of its own. Peak memory is read from /proc, so this needs Linux.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import distbp


def write_shuffled(J: sp.csr_array, path: Path) -> Path:
    """The lower triangle, with the nodes and the lines in random order."""
    random, lower = np.random.default_rng(0), sp.tril(J, 0 if path.suffix == ".mtx" else -1, "coo")
    names, lines = random.permutation(J.shape[0]), random.permutation(lower.nnz)
    i, j = names[lower.row[lines]], names[lower.col[lines]]
    if path.suffix == ".mtx":
        entries = sp.coo_array((lower.data[lines], (np.maximum(i, j), np.minimum(i, j))), shape=J.shape)
        scipy.io.mmwrite(path, entries, symmetry="symmetric")
        return path
    with open(path, "w") as file:
        for start in range(0, len(i), 1 << 20):
            file.writelines(
                map("{} {}\n".format, *(ends[start : start + (1 << 20)].tolist() for ends in (i, j)))
            )
    return path


def ours(path: Path, partitions: int) -> float:
    model = {} if path.suffix == ".mtx" else {"sar": 0.9}
    result = distbp.shard(path, path.parent / "shards", partitions=partitions, overwrite=True, **model)
    return result.cut_edges / result.edges


def peer(path: Path, partitions: int) -> float:
    import pymetis

    J = sp.csr_array(scipy.io.mmread(path))
    J.setdiag(0)
    J.eliminate_zeros()
    parts = np.asarray(pymetis.part_graph(partitions, pymetis.CSRAdjacency(J.indptr, J.indices))[1])
    return float(np.mean(np.repeat(parts, np.diff(J.indptr)) != parts[J.indices]))


def measure(who: str, path: Path, partitions: int, title: str | None = None) -> dict[str, float]:
    command = [sys.executable, __file__, "--partitions", str(partitions), "--child", who, str(path)]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    if title:
        print(
            f"{title:<34} {path.stat().st_size / 1e6:7.0f} MB file {found['seconds']:7.1f} s "
            f"{found['peak'] / 1e6:7.0f} MB peak   cut {found['cut']:.2%}",
            flush=True,
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--partitions", type=int, default=16)
    parser.add_argument("--only", choices=("cut", "mtx", "edges"))
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    nodes, partitions = options.nodes, options.partitions
    if options.child:
        began = time.perf_counter()
        cut = {"ours": ours, "peer": peer}[options.child[0]](Path(options.child[1]), partitions)
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        return print(json.dumps({"cut": cut, "seconds": time.perf_counter() - began, "peak": peak}))
    with tempfile.TemporaryDirectory() as scratch:
        for job in [options.only] if options.only else ["cut", "mtx", "edges"]:
            path = Path(scratch, "model.edges" if job == "edges" else "model.mtx")
            measure(
                "ours", write_shuffled(distbp.gallery.grid((300, 300), rho=0.9), path), partitions
            )  # Compiles.
            if job == "cut":
                write_shuffled(distbp.gallery.mesh(nodes, rho=0.9), path)
                one = measure("ours", path, partitions, f"mesh of {nodes:,}")
                other = measure("peer", path, partitions, "the same, mmread and METIS")
                print("  over the peer:", ", ".join(f"{key} {one[key] / other[key]:.2f}" for key in one))
                continue
            sides, runs = [math.isqrt(nodes), math.isqrt(10 * nodes)], []
            for side in sides:
                write_shuffled(distbp.gallery.grid((side, side), rho=0.9), path)
                runs.append(measure("ours", path, partitions, f"grid of {side**2:,}, {job}"))
            growth = (runs[1]["peak"] - runs[0]["peak"]) / (sides[1] ** 2 - sides[0] ** 2)
            print(
                f"  {growth:.1f} bytes for each added node; time ×{runs[1]['seconds'] / runs[0]['seconds']:.1f}"
            )


if __name__ == "__main__":
    main()

"""Time variances, plans and the preconditioner against their peers, in the same run.

    python benchmarks/fitting.py [variances] [plans] [preconditioner] [--shrink 1]

The targets: all variances of grid3d at tol 1e-4 in less time than CHOLMOD's numeric factorisation alone, and a
planned evaluation on grid2d and mesh2d in at most half the time of a fresh one. The preconditioner has no target.
It needs the `bench` extra. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import distbp
from distbp import gallery


def model(name: str, shrink: float, rho: float | None = None) -> sp.csr_array:
    """A million nodes, divided by `shrink`, with 32-bit indices."""
    if name == "mesh2d":
        J = gallery.mesh(round(1_000_000 / shrink), rho=rho or 0.9)
    elif name == "grid2d":
        J = gallery.grid((round(1024 / shrink**0.5),) * 2, rho=rho or 0.92)
    else:
        J = gallery.grid((round(100 / shrink ** (1 / 3)),) * 3, rho=rho or 0.8)
    return sp.csr_array((J.data, J.indices.astype(np.int32), J.indptr.astype(np.int32)), shape=J.shape)


def timed(
    function: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any
) -> tuple[float, Any]:
    """The least time, and the last result."""
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = function(*arguments, **options)
        best = min(best, time.perf_counter() - started)
    return best, result


def variances(shrink: float) -> bool:
    from sksparse.cholmod import analyze

    distbp.marginals("grid:12x12x12,rho=0.8", tile_size=64)  # This loads the kernels.
    J = model("grid3d", shrink)
    ours, m = timed(distbp.marginals, J, tol=1e-4)
    columns = sp.csc_matrix((J.data, J.indices, J.indptr), shape=J.shape)
    factor = analyze(columns, ordering_method="metis")
    theirs, _ = timed(factor.cholesky_inplace, columns)
    nodes = np.random.default_rng(0).choice(m.n, 8, replace=False)
    units = np.zeros((m.n, 8))
    units[nodes, range(8)] = 1
    truth = factor(units)[nodes, range(8)]
    assert (
        m.converged and (m.variance_lower[nodes] <= truth).all() and (truth <= m.variance_upper[nodes]).all()
    )
    print("\n| Model | Nodes | All variances at 1e-4 | CHOLMOD, factorisation alone | Ratio | Target |")
    print("|---|---|---|---|---|---|")
    print(f"| grid3d | {m.n:,} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} | below 1 |", flush=True)
    return ours < theirs


def plans(shrink: float) -> bool:
    print(
        "\n| Model | Planning | Fresh | Planned | Ratio | Target | With gradient | Gradient's error: worst, mean |"
    )
    print("|---|---|---|---|---|---|---|---|")
    met = True
    for name, rho in (("grid2d", 0.915), ("mesh2d", 0.895)):
        J, other = model(name, shrink), model(name, shrink, rho)
        distbp.plan(J)
        planning, plan = timed(distbp.plan, J)
        fresh, a = timed(distbp.logdet, other, repeats=5)
        planned, b = timed(plan.logdet, other, repeats=5)
        assert b.converged and b.lower <= a.upper and a.lower <= b.upper
        both, gradient = timed(plan.gradient, other, repeats=3)
        m = distbp.marginals(other, tol=1e-8, covariance=True)
        errors, deviations = sp.coo_array(abs(gradient - m.covariance)), np.sqrt(m.variance)
        relative = errors.data / deviations[errors.row] / deviations[errors.col]
        print(
            f"| {name} | {planning:.2f} s | {fresh:.2f} s | {planned:.2f} s | {planned / fresh:.2f} | 0.5 "
            f"| {both:.2f} s | {relative.max():.0e}, {relative.sum() / other.nnz:.0e} |",
            flush=True,
        )
        met &= planned <= fresh / 2
    return met


def preconditioner(shrink: float) -> bool:
    import pyamg

    peers = {
        "distbp": distbp.preconditioner,
        "Jacobi": lambda J: sp.diags_array(1 / J.diagonal()),
        "PyAMG, smoothed aggregation": lambda J: pyamg.smoothed_aggregation_solver(J).aspreconditioner(),
        "PyAMG, Ruge-Stüben": lambda J: pyamg.ruge_stuben_solver(J).aspreconditioner(),
    }
    distbp.preconditioner("grid:20x20,rho=0.9", tile_size=50) @ np.ones(400)
    print("\n| Model | rho | Preconditioner | Steps to 1e-8 | Set-up | Solve | Total |")
    print("|---|---|---|---|---|---|---|")
    for name, rho in (("grid2d", 0.92), ("grid2d", 0.9999), ("mesh2d", 0.9999), ("grid3d", 0.999)):
        J = model(name, shrink, rho)
        h = np.random.default_rng(0).standard_normal(J.shape[0])
        for peer, build in peers.items():
            setup, M = timed(build, J)
            steps: list[int] = []
            solving, (x, _) = timed(cg, J, h, rtol=1e-8, M=M, callback=lambda _, seen=steps: seen.append(1))
            assert np.linalg.norm(h - J @ x) < 2e-8 * np.linalg.norm(h)
            times = f"{setup:.2f} s | {solving:.2f} s | {setup + solving:.2f} s"
            print(f"| {name} | {rho} | {peer} | {len(steps)} | {times} |", flush=True)
            del M
    return True


def main() -> int:
    parts = {part.__name__: part for part in (variances, plans, preconditioner)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--shrink", type=float, default=1.0, help="divide the number of nodes by this")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    return int(not all([parts[name](arguments.shrink) for name in arguments.parts or parts]))


if __name__ == "__main__":
    sys.exit(main())

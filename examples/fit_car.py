"""Draw a million-node CAR field, and recover its ρ and its precision τ by maximum likelihood.

Usage: python examples/fit_car.py [SIDE]

The field is Gaussian with precision matrix τ (D − ρ W), on a lattice of SIDE × SIDE nodes.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

import distbp

RHO, TAU, STRONGEST = 0.9, 2.5, 0.97


def lattice(side):
    """The incidence matrix B of the lattice, with a row for each edge, so that BᵀB = D − W."""
    steps = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    return sp.vstack([sp.kron(steps, sp.eye_array(side)), sp.kron(sp.eye_array(side), steps)], format="csr")


def draw(B, D, W, rng):
    """J = τ (ρ BᵀB + (1 − ρ) D), so a vector with covariance J is easy to draw. J⁻¹ times it has covariance J⁻¹."""
    on_edges, on_nodes = rng.standard_normal(B.shape[0]), rng.standard_normal(B.shape[1])
    z = np.sqrt(TAU * RHO) * (B.T @ on_edges) + np.sqrt(TAU * (1 - RHO) * D.diagonal()) * on_nodes
    return distbp.solve(TAU * (D - RHO * W), z, 1e-8)


def fit(D, W, x):
    """Minimise −2 / n times the log-likelihood over ρ and log τ."""
    n, squares, products = len(x), x @ (D @ x), x @ (W @ x)
    plan = distbp.plan(D - STRONGEST * W)

    def loss(parameters):
        rho, log_tau = parameters
        tau = np.exp(log_tau)
        determinant, gradient = plan.logdet_and_gradient(D - rho * W)
        energy = tau * (squares - rho * products)
        # The matrix moves by −W for each unit of ρ.
        slopes = [(gradient * W).sum() - tau * products, energy - n]
        return (energy - n * log_tau - determinant.value) / n, np.array(slopes) / n

    bounds = [(-STRONGEST, STRONGEST), (None, None)]
    return minimize(loss, [0.5, 0.0], jac=True, method="L-BFGS-B", bounds=bounds)


def main(side=1000):
    B = lattice(int(side))
    laplacian = sp.csr_array(B.T @ B)
    D = sp.diags_array(laplacian.diagonal(), format="csr")
    W = D - laplacian
    x = draw(B, D, W, np.random.default_rng(0))

    started = time.perf_counter()
    best = fit(D, W, x)
    rho, tau = best.x[0], np.exp(best.x[1])
    print(f"{len(x):,} nodes, {best.nfev} evaluations, {time.perf_counter() - started:.1f} s: {best.message}")
    print(f"rho {rho:.5f} (drawn with {RHO})\ntau {tau:.5f} (drawn with {TAU})")
    likelihood = distbp.log_density(tau * (D - rho * W), x)
    print(
        f"log-likelihood {likelihood.value:.2f}, proven in [{likelihood.lower:.2f}, {likelihood.upper:.2f}]"
    )
    return best


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Past walk-summability, the schedule and the damping decide whether the means converge.

    python examples/lab_frustration.py [lab_frustration.png]

The model is a random 8-regular graph with one negative r on every edge, so that every odd cycle is frustrated.
It is walk-summable up to |r| = 1/8, and α has a fixed point up to |r| = 1 / (2 √7) = 0.189.
"""

import sys

import networkx as nx
import scipy.sparse as sp

from distbp import lab

STRENGTHS = [0.11, 0.12, 0.14, 0.16, 0.17, 0.18, 0.185, 0.19, 0.2]


def main(path="lab_frustration.png"):
    adjacency = nx.to_scipy_sparse_array(nx.random_regular_graph(8, 64, seed=1))
    results = lab.experiment(
        models={f"r = −{r}": sp.eye_array(64) + r * adjacency for r in STRENGTHS},
        partitions=[1, 12],
        schedules=["flooding", "forward", "residual"],
        dampings=[0.0, 0.2, 0.5],
        policies="lockstep",
        seeds=1,
        tol=1e-8,
        max_sweeps=1000,
        progress=True,
    )
    print(results.table())
    figure = lab.plot_map(results)
    figure.axes[0].axvline(1.5, color="black", linestyle="--")
    figure.axes[0].set_xlabel(
        "a random 8-regular graph of 64 nodes; walk-summable to the left of the dashed line"
    )
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])

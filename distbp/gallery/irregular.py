"""Random graphs with no lattice structure: meshes, expanders and trees."""

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import InputError
from distbp.gallery.options import Couplings, check_entries, whole


def mesh(
    n: int, *, rho: float | None = None, r: float | None = None, signed: bool = False, seed: int = 1
) -> sp.csr_array:
    """The Delaunay triangulation of n random points in a square. The numbering has no locality."""
    from scipy.spatial import Delaunay

    couplings, n = Couplings(rho, r, signed, seed), whole("the size of a mesh", n, 3)
    check_entries(7 * n)
    indptr, neighbours = Delaunay(np.random.default_rng(seed).random((n, 2))).vertex_neighbor_vertices
    adjacency = sp.csr_array((np.ones(len(neighbours), np.int8), neighbours, indptr), shape=(n, n))
    adjacency.sort_indices()
    edges = sp.triu(adjacency, 1)
    return _model(n, edges.row, edges.col, couplings)


def expander(
    n: int,
    *,
    degree: int = 4,
    rho: float | None = None,
    r: float | None = None,
    signed: bool = False,
    seed: int = 1,
) -> sp.csr_array:
    """A random graph with few short cycles and no small separators.

    Each node offers `degree` ends, which are paired at random. Loops are dropped and repeated edges merge, so
    a few nodes have a lower degree.
    """
    couplings, n = Couplings(rho, r, signed, seed), whole("the size of an expander", n, 1)
    check_entries(n * (whole("degree", degree, 1) + 1))
    if n * degree % 2:
        raise InputError(f"{n} nodes of degree {degree} leave one end unpaired; make one of the two even")
    ends = np.repeat(np.arange(n, dtype=np.int32), degree)
    np.random.default_rng(seed).shuffle(ends)
    pairs = np.sort(ends.reshape(-1, 2), axis=1)
    low, high = pairs[pairs[:, 0] < pairs[:, 1]].T
    return _model(n, low, high, couplings)


def tree(
    n: int, *, rho: float | None = None, r: float | None = None, signed: bool = False, seed: int = 1
) -> sp.csr_array:
    """A random tree, in which each node hangs from an earlier one. GaBP is exact on it."""
    couplings, n = Couplings(rho, r, signed, seed), whole("the size of a tree", n, 1)
    check_entries(3 * n)
    children = np.arange(1, n, dtype=np.int32)
    parents = np.random.default_rng([seed, 1]).integers(children, dtype=np.int32)
    return _model(n, parents, children, couplings)


def _model(n: int, low: np.ndarray, high: np.ndarray, couplings: Couplings) -> sp.csr_array:
    """J for the edges low[k] < high[k]. The random weights of a repeated edge add up."""
    random = np.random.default_rng(couplings.seed)
    upper = sp.csr_array((random.uniform(0.5, 1.5, len(low)), (low, high)), shape=(n, n))
    diagonal = np.ones(n)
    if couplings.rho is None:
        upper.data[:] = 1.0
    else:
        sums = upper.sum(axis=0) + upper.sum(axis=1)
        diagonal[sums > 0] = sums[sums > 0]
    upper.data *= -couplings.strength
    if couplings.signed:
        upper.data *= random.choice([-1, 1], upper.nnz)
    return sp.csr_array(upper + upper.T + sp.diags_array(diagonal))

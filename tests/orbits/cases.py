"""Small random models, and slow, obvious versions of the paper's objects to compare with."""

import itertools

import networkx as nx
import numpy as np


def random_r(seed, n=7, edges=11, rho=0.6, signed=True, graph=None):
    """A dense R on a random graph, whose |R| has the spectral radius rho."""
    random = np.random.default_rng(seed)
    pattern = nx.to_numpy_array(
        nx.gnm_random_graph(n, edges, seed=seed) if graph is None else graph, weight=None
    )
    upper = np.triu(pattern * random.uniform(0.5, 1.5, pattern.shape))
    if signed:
        upper *= random.choice([-1, 1], pattern.shape)
    r = upper + upper.T
    return r * rho / radius(r)


def scaled(r, seed=0):
    """A J with an uneven diagonal whose scaled form is I − R, and Σ log J_ii."""
    roots = np.random.default_rng(seed).uniform(0.3, 3.0, len(r))
    return (np.eye(len(r)) - r) * np.outer(roots, roots), 2 * np.log(roots).sum()


def radius(matrix):
    return np.abs(np.linalg.eigvals(np.abs(matrix))).max(initial=0.0)


def log_z(matrix):
    sign, value = np.linalg.slogdet(np.eye(len(matrix)) - matrix)
    assert sign == 1
    return -value


def cavities(r):
    """1 − α_{i\\j}, from flooding on dense arrays. alpha[i, j] goes from i to j."""
    alpha = np.zeros_like(r)
    for _ in range(5000):
        cavity = 1 - alpha.sum(axis=0)[:, None] + alpha.T
        alpha, before = r**2 / cavity, alpha
        if np.abs(alpha - before).max() < 2e-16:
            break
    return cavity


def log_z_bp(r):
    """The paper's equation 3, from the beliefs on nodes and edges."""
    c = cavities(r)
    nodes = -np.log(c.diagonal())
    pairs = zip(*np.nonzero(np.triu(r)), strict=True)
    return nodes.sum() + sum(
        -np.log(c[i, j] * c[j, i] - r[i, j] ** 2) - nodes[i] - nodes[j] for i, j in pairs
    )


def r_prime(r):
    """The directed edges, and R' entry by entry as the paper defines it."""
    edges, modified = list(zip(*np.nonzero(r), strict=True)), r / cavities(r)
    matrix = [[modified[k, m] if j == k and i != m else 0.0 for k, m in edges] for i, j in edges]
    return edges, np.array(matrix).reshape(len(edges), len(edges))


def closed_walks(r, length):
    for nodes in itertools.product(range(len(r)), repeat=length):
        if all(r[nodes[t - 1], nodes[t]] for t in range(length)):
            yield nodes


def tail(matrix, length):
    """Σ tr |A|^k / k over k > length: the most that the longer orbits can add to log Z(A)."""
    values = np.linalg.eigvals(np.abs(matrix))
    return sum((values**k).sum().real / k for k in range(length + 1, 400)) + 1e-15

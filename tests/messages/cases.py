"""Small random models, and GaBP written straight from its equations on dense arrays."""

import numpy as np
import scipy.sparse as sp


def walk_summable(seed, n=30, radius=0.9, degree=4):
    """Signed, badly scaled, seldom diagonally dominant, and often with isolated nodes. Returns J and h."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < degree / n), 1)
    R = upper + upper.T
    R *= radius / np.linalg.eigvalsh(np.abs(R))[-1]
    roots = np.exp(rng.normal(size=n))
    return sp.csr_array((np.eye(n) - R) * np.outer(roots, roots)), rng.normal(size=n) * roots


def complete(n, value):
    return np.full((n, n), value) + (1 - value) * np.eye(n)


def dense_gabp(J, h, sweeps=400, orders=None, damping=0.0):
    """alpha[i, j] and beta[i, j] from i to j. It floods, unless `orders` lists the nodes of each sweep."""
    J = J.toarray()
    off = J - np.diag(np.diag(J))
    alpha, beta = np.zeros_like(J), np.zeros_like(J)
    for senders in [slice(None)] * sweeps if orders is None else [[i] for order in orders for i in order]:
        cavity = (np.diag(J) - alpha.sum(0))[:, None] + alpha.T
        field = (h + beta.sum(0))[:, None] - beta.T
        alpha[senders] = (damping * alpha + (1 - damping) * off**2 / cavity)[senders]
        beta[senders] = (damping * beta - (1 - damping) * off * field / cavity)[senders]
    return alpha, beta


def dense_beliefs(J, alpha):
    """The covariances from the inverse of each pair's belief, and −log Z^bp as a product over nodes and edges."""
    J = J.toarray()
    precision = np.diag(J) - alpha.sum(0)
    covariance, logdet = np.diag(1 / precision), np.log(precision).sum()
    for i, j in zip(*np.nonzero(np.triu(J, 1)), strict=True):
        pair = np.array([[precision[i] + alpha[j, i], J[i, j]], [J[i, j], precision[j] + alpha[i, j]]])
        covariance[i, j] = covariance[j, i] = np.linalg.inv(pair)[0, 1]
        logdet += np.log(np.linalg.det(pair) / precision[i] / precision[j])
    return covariance, logdet

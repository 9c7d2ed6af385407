"""The separable model: a lattice with random weights whose answers are known at any size.

J is the Kronecker sum of one chain for each axis. In the eigenvectors of the shorter chains it falls into
copies of the longest chain, each shifted by a sum of their eigenvalues, and a chain factors in linear time.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Floats, Longs
from distbp.gallery.options import Couplings, Shape
from distbp.gallery.rows import Axis, Lattice

_CHUNK = 1 << 18

Chain = tuple[Floats, Floats]
"""The diagonal of a tridiagonal matrix, and the entries beside it."""


class Separable(Lattice):
    """An open lattice in which an edge's weight depends only on its axis and its coordinate along it."""

    def __init__(self, shape: Shape, couplings: Couplings) -> None:
        super().__init__(shape, False)
        self.couplings = couplings

    @cached_property
    def _links(self) -> dict[int, tuple[Floats, Floats]]:
        """For each axis its weights and its entries of J, each with a zero for the link past the end."""
        random = np.random.default_rng(self.couplings.seed)
        weights = {axis.number: np.append(random.uniform(0.5, 1.5, axis.links), 0.0) for axis in self.axes}
        signs = [-1, 1] if self.couplings.signed else [1]
        return {
            k: (w, -self.couplings.strength * w * random.choice(signs, len(w))) for k, w in weights.items()
        }

    def edge_values(self, axis: Axis, heads: Longs, links: Longs) -> tuple[Floats, Floats]:
        weights, entries = self._links[axis.number]
        return weights[links], entries[links]

    def chains(self) -> list[Chain]:
        """The terms of the Kronecker sum, which must be positive definite."""
        if not abs(self.couplings.strength) < 1:
            raise NotPositiveDefiniteError(
                f"the separable model is positive definite only for |rho| < 1, not {self.couplings.rho}"
            )
        chains = [(w + np.roll(w, 1), entries[:-1]) for w, entries in self._links.values()]
        return chains or [(np.ones(1), np.zeros(0))]


def separable(shape: Shape, rho: float, *, signed: bool = False, seed: int = 1) -> sp.csr_array:
    """An open lattice with random weights, whose log-determinant and variances are known exactly."""
    return Separable(shape, Couplings(rho, None, signed, seed)).build()


def separable_logdet(shape: Shape, rho: float, *, signed: bool = False, seed: int = 1) -> float:
    """log det of `separable` with the same arguments, to rounding. The matrix is never formed."""
    from scipy.linalg import eigvalsh_tridiagonal

    *others, longest = sorted(
        Separable(shape, Couplings(rho, None, signed, seed)).chains(), key=lambda chain: len(chain[0])
    )
    shifts = _sums([eigvalsh_tridiagonal(*chain, lapack_driver="sterf") for chain in others])
    return math.fsum(np.log(pivots).sum() for pivots in _pivots(longest, shifts))


def separable_variances(shape: Shape, rho: float, *, signed: bool = False, seed: int = 1) -> Floats:
    """The diagonal of the inverse of `separable` with the same arguments, to rounding."""
    from scipy.linalg import eigh_tridiagonal

    chains = Separable(shape, Couplings(rho, None, signed, seed)).chains()
    along = int(np.argmax([len(chain[0]) for chain in chains]))
    diagonal, beside = chains.pop(along)
    spectra = [eigh_tridiagonal(*chain) for chain in chains]
    shifts = _sums([values for values, _ in spectra])
    # Eliminating from both ends of a chain leaves 1 / variance at the node where they meet.
    forward = np.concatenate(list(_pivots((diagonal, beside), shifts)))
    backward = np.concatenate(list(_pivots((diagonal[::-1], beside[::-1]), shifts)))[:, ::-1]
    modes = 1 / (forward + backward - diagonal - shifts[:, None])
    modes = modes.reshape([len(values) for values, _ in spectra] + [-1])
    for axis, (_, vectors) in enumerate(spectra):
        modes = np.moveaxis(np.tensordot(vectors * vectors, modes, (1, axis)), 0, axis)
    return np.moveaxis(modes, -1, along).ravel()


def _sums(spectra: list[Floats]) -> Floats:
    return reduce(np.add.outer, spectra, np.zeros(1)).ravel()


def _pivots(chain: Chain, shifts: Floats) -> Iterator[Floats]:
    """The pivots of chain + shift · I, a row for each shift, a few rows at a time."""
    from scipy.linalg.lapack import dpttrf

    diagonal, beside = chain
    count = max(1, _CHUNK // len(diagonal))
    for first in range(0, len(shifts), count):
        stacked = diagonal + shifts[first : first + count, None]
        if stacked.size == 1:
            yield stacked
            continue
        pivots, _, failed = dpttrf(stacked.ravel(), np.tile(np.append(beside, 0.0), len(stacked))[:-1])
        if failed:
            raise NotPositiveDefiniteError("|rho| is too close to 1 for double precision")
        yield pivots.reshape(stacked.shape)

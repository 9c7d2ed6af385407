"""From a pattern to its symbolic factorisation. Blocks of a lattice repeat, and share one."""

import threading

import numpy as np

from distbp.base.jit import Ints, Longs, kernel
from distbp.factor.ordering import best_fronts
from distbp.factor.pattern import Pattern
from distbp.factor.symbolic import Symbolic, symbolic

_MOST_BYTES = 1 << 26
_known: dict[tuple[int, int, bytes], tuple[Pattern, Symbolic]] = {}
_held = 0
_lock = threading.Lock()


def analyse(pattern: Pattern, repeats: bool = False, most_products: float = np.inf) -> Symbolic | None:
    """The analysis for four lanes, or None as for `best_fronts`. It depends on the pattern alone.

    If the pattern `repeats`, its analysis is remembered.
    """
    if not repeats or pattern.n > 1 << 16:
        return _analyse(pattern, most_products)
    key = (pattern.n, len(pattern.indices), pattern.indices[::61].tobytes())
    seen, structure = _known.get(key, (None, None))
    if seen is None or not _same(*seen, *pattern):
        structure = _analyse(pattern, np.inf)
        assert structure is not None
        _remember(key, pattern, structure)
    return structure


def forget() -> None:
    """Free the remembered analyses."""
    global _held
    with _lock:
        _known.clear()
        _held = 0


def _analyse(pattern: Pattern, most_products: float) -> Symbolic | None:
    fronts = best_fronts(pattern, 4, most_products=most_products)
    return None if fronts is None else symbolic(pattern, fronts)


def _remember(key: tuple[int, int, bytes], pattern: Pattern, structure: Symbolic) -> None:
    global _held
    if _held > _MOST_BYTES:
        forget()
    with _lock:
        _known[key] = (pattern, structure)
        _held += 32 * pattern.n + 8 * len(pattern.indices) + 8 * len(structure.rows)


@kernel
def _same(indptr: Longs, indices: Ints, other_indptr: Longs, other_indices: Ints) -> bool:
    """Whether two patterns of one size are equal."""
    differences = 0
    for i in range(len(indptr)):
        differences |= indptr[i] ^ other_indptr[i]
    for e in range(len(indices)):
        differences |= indices[e] ^ other_indices[e]
    return differences == 0

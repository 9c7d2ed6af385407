"""What a factorisation will cost, in core-seconds of a reference processor.

The rates are constants, measured once on a 3 GHz AVX2 core. So every choice that rests on them is the same on
every machine and in every run.
"""

import math

from distbp.factor.fronts import TILED, Fronts

PER_PRODUCT = 0.056e-9
"""One multiply-add in a large front."""
_PER_TILED_PRODUCT = 0.035e-9
"""The same through the BLAS."""
TILED_PER_NODE = 500e-9


def analysis_work(nodes: float, entries: float, passed: float = 0.0) -> float:
    """Ordering and symbolic factorisation, for a pattern with this many off-diagonal entries."""
    return 1e-4 + 40e-9 * nodes + 70e-9 * entries + 4e-9 * passed


def whole_analysis_work(nodes: float, entries: float) -> float:
    """The same for a graph too large for the caches."""
    return 2 * analysis_work(nodes, entries)


def dissection_work(nodes: float, entries: float, levels: float = math.inf) -> float:
    """A nested-dissection ordering that halves the graph so many times, or to the end."""
    return 3e-3 + min(math.log2(1 + nodes / 500), levels) * (0.6e-6 * nodes + 22e-9 * entries)


def product_work(products: float) -> float:
    """The arithmetic of one matrix, before its fronts are known."""
    return min(PER_PRODUCT * products, PER_PRODUCT * TILED + _PER_TILED_PRODUCT * products)


def numeric_work(fronts: Fronts, lanes: int) -> float:
    """One numeric factorisation."""
    if fronts.tiled and lanes == 1:
        return (
            TILED_PER_NODE * len(fronts.order)
            + 4e-9 * (fronts.passed + fronts.entries)
            + _PER_TILED_PRODUCT * fronts.products
        )
    per_node, per_passed = (70e-9, 1.5e-9) if lanes == 4 else (55e-9, 0.7e-9)
    return (
        3e-5
        + per_node * len(fronts.order)
        + per_passed * fronts.passed
        + lanes * PER_PRODUCT * fronts.products
    )


def band_work(nodes: int, products: float) -> float:
    """Finding and factoring four banded matrices."""
    return 1e-4 + 170e-9 * nodes + 2 * PER_PRODUCT * products

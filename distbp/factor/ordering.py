"""Choosing the order of elimination: minimum fill, or nested dissection where that repays its time."""

import numpy as np

from distbp.factor.cost import dissection_work, numeric_work
from distbp.factor.dissection import nested_dissection
from distbp.factor.fronts import TILED, Fronts, group
from distbp.factor.minimum_fill import greedy_tree
from distbp.factor.pattern import Pattern
from distbp.factor.tree import Tree, elimination_tree

_SAVING = 0.4
"""The share of the numeric work that dissection tends to save on a factor large enough to try it."""
_FEW_LEVELS = 4
"""They leave parts that are ordered in the cache and side by side, which repays about half of their work."""
_THIN = 500
"""With fewer multiply-adds than this for each node, dissection saves a few per cent at most."""
_CORE = 0.7
"""If one front has this share of the arithmetic, the graph has a dense core and no small separator."""


def best_fronts(
    pattern: Pattern, lanes: int, uses: float = 1.0, most_products: float = np.inf
) -> Fronts | None:
    """Fronts for `uses` factorisations. None if they would clearly need more multiply-adds than allowed."""
    tree = greedy_tree(pattern, most_products)
    if tree is None:
        return None
    fronts = _fronts(tree, lanes)
    if fronts.products < _THIN * pattern.n:
        return fronts
    if not repays(uses * numeric_work(fronts, lanes), pattern.n, len(pattern.indices)) or has_core(fronts):
        return fronts
    return min(fronts, dissected_fronts(pattern, lanes), key=lambda candidate: numeric_work(candidate, lanes))


def dissected_fronts(pattern: Pattern, lanes: int, levels: float = np.inf) -> Fronts:
    return _fronts(elimination_tree(pattern, nested_dissection(pattern, levels)), lanes)


def repays(work: float, nodes: int, entries: int, levels: float = np.inf) -> bool:
    """Whether so many levels of dissection are worth a try, if the greedy order leaves this much numeric work."""
    return _SAVING * work > dissection_work(nodes, entries, levels)


def levels_for(work: float, nodes: int, entries: int) -> float:
    """The levels that are worth a try, or 0. The first few save the most, and cost no more than the others."""
    if repays(work, nodes, entries):
        return np.inf
    return _FEW_LEVELS if repays(work, nodes, entries, _FEW_LEVELS / 2) else 0


def has_core(fronts: Fronts) -> bool:
    return float(np.diff(fronts.starts).max()) ** 3 / 6 > _CORE * fronts.products


def _fronts(tree: Tree, lanes: int) -> Fronts:
    fronts = group(tree)
    return group(tree, tiled=True) if lanes == 1 and fronts.products >= TILED else fronts

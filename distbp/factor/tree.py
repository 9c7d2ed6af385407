"""The elimination tree of an ordered pattern, and the number of entries in each column of its factor."""

from typing import NamedTuple

import numpy as np

from distbp.base.jit import Ints, IntsOut, Longs, kernel
from distbp.base.simd import raw
from distbp.factor.pattern import Pattern


class Tree(NamedTuple):
    """Column j is node order[j], in postorder. parent[j] is n at a root. below[j] excludes the diagonal."""

    order: Ints
    parent: Ints
    below: Ints


def elimination_tree(pattern: Pattern, order: Ints) -> Tree:
    """The tree of `order`, renumbered so that every subtree is a run of columns."""
    n = pattern.n
    tree = Tree(np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n + 1, np.int32))
    rank, first, a, b, c = np.empty((5, n + 1), np.int32)
    _parents(*pattern, order, rank, a, b, c, first, tree.order, tree.parent)
    _column_counts(*pattern, tree.order, tree.parent, rank, first, a, b, c, tree.below)
    return tree


@kernel
def _parents(
    indptr: Longs,
    indices: Ints,
    given: Ints,
    ranks: IntsOut,
    parents: IntsOut,
    ancestors: IntsOut,
    sizes: IntsOut,
    firsts: IntsOut,
    new_order: IntsOut,
    new_parent: IntsOut,
) -> None:
    """Liu's algorithm, then a postorder. Leaves each node's new rank and each column's first descendant."""
    rows, columns, order, rank = raw(indptr), raw(indices), raw(given), raw(ranks)
    parent, ancestor, size, first = raw(parents), raw(ancestors), raw(sizes), raw(firsts)
    n = len(given)
    for j in range(n):
        rank[order[j]], parent[j], ancestor[j], size[j] = j, n, n, 1
    for i in range(n):
        for e in range(rows[order[i]], rows[order[i] + 1]):
            j = rank[columns[e]]
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                parent[j] = min(parent[j], i)
                j = above
    for j in range(n):
        size[parent[j]] += size[j]
    # From the roots down, each subtree takes the top of what is left of its parent's run.
    limit = ancestor
    limit[n] = n
    for j in range(n - 1, -1, -1):
        position = limit[parent[j]] - 1
        limit[parent[j]] -= size[j]
        limit[j], rank[order[j]] = position, position
        new_order[position], first[position] = order[j], position + 1 - size[j]
        new_parent[position] = rank[order[parent[j]]] if parent[j] < n else n


@kernel
def _column_counts(
    indptr: Longs,
    indices: Ints,
    postorder: Ints,
    parents: Ints,
    ranks: Ints,
    firsts: Ints,
    last_seen: IntsOut,
    last_leaves: IntsOut,
    sets: IntsOut,
    counts: IntsOut,
) -> None:
    """Gilbert, Ng and Peyton: each row adds 1 at the leaves of its subtree, and takes 1 off where paths meet."""
    rows, columns, order, parent, rank = raw(indptr), raw(indices), raw(postorder), raw(parents), raw(ranks)
    first, seen, leaf, link, count = raw(firsts), raw(last_seen), raw(last_leaves), raw(sets), raw(counts)
    n = len(postorder)
    for j in range(n + 1):
        seen[j], leaf[j], link[j], count[j] = -1, -1, j, 0
    for j in range(n):
        for e in range(rows[order[j]], rows[order[j] + 1]):
            i = rank[columns[e]]
            if i > j and first[j] > seen[i]:
                count[j] += 1
                meeting = leaf[i]
                if meeting < 0:
                    meeting = i
                while link[meeting] != meeting:
                    link[meeting] = link[link[meeting]]
                    meeting = link[meeting]
                count[meeting] -= 1
                leaf[i] = j
            seen[i] = j
        link[j] = parent[j]
        count[parent[j]] += count[j]

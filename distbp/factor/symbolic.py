"""The symbolic factorisation: dense fronts, where each entry goes in them, and a bound on rounding."""

from dataclasses import dataclass

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, kernel
from distbp.base.simd import raw
from distbp.factor.fronts import Fronts
from distbp.factor.pattern import Pattern

SLACK = 1.02 * 2.0**-53
"""The unit of rounding, with room for what is of second order."""


@dataclass(frozen=True)
class Symbolic:
    """All that a numeric factorisation needs but the numbers.

    The rows of front f below its pivots are rows[row_starts[f] : row_starts[f + 1]], ascending, and
    `relative` holds their positions in the parent front. For q in range(entry_starts[j], entry_starts[j + 1]),
    the pattern's entry sources[q] lies in column j at position targets[q] of its front.
    links[3 f : 3 f + 3] are f's last child, its previous sibling, and how many of its rows its parent eliminates.

    The computed factor of a matrix A whose diagonal is at most 1 satisfies
    −diag(slack) ⪯ L Lᵀ − A ⪯ diag(slack), with the rounding that made A included. docs/method.md proves it.
    """

    fronts: Fronts
    rows: Ints
    relative: Ints
    entry_starts: Ints
    sources: Ints
    targets: Ints
    slack: Floats
    links: Ints

    @property
    def n(self) -> int:
        return len(self.fronts.order)


def symbolic(pattern: Pattern, fronts: Fronts) -> Symbolic:
    """Fill in the rows of the fronts."""
    n, count = pattern.n, len(fronts.parent)
    rows, relative = np.empty((2, fronts.row_starts[-1]), np.int32)
    sources, targets = np.empty((2, len(pattern.indices) // 2), np.int32)
    entry_starts, slack = np.zeros(n + 2, np.int32), np.empty(n)
    scratch = (
        np.empty(n, np.int32),
        np.empty(n, np.int32),
        np.empty(count, np.int32),
        fronts.row_starts.copy(),
    )
    layout = (fronts.order, fronts.starts, fronts.row_starts, fronts.parent)
    # mypy cannot follow arguments that are unpacked beside others.
    _fill(*pattern, *layout, *scratch, rows, relative, entry_starts, sources, targets, slack)  # type: ignore[arg-type]
    links = np.full(3 * count, -1, np.int32)
    _link_children(fronts.starts, fronts.row_starts, fronts.parent, relative, links)
    return Symbolic(fronts, rows, relative, entry_starts[:-1], sources, targets, slack, links)


@kernel
def _fill(
    indptr: Longs,
    indices: Ints,
    postorder: Ints,
    pivot_starts: Ints,
    row_starts: Longs,
    parents: Ints,
    ranks: IntsOut,
    owners: IntsOut,
    marks: IntsOut,
    ends: LongsOut,
    row_list: IntsOut,
    positions: IntsOut,
    entry_starts: IntsOut,
    source_list: IntsOut,
    target_list: IntsOut,
    slack: FloatsOut,
) -> None:
    """Row i lies in every front on the paths from its earlier neighbours up to its own front."""
    adjacent, columns, order, starts = raw(indptr), raw(indices), raw(postorder), raw(pivot_starts)
    begin, parent, rank, owner = raw(row_starts), raw(parents), raw(ranks), raw(owners)
    mark, end, rows, relative = raw(marks), raw(ends), raw(row_list), raw(positions)
    cursor, sources, targets = raw(entry_starts), raw(source_list), raw(target_list)
    n, front = len(postorder), 0
    for j in range(n):
        front += j == starts[front + 1]
        rank[order[j]], owner[j], mark[front] = j, front, -1
    for j in range(n):
        later = 0
        for e in range(adjacent[order[j]], adjacent[order[j] + 1]):
            later += rank[columns[e]] > j
        cursor[j + 2] = cursor[j + 1] + later
    for i in range(n):
        home = owner[i]
        mark[home] = i
        terms = inside = i - starts[home]
        widest = starts[home + 1] - starts[home] + begin[home + 1] - begin[home]
        for e in range(adjacent[order[i]], adjacent[order[i] + 1]):
            j = rank[columns[e]]
            if j > i:
                continue
            front = owner[j]
            while mark[front] != i:
                mark[front] = i
                above, slot = parent[front], end[front]
                position = starts[above + 1] - starts[above] + end[above] - begin[above] - (mark[above] == i)
                rows[slot], relative[slot] = i, inside if above == home else position
                end[front] = slot + 1
                pivots = starts[front + 1] - starts[front]
                terms += pivots
                widest = max(widest, pivots + begin[front + 1] - begin[front])
                front = above
            front = owner[j]
            position = starts[front + 1] - starts[front] + end[front] - begin[front] - 1
            sources[cursor[j + 1]], targets[cursor[j + 1]] = e, inside if front == home else position
            cursor[j + 1] += 1
        slack[i] = SLACK * (terms + 16) * widest


@kernel
def _link_children(starts: Ints, row_starts: Longs, parent: Ints, relative: Ints, links: IntsOut) -> None:
    for front in range(len(parent)):
        above = parent[front]
        if above < len(parent):
            split, pivots = row_starts[front], starts[above + 1] - starts[above]
            while split < row_starts[front + 1] and relative[split] < pivots:
                split += 1
            links[3 * front + 1], links[3 * front + 2] = links[3 * above], split - row_starts[front]
            links[3 * above] = front

"""The directions Z of some tiles, their columns W = G Z, and the coarse model Wᵀ A W."""

from typing import Any

import numpy as np

from distbp.base.jit import Floats, FloatsOut, Ints, IntsOut, Longs, LongsOut, inner, kernel
from distbp.base.lanes import Singles, across, every, get, less, put
from distbp.base.simd import loose_sum, pointer, raw, shift

Pointer = Any

_ITERATIONS = 5
_SPENT = 1e-8
"""A tile has no further direction once so little of its squares is left."""


@inner
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for c in range(count):
        total = loose_sum(total, a[c] * b[c])
    return total


@inner
def _leading(x: Pointer, size: int, z: Pointer) -> float:
    """z = X u, for a unit vector u near the leading singular one. Returns ‖z‖²."""
    mix = every(x, 0.25)
    for _ in range(_ITERATIONS):
        total = every(x, 0.0)
        for c in range(size):
            z[c] = across(get(x, 16 * c) * mix)
            total = less(total, every(x, z[c]), get(x, 16 * c))
        mix = total * every(x, 1 / np.sqrt(across(total * total) + 1e-300))
    return _dot(z, z, size)


@kernel
def directions(
    starts: Longs, x: FloatsOut, most: int, counts: LongsOut, indptr: LongsOut, indices: IntsOut, values: FloatsOut
) -> tuple[int, float]:  # fmt: skip
    """Zᵀ by rows: for each tile, up to `most` orthonormal directions in which the sixteen vectors x are large.

    `counts` gets each tile's number of them. Returns their number, and the largest entry of |Zᵀ Z − I| as computed.
    """
    found, worst = 0, 0.0
    for tile in range(len(starts) - 1):
        size, own, first = starts[tile + 1] - starts[tile], shift(pointer(x), 16 * starts[tile]), found
        least = _SPENT * _dot(own, own, 16 * size) + 1e-100
        while found - first < min(most, size):
            z = shift(pointer(values), indptr[found])
            if not least < _leading(own, size, z) < 1e100:
                break
            for k in range(first, found):
                other = shift(pointer(values), indptr[k])
                shared = _dot(z, other, size)
                for c in range(size):
                    z[c] -= shared * other[c]
            scale, taken = 1 / np.sqrt(_dot(z, z, size)), every(own, 0.0)
            for c in range(size):
                z[c], indices[indptr[found] + c] = scale * z[c], starts[tile] + c
                taken = less(taken, every(own, -z[c]), get(own, 16 * c))
            for c in range(size):
                put(own, 16 * c, less(get(own, 16 * c), every(own, z[c]), taken))
            for k in range(first, found + 1):
                worst = max(worst, abs(_dot(z, shift(pointer(values), indptr[k]), size) - (k == found)))
            indptr[found + 1] = indptr[found] + size
            found += 1
        counts[tile] = found - first
    return found, worst


@kernel
def columns(
    starts: Longs, row_starts: Longs, g: Singles, counts: Longs, z: Floats, most: int, w: FloatsOut, sizes: FloatsOut,
    loads: FloatsOut,
) -> None:  # fmt: skip
    """W = G Z, with `most` places for a tile's row. With V = |G| |Z|, each tile adds its part of V Vᵀ 1 to `loads`."""
    block, direction = pointer(g), pointer(z)
    for tile in range(len(starts) - 1):
        size, first = starts[tile + 1] - starts[tile], row_starts[tile]
        height = row_starts[tile + 1] - first
        for k in range(counts[tile]):
            whole = 0.0
            for j in range(height):
                row, total, magnitude = shift(block, j * size), 0.0, 0.0
                for c in range(size):
                    term = row[c] * direction[c]
                    total, magnitude = loose_sum(total, term), loose_sum(magnitude, abs(term))
                w[most * (first + j) + k], sizes[j] = total, magnitude
                whole += magnitude
            for j in range(height):
                loads[first + j] += whole * sizes[j]
            direction = shift(direction, size)
        block = shift(block, height * size)


@kernel
def magnitudes(starts: Longs, row_starts: Longs, g: Singles, sums: FloatsOut, loads: FloatsOut) -> None:
    """Each tile's part of |G| |G|ᵀ 1, for each of its rows."""
    block, column = pointer(g), raw(sums)
    for tile in range(len(starts) - 1):
        size, height = starts[tile + 1] - starts[tile], row_starts[tile + 1] - row_starts[tile]
        for c in range(size):
            column[c] = 0.0
        for j in range(height):
            for c in range(size):
                column[c] += abs(block[j * size + c])
        for j in range(height):
            total = 0.0
            for c in range(size):
                total = loose_sum(total, abs(block[j * size + c]) * column[c])
            loads[row_starts[tile] + j] = total
        block = shift(block, height * size)


@inner
def _slot(key: int, width: int, slots: Pointer, met: Pointer, sums: Pointer) -> int:
    """The place in `sums` of the key's `width` vectors, which are zero at first. `met` lists the keys from 1 on."""
    if not slots[key]:
        met[0] += 1
        slots[key], met[met[0]] = met[0], key
        for k in range(width):
            put(sums, 16 * (width * met[0] + k), every(sums, 0.0))
    return 16 * width * slots[key]


@inner
def _forget(slots: Pointer, met: Pointer) -> None:
    for k in range(1, met[0] + 1):
        slots[met[k]] = 0


@kernel
def energies(
    indptr: Longs, indices: Ints, r: Floats, firsts: Longs, row_starts: Longs, rows: Ints, node_starts: Longs,
    node_tiles: Ints, node_rows: Ints, w: Floats, most: int, begin: int, end: int, slot_list: IntsOut, lists: IntsOut,
    work: FloatsOut, diagonal: FloatsOut, lengths: LongsOut, out_indices: IntsOut, out_values: FloatsOut,
) -> tuple[int, int]:  # fmt: skip
    """The rows of Wᵀ A W for the tiles begin : end, one in each lane: their diagonal, and the entries right of it.

    The arguments up to `most` are a graph and a `galerkin.Basis`. Each third of `lists` has room for all the nodes or
    tiles that can be met. Returns the entries written, and the most terms of a sum.
    """
    room, slots, values, first = len(lists) // 3, pointer(slot_list), raw(w), firsts[begin]
    own, near, later = pointer(lists), shift(pointer(lists), room), shift(pointer(lists), 2 * room)
    x, y, sums = pointer(work), shift(pointer(work), 16 * room), shift(pointer(work), 32 * room)
    columns, weights, tiles, places = raw(indices), raw(r), raw(node_tiles), raw(node_rows)
    own[0] = near[0] = later[0] = 0
    for tile in range(begin, end):
        for e in range(row_starts[tile], row_starts[tile + 1]):
            at = _slot(rows[e], 1, slots, own, x) + firsts[tile] - first
            for k in range(firsts[tile + 1] - firsts[tile]):
                x[at + k] = values[most * e + k]
    _forget(slots, own)
    for j in range(1, own[0] + 1):
        vector, at = get(x, 16 * j), _slot(own[j], 1, slots, near, y)
        put(y, at, get(y, at) + vector)
        for e in range(indptr[own[j]], indptr[own[j] + 1]):
            at = _slot(columns[e], 1, slots, near, y)
            put(y, at, less(get(y, at), every(y, weights[e]), vector))
    _forget(slots, near)
    for j in range(1, near[0] + 1):
        vector = get(y, 16 * j)
        for e in range(node_starts[near[j]], node_starts[near[j] + 1]):
            if tiles[e] >= begin:
                at, source = _slot(tiles[e], most, slots, later, sums), most * np.int64(places[e])
                for k in range(most):
                    put(
                        sums,
                        at + 16 * k,
                        less(get(sums, at + 16 * k), every(sums, -values[source + k]), vector),
                    )
    _forget(slots, later)
    written = 0
    for row in range(first, firsts[end]):
        begun = written
        for j in range(1, later[0] + 1):
            for column in range(firsts[later[j]], firsts[later[j] + 1]):
                value = sums[16 * (most * j + column - firsts[later[j]]) + row - first]
                out_indices[written], out_values[written] = column, value
                written += (column > row) & (value != 0)
                if column == row:
                    diagonal[row] = value
        lengths[row] = written - begun
    return written, near[0]

"""Random access to the numbers that `numpy.random.default_rng(seed)` would draw in sequence.

PCG64 steps its 128-bit state by s → a s + c, so any number of steps is one such map. A table holds the maps
for each byte of a position. This is `PCG64.advance` for millions of scattered positions at once.
"""

import numpy as np
from numpy import uint64

from distbp.base.jit import Floats, Longs, LongsOut, inner, kernel

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


class Stream:
    """The output of one seed, by position."""

    def __init__(self, seed: int) -> None:
        start = np.random.PCG64(seed).state["state"]
        step = (_MULTIPLIER, start["inc"])
        numbers = []
        for _ in range(8):
            a, c = 1, 0
            for _ in range(256):
                numbers += [a, c]
                a, c = a * step[0] % 2**128, (c * step[0] + step[1]) % 2**128
            step = (a, c)
        # The generator steps before it draws, so position 0 is one step on from the seed's state.
        numbers.append((start["state"] * _MULTIPLIER + start["inc"]) % 2**128)
        halves = [half for number in numbers for half in divmod(number, 2**64)]
        self._table = np.array(halves, np.uint64).view(np.int64)

    def _words(self, positions: Longs) -> np.ndarray:
        words = np.empty(len(positions), np.int64)
        _draw(self._table, positions, words)
        return words.view(np.uint64)

    def weights(self, positions: Longs) -> Floats:
        """These entries of `uniform(0.5, 1.5, size)`."""
        return (self._words(positions) >> 11).astype(np.float64) * 2.0**-53 + 0.5

    def signs(self, skipped: int, positions: Longs) -> Floats:
        """These entries of `choice([-1, 1], size)` after `skipped` weights. Each takes half of a word."""
        words = self._words(skipped + (positions >> 1)).view(np.int64)
        return np.where((words >> (31 + 32 * (positions & 1))) & 1, 1.0, -1.0)


@inner
def _carry(x: np.uint64, y: np.uint64) -> np.uint64:
    """The upper half of a 128-bit product."""
    half, mask = uint64(32), uint64(0xFFFFFFFF)
    middle = (x >> half) * (y & mask) + ((x & mask) * (y & mask) >> half)
    return (x >> half) * (y >> half) + (middle >> half) + ((x & mask) * (y >> half) + (middle & mask) >> half)


@kernel
def _draw(table: Longs, positions: Longs, words: LongsOut) -> None:
    for k in range(len(positions)):
        high, low = uint64(table[-2]), uint64(table[-1])
        rest, level = positions[k], 0
        while rest > 0:
            at = 4 * (256 * level + (rest & 255))
            a_high, a_low, c_low = uint64(table[at]), uint64(table[at + 1]), uint64(table[at + 3])
            high = high * a_low + low * a_high + _carry(low, a_low) + uint64(table[at + 2])
            low = low * a_low + c_low
            high += uint64(low < c_low)
            rest, level = rest >> 8, level + 1
        mixed, turn = high ^ low, high >> uint64(58)
        words[k] = (mixed >> turn) | (mixed << ((uint64(64) - turn) & uint64(63)))

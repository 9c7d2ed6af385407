"""What a whitener leaves for the probes to measure: as a run has shown it, or by rules of thumb."""

import math
from typing import NamedTuple

import numpy as np

from distbp.methods.probes.ladders import Option

_POWER = 0.85
"""The root mean square of f over M's eigenvalues is a multiple of their mean to this power."""
_DECAYS, _MULTIPLES = (1.7, 2.2), (6.0, 1.3)
"""The multiple is large where the lack falls slowly, since correlations then reach far. Expanders are the exception."""
_CAUTION = 1.15
"""A forecast errs this far on the high side, since slightly deeper halos cost less than another batch of probes."""
_PEAK, _HIGHEST_PEAK = 25.0, 4.0
"""The largest f is about this many times the multiple times that root mean square, and seldom above 4."""
_COARSE_POWER, _COARSE_TILE = 0.3, 32
"""With one direction in a tile up to this size, it leaves the multiple to this power. More directions divide that."""
_COARSE_PEAK = 160.0
"""The largest f is then about this many times the lack to `_POWER`, over the square of the directions."""


class Seen(NamedTuple):
    """Of a whitener: tr f(M) and tr f(M)² for each node, the largest f, and the steps that bound the spectrum.

    `coarse` is the number of directions that its coarse level takes from each tile.
    """

    lack: float
    second: float
    peak: float
    steps: float
    coarse: int = 0

    @staticmethod
    def usual(option: Option, expander: bool) -> "Seen":
        decay = 0.0 if option.recipe.tile == 1 else option.decay
        multiple = 1.0 if expander else float(np.interp(decay, _DECAYS, _MULTIPLES))
        spread, steps = multiple * option.lack**_POWER, 3 + 50 * multiple * min(option.lack, 1.0) ** 0.4
        return Seen(
            option.lack, (_CAUTION * spread) ** 2, min(_PEAK * multiple * spread, _HIGHEST_PEAK), steps
        )

    def at(self, lack: float) -> "Seen":
        """What to expect of the same model with halos that lack so much."""
        ratio = lack / self.lack
        second = self.second * ratio ** (2 * _POWER)
        return Seen(
            lack, second, self.peak * math.sqrt(ratio), 2 + (self.steps - 2) * ratio**0.25, self.coarse
        )

    def with_coarse(self, option: Option) -> "Seen":
        """The same with the option's coarse level in place of this one's."""
        if option.coarse == self.coarse:
            return self
        if self.coarse:
            gain = self.coarse / max(option.coarse, 1 / 3)
            return Seen(
                self.lack, self.second * gain**2, self.peak * gain, 2 + (self.steps - 2) * math.sqrt(gain)
            )
        multiple = math.sqrt(self.second) / self.lack**_POWER
        left = (multiple * max(option.recipe.tile / _COARSE_TILE, 1.0)) ** _COARSE_POWER / option.coarse
        spread = self.lack**_POWER
        peak, steps = _COARSE_PEAK * spread / option.coarse**2, 3 + 300 * min(self.lack, 1.0) ** 0.57
        return Seen(
            self.lack, (min(left, multiple) * spread) ** 2, min(peak, self.peak), min(steps, self.steps)
        )

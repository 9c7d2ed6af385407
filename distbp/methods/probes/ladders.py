"""What each size of tile gains, and costs, as its halos deepen: measured on a sample, one rung at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.engines.shards import Shards
from distbp.probes.columns import LARGEST_TILE, Recipe
from distbp.probes.frame import Outline
from distbp.probes.sampling import Sample, forget_samples, sample
from distbp.probes.whitened import fetch_surroundings

TILES = (1, 16, 32, 64, 128)
_FIRST, _RUNG, _DEEPEST = 4, 3, 46
_SLOWEST = 0.7
"""What a rung still lacks is extrapolated from the last two, as if gains fell at least by this factor."""
_FLOOR = 1e-13
"""What single precision leaves of a node's term, however deep the halo."""
_GROWTH = 1.22
"""Of the entries, for each level."""
_WIDELY_CUT = 0.05
"""Where more than this share of the edges join shards, a sample from inside one would mislead."""
_FULL, _UNKNOWN = 0.25, 0.02
"""A ladder ends once this share of its halos are full. If they were so early on, their lack is guessed."""
_WORSE, _NOISE = 0.05, 1e-6
"""It also ends if this share of a rung's changes are for the worse, beyond what single precision explains."""
_TELLING = 8
"""From this level on, the smallest tiles show how fast a model's lack decays. Larger ones hide it."""
_OVERSHOOT = 3.0
"""No rung is tried that should cost this many times the best price."""
_TALLER = 3
"""Larger tiles are tried once a tile's columns have this many times its nodes as entries."""


class Option(NamedTuple):
    """A recipe with, for each node, what its columns lack, their entries, and the work of making them.

    Near this level the lack falls as the entries to the power `decay`. `coarse` is the number of directions in
    each tile for a coarse level, which the other numbers leave out.
    """

    recipe: Recipe
    lack: float
    entries: float
    work: float
    decay: float
    coarse: int = 0

    def deeper(self, levels: int) -> "Option":
        """A guess beyond the rungs that were tried."""
        growth = _GROWTH**levels
        recipe = replace(self.recipe, level=self.recipe.level + levels, layers=self.recipe.layers + levels)
        lack = self.lack / growth ** min(max(self.decay, 1.0), 4.0)
        return self._replace(
            recipe=recipe, lack=lack, entries=self.entries * growth, work=self.work * growth**2
        )


@dataclass
class Ladder:
    """`scores` fall towards their limit as the halos deepen. `combine` turns what each node lacks into one number."""

    recipe: Recipe
    score: Callable[[Sample], Floats]
    combine: Callable[[Floats], float]
    scores: list[Floats] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)
    works: list[float] = field(default_factory=list)
    layers: list[float] = field(default_factory=list)
    capped: int = 0
    ended: bool = False
    options: list[Option] = field(default_factory=list)

    def climb(self, model: Shards) -> None:
        level = _FIRST + _RUNG * len(self.scores)
        parts = model.call(sample, replace(self.recipe, level=level), model.partitions)
        scores = np.concatenate([self.score(part) for part in parts])
        self.scores.append(scores if len(scores) else np.zeros(1))
        self.entries.append(max(sum(part.entries for part in parts) / len(self.scores[-1]), 1.0))
        self.works.append(max(sum(part.work for part in parts) / len(self.scores[-1]), 1e-9))
        rounds = max(part.rounds for part in parts)
        self.layers.append(2 + (level / 4 if self.recipe.tile == 1 else 1.25 * rounds))
        # A column that spends its allowance on small gains can come out worse than at the rung before.
        change = self.scores[-1] - self.scores[max(len(self.scores) - 2, 0)]
        worse = change.clip(min=0).sum() > _WORSE * np.abs(change).sum() + _NOISE * len(change)
        self.capped += bool(worse) or max(part.capped for part in parts) > _FULL
        self.scores[-1] = self.scores[-1] - change.clip(min=0)
        self.ended = level >= _DEEPEST or (len(self.scores) > 2 and self.capped > 0)
        if len(self.scores) > 2:
            self._interpolate()

    def worth_climbing(self, work: float) -> bool:
        """Given the best price so far, for each node."""
        if len(self.works) < 2:
            return not self.works or self.works[-1] < work
        return self.works[-1] < work and self.works[-1] ** 2 / self.works[-2] < _OVERSHOOT * work

    def _interpolate(self) -> None:
        """An option for each whole level. The last rung only shows what the others lack, unless none can follow."""
        lacks = np.array([max(self.combine(scores - self.scores[-1]), 0.0) for scores in self.scores])
        last, before = lacks[-2], lacks[-3] - lacks[-2]
        ratio = min(last / before, _SLOWEST) if before > 0 else _SLOWEST
        if self.capped:
            # Full halos stop gaining, however much they lack.
            last, ratio = max(last, before / 2, _UNKNOWN * (self.capped > 1)), _SLOWEST
        lacks = np.maximum(lacks + last * ratio / (1 - ratio), _FLOOR)
        rungs = _FIRST + _RUNG * np.arange(len(lacks))
        levels = np.arange(_FIRST, rungs[-1 if self.ended else -2] + 1)
        columns = [
            np.exp(np.interp(levels, rungs, np.log(v))).tolist() for v in (lacks, self.entries, self.works)
        ]
        decays = -np.diff(np.log(lacks)) / np.maximum(np.diff(np.log(self.entries)), 0.01)
        columns.append(np.interp(levels, rungs[1:] - _RUNG / 2, decays).tolist())
        self.options = [
            Option(replace(self.recipe, level=level, layers=math.ceil(reach)), *numbers)
            for level, reach, *numbers in zip(
                levels.tolist(), np.interp(levels, rungs, self.layers), *columns, strict=True
            )
        ]


def survey(
    model: Shards,
    outline: Outline,
    ladder: Callable[[int], Ladder],
    price: Callable[[Option], float],
    ceiling: float,
    tiles: Sequence[int] = TILES,
) -> list[Option]:
    """Climb the ladder that is cheapest so far, until making the columns alone costs more than the best price."""
    if 2 * model.layout.cut_edges > _WIDELY_CUT * outline.entries:
        fetch_surroundings(model, outline, Recipe(1, 0))
    if model.tile_size is not None:
        tiles = [min(model.tile_size, LARGEST_TILE)]
    ladders, waiting = [ladder(tile) for tile in tiles[:2]], list(tiles[2:])
    prices, rungs = {rung.recipe.tile: math.inf for rung in ladders}, 0
    while True:
        best = min(ceiling, *prices.values())
        offered = any(rung.options for rung in ladders)
        going = [
            rung
            for rung in ladders
            if not rung.ended and (rung.worth_climbing(best / max(outline.n, 1)) or not offered)
        ]
        if not going:
            model.call(forget_samples)
            return [option for rung in ladders for option in _with_decay(rung, ladders)]
        report("sampling blocks", rungs := rungs + 1)
        rung = min(going, key=lambda rung: rung.works[-1] if rung.works else 0.0)
        rung.climb(model)
        stale = ladders if rung is _telling(ladders) else [rung]
        prices |= {
            one.recipe.tile: min(map(price, _with_decay(one, ladders)), default=math.inf) for one in stale
        }
        if waiting and rung is ladders[-1] and rung.entries[-1] > _TALLER * waiting[0]:
            ladders.append(ladder(waiting.pop(0)))


def _telling(ladders: list[Ladder]) -> Ladder:
    return next((ladder for ladder in ladders if ladder.recipe.tile > 1), ladders[0])


def _with_decay(ladder: Ladder, ladders: list[Ladder]) -> list[Option]:
    decays = [option.decay for option in _telling(ladders).options if option.recipe.level >= _TELLING]
    if not decays:
        return ladder.options
    decay = float(np.median(decays))
    return [option._replace(decay=decay) for option in ladder.options]

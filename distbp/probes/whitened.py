"""The whitened model M = Gᵀ A G across the shards, as the driver sees it."""

import math
from dataclasses import dataclass

import numpy as np

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.probes import cost, steps
from distbp.probes.columns import Recipe
from distbp.probes.frame import ROUNDING, SCALING, Outline, surround
from distbp.probes.whitener import Facts, build, rank_nodes
from distbp.sharded.site import Crew


@dataclass(frozen=True)
class Whitened:
    """log det A = `upper` − tr f(M), where f(λ) = λ − 1 − log λ, and `upper` is known to within `doubt`.

    Products use the vectors "x" and "y" for their own ends.
    """

    crew: Crew
    outline: Outline
    recipe: Recipe
    parts: list[Facts]

    @property
    def upper(self) -> float:
        return math.fsum(part.upper for part in self.parts)

    @property
    def doubt(self) -> float:
        doubts = sum(part.doubt + self.outline.norm * part.scaled_doubt for part in self.parts)
        return doubts + ROUNDING * abs(self.upper)

    def count(self, name: str) -> float:
        """The sum of one of the `Facts` over the shards."""
        return sum(getattr(part, name) for part in self.parts)

    @property
    def step_work(self) -> float:
        """The predicted core-seconds of one product with M."""
        outline = self.outline
        own = cost.step_work(outline.n, outline.entries, self.count("entries"), self.recipe.tile == 1)
        return own + 2 * self.count("remade") + self.count("coarse_step") + cost.round_work(outline.shards)

    def spread(self, v: str, x: str) -> None:
        """x = G v."""
        self.crew.call(steps.spread, v, x)
        if any(givers := self.givers()):
            self.crew.call(steps.collect, x, each=givers)

    def givers(self) -> list[list[int]]:
        """For each shard, those whose columns may have entries at its nodes."""
        givers: list[list[int]] = [[] for _ in self.parts]
        for giver, part in enumerate(self.parts):
            for shard in part.partners:
                givers[shard].append(giver)
        return givers

    def multiply(self, x: str, y: str) -> Floats:
        """y = A x. Returns the squared lengths of x."""
        return steps.total(self.crew.call(steps.multiply, x, y))

    def gather(self, y: str, w: str, keep: Floats = steps.ZEROS, z: str | None = None) -> Floats:
        """w = Gᵀ y + keep · w. Returns zᵀ w, or wᵀ w."""
        return steps.total(self.crew.call(steps.gather, y, keep, w, z or w))

    def apply(self, v: str, w: str, keep: Floats = steps.ZEROS) -> tuple[Floats, Floats]:
        """w = M v + keep · w. Returns vᵀ w and the squared lengths of G v."""
        self.spread(v, "x")
        squares = self.multiply("x", "y")
        return self.gather("y", w, keep, v), squares

    def combine(self, a: Floats, x: str, b: Floats, y: str) -> Floats:
        """y = a x + b y. Returns its squared lengths."""
        return steps.total(self.crew.call(steps.combine, np.asarray(a, float), x, np.asarray(b, float), y))

    def draw(self, name: str, seed: tuple[int, ...]) -> Floats:
        """Sixteen standard normal vectors. Returns their squared lengths."""
        return steps.total(self.crew.call(steps.draw, name, seed))

    @property
    def norm(self) -> float:
        """A bound on the norm of |G|."""
        return math.sqrt(self.count("square"))

    @property
    def product_rounding(self) -> float:
        """A bound on the error of G v or Gᵀ v, for a unit vector v."""
        return ROUNDING * (max(part.depth for part in self.parts) + len(self.parts)) * self.norm

    def rounding(self, length: float, highest: float | None = None) -> float:
        """A bound on the error of M v for a unit vector v, where the computed G v has this length.

        It is smaller given that the spectrum of M lies between 0 and `highest`, as then ‖A G‖² ≤ highest · ‖A‖.
        """
        norm = self.outline.norm
        carried = self.norm * norm if highest is None else math.sqrt(highest * norm)
        in_model = ROUNDING * (self.outline.longest + SCALING + 1) * norm * length
        image = norm * length if highest is None else carried + norm * self.product_rounding
        return self.product_rounding * (carried + image + in_model) + self.norm * in_model


def fetch_surroundings(crew: Crew, outline: Outline, recipe: Recipe) -> None:
    """For this recipe's halos. That renumbers foreign nodes, unless enough have been fetched before."""
    if outline.shards > 1:
        earlier_only = recipe.tile > 1 and not recipe.all_sides
        crew.call(surround, outline.dense, recipe.layers, earlier_only, phase="fetching borders")


def whiten(
    crew: Crew, outline: Outline, recipe: Recipe, kept_share: float = 1.0, patterns: str | None = None,
    name: str = "whitener",
) -> Whitened:  # fmt: skip
    """Build G on shards that have frames. See `whitener.build`. Products use the one with the default name."""
    fetch_surroundings(crew, outline, recipe)
    report("whitening")
    crew.call(rank_nodes, recipe, patterns, name)
    return Whitened(
        crew, outline, recipe, crew.call(build, recipe, kept_share, patterns, name, phase="whitening")
    )

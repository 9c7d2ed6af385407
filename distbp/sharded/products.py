"""Products with I − R or I − |R| across the shards, and conjugate gradients made of them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distbp.model.conjugate import product
from distbp.sharded.site import Crew, Site


class Step(NamedTuple):
    """After a step: the largest residual, and pᵀAp / pᵀp along the direction just taken."""

    largest_residual: float
    curvature: float


def multiply(crew: Crew, x: str, out: str, absolute: bool = False) -> tuple[float, float]:
    """The vector `out` = A x, where the two names differ. Returns xᵀAx and xᵀx."""
    return _totals(crew.call(_multiply, x, out, absolute))


def conjugate_gradients(crew: Crew, b: str, x: str, absolute: bool) -> Iterator[Step]:
    """The steps towards A x = b, from zero. They end at an exact solution, or at a curvature of 0 or less.

    Call `forget_gradients` afterwards.
    """
    square, carried = math.fsum(crew.call(_begin, b, x)), 0.0
    while square > 0:
        energy, length = _totals(crew.call(_turn, carried, absolute))
        if not energy > 0:
            yield Step(math.inf, energy / length if math.isfinite(energy) else -math.inf)
            return
        squares, largest = zip(*crew.call(_advance, x, square / energy), strict=True)
        carried, square = sum(squares) / square, sum(squares)
        yield Step(max(largest), energy / length)


def forget_gradients(crew: Crew, *names: str) -> None:
    """Free the work vectors of `conjugate_gradients`, and these too."""
    crew.call(drop_vectors, "residual", "direction", "image", *names)


def drop_vectors(site: Site, *names: str) -> None:
    for name in names:
        site.vectors.pop(name, None)


def _totals(pairs: list[tuple[float, float]]) -> tuple[float, float]:
    return sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)


def _multiply(site: Site, x: str, out: str, absolute: bool) -> tuple[float, float]:
    site.vectors[out] = np.empty(site.n)
    return product(site.graph, site.extended(x), site.vectors[out], absolute)


def _begin(site: Site, b: str, x: str) -> float:
    vectors = site.vectors
    vectors["residual"], vectors[x], vectors["image"] = vectors[b].copy(), np.zeros(site.n), np.empty(site.n)
    vectors["direction"] = np.zeros(site.n + len(site.ghosts))
    return float(np.square(vectors["residual"]).sum())


def _turn(site: Site, carried: float, absolute: bool) -> tuple[float, float]:
    """Each shard keeps its ghosts' direction up to date by itself, which saves a round."""
    direction = site.vectors["direction"]
    direction *= carried
    direction[: site.n] += site.vectors["residual"]
    direction[site.n :] += site.values("residual", site.ghosts)
    return product(site.graph, direction, site.vectors["image"], absolute)


def _advance(site: Site, x: str, step: float) -> tuple[float, float]:
    vectors = site.vectors
    vectors[x] += step * vectors["direction"][: site.n]
    vectors["residual"] -= step * vectors["image"]
    return float(np.square(vectors["residual"]).sum()), float(np.abs(vectors["residual"]).max())

"""The a-priori bounds of Theorem 3 and Corollary 2: what the orbits from some length on can add to log Z."""

import math
from typing import Any

from distbp.gallery.options import whole
from distbp.orbits.cycles import shortest_cycle
from distbp.orbits.radius import absolute_radius
from distbp.orbits.radius_prime import modified_radius
from distbp.orbits.subject import study


def error_bound(J: Any, *, length: int | None = None, modified: bool = False) -> float:
    """A bound on the error per node of an estimate that holds every orbit shorter than `length`.

    The default length is the girth, which bounds GaBP's error (Theorem 3). A length L bounds that of blocks
    that cover the orbits shorter than L (Corollary 2). The bound is ρ^L / (L (1 − ρ)) with ρ = ρ(|R|), and
    infinite unless the model is proven walk-summable.

    With `modified` it is the bound for estimates that start from GaBP, with ρ = ρ(|R'|) and a factor 2|E| / n.
    The paper omits that factor, but R' has 2|E| rows, and without it the bound fails on a 5-cycle.
    """
    model = study(J).model
    girth = shortest_cycle(model.graph)
    shortest = girth if length is None else whole("length", length, 1)
    plain, vector = absolute_radius(model)
    if not modified or not plain.upper < 1:
        return tail(plain.upper, shortest)
    radius = modified_radius(model, plain, vector, girth) or plain
    return tail(radius.upper, shortest, len(model.graph.r) / model.n)


def tail(radius: float, length: float, rows_per_node: float = 1.0) -> float:
    """rows_per_node · ρ^L / (L (1 − ρ)), rounded up."""
    if not radius < 1:
        return math.inf
    if length == math.inf or radius == 0:
        return 0.0
    return math.nextafter(rows_per_node * radius**length / (length * (1 - radius)) * (1 + 2.0**-49), math.inf)

"""The solver's steps on one part of a model: a shard, or all of it. Only numbers go back to the caller.

"h" and "x" have a column for each right-hand side. While they are worked on, each column is divided by a power
of two, which is exact. Corrections are found in the scale of I − R: "b" is posed, and "mean" answers it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from distbp.base.jit import Floats, FloatsOut, kernel
from distbp.factor.residual import length
from distbp.model.conjugate import product
from distbp.model.graph import Graph


class Part(Protocol):
    """What `sharded.site.Site` offers. `vectors` has "diagonal", and notes["inverse"] is the preconditioner."""

    graph: Graph
    vectors: dict[str, Any]
    notes: dict[str, Any]

    def extended(self, name: str) -> Any:
        """A vector with the rows that `graph` refers to in other parts."""


ResidualOf = Callable[[Any, Floats, str], tuple[Floats, float]]
"""`Residuals` of the part's own rows, given its share of h and the name of x."""


def potential_powers(part: Part) -> np.ndarray:
    """The binary exponent of each column's largest h_i / sqrt(J_ii). Dividing by it keeps both h and x in range."""
    h = part.vectors["h"]
    powers = np.frexp(h)[1] - np.frexp(part.vectors["diagonal"])[1][:, None] // 2
    return powers.max(axis=0, where=h != 0, initial=-2000)


def begin(part: Part, powers: np.ndarray) -> list[float]:
    """Start from x = 0. Returns the length of each column of h."""
    given = np.ldexp(part.vectors["h"].T, -powers[:, None], order="C")
    part.notes.update(given=given, left=given.copy(), found=np.zeros(given.shape), powers=powers)
    part.vectors["roots"] = np.sqrt(part.vectors["diagonal"])
    return [length(column) for column in given]


def largest_residuals(part: Part, columns: Sequence[int]) -> tuple[Floats, float]:
    """In the scale of I − R. Also the length of the roots of J's diagonal."""
    roots = part.vectors["roots"]
    return np.array([np.abs(part.notes["left"][k] / roots).max() for k in columns]), length(roots)


def pose(part: Part, columns: Sequence[int], tops: Floats) -> None:
    scaled = part.notes["left"][columns] / part.vectors["roots"] / tops[:, None]
    part.vectors["b"] = np.ascontiguousarray(scaled.T)


def propose(part: Part, column: int, position: int, top: float) -> None:
    """Add a correction, and round the sum as the final scale will."""
    step = part.vectors["mean"][:, position] * top / part.vectors["roots"]
    power = part.notes["powers"][column]
    with np.errstate(over="ignore"):
        part.vectors["trial"] = np.ldexp(np.ldexp(part.notes["found"][column] + step, power), -power)


def measure(part: Part, column: int, residual_of: ResidualOf) -> tuple[float, float]:
    """The length of the trial's residual, in twice the precision and in plain arithmetic."""
    residual, plain = residual_of(part, part.notes["given"][column], "trial")
    part.vectors["trial residual"] = residual
    return length(residual), plain


def accept(part: Part, column: int) -> None:
    part.notes["found"][column], part.notes["left"][column] = (
        part.vectors["trial"],
        part.vectors["trial residual"],
    )


def finish(part: Part) -> None:
    part.vectors["x"] = np.ldexp(part.notes["found"].T, part.notes["powers"], order="C")


def begin_gradients(part: Part) -> None:
    """Conjugate gradients on the one column of "b"."""
    vectors = part.vectors
    vectors["rest"], vectors["mean"] = vectors["b"][:, 0].copy(), np.zeros(vectors["b"].shape)
    vectors["way"], vectors["way image"] = np.zeros(()), np.empty(part.graph.n)


def smooth(part: Part) -> float:
    """Apply the preconditioner to the residual r. Returns rᵀMr."""
    part.vectors["smoothed"] = smoothed = part.notes["inverse"](part.vectors["rest"])
    return _dot(part.vectors["rest"], smoothed)


def turn(part: Part, carried: float) -> tuple[float, float]:
    """The next direction p, kept for the ghosts too. Returns pᵀAp and pᵀp."""
    part.vectors["way"] = way = carried * part.vectors["way"] + part.extended("smoothed")
    return product(part.graph, way, part.vectors["way image"])


def advance(part: Part, step: float) -> float:
    """Returns the length of the recurrence's residual, in the scale of J."""
    vectors = part.vectors
    _advance(step, vectors["way"], vectors["way image"], vectors["mean"].reshape(-1), vectors["rest"])
    return length(vectors["rest"] * vectors["roots"])


def witness_quotient(part: Part) -> tuple[float, float]:
    """vᵀ(I − |R|)v and vᵀv."""
    return product(part.graph, part.extended("witness"), np.empty(part.graph.n), absolute=True)


@kernel
def _dot(a: Floats, b: Floats) -> float:
    """In a fixed order, which a threaded BLAS would not keep."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _advance(step: float, way: Floats, image: Floats, x: FloatsOut, residual: FloatsOut) -> None:
    for i in range(len(x)):
        x[i] += step * way[i]
        residual[i] -= step * image[i]

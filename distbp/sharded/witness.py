"""The search for a witness of walk-summability, which `model.witness` defines and checks."""

from collections.abc import Mapping
from itertools import islice

import numpy as np

from distbp.base.jit import Floats
from distbp.base.progress import report
from distbp.base.threads import over_rows
from distbp.model.graph import Model
from distbp.model.witness import margin
from distbp.sharded.conjugate import conjugate_gradients, forget_gradients
from distbp.sharded.site import Alone, Crew, Site
from distbp.sharded.sleep import can_wait, remakeable


def find_witness(
    crew: Crew, steps: int, hint: str | None = None, known: Mapping[str, float] | None = None
) -> float | None:
    """Leave a vector "witness" on every shard and return its margin, or return None and leave none.

    The vector `hint` is tried before `steps` of conjugate gradients are. `known` has the least of
    every shard's `first_margins`, for the values that were loaded.
    """
    found = _search(crew, steps, hint, known or {})
    if found is not None:
        crew.call(_adopt)
    forget_gradients(crew, "trial", "ones")
    return found


def witness_of(model: Model, steps: int = 2000) -> Floats | None:
    """The witness that `find_witness` finds for a model in memory."""
    crew = Alone(model.graph, diagonal=model.diagonal)
    return None if find_witness(crew, steps) is None else crew.site.vectors["witness"]


def first_margins(site: Site) -> dict[str, float]:
    """Of the two vectors that are tried first. An engine can take them in passing, and save two passes."""
    roots = np.sqrt(site.extended("diagonal"))
    return {"roots": margin(site.graph, roots), "ones": margin(site.graph, np.ones(len(roots)))}


def _search(crew: Crew, steps: int, hint: str | None, known: Mapping[str, float]) -> float | None:
    for kind in filter(None, ("roots", "ones", hint)):
        crew.call(_try, kind, kind in known)
        if (least := known[kind] if kind in known else min(crew.call(_margin))) > 0:
            return least
    # Solve (I − |R|) v = 1 until every residual is below 1. Curvature of 0 or less shows ρ(|R|) ≥ 1.
    for step, state in enumerate(islice(conjugate_gradients(crew, "ones", "trial", absolute=True), steps)):
        report("looking for a witness", step)
        if state.largest_residual < 0.5 and (least := min(crew.call(_margin))) > 0:
            return least
        if state.largest_residual < 1e-6:
            break
    return None


@can_wait
def _try(site: Site, kind: str, as_loaded: bool) -> None:
    vectors = site.vectors
    if as_loaded and "loaded" in site.notes:
        raise AssertionError("a margin that was found for other values proves nothing")
    if kind == "ones":
        vectors["ones"] = np.ones(site.n)
    vectors["trial"] = _roots(vectors["diagonal"]) if kind == "roots" else vectors[kind]
    if site.remakes and kind == "ones":
        remakeable([vectors["trial"]], np.ones, site.n)
    elif site.remakes and kind == "roots":
        remakeable([vectors["trial"]], np.sqrt, vectors["diagonal"])


def _roots(diagonal: Floats) -> Floats:
    roots = np.empty(len(diagonal))
    over_rows(lambda a, b: np.sqrt(diagonal[a:b], out=roots[a:b]), len(roots))
    return roots


def _margin(site: Site) -> float:
    return margin(site.graph, site.extended("trial"))


@can_wait
def _adopt(site: Site) -> None:
    site.vectors["witness"] = site.vectors["trial"]

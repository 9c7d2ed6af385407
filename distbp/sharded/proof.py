"""Proving a sharded model walk-summable, or disproving that it is positive definite.

These are the searches of `model.witness` and `model.disproof`, with each shard answering for its own rows.
"""

import numpy as np

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.progress import report
from distbp.model import disproof
from distbp.model.graph import Model
from distbp.model.witness import margin
from distbp.sharded.loading import own_block
from distbp.sharded.products import conjugate_gradients, forget_gradients, multiply
from distbp.sharded.site import Crew, Site


def find_witness(crew: Crew, steps: int) -> float | None:
    """Leave a vector "witness" on every shard and return its margin, or return None and leave none."""
    found = _search(crew, steps)
    if found is not None:
        crew.call(_adopt)
    forget_gradients(crew, "trial", "ones")
    return found


def try_to_disprove(crew: Crew, steps: int) -> None:
    """Raise if J proves indefinite or singular. Returning proves nothing."""
    crew.call(_disprove_alone)
    crew.call(_fill, "trial", "roots", max(crew.call(_largest_root)))
    _check_trial(crew)
    crew.call(_fill, "noise", "noise")
    for step, state in zip(range(steps), conjugate_gradients(crew, "noise", "trial", False), strict=False):
        report("testing definiteness", step)
        disproof.check_quotient(state.curvature)
        if step % 16 == 15:
            _check_trial(crew)
        if state.largest_residual < 1e-8:
            break
    forget_gradients(crew, "trial", "noise", "trial image")


def _search(crew: Crew, steps: int) -> float | None:
    for kind in ("roots", "ones"):
        crew.call(_fill, "trial", kind)
        if (least := min(crew.call(_margin))) > 0:
            return least
    crew.call(_fill, "ones", "ones")
    for step, state in zip(range(steps), conjugate_gradients(crew, "ones", "trial", True), strict=False):
        report("looking for a witness", step)
        if state.largest_residual < 0.5 and (least := min(crew.call(_margin))) > 0:
            return least
        if state.curvature <= 0 or state.largest_residual < 1e-6:
            break
    return None


def _check_trial(crew: Crew) -> None:
    energy, length = multiply(crew, "trial", "trial image")
    disproof.check_quotient(energy / length)


def _fill(site: Site, name: str, kind: str, unit: float = 1.0) -> None:
    if kind == "roots":
        site.vectors[name] = np.sqrt(site.vectors["diagonal"]) / unit
    elif kind == "ones":
        site.vectors[name] = np.ones(site.n)
    else:
        site.vectors[name] = np.random.default_rng(site.index).standard_normal(site.n)


def _largest_root(site: Site) -> float:
    return float(np.sqrt(site.vectors["diagonal"].max()))


def _margin(site: Site) -> float:
    return margin(site.graph, site.extended("trial"))


def _adopt(site: Site) -> None:
    site.vectors["witness"] = site.vectors["trial"]


def _disprove_alone(site: Site) -> None:
    """What a shard can tell by itself: a principal submatrix of a positive-definite matrix is one too."""
    graph = site.graph
    if not np.abs(graph.r).max(initial=0.0) < 1:
        entry = int(np.argmax(~(np.abs(graph.r) < 1)))
        i = int(site.origin()[np.searchsorted(graph.indptr, entry, side="right") - 1])
        [[j]] = site.look_up(_origins, site.global_ids(graph.indices[entry : entry + 1]))
        raise NotPositiveDefiniteError(
            f"J is not positive definite: J[{i}, {j}]² ≥ J[{i}, {i}] · J[{j}, {j}]"
        )
    disproof.try_to_disprove(Model(own_block(site), site.vectors["diagonal"]), 0)


def _origins(site: Site, nodes: np.ndarray) -> list[int]:
    return site.origin()[nodes].tolist()

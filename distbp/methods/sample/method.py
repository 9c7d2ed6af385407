"""Draws from N(0, J⁻¹): by the whole factor where that is cheap, and otherwise through the blocks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distbp.base.errors import DistbpError, InputError, too_near_singular
from distbp.base.jit import Floats
from distbp.base.lanes import LANES
from distbp.base.progress import report
from distbp.base.threads import parallel_map, stop_if_abandoned
from distbp.blocks.approximate_inverse import factor_survey
from distbp.blocks.whole import Whole, factor_whole
from distbp.factor.numeric import PLAIN
from distbp.factor.pattern import Pattern
from distbp.factor.substitution import triangle
from distbp.factor.symbolic import symbolic
from distbp.methods.constraints.opening import Pinned
from distbp.methods.one_block import LAST_RESORT, TRIFLE, TRIFLE_DOUBT, OneBlock, settled
from distbp.methods.probes.draws import colour
from distbp.methods.probes.spectrum import cheapest, framed
from distbp.probes.frame import close_frame
from distbp.sharded.site import Site, drop_vectors

_RUNS_A_BATCH = 2.5
"""Sixteen draws through the blocks cost about so many runs of the probes that bound the spectrum."""
_RISK_SHARE = 0.9
"""The rest is left for the solves of the mean and the constraints."""
_RUN, _LEAST_RUN = 1 << 18, 8
"""A thread takes about so many numbers at a time, and enough draws to fill a cache line of the result."""
_WHOLE, _BLOCKS, _RELEASE = 1, 2, 3
"""Streams of the seed."""


@dataclass(frozen=True)
class Draws:
    """`x` has a column for each draw. Their standard deviation in any direction is within a share `error` of the
    model's, apart from rounding, except with the chance `risk`."""

    x: Floats
    error: float
    risk: float
    summary: str


def draw(pinned: Pinned, size: int, tol: float, seed: int) -> Draws:
    """With mean zero, on the subspace if there is one."""
    model, budget = pinned.model, pinned.budget
    block = OneBlock(model, budget, factor_survey)
    whole = _choose(pinned, block, size)
    draws = _exactly(pinned, whole, size, seed) if whole else _through_blocks(pinned, block, size, tol, seed)
    if (subspace := pinned.subspace) is None:
        return draws
    if pinned.columns.stopped:
        raise DistbpError(
            f"the budget ({budget.describe()}) ran out in the solves for the constraints. Raise max_work (--max-work)"
        )
    normals = np.random.default_rng([seed, _RELEASE]).standard_normal((subspace.pins.k, size))
    return replace(
        draws, x=subspace.draws(draws.x, normals), summary=draws.summary + subspace.pins.describe()
    )


def _choose(pinned: Pinned, block: OneBlock, size: int) -> Whole | None:
    """The whole block, if that is the way. A caller who chose the tiles gets them, unless probes are forbidden."""
    model, budget, factored = pinned.model, pinned.budget, pinned.columns.equations.exact is not None
    pinned.columns.equations.release()
    if budget.risk == 0:
        if whole := block.within(budget.work, LAST_RESORT):
            return whole
        raise DistbpError(
            f"factoring J whole would pass the budget ({budget.describe()}), and draws through the blocks need a risk "
            "above 0. Raise max_work and max_memory (--max-work, --max-memory), or allow one"
        )
    if model.tile_size is not None:
        return None
    if factored:  # Solves have already found the blocks too slow.
        return block.within(budget.work, LAST_RESORT)

    def price() -> float:
        work = cheapest(model, budget, framed(model), 1 + _RUNS_A_BATCH * math.ceil(size / LANES))[2]
        model.call(close_frame)
        return work

    return block.within(TRIFLE, TRIFLE_DOUBT) or block.within(model.attempt(price))


def _exactly(pinned: Pinned, whole: Whole, size: int, seed: int) -> Draws:
    model = pinned.model
    if not (pinned.columns.floor or model.find_witness(0)):
        settled(model, factor_whole(whole, pinned.budget, model.engine.map))
    [x] = model.engine.map(_substitute, whole, [(size, seed)], phase="factoring the whole matrix", most=1)
    parts = np.split(x, np.cumsum(model.ask(_count))[:-1])
    del x

    def take() -> Floats:
        model.call(_hold, each=parts)
        return model.take(_unscaled)["x"]

    return Draws(model.attempt(take), 0.0, 0.0, "exact: the whole matrix was factored")


def _through_blocks(pinned: Pinned, block: OneBlock, size: int, tol: float, seed: int) -> Draws:
    model, budget = pinned.model, pinned.budget

    def work() -> Draws:
        model.call(_normals, size, seed)
        drawn = colour(model, budget.part(1, _RISK_SHARE), "normals", "draws", tol)
        model.call(drop_vectors, "normals")
        summary = f"through the blocks{model.describe()}"
        return Draws(model.take(_unscaled)["x"], drawn.error, drawn.risk, summary)

    try:
        return model.attempt(work)
    except DistbpError as error:
        # The blocks may be too weak for a model that is nearly singular.
        if isinstance(error, InputError) or not (whole := block.within(budget.work, LAST_RESORT)):
            raise
    return _exactly(pinned, whole, size, seed)


def _substitute(whole: Whole, job: tuple[int, int]) -> Floats:
    """L⁻ᵀ g, where L Lᵀ = I − R. Each run of draws has a stream of its own, so the threads change nothing."""
    (size, seed), graph = job, whole.graph
    structure = symbolic(Pattern(graph.indptr, graph.indices), whole.fronts)
    factor = triangle(structure, graph.r, np.ones(graph.n), PLAIN, np.arange(graph.n, dtype=np.int32))
    if factor is None:
        raise too_near_singular()
    x, step = np.empty((graph.n, size)), max(_RUN // graph.n, _LEAST_RUN)

    def fill(first: int) -> None:
        stop_if_abandoned()
        report("drawing", first, size)
        normals = np.random.default_rng([seed, _WHOLE, first]).standard_normal(
            (min(step, size - first), graph.n)
        )
        x[factor.nodes, first : first + step] = factor.backward(normals).T

    parallel_map(fill, range(0, size, step))
    return x


def _count(site: Site) -> int:
    return site.n


def _normals(site: Site, size: int, seed: int) -> None:
    site.vectors["normals"] = np.random.default_rng([seed, _BLOCKS, site.index]).standard_normal(
        (site.n, size)
    )


def _hold(site: Site, draws: Floats) -> None:
    site.vectors["draws"] = draws


def _unscaled(site: Site) -> dict[str, Floats]:
    return {"x": site.vectors["draws"] / np.sqrt(site.vectors["diagonal"])[:, None]}

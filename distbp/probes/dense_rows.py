"""Dense rows, taken exactly: log det A = log det A₁₁ + log det S, with S = A₂₂ − A₂₁ A₁₁⁻¹ A₁₂.

For any X, the columns Z = [X; I] give Zᵀ A Z = S + Yᵀ A₁₁⁻¹ Y, where Y = A₁₁ X + A₁₂ is the residual of a solve. So
the error is of second order in the residuals, and its sign is known.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distbp.base.errors import NotPositiveDefiniteError
from distbp.base.jit import Floats, Longs
from distbp.base.lanes import LANES
from distbp.base.progress import report
from distbp.probes.frame import DENSE_COLUMNS, LONGEST_SPAN, ROUNDING, SCALING, forget_vectors, frame_of
from distbp.probes.steps import ONES, ZEROS
from distbp.probes.whitened import Whitened
from distbp.sharded.site import Crew, Site

_MOST = 256
_PASSES = 4
"""Each pass solves for a residual that is smaller by what the last one showed to be lacking."""


class Complement(NamedTuple):
    """log det S within bounds. With Zᵀ A Z = L Lᵀ, the shards hold Z L⁻ᵀ as the vector `DENSE_COLUMNS`.

    Those columns are G's for the dense rows. The energy of their error, squared and summed, is at most `miss`,
    and `length` is their Frobenius norm. S differs from L Lᵀ by a share of at most `change`.
    """

    value: float
    lower: float
    upper: float
    miss: float
    change: float
    steps: int
    length: float = 0.0


NOTHING = Complement(0.0, 0.0, 0.0, 0.0, 0.0, 0)


def with_dense(
    lower: Floats, upper: Floats, part: Floats, miss: float, change: float
) -> tuple[Floats, Floats]:
    """Bounds on variances, from those without the dense rows and the `part` that their columns' squares add."""
    drift = np.nan_to_num(np.sqrt(miss * upper), nan=np.inf, posinf=np.inf)
    least, most = np.maximum(np.sqrt(part) - drift, 0.0) ** 2, (np.sqrt(part) + drift) ** 2
    return lower + least / (1 + change), upper + (most / (1 - change) if change < 0.5 else np.inf)


def taken_exactly(count: int) -> str:
    """For a summary."""
    return f", and {count:,} dense row{'s' * (count > 1)} taken exactly" if count else ""


def dense_threshold(n: int, entries: int) -> float:
    """A row with more entries than this is dense, in a model of this size."""
    return max(10 * math.sqrt(n), 16 * entries / n)


def find_dense(crew: Crew, n: int, entries: int) -> Longs:
    """The global ids of the longest dense rows. Past the first sixteen, a row must be tied to much of the model."""
    ids, degrees = map(np.concatenate, zip(*crew.call(_long_rows, dense_threshold(n, entries)), strict=True))
    order = np.argsort(-degrees, kind="stable")[:_MOST]
    return np.sort(ids[order[(np.arange(len(order)) < LANES) | (degrees[order] > n / LANES)]])


def _long_rows(site: Site, threshold: float) -> tuple[Longs, Longs]:
    """Only a run of rows with so many entries in all can hold one."""
    indptr, run = site.graph.indptr, 16
    runs = np.flatnonzero(np.diff(indptr[::run], append=indptr[-1]) > threshold)
    nodes = (run * runs[:, None] + np.arange(run)).ravel()
    nodes = nodes[nodes < site.n]
    degrees = indptr[nodes + 1] - indptr[nodes]
    return nodes[degrees > threshold] + site.first, degrees[degrees > threshold]


def complement(
    model: Whitened, lowest: float, allowed: float, most_steps: int, of_model: bool = False
) -> Complement:
    """Solve until `miss` is below `allowed`. `lowest` bounds the eigenvalues of M from below, or `of_model` of A₁₁."""
    crew, count = model.crew, len(model.outline.dense)
    if not count:
        return NOTHING
    batches = [slice(first, min(first + LANES, count)) for first in range(0, count, LANES)]
    corner = sum(crew.call(_begin), np.zeros((count, count)))
    couplings = 0.0
    for batch in batches:
        _residual(model, batch)
        couplings += sum(crew.call(_keep, "y", "couplings", batch))
    norm = model.outline.norm + math.sqrt(couplings) + count
    goal, taken = min(allowed, 0.01) / count**2 / 4, 0
    for _ in range(_PASSES):
        gram, misses, lengths = np.empty((count, count)), np.empty(count), np.empty(count)
        for batch in batches:
            taken += _solve(model, batch, goal * (1.0 if of_model else lowest), most_steps - taken)
            crew.call(_keep, "solution", "solutions", batch)
        for batch in batches:
            width = batch.stop - batch.start
            lengths[batch] = np.sqrt(_residual(model, batch)[:width])
            gram[:, batch] = corner[:, batch] + np.sum(crew.call(_gram, batch), axis=0)
            misses[batch] = _energy_of_error(model, lengths[batch], norm, of_model) / math.sqrt(lowest)
        # A sum has the terms of a row, of a span, and one for each span and shard.
        terms = (
            model.outline.longest
            + min(LONGEST_SPAN, model.outline.n + count)
            + model.outline.n // 1024
            + 2 * model.outline.shards
        )
        doubts = math.sqrt(2 * ROUNDING * (terms + SCALING + 4 * count) * norm) * lengths
        found, inverse = _judge(gram, misses, doubts, taken)
        if found.miss <= allowed or taken >= most_steps:
            break
        goal *= min(allowed / found.miss, 0.5) / 4
    length = math.sqrt(sum(crew.call(_finish, inverse)))
    crew.call(forget_vectors, "solution", "image")
    return found._replace(length=length)


def _residual(model: Whitened, batch: slice) -> Floats:
    """y = A Z at the ordinary nodes, for these columns. Returns their squared lengths, with the 1 of each."""
    model.crew.call(_load, batch)
    return 1 + model.multiply("solution", "y")


def _solve(model: Whitened, batch: slice, goal: float, most_steps: int) -> int:
    """Conjugate gradients on M, until each squared residual is `goal` times its diagonal entry of Zᵀ A Z."""
    crew, width = model.crew, batch.stop - batch.start
    _residual(model, batch)
    energies = np.ones(LANES)
    energies[:width] += np.sum(crew.call(_gram, batch), axis=0)[batch].diagonal()
    squares, carried = model.gather("y", "newest"), ZEROS
    for step in range(max(most_steps, 0)):
        report("solving for dense rows", step)
        active = squares > goal * np.maximum(energies, 1e-16)
        if not active.any():
            return step
        model.combine(-ONES * active, "newest", carried * active, "former")
        curvatures = model.apply("former", "image")[0]
        if not (curvatures[active] > 0).all():
            raise _not_definite()
        sizes = np.divide(squares, curvatures, out=np.zeros(LANES), where=active)
        model.combine(sizes, "x", ONES, "solution")
        energies -= sizes * squares
        following = model.combine(sizes, "image", ONES, "newest")
        squares, carried = following, np.divide(following, squares, out=np.zeros(LANES), where=active)
    return max(most_steps, 0)


def _energy_of_error(model: Whitened, lengths: Floats, norm: float, of_model: bool) -> Floats:
    """A bound on the length of each true residual, or of its product with Gᵀ."""
    width = len(lengths)
    plain = 1.01 * np.sqrt(model.combine(ZEROS, "y", ONES, "y")[:width])
    rounding = ROUNDING * (model.outline.longest + SCALING + 1) * norm * lengths
    if of_model:
        return plain + rounding
    whitened = 1.01 * np.sqrt(model.gather("y", "newest")[:width])
    return whitened + model.product_rounding * plain + model.norm * rounding


def _judge(gram: Floats, misses: Floats, doubts: Floats, taken: int) -> tuple[Complement, Floats]:
    """Entry jk of the Gram matrix exceeds that of S by up to misses[j] · misses[k], within doubts[j] · doubts[k]."""
    count = len(gram)
    try:
        factor = np.linalg.cholesky((gram + gram.T) / 2)
    except np.linalg.LinAlgError:
        raise _not_definite() from None
    inverse = np.linalg.inv(factor)
    scales = 1.01 * np.linalg.norm(inverse, axis=0)
    logs = 2 * np.log(factor.diagonal())
    doubt, miss = float(doubts @ scales) ** 2, float(misses @ scales) ** 2
    # The relative change of S has a trace norm of at most this.
    change = miss + math.sqrt(count) * doubt
    value, rounding = float(logs.sum()), 64 * ROUNDING * float(np.abs(logs).sum())
    lower = value + math.log1p(-change) - rounding if change < 0.5 else -math.inf
    return Complement(value, lower, value + math.sqrt(count) * doubt + rounding, miss, change, taken), inverse


def _not_definite() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "J is not positive definite: with its dense rows it is indefinite, or singular to working precision"
    )


def _begin(site: Site) -> Floats:
    """This shard's rows of A₂₂."""
    frame, graph = frame_of(site), site.graph
    count = len(frame.dense)
    frame.notes["solutions"], frame.notes["couplings"] = np.zeros((site.n, count)), np.zeros((site.n, count))
    corner, numbers = np.zeros((count, count)), np.full(frame.graph.n, -1, np.int16)
    numbers[frame.dense[frame.dense >= 0]] = np.flatnonzero(frame.dense >= 0)
    for j, node in _own_dense(site):
        row = slice(*graph.indptr[node : node + 2])
        others = numbers[graph.indices[row]]
        corner[j, others[others >= 0]], corner[j, j] = -graph.r[row][others >= 0], 1.0
        frame.notes["solutions"][node, j] = 1.0
    return corner


def _own_dense(site: Site) -> list[tuple[int, int]]:
    return [(j, node) for j, node in enumerate(frame_of(site).dense.tolist()) if 0 <= node < site.n]


def _over_nodes(site: Site, function: Callable[[slice], object]) -> list:
    return frame_of(site).over_spans(lambda _, part: function(slice(part.start // LANES, part.stop // LANES)))


def _load(site: Site, batch: slice) -> None:
    frame, width = frame_of(site), batch.stop - batch.start
    rows, solutions = frame.rows("solution"), frame.notes["solutions"]

    def copy(nodes: slice) -> None:
        rows[nodes, :width], rows[nodes, width:] = solutions[nodes, batch], 0.0

    _over_nodes(site, copy)


def _keep(site: Site, name: str, note: str, batch: slice) -> float:
    frame, width = frame_of(site), batch.stop - batch.start
    rows, kept = frame.rows(name), frame.notes[note]

    def copy(nodes: slice) -> float:
        kept[nodes, batch] = rows[nodes, :width]
        return float(np.square(kept[nodes, batch]).sum())

    return sum(_over_nodes(site, copy))


def _gram(site: Site, batch: slice) -> Floats:
    """These columns of Xᵀ Y + A₂₁ X. Y and the couplings are zero at dense nodes."""
    frame, width = frame_of(site), batch.stop - batch.start
    y, solutions, couplings = frame.rows("y"), frame.notes["solutions"], frame.notes["couplings"]
    return sum(
        _over_nodes(
            site, lambda at: solutions[at].T @ y[at, :width] + couplings[at].T @ solutions[at, batch]
        ),
        np.zeros((solutions.shape[1], width)),
    )


def _finish(site: Site, inverse: Floats) -> float:
    notes = frame_of(site).notes
    del notes["couplings"]
    site.vectors[DENSE_COLUMNS] = columns = notes.pop("solutions") @ inverse.T
    return float(np.square(columns).sum())

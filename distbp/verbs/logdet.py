"""`distbp.logdet`: the log-determinant inside a proven interval."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from distbp.messages.settings import Schedule, Settings
from distbp.methods.constraints.answers import logdet_on
from distbp.methods.logdet.method import find_logdet
from distbp.methods.logdet.result import LogDet
from distbp.methods.probes.marking import marked
from distbp.methods.tolerance import allowed_error, check_tolerances
from distbp.tables.stream import PathLike
from distbp.verbs.options import Options, Probing, takes_options


@takes_options
def logdet(
    J: Any,
    tol: float | None = None,
    *,
    atol: float | None = None,
    constraints: Any = None,
    checkpoint: PathLike | None = None,
    schedule: Schedule = "interleaved",
    policy: str | None = None,
    **options: Unpack[Probing],
) -> LogDet:
    """log det J of a sparse positive-definite matrix, inside an interval that is proven or has a stated risk.

    Args:
        J: A scipy sparse matrix, a dense array, a networkx graph, a path or a gallery name. It is not modified.
        tol: The error allowed for each node: |value - log det J| <= tol * n. It is 1e-6 unless atol is given.
        atol: The error allowed in all. With tol as well, both hold.
        constraints: Take the determinant on the subspace A x = 0, where J may be singular. Give the rows A, or
            "sum-to-zero" for a row of ones on each connected component of two or more nodes.
        risk: The chance that you accept of an interval that misses, such as 1e-9. It allows random probes, which
            are far quicker on most large models that people fit. By default they are used, at 1e-9, only where
            J has no witness and is too large to factor. 0 forbids them.
        rng: A whole number or a numpy Generator, which seeds the probes together with J.
        max_work: The budget of work, in predicted core-seconds. The default is 60, plus 20 for each million
            stored entries.
        max_memory: The budget of memory for factorisations, in bytes. The default is half the job's.
        tile_size: Nodes in each tile. By default it is chosen, and one exact block is used where that is cheaper.
        checkpoint: A folder for the messages and the finished blocks. The same call goes on from them.
        schedule: The order of message updates within a subgraph, as for `gabp`.
        policy: How subgraphs keep step with each other, as for `gabp`. Neither can change the bounds' validity.
        engine: "local" for threads, or "ray".
        workers: The cores to use. The default is all. It never changes the local engine's bits.
        partitions: The number of subgraphs that exchange messages.
        address: A running Ray cluster. Without it, engine="ray" starts a private one and stops it afterwards.
        progress: True to show progress on standard error, or a function of (phase, done, total).

    Returns:
        The value, its bounds and what was done. A result short of the tolerance comes with a `DistbpWarning`.

    Raises:
        NotPositiveDefiniteError: J is indefinite or singular.
        InputError: J or an option is unusable in another way.
    """
    call, settings = Options(**options), Settings(schedule=schedule, policy=policy)
    check_tolerances(tol, atol)
    with call.pinned(J, constraints, checkpoint=checkpoint) as pinned:
        find = partial(find_logdet, pinned.model, pinned.budget, settings=settings)
        result = logdet_on(pinned, allowed_error(pinned.model.n, tol, atol), find)
    return replace(marked(result, pinned.model, pinned.budget), seconds=call.seconds())

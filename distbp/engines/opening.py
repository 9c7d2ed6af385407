"""From what a caller passes as J to its shards, on the engine that was asked for."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from distbp.base.progress import report
from distbp.engines.engine import Placement
from distbp.engines.held.shards import HeldShards
from distbp.engines.shards import Shards
from distbp.model.canonical import canonical_csr
from distbp.model.gate import admit_in_order
from distbp.model.graph import Graph
from distbp.partition.tiles import Tiling, tile
from distbp.sharded.site import one_tile
from distbp.store.checkpoint import Checkpoint
from distbp.store.memory import InMemory
from distbp.store.nodes import nodes_of
from distbp.store.opening import is_sharded, open_sharded
from distbp.store.sharded import Sharded, even_starts
from distbp.store.source import Source, load
from distbp.tables.stream import PathLike

_HUGE, _SHARD_NODES = 1 << 27, 1 << 22
"""A lattice beyond this size has shards of so many nodes, with which an actor can take turns in under 3 GB."""


@contextmanager
def open_model(
    J: Any,
    placement: Placement,
    tile_size: int | None = None,
    *,
    vectors: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    keep_zeros: bool = False,
    hold_below: float = 0,
    spread: bool = False,
) -> Iterator[Shards]:
    """Use it inside `placement.driver()`. All that can be refused without an engine is refused before one starts.

    A sharded folder or a gallery lattice on Ray stays in the actors, unless it has fewer entries than `hold_below`.
    `vectors` are the caller's right-hand sides, by name. With `spread`, any other J goes to the actors too.
    """
    source = sharded_source(J, placement, checkpoint)
    named = None
    if source is None and spread and placement.engine == "ray":
        named, source = _spread(J, placement)
    if source is None or source.entries < hold_below:
        with hold_model(
            J, placement, tile_size, vectors=vectors, checkpoint=checkpoint, keep_zeros=keep_zeros
        ) as held:
            yield held
        return
    from distbp.engines.ray.engine import open_ray

    nodes = nodes_of(source) if named is None else named
    given, saved = (
        _read(nodes, vectors),
        None if checkpoint is None else Checkpoint.open(checkpoint, source.fingerprint),
    )
    with (
        open_ray(placement.workers, placement.partitions, placement.address) as engine,
        engine.shards(source, tile_size, saved, keep_zeros) as model,
    ):
        model.nodes, model.given = nodes, given
        yield model


@contextmanager
def hold_model(
    J: Any,
    placement: Placement,
    tile_size: int | None = None,
    *,
    vectors: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    keep_zeros: bool = False,
    in_order_up_to: float = 0,
) -> Iterator[HeldShards]:
    """`open_model` in this process, whatever J is. A model of up to so many nodes keeps its order, as one tile."""
    source = load(J)
    report("checking the matrix")

    def arrange(rows: Graph) -> Tiling:
        if rows.n <= in_order_up_to:
            return one_tile(rows.n)
        report("tiling")
        return tile(rows, tile_size, loops=1)

    model, tiling = admit_in_order(source.matrix, arrange, keep_zeros)
    if not (given := _read(source, vectors)):  # Only residuals need the matrix as it was given.
        source = replace(source, matrix=sp.coo_array((model.n, model.n)))
    held = HeldShards(model, tiling, source, placement, tile_size)
    held.given = given
    del model, tiling
    if checkpoint is not None:
        held.checkpoint = Checkpoint.open(checkpoint, held.untiled_fingerprint())
    with placement.open() as held.engine:
        yield held


def _read(nodes: Source, vectors: Mapping[str, Any] | None) -> dict[str, Any]:
    named = (vectors or {}).items()
    return {
        name: nodes.vector(vector, several=True, name=name) for name, vector in named if vector is not None
    }


def sharded_source(J: Any, placement: Placement, checkpoint: PathLike | None = None) -> Sharded | None:
    """J as the actors will load it, or None if it is to be held in this process."""
    if placement.engine != "ray":
        return None
    if isinstance(J, Sharded):
        return J
    source = open_sharded(J, placement.partitions)
    if source is None or placement.partitions or is_sharded(J):
        return source
    # The default depends on the size alone, so that a checkpoint suits any cluster.
    small = source.n > _HUGE and Checkpoint.version_in(checkpoint) > 1
    many = source.n // (_SHARD_NODES if small else 2 * _SHARD_NODES)
    return open_sharded(J, max(2, min(16, 1 << (source.n >> 20).bit_length()), many))


def _spread(J: Any, placement: Placement) -> tuple[Source, Sharded]:
    """A matrix in memory, cut into runs of its tiles, so that each shard is compact."""
    source = load(J)
    report("checking the matrix")
    order = admit_in_order(source.matrix, lambda rows: tile(rows, loops=1))[1].order
    matrix, n = canonical_csr(source.matrix)[0], len(order)
    starts = even_starts(n, min(placement.partitions or max(2, min(16, n >> 19)), n))
    return replace(source, matrix=sp.coo_array((n, n))), InMemory.split(
        matrix, starts, order.astype(np.int64)
    )

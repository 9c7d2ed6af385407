"""Schedules written by users: what they see, and the check on what they return."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbp.base.errors import InputError
from distbp.base.jit import Floats, Ints


@dataclass(frozen=True)
class View:
    """One shard before a sweep. A schedule takes this, and returns the nodes to update, in order.

    Nodes are numbered from 0 to n − 1 within the shard, and may be repeated or left out. Node i has the
    neighbours columns[indptr[i] : indptr[i + 1]], with −1 for one in another shard, and the partial correlations
    r there. pending[i] is how far its inputs have moved since its last update, and infinite before the first.
    `sweep` counts from 0. A schedule that depends on its view alone, and draws only from `rng`, can be replayed.
    """

    shard: int
    sweep: int
    n: int
    indptr: Ints
    columns: Ints
    r: Floats
    pending: Floats
    rng: np.random.Generator


def read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def chosen_nodes(schedule: Callable[[View], Any], view: View) -> Ints:
    """Call a user's schedule, and refuse what is not a list of the shard's nodes."""
    returned = schedule(view)
    nodes = np.asarray(list(returned) if isinstance(returned, Iterator | set) else returned)
    name = schedule_name(schedule)
    if nodes.ndim != 1 or (nodes.size and nodes.dtype.kind not in "iu"):
        raise InputError(f"the schedule {name} must return a sequence of node numbers, not {returned!r:.80}")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < view.n:
        node = nodes.min() if nodes.min() < 0 else nodes.max()
        raise InputError(
            f"the schedule {name} returned node {node}, but shard {view.shard} numbers its nodes "
            f"from 0 to {view.n - 1}"
        )
    return np.ascontiguousarray(nodes, np.int32)


def schedule_name(schedule: Any) -> str:
    return schedule if isinstance(schedule, str) else getattr(schedule, "__name__", type(schedule).__name__)

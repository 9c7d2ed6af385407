"""A shard: the messages of one range of rows. Take boundary messages in, sweep, hand boundary messages out."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distbp.base.errors import InputError
from distbp.base.jit import Floats, FloatsOut, Ints, Longs
from distbp.messages import beliefs, boundary, kernels
from distbp.messages.schedules import View, chosen_nodes, read_only
from distbp.messages.settings import Settings
from distbp.messages.wiring import wire

_HOPELESS = 1e20
"""No mean that double precision can resolve is this many times its potential."""

_NO_INTS, _NO_FLOATS = np.empty(0, np.int32), np.empty(0)


@dataclass(frozen=True)
class Rows:
    """The rows bounds[shard] : bounds[shard + 1] of R, with global columns of 32 or 64 bits.

    `indptr` may start anywhere: `columns` and `r` hold these rows' entries only. `h` has a row for each node
    and a column for each potential, scaled so that its largest entry over the whole model is near 1.
    With `ghosts`, columns are local instead: column n + g is the global node ghosts[g], in another shard.
    """

    shard: int
    bounds: Longs
    indptr: NDArray[Any]
    columns: NDArray[Any]
    r: Floats
    h: Floats | None = None
    ghosts: Longs | None = None

    @property
    def width(self) -> int:
        return 1 if self.h is None else 1 + math.prod(self.h.shape[1:])


class Shard:
    """Keeps the caller's r, and 4 bytes a node and 4 + 8 · width bytes an entry of its own.

    `messages` holds `width` values for each entry, α first. They start at zero, in `storage` if that is given.
    `alpha_residual` and `beta_residual` bound how far any node's input has moved since the node's last update.
    """

    def __init__(self, rows: Rows, settings: Settings, *, storage: FloatsOut | None = None) -> None:
        self.index, self.settings = rows.shard, settings
        bounds = np.asarray(rows.bounds, np.int64)
        self.wiring = wiring = wire(rows.indptr, rows.columns, bounds, rows.shard, rows.ghosts)
        self.n = len(wiring.indptr) - 1
        self.width = self._lanes = rows.width
        self.r = np.ascontiguousarray(rows.r, np.float64)
        self.h = _NO_FLOATS if rows.h is None else np.ascontiguousarray(rows.h, np.float64).reshape(-1)
        self.messages = np.zeros(len(self.r) * self.width) if storage is None else storage
        self._outbox = np.zeros(len(wiring.cut) * self.width)
        self._published = np.zeros_like(self._outbox)
        self._stamps = np.zeros(len(wiring.cut), np.int64)
        self._counts = np.zeros(len(wiring.neighbours), np.int64)
        self._starts: list[int] = wiring.starts.tolist()
        self._arrays = (wiring.indptr, wiring.reverse, self.r, self.h, self.messages, self._outbox)
        # Schedules that may pass over a node must know what each node has yet to answer.
        self._tracked = settings.schedule == "residual" or callable(settings.schedule)
        self._pending = np.tile([np.inf, 0.0], self.n) if self._tracked else _NO_FLOATS
        self._columns = wiring.columns() if self._tracked else _NO_INTS
        self._cut_nodes = wiring.rows_of(wiring.cut) if self._tracked else _NO_INTS
        self._moved = (math.inf, math.inf if self.width > 1 else 0.0)
        self._disturbed = (0.0, 0.0)
        self.sweeps = self.updates = 0
        self.failed = self.beta_diverged = False

    @property
    def alpha_residual(self) -> float:
        return max(self._moved[0], self._disturbed[0])

    @property
    def beta_residual(self) -> float:
        return math.inf if self.beta_diverged else max(self._moved[1], self._disturbed[1])

    @property
    def residual(self) -> float:
        """The larger of the two, leaving out a β that has diverged: α goes on without it."""
        return self.alpha_residual if self.beta_diverged else max(*self._moved, *self._disturbed)

    def sweep(self) -> None:
        """Update the nodes once, as the schedule says."""
        schedule, updates = self.settings.schedule, len(self.r)
        order = kernels.INTERLEAVED if schedule == "interleaved" else kernels.FORWARD
        if schedule == "symmetric" and self.sweeps % 2:
            order = kernels.BACKWARD
        plain = not self.settings.damping and self._lanes == self.width <= 2
        if plain and schedule in ("interleaved", "forward", "symmetric"):
            moved = (kernels.sweep_alpha if self.width == 1 else kernels.sweep_both)(*self._arrays, order)
        else:
            moved, updates = self._general_sweep(order)
        self.failed |= not moved[0] < math.inf
        self._check_beta(moved[1])
        if self._tracked and self.n:
            moved = (float(self._pending[::2].max()), float(self._pending[1::2].max()))
            self._check_beta(moved[1])
        self._moved, self._disturbed = moved, (0.0, 0.0)
        self.sweeps += 1
        self.updates += updates

    def _general_sweep(self, order: int) -> tuple[tuple[float, float], int]:
        settings, schedule, indptr = self.settings, self.settings.schedule, self.wiring.indptr
        name = f"{settings.seed} {self.index} {self.sweeps}".encode()
        key = int.from_bytes(hashlib.blake2b(name, digest_size=8).digest()) >> 2
        damping = (float(settings.damping), float(settings.damping_probability), key)
        common = (*self._arrays, self.width, self._lanes, *damping, self._columns, self._pending)
        nodes, updates = np.empty(self.n, np.int32), len(self.r)
        if schedule == "residual":
            heap = (nodes, np.empty(self.n), np.empty_like(nodes))
            alpha_moved, updates = kernels.sweep_by_residual(*common, float(settings.tol), *heap)
            return (alpha_moved, 0.0), updates
        if callable(schedule):
            graph = (read_only(indptr), read_only(self._columns), read_only(self.r))
            pending = np.maximum(self._pending[::2], self._pending[1::2])
            view = View(self.index, self.sweeps, self.n, *graph, pending, np.random.default_rng(key))
            nodes = chosen_nodes(schedule, view)
            updates = int((indptr[nodes + 1] - indptr[nodes]).sum())
        elif schedule == "random":
            kernels.shuffle(key - 1, nodes)
        else:
            kernels.list_nodes(order, nodes)
        source = self.messages.copy() if schedule == "flooding" else self.messages
        return kernels.sweep_listed(*common, nodes, source), updates

    def _check_beta(self, moved: float) -> None:
        if not moved < _HOPELESS:
            self.beta_diverged, self._lanes = True, 1
            self._pending[1::2] = 0

    def publish(self, limit: float, singly: bool, stamp: int) -> list[int]:
        """Make boundary messages that moved by more than `limit` ready to hand out. Counts them by link."""
        arrays = (self._outbox, self._published, self.wiring.starts)
        boundary.publish(*arrays, self.width, self._lanes, limit, singly, stamp, self._stamps, self._counts)
        return self._counts.tolist()

    def hand_out(self, link: int, since: int | None = None) -> tuple[Floats, Ints | None]:
        """A link's published values: all, or just the slots stamped after `since` where that is shorter."""
        start, stop = self._starts[link], self._starts[link + 1]
        values = self._published[start * self.width : stop * self.width]
        if since is not None:
            slots = np.flatnonzero(self._stamps[start:stop] > since).astype(np.int32)
            if len(slots) * (8 * self.width + 4) < values.nbytes:
                return values.reshape(-1, self.width)[slots].reshape(-1), slots
        return values.copy(), None

    def take_in(self, link: int, values: Floats, slots: Ints | None = None) -> None:
        """Store what the neighbour on that link handed out."""
        start, stop = self._starts[link], self._starts[link + 1]
        entries, nodes = self.wiring.cut[start:stop], self._cut_nodes[start:stop]
        if slots is not None:
            entries, nodes = entries[slots], nodes[slots] if self._tracked else nodes
        if len(values) != len(entries) * self.width:
            raise InputError(
                f"J is not symmetric: shards {self.index} and {self.wiring.neighbours[link]} "
                "do not list the same edges between them"
            )
        alpha, beta = boundary.absorb(
            values, entries, nodes, self.width, self._lanes, self.messages, self._pending
        )
        self._check_beta(beta)
        self._disturbed = (self._disturbed[0] + alpha, self._disturbed[1] + beta)
        if self._tracked and len(nodes):
            waiting = self._pending.reshape(-1, 2)[nodes].max(axis=0).tolist()
            self._moved = (max(self._moved[0], waiting[0]), max(self._moved[1], waiting[1]))

    def bethe(self) -> float:
        """This shard's share of the estimate of log det(I − R), or NaN."""
        wiring = self.wiring
        return beliefs.bethe(
            wiring.indptr, wiring.reverse, self.r, self.messages, self._published, self.width
        )

    def save(self) -> Floats:
        """A copy of the messages."""
        return self.messages.copy()

    def restore(self, saved: Floats) -> None:
        """Before the first sweep, start from what a shard of the same rows saved."""
        if saved.size != len(self.messages):
            raise InputError(f"the saved messages of shard {self.index} belong to another model or partition")
        self.messages[:] = saved.reshape(-1)
        if self.width > 1 and len(saved):
            self._check_beta(float(np.abs(saved).max()))

    def digest(self) -> str:
        return hashlib.sha256(self.messages.data).hexdigest()

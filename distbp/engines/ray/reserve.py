"""Empty actors, kept a short while for the next call on the same Ray.

A new process needs over a second to load its kernels, which is more than a whole job of a million nodes takes.
An actor in reserve holds no data and books no CPU, and ends itself if no call takes it.
"""

import threading
import time
from typing import Any

import ray

REST_SECONDS = 40.0
_FRESH_SECONDS = 30.0
"""An older actor is not taken, since it is about to end."""

_lock = threading.Lock()
_resting: list[tuple[Any, str | None, float]] = []
_connection: tuple[str, str] | None = None


def put_back(actor: Any, node: str | None) -> None:
    with _lock:
        _drop_stale()
        _resting.append((actor, node, time.monotonic()))


def take(node: str | None) -> Any | None:
    """An actor on this node, if there is one in reserve."""
    with _lock:
        _drop_stale()
        for position, (_, place, _) in enumerate(_resting):
            if place == node:
                return _resting.pop(position)[0]
    return None


def forget() -> None:
    """Let go of all actors in reserve. Ray ends them, as nothing refers to them any more."""
    with _lock:
        _resting.clear()


def _drop_stale() -> None:
    global _connection
    context = ray.get_runtime_context()
    now, connection = time.monotonic(), (context.get_node_id(), context.get_job_id())
    _resting[:] = [
        entry for entry in _resting if connection == _connection and now - entry[2] < _FRESH_SECONDS
    ]
    _connection = connection

"""Aligned work arrays. Each thread reuses its own, since fresh pages cost more than a small block's arithmetic."""

import threading

import numpy as np

from distbp.base.jit import FloatsOut, IntsOut

_LARGEST_KEPT = 1 << 23
_own = threading.local()


def aligned(size: int) -> FloatsOut:
    """Zeros that start on a cache line."""
    buffer = np.zeros(size + 8)
    skip = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[skip : skip + size]


def scratch(name: str, size: int) -> FloatsOut:
    """An aligned array with arbitrary contents, good until this thread asks for the same name again."""
    if size > _LARGEST_KEPT:
        return aligned(size)
    buffer = vars(_own).get(name)
    if buffer is None or len(buffer) < size:
        buffer = vars(_own)[name] = aligned(size + size // 4)
    return buffer[:size]


def blank(size: int) -> IntsOut:
    """This thread's array of at least `size` zeros. A kernel that writes in it restores them before it returns."""
    buffer = vars(_own).get("blank")
    if buffer is None or len(buffer) < size:
        buffer = vars(_own)["blank"] = np.zeros(size, np.int32)
    return buffer


def release() -> None:
    """Free this thread's arrays."""
    vars(_own).clear()

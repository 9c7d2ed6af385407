"""The one door to numba.

A `kernel` is compiled on its first call, for exactly the types in its annotations, and cached on disk. It
releases the GIL. Read-only arrays, such as Ray's and memory maps, fit the input types without a second
compilation; a wrong dtype or a strided array raises TypeError.

numba checks a cached kernel against its own source file only. So a kernel calls only the `inner` functions
of its own file and the primitives of `base.simd`, and Python joins kernels together.
"""

import functools
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated, Any, TypeVar, cast, get_args

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from distbp.base.progress import report

Floats = Annotated[NDArray[np.float64], "float64", "read"]
Ints = Annotated[NDArray[np.int32], "int32", "read"]
Longs = Annotated[NDArray[np.int64], "int64", "read"]
Bytes = Annotated[NDArray[np.uint8], "uint8", "read"]
FloatsOut = Annotated[NDArray[np.float64], "float64", "write"]
IntsOut = Annotated[NDArray[np.int32], "int32", "write"]
LongsOut = Annotated[NDArray[np.int64], "int64", "write"]
BytesOut = Annotated[NDArray[np.uint8], "uint8", "write"]

F = TypeVar("F", bound=Callable[..., Any])

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_njit: Any = functools.partial(cast(Any, numba.njit), nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_compiling = threading.RLock()


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    _, dtype, access = get_args(annotation)
    return numba.types.Array(getattr(numba, dtype), 1, "C", readonly=access == "read")


class _Announce(event.Listener):
    """Reports a real compilation, as against a load from the cache."""

    def on_start(self, _: Any) -> None:
        report("compiling kernels (first run only)")

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _one_process_at_a_time(folder: str | None, name: str) -> Iterator[None]:
    """Let one process compile while the others wait for its cache. Without file locks, each compiles."""
    with ExitStack() as stack:
        if folder is not None:
            with suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(
                    stack.enter_context(open(os.path.join(folder, f"{name}.lock"), "w")), fcntl.LOCK_EX
                )
        yield


def _compile(function: Callable[..., Any]) -> Any:
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
    dispatcher = _njit()(function)
    with suppress(RuntimeError):  # No folder is writable, so every run compiles.
        dispatcher.enable_caching()
    with (
        _one_process_at_a_time(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}"),
        event.install_listener("numba:compile", _Announce()),
    ):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def kernel(function: F) -> F:
    """Compile a function that Python calls. Its arguments are flat arrays, ints, floats and bools."""
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                if compiled is None:
                    compiled = _compile(function)
        return compiled(*arguments)

    return cast(F, call)


def inner(function: F) -> F:
    """Compile a function that only kernels of the same file call. It is inlined into them."""
    return cast(F, _njit(no_cpython_wrapper=True, forceinline=True)(function))

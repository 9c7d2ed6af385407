"""Kernels: the functions that are compiled.

A `kernel` is compiled on its first call, for exactly the types in its annotations, and cached on disk. It releases the
GIL. Read-only arrays, such as Ray's and memory maps, fit the input types without a second compilation; a wrong dtype or
a strided array raises TypeError. A kernel calls `inner` functions and primitives, and Python joins kernels together.
Where that Python would hold the GIL too long, one kernel joins them instead, and calls them `by_address`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from distbp.base.compiler.kernels import address_of, machine_code, register
from distbp.base.compiler.pipeline import allow_calls, allow_calls_at

Floats = Annotated[NDArray[np.float64], "float64", "read"]
Ints = Annotated[NDArray[np.int32], "int32", "read"]
Longs = Annotated[NDArray[np.int64], "int64", "read"]
Bytes = Annotated[NDArray[np.uint8], "uint8", "read"]
FloatsOut = Annotated[NDArray[np.float64], "float64", "write"]
IntsOut = Annotated[NDArray[np.int32], "int32", "write"]
LongsOut = Annotated[NDArray[np.int64], "int64", "write"]
BytesOut = Annotated[NDArray[np.uint8], "uint8", "write"]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls. Its arguments are flat arrays, ints, floats and bools."""
    register(function)
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = machine_code(function)
        return compiled(*arguments)

    return cast(F, call)


def inner(function: F) -> F:
    """Compile a function that only kernels call, with every argument by position. It is inlined into them."""
    allow_calls(function)
    return function


def by_address(callee: Callable[..., Any]) -> Callable[..., Any]:
    """What a kernel calls to run the kernel `callee`, without compiling it again. Its address goes first."""

    def name(address: int, *arguments: Any) -> Any:
        raise TypeError("only compiled code can call by address")

    allow_calls_at(name, inspect.unwrap(callee))
    return name


@functools.cache
def addresses(*callees: Callable[..., Any]) -> Longs:
    """Of these kernels. They hold in this process only."""
    return np.array([address_of(inspect.unwrap(callee)) for callee in callees])

"""The kernels by name, and how each gets its machine code: from the cache, from another process, or by compiling."""

import functools
import gc
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from distbp.base.compiler import cache, crew, pipeline
from distbp.base.compiler.everyday import EVERYDAY
from distbp.base.compiler.pipeline import Function
from distbp.base.errors import DistbpError
from distbp.base.progress import announce, notice, report

_COMPILING = "compiling kernels (first run only)"
_WAITING = "waiting for another process that is compiling kernels"
_PATIENCE_SECONDS = 60
"""No kernel takes as long, so its compiler must have been suspended."""
_POLL_SECONDS = 0.02
_WORTH_A_CREW = 6
"""A new process takes as long to start as this many kernels take to compile."""

_sources: dict[str, Function] = {}
_ready: dict[Function, Function] = {}
_one_thread = threading.RLock()
missed: list[str] = []
"""The kernels that this process has needed and not found in the cache."""


def _name_of(function: Function) -> str:
    return f"{function.__module__.removeprefix('distbp.')}.{function.__qualname__}"


def register(function: Function) -> None:
    """Only what stands at the top level of one of our modules is cached, since the cache's key covers no more."""
    if function.__module__.startswith("distbp.") and function.__qualname__ == function.__name__:
        _sources[_name_of(function)] = function


def discover() -> list[str]:
    """Every kernel that this installation can run, with the everyday ones first."""
    for path in sorted(cache.PACKAGE.rglob("*.py")):
        if b"\n@kernel" in path.read_bytes():
            with suppress(ModuleNotFoundError):  # It serves a library that is not installed.
                parts = path.relative_to(cache.PACKAGE).with_suffix("").parts
                import_module(".".join(["distbp", *parts]).removesuffix(".__init__"))
    return [name for name in dict.fromkeys([*EVERYDAY, *_sources]) if name in _sources]


def machine_code(function: Function) -> Function:
    """The kernel, ready to call."""
    with _one_thread:
        if function not in _ready:
            name = _name_of(function)
            _ready[function] = (
                _obtain(name) if _sources.get(name) is function else pipeline.build(function)[0]
            )
        return _ready[function]


def address_of(function: Function) -> int:
    """Where that machine code begins."""
    return pipeline.address(function, machine_code(function))


@functools.cache
def look_ahead() -> None:
    """If nothing is compiled yet, have the other cores begin while this one reads the model."""
    if not crew.has_started() and all(cache.read(name) is None for name in reversed(EVERYDAY)):
        crew.start(EVERYDAY)


def _obtain(name: str) -> Function:
    if (code := cache.read(name)) is not None:
        return pipeline.load(_sources[name], code)
    missed.append(name)
    if name in EVERYDAY and not crew.has_started() and len(left := _missing(EVERYDAY)) >= _WORTH_A_CREW:
        crew.start(left)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with cache.claim(name) as mine:
            if (code := cache.read(name)) is not None:
                return pipeline.load(_sources[name], code)
            if mine or time.monotonic() > deadline:
                announce(_COMPILING)
                return _compile(name)
        announce(_COMPILING if crew.at_work() else _WAITING)
        # Rather than wait for its own crew, this process takes a kernel off their hands.
        if not (crew.at_work() and any(_compile_if_free(other) for other in reversed(EVERYDAY))):
            time.sleep(_POLL_SECONDS)


def _missing(names: Sequence[str]) -> list[str]:
    return [name for name in names if cache.read(name) is None]


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects that last until it ends. Searching them for cycles is wasted."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compile(name: str, insist: bool = False) -> Function:
    with _no_collection():
        compiled, code = pipeline.build(_sources[name])
    try:
        cache.write(name, code)
    except OSError as error:
        message = (
            f"compiled kernels cannot be kept ({error}). NUMBA_CACHE_DIR can name another folder for them"
        )
        if insist:
            raise DistbpError(message) from None
        notice(message)
    _ready[_sources[name]] = compiled
    return compiled


def _compile_if_free(name: str, insist: bool = False) -> bool:
    """Compile a kernel unless it is cached, or another process is at it. True if it was compiled."""
    if name not in _sources:
        with suppress(ModuleNotFoundError):
            import_module(f"distbp.{name.rpartition('.')[0]}")
    if name not in _sources or (_sources[name] in _ready and not insist) or cache.read(name) is not None:
        return False
    with cache.claim(name) as mine:
        if wanted := mine and cache.read(name) is None:
            _compile(name, insist)
        return wanted


def compile_share(names: Sequence[str]) -> None:
    """What a member of the crew does."""
    for name in names:
        _compile_if_free(name, insist=True)


def compile_all(workers: int | None = None) -> tuple[int, int]:
    """Put every kernel in the cache. Returns how many there are, and how many were not there."""
    names = discover()
    left = wanted = _missing(names)
    with _one_thread:
        if len(wanted) >= _WORTH_A_CREW:
            crew.start(wanted, workers)
        while left:
            report("compiling kernels", len(wanted) - len(left), len(wanted))
            if not any(_compile_if_free(name, insist=True) for name in left):
                if not crew.at_work():
                    report(_WAITING)
                time.sleep(_POLL_SECONDS)
            left = _missing(left)
    return len(names), len(wanted)

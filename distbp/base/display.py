"""Progress on standard error: one live line on a terminal, and an occasional plain line elsewhere."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from distbp.base.progress import Listener

QUIET_SECONDS = {True: 0.7, False: 5.0}
"""How long work goes on before anything is shown, on a terminal and off one."""
_PERIOD_SECONDS = {True: 0.1, False: 10.0}
_BAR = 20

_writing = threading.RLock()
_width_shown = 0


def _erase(stream: TextIO) -> None:
    global _width_shown
    if _width_shown:
        stream.write("\r" + " " * _width_shown + "\r")
        _width_shown = 0


def say(message: str) -> None:
    """Print a line on standard error without tearing the live line."""
    with _writing, suppress(AttributeError, OSError, ValueError):
        _erase(sys.stderr)
        print(message, file=sys.stderr, flush=True)


def describe(phase: str, done: int, total: int | None, seconds: float, bar: bool) -> str:
    """The state of the work in one line."""
    amount = f" {done:,}" if done else ""
    if total:
        share = min(done / total, 1)
        amount = f" [{'#' * int(share * _BAR):-<{_BAR}}]" * bar + f" {share:.0%}"
    return f"{phase}{amount} ({seconds:.0f} s)"


class _Display:
    """Reports only leave their state here. A thread shows it, so the clock runs during a long kernel."""

    def __init__(self, stream: TextIO) -> None:
        self.state: tuple[str, int, int | None] = ("working", 0, None)
        self.stop = threading.Event()
        self._stream = stream

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        self.state = (phase, done, total)

    def run(self) -> None:
        global _width_shown
        with suppress(AttributeError, OSError, ValueError):  # A closed stream must not end the work.
            live, start = self._stream.isatty(), time.monotonic()
            pause = QUIET_SECONDS[live]
            while not self.stop.wait(pause):
                pause = _PERIOD_SECONDS[live]
                line = describe(*self.state, time.monotonic() - start, live)
                with _writing:
                    if live:
                        line = line[: shutil.get_terminal_size().columns - 1]
                        self._stream.write("\r" + line.ljust(_width_shown))
                        _width_shown = len(line)
                    else:
                        self._stream.write(f"distbp: {line}\n")
                    self._stream.flush()
            with _writing:
                _erase(self._stream)
                self._stream.flush()


@contextmanager
def display() -> Iterator[Listener]:
    """A listener that any thread may call. Short work shows nothing, and the live line is erased after."""
    shown = _Display(sys.stderr)
    thread = threading.Thread(target=shown.run, name="distbp-display", daemon=True)
    thread.start()
    try:
        yield shown
    finally:
        shown.stop.set()
        thread.join()

"""Times the compiling and loading of machine code, and tells a terminal while the compiler runs."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
import threading
import time

NOTICE = "fdbsde: compiling, which happens once; later runs start at once"


class _CompileTimer:
    """Adds up the wall time in which at least one thread is between `begin` and `end`. The calls may nest."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._since, self._total = 0, 0.0, 0.0
        self._shown = self._collector_paused = False

    def begin(self) -> None:
        with self._lock:
            if not self._depth:
                self._since = time.perf_counter()
            self._depth += 1

    def end(self) -> None:
        with self._lock:
            if self._depth != 1:
                self._depth = max(self._depth - 1, 0)
                return
            self._depth, self._total = 0, self._total + time.perf_counter() - self._since
            if self._shown:
                _show("\r" + " " * len(NOTICE) + "\r")
            if self._collector_paused:
                gc.enable()
            self._shown = self._collector_paused = False

    def compiles(self) -> None:
        """Note that the cache had nothing, so the compiler will run: show the notice, and pause the collector."""
        with self._lock:
            if not self._depth:
                return
            self._shown = self._shown or _show("\r" + NOTICE)
            # A compilation makes millions of objects that live to its end, and each collection would search them.
            if gc.isenabled():
                gc.disable()
                self._collector_paused = True

    def seconds(self) -> float:
        """The time spent compiling and loading so far."""
        with self._lock:
            return self._total + (time.perf_counter() - self._since if self._depth else 0.0)

    def forget(self) -> None:
        """Reset the timer in a forked child, which has none of the threads that were compiling."""
        self._lock, self._depth, self._shown = threading.Lock(), 0, False
        if self._collector_paused:
            gc.enable()
        self._collector_paused = False


def _show(text: str) -> bool:
    """Write to standard error if that is a terminal, and return whether it is."""
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr and sys.stderr.isatty():
            print(text, end="", file=sys.stderr, flush=True)
            return True
    return False


COMPILE_TIMER = _CompileTimer()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=COMPILE_TIMER.forget)

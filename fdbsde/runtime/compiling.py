"""The spells in which any thread compiles or loads machine code: their time, and the line that tells of them."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
import threading
import time

NOTICE = "fdbsde: compiling, which happens once; later runs start at once"


class _CompileTimer:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open, self._since, self._total = 0, 0.0, 0.0
        self._shown = self._collector_paused = False

    def begin(self) -> None:
        with self._lock:
            if not self._open:
                self._since = time.perf_counter()
            self._open += 1

    def end(self) -> None:
        with self._lock:
            if self._open != 1:
                self._open = max(self._open - 1, 0)
                return
            self._open, self._total = 0, self._total + time.perf_counter() - self._since
            if self._shown:
                _show("\r" + " " * len(NOTICE) + "\r")
            if self._collector_paused:
                gc.enable()
            self._shown = self._collector_paused = False

    def compiles(self) -> None:
        """The open spell has found nothing to load."""
        with self._lock:
            if not self._open:
                return
            self._shown = self._shown or _show("\r" + NOTICE)
            # A compilation makes millions of objects that live to its end, and each collection would search them.
            if gc.isenabled():
                gc.disable()
                self._collector_paused = True

    def seconds(self) -> float:
        """Of all spells so far."""
        with self._lock:
            return self._total + (time.perf_counter() - self._since if self._open else 0.0)

    def forget(self) -> None:
        """A forked child has none of the threads whose spells were open."""
        self._lock, self._open, self._shown = threading.Lock(), 0, False
        if self._collector_paused:
            gc.enable()
        self._collector_paused = False


def _show(text: str) -> bool:
    """On a terminal only."""
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr and sys.stderr.isatty():
            print(text, end="", file=sys.stderr, flush=True)
            return True
    return False


COMPILE_TIMER = _CompileTimer()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=COMPILE_TIMER.forget)

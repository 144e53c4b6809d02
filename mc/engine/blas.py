"""BLAS on one thread. The last bits of its results can depend on its threads, which would also fight with ours."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

_lock = threading.Lock()
# One entry for each caller that is inside. The first holds the limits to restore when the last has left.
_callers: list[Any] = []


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _hand_over() -> None:
    """threadpoolctl 3.8 ignores all threads but the first that set a limit, until that one gives up its control."""
    if hasattr(OpenBLASController, "clear_controlling_thread"):
        OpenBLASController.clear_controlling_thread()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        _callers.append(None if _callers else _controller().limit(limits=1, user_api="blas"))
        _hand_over()
    try:
        yield
    finally:
        with _lock:
            if (limits := _callers.pop()) is not None:
                limits.restore_original_limits()
                _hand_over()

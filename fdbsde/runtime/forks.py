"""Makes it safe to fork while another thread compiles.

A child has its parent's locks but only one of its threads. Fresh locks would not do, since LLVM and a half-imported
module would be left in mid-change. So a fork waits until no other thread is loading code.
"""

from __future__ import annotations

import functools

# The fork hook of `logging` takes a lock that numba needs. Hooks run in reverse, so it must be registered before ours.
import logging  # noqa: F401
import os
import sys
import threading
from typing import Any

from .sources import PACKAGES

# Held while a method is imported or a formula is compiled.
LOADING = threading.RLock()
_locks: list[Any] = [LOADING]
_forking = threading.local()


def wait_for(*locks: Any) -> None:
    """Make each fork wait for these reentrant locks too. A thread that holds one must never wait for an earlier one."""
    _locks.extend(locks)


def _acquire() -> None:
    _forking.held = []
    for lock in _locks:
        lock.acquire()
        _forking.held.append(lock)


def _release() -> None:
    while held := getattr(_forking, "held", None):
        held.pop().release()


def _unlock_cached_properties() -> None:
    """Give our cached properties new locks. In Python 3.11 each has one, and some compile while they hold it."""
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] in PACKAGES]
    classes = [each for module in filter(None, modules) for each in vars(module).values() if isinstance(each, type)]
    for kind in classes:
        for member in vars(kind).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_unlock_cached_properties)

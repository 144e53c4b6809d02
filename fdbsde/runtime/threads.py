"""A pool of threads for kernels that release the GIL.

Unlike numba's own threading layers, it survives forks and may be used from several of the caller's threads.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

from ..errors import InputError
from .limits import group_cores, memory_rlimits

Item = TypeVar("Item")
Result = TypeVar("Result")
_inside = threading.local()
_MOST_THREADS = 4096
# A thread reserves about 100 MB that an rlimit counts, even if it never touches them: 8 MB of stack, 64 MB for glibc's
# malloc and 32 MB for OpenBLAS. One thread for each 500 MB leaves most of the limit to the libraries and the solver.
_RLIMIT_PER_THREAD = 500e6


@functools.cache
def _most_threads(process: int) -> int:
    """The most threads that the CPU quota and the rlimits allow. It is slow to find, so cached by `process`."""
    allowed = [limit.size // _RLIMIT_PER_THREAD for limit in memory_rlimits()]
    return max(math.ceil(min(_MOST_THREADS, group_cores(), *allowed)), 1)


def thread_count() -> int:
    """How many threads to use: `FDBSDE_THREADS` or the usable cores, and 1 inside a job of the pool."""
    if getattr(_inside, "pool", False):
        return 1
    if given := os.environ.get("FDBSDE_THREADS"):
        if not given.isdecimal() or not 1 <= int(given) <= _MOST_THREADS:
            raise InputError(f"FDBSDE_THREADS = {given!r} must be a whole number of threads, such as 4")
        return int(given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _most_threads(os.getpid()))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """The pool of a process. A forked child needs its own, because it has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "fdbsde", initializer=setattr, initargs=(_inside, "pool", True))


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep all work on this thread during the block, by making `thread_count` 1."""
    before, _inside.pool = getattr(_inside, "pool", False), True
    try:
        yield
    finally:
        _inside.pool = before


def checkpoint() -> None:
    """Raise CancelledError in a job of the pool whose result is no longer wanted, as after Ctrl-C."""
    if (dropped := getattr(_inside, "dropped", None)) is not None and dropped.is_set():
        raise CancelledError


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield function(item) in order, from the pool. If the caller stops, jobs end at their next `checkpoint`."""
    jobs, threads = list(items), thread_count()
    if threads == 1 or len(jobs) == 1:
        for job in jobs:
            checkpoint()
            yield function(job)
        return
    dropped = threading.Event()

    def run(job: Item) -> Result:
        _inside.dropped = dropped
        try:
            return function(job)
        finally:
            _inside.dropped = None

    try:
        yield from _pool(threads, os.getpid()).map(run, jobs)
    finally:
        dropped.set()


def in_parts(function: Callable[[int, int], Result], worthwhile: bool) -> list[Result]:
    """The results of function(part, parts), with a part for each thread, or a single part unless `worthwhile`."""
    parts = thread_count() if worthwhile else 1
    if parts == 1:
        return [function(0, 1)]
    others = [_pool(parts, os.getpid()).submit(function, part, parts) for part in range(1, parts)]
    return [function(0, parts), *(other.result() for other in others)]

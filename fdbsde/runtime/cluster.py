"""Runs jobs on threads, or on a Dask cluster.

Compiled code cannot leave its process. So workers get a recipe: a picklable callable that builds the function to apply
to each job.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import logging
import math
import os
import pickle
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..errors import InputError, SolverError, shown
from . import sources
from .threads import alone, parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")
# The seconds to wait for a connection; for an answer from a scheduler, which may be busy; and for a worker, which an
# adaptive cluster may have to get from a queue or a cloud.
PATIENCE, SILENCE, WORKER_PATIENCE = 10.0, 60.0, 600.0
# How often to check on the cluster while waiting for a result.
_POLL_SECONDS = 1.0
# A task costs some 8 ms, so jobs go in batches; this many for each thread of the cluster even out their speeds.
_TASKS_A_THREAD = 16
# A cluster with no worker yet can grow only as far as there are tasks, so it is taken to have this many threads.
_ASSUMED_THREADS = 8
# A recipe of more bytes than this goes to the cluster once, and not with each task.
_LARGE_RECIPE = 2**20
_LOST = "the connection to the scheduler is lost; check that it runs, connect again and repeat the run"
_building, _connecting = threading.Lock(), threading.Lock()
_clients: dict[str, Any] = {}
# The clients that this process has used, and the addresses of those that it has from before a fork.
_used: weakref.WeakSet[Any] = weakref.WeakSet()
_inherited: dict[Any, str] = {}


def _after_fork() -> None:
    """Drop the parent's clients and locks in a forked child, which lacks the threads that serve them."""
    global _building, _connecting
    _building, _connecting = threading.Lock(), threading.Lock()
    for client in _used:
        if client.scheduler is not None:
            _inherited[client] = client.scheduler.address
        client.status = "closed"  # Or its destructor would wait for the missing thread.
    _used.clear()
    _clients.clear()
    # Dask unpacks large messages on a thread of its own.
    utilities: Any = sys.modules.get("distributed.utils")
    if hasattr(utilities, "_offload_executor"):
        utilities._offload_executor = ThreadPoolExecutor(1, "Dask-Offload")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def check_scheduler(scheduler: Any) -> None:
    if not (scheduler is None or (isinstance(scheduler, str) and scheduler) or hasattr(scheduler, "submit")):
        raise InputError(
            f'scheduler = {shown(scheduler)} must be an address such as "tcp://host:8786", or a Dask client'
        )


def _connected(address: str) -> Any:
    """A client for an address. It is kept, since one solve hands out work many times."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('scheduler needs Dask; install fdbsde with its extra "cluster"') from None
    with _connecting:
        if address not in _clients or _clients[address].status != "running":
            try:
                _clients[address] = Client(address, timeout=PATIENCE, set_as_default=False)
            except (OSError, ValueError) as error:
                if address in _clients:
                    raise SolverError(_LOST) from error
                reason = f"did not answer within {PATIENCE:g} s" if isinstance(error, OSError) else "is not an address"
                raise InputError(f"scheduler = {shown(address)} {reason}; check it, or drop the option") from None
        return _clients[address]


@contextlib.contextmanager
def _reporting_loss(client: Any) -> Iterator[None]:
    """Turn whatever Dask raises on losing its scheduler, which depends on the moment, into one `SolverError`."""
    if client.status != "running":
        raise SolverError(_LOST)
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise SolverError(_LOST) from error
        raise


def _client(scheduler: Any) -> Any:
    """The client for the option `scheduler`, after checking that the scheduler answers and has fdbsde."""
    scheduler = _inherited.get(scheduler, scheduler)
    client = _connected(scheduler) if isinstance(scheduler, str) else scheduler
    _used.add(client)
    _threads(client)  # Unlike the next call, this one times out on a silent scheduler.
    with _reporting_loss(client):
        installed = client.run_on_scheduler(importlib.util.find_spec, "fdbsde")
    if not installed:
        raise SolverError("the scheduler has no fdbsde; install the same there as here, and start it again")
    return client


def _threads(client: Any) -> int:
    with _reporting_loss(client):
        return sum(client.nthreads(callback_timeout=SILENCE).values())


@functools.lru_cache(maxsize=8)
def _built(recipe: bytes) -> Callable[[Any], Any]:
    """The function that a pickled recipe builds, once in each worker."""
    if not sources.unchanged():
        raise SolverError("a worker's fdbsde has changed on disk since it was imported; restart the workers")
    return pickle.loads(recipe)()


def _work(digest: str, recipe: bytes, batch: bytes) -> list[Any]:
    """Run a batch of jobs on a worker, unless its sources differ from the client's.

    Keep this name and these arguments: workers of other versions must find them, to be able to refuse.
    """
    if digest != sources.DIGEST:
        raise SolverError(
            f"a worker has other sources of fdbsde ({sources.DIGEST[:12]}, not {digest[:12]}); "
            "install the same on all, and restart the workers"
        )
    with alone():  # Dask runs the threads.
        with _building:
            function = _built(recipe)
        return [function(job) for job in pickle.loads(batch)]


class _JobBatch:
    """A batch of jobs that runs when it is unpickled.

    Dask is given its bytes. A worker that cannot unpickle one of Dask's own tasks shuts down, whereas a failure inside
    a task comes back to the client.
    """

    def __init__(self, recipe: pickle.PickleBuffer, batch: bytes) -> None:
        self._arguments = sources.DIGEST, recipe, batch

    def __reduce__(self) -> tuple[Any, ...]:
        return _work, self._arguments


def _failure(error: BaseException) -> BaseException:
    """The exception to raise for a task that failed, with advice where the cause is known."""
    from distributed import KilledWorker

    if isinstance(error, KilledWorker):
        return SolverError("the same job killed several workers; give them more memory, or use fewer paths")
    if isinstance(error, ImportError):
        return SolverError(f"a worker lacks a module ({error}); install the same on all, and restart the workers")
    return error


def _result(client: Any, future: Any) -> list[Any]:
    """Wait for a task's result. Raises SolverError if the cluster drops it, or has no worker for too long."""
    last_worker, warned = time.monotonic(), False
    while True:
        with _reporting_loss(client), contextlib.suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
            if future.status == "finished":
                return future.result(timeout=SILENCE)
        if future.status == "error":
            with _reporting_loss(client):
                error, trace = future.exception(), future.traceback()
            raise _failure(error).with_traceback(trace)
        if _threads(client):
            last_worker = time.monotonic()
        if future.cancelled():
            raise SolverError("the scheduler has dropped the work, as it does on a restart; repeat the run")
        waited = time.monotonic() - last_worker
        if waited > WORKER_PATIENCE:
            raise SolverError(f"the scheduler has had no worker for {WORKER_PATIENCE:g} s; start one")
        if waited > PATIENCE and not warned:
            logging.getLogger("fdbsde").warning("the scheduler has no worker; waiting up to %g s", WORKER_PATIENCE)
            warned = True


def distribute(
    scheduler: Any, recipe: Callable[[], Callable[[Item], Result]], jobs: Sequence[Item]
) -> Iterator[Result]:
    """Yield `recipe()(job)` for each job in order, from the cluster or, without a `scheduler`, from threads.

    The recipe is pickled, and each process that takes part calls it once.
    """
    if not jobs:
        return
    if scheduler is None:
        yield from parallel_map(recipe(), jobs)
        return
    client = _client(scheduler)
    import cloudpickle

    # The tasks go first, and the wait for a worker comes after: an adaptive cluster grows only when tasks wait.
    size = math.ceil(len(jobs) / (_TASKS_A_THREAD * (_threads(client) or _ASSUMED_THREADS)))
    sent, futures, shared = cloudpickle.dumps(recipe), [], {}
    try:
        if len(sent) > _LARGE_RECIPE and _threads(client):
            with _reporting_loss(client):
                shared = {"buffers": client.scatter([sent], hash=False)}
        for first in range(0, len(jobs), size):
            batch = _JobBatch(pickle.PickleBuffer(sent), cloudpickle.dumps(jobs[first : first + size]))
            # A shared recipe is left out of the task's bytes, and comes to `loads` as a buffer.
            task = pickle.dumps(batch, protocol=5, buffer_callback=lambda _: not shared)
            with _reporting_loss(client):
                futures.append(client.submit(pickle.loads, task, key=f"fdbsde-{uuid.uuid4().hex}", **shared))
        for future in futures:
            yield from _result(client, future)
    finally:
        for future in futures:
            with contextlib.suppress(Exception):
                future.release()  # Unlike a cancellation, this needs no answer from the scheduler.


def bound(function: Callable[..., Result], *arguments: Any) -> Callable[[], Callable[[Any], Result]]:
    """A recipe for `distribute` that needs no preparation: it applies function(*arguments, job) to each job."""
    return functools.partial(functools.partial, function, *arguments)

"""Jobs on threads, or on a Dask cluster. Workers get a recipe for the work, never compiled code."""

from __future__ import annotations

import contextlib
import functools
import math
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ..errors import InputError, SolverError, shown
from ..version import __version__
from .threads import alone, parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")
# The seconds to wait for a scheduler, and for it to have a worker.
PATIENCE = 10.0
# A task costs some 8 ms, so jobs go in batches; this many for each thread of the cluster even out their speeds.
_TASKS_A_THREAD = 16
_building, _connecting = threading.Lock(), threading.Lock()
_clients: dict[str, Any] = {}


def check_scheduler(scheduler: Any) -> None:
    if not (scheduler is None or (isinstance(scheduler, str) and scheduler) or hasattr(scheduler, "submit")):
        raise InputError(
            f'scheduler = {shown(scheduler)} must be an address such as "tcp://host:8786", or a Dask client'
        )


def _client(scheduler: Any) -> Any:
    """Connections by address are kept, since one solve hands out work many times."""
    if not isinstance(scheduler, str):
        return scheduler
    try:
        from distributed import Client
    except ImportError:
        raise InputError('scheduler needs Dask; install fdbsde with its extra "cluster"') from None
    with _connecting:
        if scheduler not in _clients or _clients[scheduler].status != "running":
            try:
                _clients[scheduler] = Client(scheduler, timeout=PATIENCE, set_as_default=False)
            except (OSError, ValueError) as error:
                reason = f"did not answer within {PATIENCE:g} s" if isinstance(error, OSError) else "is not an address"
                raise InputError(f"scheduler = {shown(scheduler)} {reason}; check it, or drop the option") from None
        return _clients[scheduler]


def _threads(client: Any) -> int:
    if client.status != "running":
        raise SolverError("the connection to the scheduler is closed; connect again")
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
        return max(sum(client.nthreads().values()), 1)
    except OSError:
        raise SolverError(f"the scheduler has had no worker for {PATIENCE:g} s; start one") from None


@functools.lru_cache(maxsize=8)
def _built(recipe: bytes) -> Callable[[Any], Any]:
    return pickle.loads(recipe)()


def _work(version: str, recipe: bytes, batch: Sequence[Any]) -> list[Any]:
    if version != __version__:
        raise SolverError(f"a worker has fdbsde {__version__}, not {version}; install the same on all")
    with alone():  # Dask runs the threads.
        with _building:
            function = _built(recipe)
        return [function(job) for job in batch]


def distribute(
    scheduler: Any, recipe: Callable[[], Callable[[Item], Result]], jobs: Sequence[Item]
) -> Iterator[Result]:
    """`recipe()(job)` for each job, in order. The recipe is pickled, and each process that takes part runs it once."""
    if not jobs:
        return
    if scheduler is None:
        yield from parallel_map(recipe(), jobs)
        return
    client = _client(scheduler)
    import cloudpickle
    from distributed import KilledWorker

    size, sent = math.ceil(len(jobs) / (_TASKS_A_THREAD * _threads(client))), cloudpickle.dumps(recipe)
    futures = [
        client.submit(_work, __version__, sent, _Batch(jobs[first : first + size]), pure=False)
        for first in range(0, len(jobs), size)
    ]
    try:
        for future in futures:
            while not future.done():
                try:
                    future.exception(timeout=1)
                except TimeoutError:
                    _threads(client)
            yield from future.result()
    except KilledWorker:
        raise SolverError("the same job killed several workers; give them more memory, or use fewer paths") from None
    finally:
        with contextlib.suppress(Exception):
            client.cancel([future for future in futures if not future.done()])


class _Batch(Sequence[Any]):
    """Jobs in a wrapper, since Dask would read a list or a tuple as a part of its graph."""

    def __init__(self, jobs: Sequence[Any]) -> None:
        self._jobs = jobs

    def __getitem__(self, index: Any) -> Any:
        return self._jobs[index]

    def __len__(self) -> int:
        return len(self._jobs)


def bound(function: Callable[..., Result], *arguments: Any) -> Callable[[], Callable[[Any], Result]]:
    """The recipe of a function that needs no preparation, with its first arguments."""
    return functools.partial(functools.partial, function, *arguments)

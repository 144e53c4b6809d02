"""Running replications in lockstep, so that their kernel launches on a GPU can be made as one.

A replication is an independent repeat of a computation, with its own random numbers. Each is ordinary code on a CPU
thread of its own, and stops at every launch. Once all have stopped or ended, the calling thread makes the launches.
No replication may launch while it holds a lock that another needs.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

from fdbsde.runtime import alone, thread_count

_replication = threading.local()


def in_replication() -> bool:
    return hasattr(_replication, "ask")


def ask(request: Any) -> Any:
    """Hand a replication's request to the calling thread, and wait for the answer."""
    return _replication.ask(request)


def run(function: Callable[[Any], Any], jobs: Sequence[Any], answer: Callable[[list[Any]], list[Any]]) -> list[Any]:
    """Run `function(job)` for all jobs, and return their futures. `answer` gets one request from each live job."""
    # A job posts here whenever it stops: its number, its request and the place for the answer; or None, at its end.
    stops: queue.SimpleQueue[tuple[int, Any, Future[Any]] | None] = queue.SimpleQueue()
    # `cores` limits how many jobs compute at once; one that waits for the GPU gives up its place.
    # `dropped` completes when the calling thread leaves, as on an error, and so cancels the jobs that still wait.
    cores, dropped = threading.Semaphore(thread_count()), Future[Any]()

    def replicate(number: int) -> Any:
        def wait(request: Any) -> Any:
            reply = Future[Any]()
            stops.put((number, request, reply))
            cores.release()
            futures.wait([reply, dropped], return_when=futures.FIRST_COMPLETED)
            cores.acquire()
            if dropped.done():
                raise CancelledError
            return reply.result()

        _replication.ask = wait
        try:
            with cores, alone():  # `alone` keeps the job's own parallel work on this thread, which can `ask`.
                return function(jobs[number])
        finally:
            stops.put(None)

    with ThreadPoolExecutor(len(jobs), "fdbsde-gpu") as pool:
        try:
            results, running = [pool.submit(replicate, number) for number in range(len(jobs))], len(jobs)
            # Each running job posts once in a round. Those that ended drop out, and the others are sorted by number,
            # so that the order of the requests does not depend on the threads' timing.
            while waiting := sorted(filter(None, [stops.get() for _ in range(running)])):
                running = len(waiting)
                _, requests, replies = zip(*waiting, strict=True)
                for reply, response in zip(replies, answer(list(requests)), strict=True):
                    reply.set_result(response)
        finally:
            dropped.set_result(None)
    return results

"""Two one-thread workers against two threads; and for each method, what travels and what stays serial."""

from __future__ import annotations

import functools
import math
import os
import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from distributed import Client

import fdbsde
from fdbsde.runtime import cluster

from .timing import Ratio

JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "regression": ("hjb-100", {"steps": 16, "paths": 2**16, "replications": 8}),
    "stratified": ("funding-spread", {"steps": 16, "paths": 2**17, "replications": 8}),
    "linearised": ("margin-call-exogenous", {"paths": 10**8, "outer": 2**14, "inner": 2**12}),
    "bounds": ("funding-max-spread-5", {"steps": 40, "paths": 4096}),
    "nested": ("geometric-put-20", {"paths": 2048}),
}


def local_cluster() -> Client:
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, set_as_default=False)


class _Meter:
    """A client that runs each task at once, and counts its bytes and its time."""

    status = "running"

    def __init__(self) -> None:
        self.bytes, self.tasks, self.seconds = 0, 0, 0.0

    def scatter(self, parts: list[bytes], hash: bool) -> list[bytes]:
        self.bytes += sum(map(len, parts))
        return parts

    def submit(self, work: Any, task: bytes, key: str, **shared: Any) -> Any:
        with mock.patch.object(cluster, "_work", lambda digest, recipe, batch: cluster._built(recipe)):
            work(task, **shared)  # Every worker follows the recipe for itself, so that counts as serial.
        started = time.perf_counter()
        result = work(task, **shared)
        self.seconds += time.perf_counter() - started
        self.bytes += len(task) + len(pickle.dumps(result))
        self.tasks += 1
        return mock.Mock(status="finished", result=lambda timeout: result)


def serial_share(label: str, run: Callable[..., Any], target: float = math.inf) -> Ratio:
    """The share of the seconds of `run(scheduler=...)` that are not spent in its tasks."""
    meter = _Meter()
    with mock.patch.multiple(cluster, _client=lambda meter: meter, _threads=lambda meter: 64):
        seconds = run(scheduler=meter).seconds
    details = f"{seconds:.3g} s in {meter.tasks} tasks of {meter.bytes / meter.tasks / 1e3:.2g} kB"
    return Ratio(f"{label}: serial share", details, 1 - meter.seconds / seconds, target, at_most=True)


def run() -> Iterator[Ratio]:
    for method, (example, sizes) in JOBS.items():
        solve = functools.partial(fdbsde.solve, fdbsde.load(example), method, **sizes)
        solve(seed=0)
        yield serial_share(f"{method} on {example}", functools.partial(solve, seed=1))
    long = functools.partial(fdbsde.solve, fdbsde.load("hjb-100"), "regression", seed=1, steps=50, replications=16)
    with local_cluster() as client, mock.patch.dict(os.environ, FDBSDE_THREADS="2"):
        long(paths=4096, scheduler=client)
        threads, workers = long(paths=2**19), long(paths=2**19, scheduler=client)
    assert threads.value == workers.value
    details = f"workers {workers.seconds:.3g} s; threads {threads.seconds:.3g} s"
    yield Ratio("hjb-100: two workers against two threads", details, workers.seconds / threads.seconds, 1.25, True)

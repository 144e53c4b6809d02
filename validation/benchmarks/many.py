"""`auto` in many dimensions, on two threads: seconds and memory to a tolerance, and a book's time by dimension."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fdbsde

from ..cases import call_book, cases
from .timing import Ratio

_MOST_SECONDS, _MOST_GIGABYTES = 120, 2


def _peak_bytes() -> int:
    """On Linux, `ru_maxrss` would start from the parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _measured(problem: fdbsde.Problem, tol: float, truth: float) -> tuple[str, float, float]:
    """In a process of its own, so that the peak of memory is this solve's."""
    os.environ["FDBSDE_THREADS"] = "2"
    found = fdbsde.solve(problem, tol=tol, seed=1)
    details = (
        f"{found.diagnostics['fit']}, {found.value:.6g} +/- {found.error:.2g}, off by {abs(found.value - truth):.2g}"
    )
    return details, found.seconds, _peak_bytes() / 1e9


def run() -> Iterator[Ratio]:
    for basis in ("splines", "structured", "learned"):  # Fills the cache.
        fdbsde.solve(call_book(4)[0], "regression", basis=basis, budget=1, seed=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, case in cases().items():
            details, seconds, gigabytes = pool.submit(_measured, fdbsde.load(case.path), *case[1:3]).result()
            yield Ratio(f"{name} to {case.tol:g}, seconds", details, seconds, _MOST_SECONDS, at_most=True)
            yield Ratio(f"{name}, GB", "", gigabytes, _MOST_GIGABYTES, at_most=True)
        for d in (10, 100, 1000):
            problem, truth = call_book(d)
            details, seconds, gigabytes = pool.submit(_measured, problem, 0.005 * truth, truth).result()
            yield Ratio(f"a book of {d} calls to 0.5%, seconds", f"{details}, {gigabytes:.2f} GB", seconds, math.inf)

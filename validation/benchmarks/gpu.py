"""The calls to a mocked driver, what each kernel needs on sm_80, and on a GPU its time beside the CPU's."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from numba import cuda

import fdbsde
from fdbsde.runtime import thread_count

from .. import devices
from ..mocked_driver import mocked_driver
from .timing import Ratio, best_time

JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "regression": ("hjb-100", {"steps": 16, "paths": 2**20, "training": 2**17}),
    "stratified": (
        "funding-max-spread-5",
        {"steps": 8, "cubes": 4, "training": 256, "paths": 2**18, "replications": 2},
    ),
    "linearised": ("margin-call-exogenous", {"paths": 10**7, "outer": 2**11, "inner": 2**14}),
    "bounds": ("funding-max-spread-5", {"steps": 40, "paths": 1024, "inner": 1000}),
    "nested": ("hjb-100", {"steps": 4, "paths": 64, "inner": 2**14, "bias_control": False}),
}
# Of a default regression on funding-spread. The last two are a tenth of what it takes to send every argument anew.
_MOST_CALLS = {"allocations": 300, "uploads": 2950, "launches": 620}


def run() -> Iterator[Ratio]:
    with mocked_driver() as driver:
        fdbsde.solve(fdbsde.load("funding-spread"), "regression", seed=1, device="cuda")
    for kind, most in _MOST_CALLS.items():
        yield Ratio(f"regression on funding-spread: {kind}", "a mocked driver", driver.counts[kind], most, at_most=True)
    for name, launch in devices.launches().items():
        needs = devices.assemble(launch)
        details = f"{needs.spilled_bytes} bytes of spills, {needs.shared_bytes} of shared memory"
        yield Ratio(f"{name}: registers", details, needs.registers, 255, at_most=True)
    for method in JOBS if cuda.is_available() else ():
        yield from against_all_cores(method)


def solver(method: str) -> Callable[..., fdbsde.Solution]:
    """The timed solve of a method, which takes further options."""
    example, sizes = JOBS[method]
    return functools.partial(fdbsde.solve, fdbsde.load(example), method, seed=1, **sizes)


def against_all_cores(method: str) -> Iterator[Ratio]:
    """The time of one solve on all cores over its time on the GPU, in each precision."""
    (example, _), solve = JOBS[method], solver(method)
    with mock.patch.dict(os.environ, FDBSDE_THREADS=""):
        threads, (cpu, expected) = thread_count(), best_time(solve)
        for precision in devices.ROUNDING:
            gpu, found = best_time(functools.partial(solve, device="cuda", precision=precision))
            details = f"CPU {cpu:.3g} s, GPU {gpu:.3g} s; values {abs(found.value - expected.value):.1e} apart"
            yield Ratio(
                f"{method} on {example}: the GPU in {precision} against {threads} threads", details, cpu / gpu, 1
            )

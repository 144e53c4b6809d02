"""Small runs that reach every GPU kernel: against the CPU, or compiled for a GPU that need not be there."""

from __future__ import annotations

import dataclasses
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import fdbsde
from mc.engine.devices import Launch, Processor

_FITTED: dict[str, Any] = {"steps": 2, "paths": 256, "replications": 1, "training": 128}
_NESTED = {"steps": 2, "paths": 4, "inner": 100}
_VARIANCE_AS_SDE = fdbsde.SDE(
    start=[10, 0.05],
    drift=["0.1*x[0]", "0.04 - x[1]"],
    diffusion=[["sqrt(x[1])*x[0]", 0], ["-0.5*sqrt(x[1])", "0.7*sqrt(x[1])"]],
)
# By label: the example, changes to it, the method and its options.
RUNS: dict[str, tuple[str, dict[str, Any], str, dict[str, Any]]] = {
    "regression": (
        "funding-max-spread-5-bermudan",
        {"exercise": fdbsde.Exercise(2)},
        "regression",
        _FITTED | {"cells": 2, "degree": 0},
    ),
    "stratified": ("funding-spread", {}, "stratified", _FITTED | {"cubes": 2, "antithetic": True}),
    "linearised": ("margin-call-exogenous", {}, "linearised", {"paths": 64, "steps": 1, "inner": 6}),
    "bounds": ("american-put", {"exercise": fdbsde.Exercise(2)}, "bounds", {"paths": 128, "inner": 2, "training": 128}),
    "nested": ("funding-spread", {}, "nested", _NESTED | {"degree": 1, "reduce_variance": False}),
    "nested, with bends": ("margin-call-exogenous", {}, "nested", _NESTED | {"degree": 3}),
    "regression, margin": ("margin-call-exogenous", {}, "regression", _FITTED | {"cells": 2}),
    "regression, Heston": ("heston-american-put", {}, "regression", _FITTED | {"cells": 2, "degree": 1}),
    "regression, square root": (
        "heston-american-put",
        {"model": _VARIANCE_AS_SDE},
        "regression",
        _FITTED | {"cells": 2, "degree": 1},
    ),
    "nested, Heston": ("heston-american-put", {}, "nested", _NESTED),
}
# The runs that are named after a method reach every kernel.
BY_METHOD = tuple(label for label, (_, _, method, _) in RUNS.items() if label == method)
# By precision: the greatest `distance` that rounding explains.
ROUNDING = {"float64": 1e-11, "float32": 1e-3}
# The error comes from differences of nearly equal numbers, and so keeps three digits fewer than the value.
_ERROR_CANCELLATION = 1000


def run(label: str, **options: Any) -> fdbsde.Solution:
    name, changes, method, sizes = RUNS[label]
    with mock.patch("mc.linearised.method._LEAST_CHUNKS", 2):  # The simulator takes a second for each launch.
        return fdbsde.solve(dataclasses.replace(fdbsde.load(name), **changes), method, seed=1, **sizes, **options)


def use_two_blocks() -> None:
    """Give this process's launches two blocks, so that each takes several jobs and the simulator ends soon."""
    from mc.engine.cuda import gpu

    gpu._MOST_BLOCKS = 2
    sys.setswitchinterval(1e-5)  # The simulator's threads wait for each other at every barrier.


def distance(label: str, precision: str) -> float:
    """The greatest difference between a run on the device and on the CPU, in the value, Z and the error.

    It is relative, except for a value or an entry of Z below 1.
    """
    expected, found = run(label), run(label, device="cuda", precision=precision)
    wanted, got = (np.append(each.value, each.z) for each in (expected, found))
    in_error = abs(found.error - expected.error) / expected.error / _ERROR_CANCELLATION
    return float(np.max([*np.abs(got - wanted) / np.maximum(np.abs(wanted), 1), in_error]))


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int
    shared_bytes: int


def launches() -> dict[str, Launch]:
    """A launch of each kernel, with the formulas of a problem in 100 dimensions where the method takes as many."""
    found, execute = dict[str, Launch](), Processor.execute

    def recording(self: Processor, launch: Launch, d: int) -> Any:
        if getattr(launch.arguments[0], "needs_z", True):  # Of the passes of `nested`, one with the driver.
            found[launch.kernel.__name__] = launch
        return execute(self, launch, d)

    large = fdbsde.load("hjb-100")
    with mock.patch.object(Processor, "execute", recording):
        run("stratified")
        run("bounds")
        fdbsde.solve(large, "regression", seed=1, **_FITTED)
        fdbsde.solve(dataclasses.replace(large, driver=0), "linearised", seed=1, paths=64)
        fdbsde.solve(large, "nested", seed=1, steps=2, paths=8, inner=128)
    return found


def _ptxas() -> str:
    wheels = (path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/ptxas*"))
    return str(next(wheels, None) or shutil.which("ptxas"))


def program_of(launch: Launch, precision: str = "float64") -> Any:
    from mc.engine.cuda.programs import GpuArray, packed

    outputs = tuple(GpuArray(0, (1, 1), np.dtype(kind)) for kind in ("float64", precision, "float64"))
    return packed(launch, outputs, lambda array: GpuArray(0, array.shape, array.dtype))[0]


def compiling_for_sm_80() -> Any:
    """Within, numba-cuda asks no driver what it compiles for."""
    return mock.patch("numba.cuda.dispatcher.get_current_device", return_value=mock.Mock(compute_capability=(8, 0)))


def assemble(launch: Launch, precision: str = "float64") -> Resources:
    """Compile a launch's kernel to PTX, and that for sm_80."""
    from mc.engine.cuda import binaries

    program = program_of(launch, precision)
    with compiling_for_sm_80():
        text, options = binaries.ptx(program, (8, 0)), binaries.assembler_options(program, (8, 0))
    with tempfile.TemporaryDirectory() as folder:
        (ptx := Path(folder, "kernel.ptx")).write_text(text)
        command = [_ptxas(), *options, "-v", str(ptx), "-o", str(ptx.with_suffix(".cubin"))]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    patterns = (r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem")
    return Resources(*(max(map(int, re.findall(pattern, log)), default=0) for pattern in patterns))

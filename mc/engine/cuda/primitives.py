"""The CUDA versions of the operations that cross lanes. A block of threads is a block of paths, and a thread is a lane.

Rows of the work space are contiguous across lanes, so every access to them is coalesced. All threads of a block must
reach each function here that has a barrier.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
from numba import cuda, float64

from fdbsde.kernels import Pointer, at

from .. import lanes as serial
from ..directives import not_inlined_on_gpu
from ..lanes import BLOCK
from ..philox import Stream, normal_pair, philox, uniform_of

_WARP = 32
_TERMS = BLOCK + _WARP
# As a Python function it is not replaced by its CUDA version, so one thread can run it over all lanes.
scan_lanes = cast(Any, serial.report_first).py_func


def lanes(count: int) -> range:
    return range(cuda.threadIdx.x, count, BLOCK)


def owned(first: int, end: int) -> range:
    return range(first + cuda.blockIdx.x, end, cuda.gridDim.x)


def own(rows: Any) -> Pointer:
    return at(rows, cuda.blockIdx.x * rows.shape[1])


def take(space: Pointer, size: int) -> tuple[Pointer, Pointer]:
    return space, at(space, size)


def leader() -> bool:
    return cuda.threadIdx.x == 0


@not_inlined_on_gpu
def add_dot(a: Pointer, b: Pointer, total: Pointer) -> None:
    """Add a . b to the total, in float64 and shared memory. One warp adds up the four warps, and lane 0 sums that."""
    terms, lane = cuda.shared.array(_TERMS, float64), cuda.threadIdx.x
    terms[lane] = np.float64(a[lane]) * np.float64(b[lane])
    cuda.syncthreads()
    if lane < _WARP:
        terms[BLOCK + lane] = terms[lane] + terms[lane + _WARP] + terms[lane + 2 * _WARP] + terms[lane + 3 * _WARP]
    cuda.syncthreads()
    if lane == 0:
        found = 0.0
        for k in range(_WARP):
            found += terms[BLOCK + k]
        total[0] += found


@not_inlined_on_gpu
def report_first(values: Pointer, step: int, d: int, x: Pointer, y: Pointer, report: Pointer) -> None:
    if cuda.syncthreads_or(0 if abs(values[cuda.threadIdx.x]) < math.inf else 1):
        if leader():
            scan_lanes(values, step, d, x, y, report)
        cuda.syncthreads()


def _words(stream: Stream, block: int, step: int, counter: int) -> tuple[Any, Any, Any, Any]:
    seed = np.uint64(stream.seed)
    return philox(
        np.uint64(counter), np.uint64(block), np.uint64(step), np.uint64(stream.purpose), seed, seed >> np.uint64(32)
    )


def uniforms(stream: Stream, block: int, step: int, count: int, out: Pointer) -> None:
    """Each thread computes the counters of its own entries. That repeats some, but needs no barrier."""
    quarter = count // 4
    for m in lanes(count):
        out[m] = uniform_of(_words(stream, block, step, m % quarter)[m // quarter])
        if out[m] == 1:  # In float32 the largest round up.
            out[m] = 1 - 2.0**-24


@not_inlined_on_gpu
def normals(stream: Stream, block: int, step: int, d: int, out: Pointer) -> None:
    """Each thread computes its own path's entries of `philox.normals`, from the counter and words that the CPU uses."""
    drawn = BLOCK // 2 if stream.antithetic else BLOCK
    quarter, lane = d * drawn // 4, cuda.threadIdx.x
    for k in range(d):
        entry = k * drawn + lane % drawn
        a, b, c, e = _words(stream, block, step, entry % quarter)
        odd = entry // quarter % 2 == 1
        first, second = normal_pair(uniform_of(b if odd else a), uniform_of(e if odd else c))
        found = first if entry < 2 * quarter else second
        out[k * BLOCK + lane] = found if lane < drawn else -found


def log_of_normal(x: float, offset: float) -> float:
    return math.log(x) + offset * math.log(2.0)


def member() -> int:
    """Which of the launches that run together this block works for."""
    return cuda.blockIdx.y


def prepare(by_job: bool, is_first: bool, first: int, end: int, sums: Any, space: Any, reports: Any) -> None:
    """Clear what a block is about to use. Its own rows last from the first part of a launch to the others."""
    for job in owned(first, end if by_job else first):
        for column in lanes(sums.shape[1]):
            sums[job, column] = 0.0
    if is_first:
        for column in lanes(0 if by_job else sums.shape[1]):
            sums[cuda.blockIdx.x, column] = 0.0
        for column in lanes(space.shape[1]):
            space[cuda.blockIdx.x, column] = 0.0
        for column in lanes(reports.shape[1]):
            reports[cuda.blockIdx.x, column] = 0.0 if column else -1.0
    cuda.syncthreads()


def fold(rows: Any, first: int, end: int, total: Any, space: Any, reports: Any) -> None:
    """A kernel that sums the blocks' rows, in their order. A job is a block of columns."""
    for job in owned(first, end):
        column = job * BLOCK + cuda.threadIdx.x
        if column < rows.shape[1]:
            found = 0.0
            for block in range(rows.shape[0]):
                found += rows[block, column]
            total[0, column] = found


def simulated(function: Any) -> Any:
    """A kernel for the simulator, which gives thread numbers only to the module that a kernel is defined in."""

    def entry(*arguments: Any) -> None:
        with np.errstate(all="ignore"):
            function(*arguments)

    return cuda.jit(entry)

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
    """This thread's entries among `count`: one in each row of `BLOCK`."""
    return range(cuda.threadIdx.x, count, BLOCK)


def owned(first: int, end: int) -> range:
    """This block's jobs from `first` to `end`, which are dealt to the blocks in turn."""
    return range(first + cuda.blockIdx.x, end, cuda.gridDim.x)


def own(rows: Any) -> Pointer:
    """This block's row of an array that has one for each block."""
    return at(rows, cuda.blockIdx.x * rows.shape[1])


def in_segment(job: int, segments: int, length: int, sums: Any) -> tuple[int, int, Pointer]:
    """Jobs take the segments in turn, and the rows of sums too. `Gpu.shape` gives a row one segment and one block."""
    return job % segments, job // segments, at(sums, job % sums.shape[0] * sums.shape[1])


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
        dot = 0.0
        for k in range(_WARP):
            dot += terms[BLOCK + k]
        total[0] += dot


@not_inlined_on_gpu
def report_first(values: Pointer, step: int, d: int, x: Pointer, y: Pointer, report: Pointer) -> None:
    """If any lane's value is not finite, thread 0 runs the CPU's `report_first` over all lanes."""
    if cuda.syncthreads_or(0 if abs(values[cuda.threadIdx.x]) < math.inf else 1):
        if leader():
            scan_lanes(values, step, d, x, y, report)
        cuda.syncthreads()


def _words(stream: Stream, block: int, step: int, counter: int) -> tuple[Any, Any, Any, Any]:
    """The four 32-bit Philox words at one counter of a block and step, keyed by the stream's seed."""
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


def _put_normal(antithetic: bool, entry: int, normal: float, out: Pointer) -> None:
    """Store one of a block's independent normals. Antithetic ones fill half of each row, and are mirrored."""
    if antithetic:
        place = 2 * entry - (entry & (BLOCK // 2 - 1))
        out[place], out[place + BLOCK // 2] = normal, -normal
    else:
        out[entry] = normal


@not_inlined_on_gpu
def normals(stream: Stream, block: int, step: int, d: int, out: Pointer) -> None:
    """The threads share the counters of `philox.normals`. Each gives four normals, mostly for other lanes.

    The CPU fills four quarters of an array with the words a, b, c and e of each counter. Box-Muller then pairs
    quarter 0 with 2 and quarter 1 with 3, and writes the two normals in their places.
    """
    quarter = d * (BLOCK // 8 if stream.antithetic else BLOCK // 4)
    cuda.syncthreads()
    for m in lanes(quarter):
        a, b, c, e = _words(stream, block, step, m)
        for odd in range(2):
            first, second = normal_pair(uniform_of(b if odd else a), uniform_of(e if odd else c))
            _put_normal(stream.antithetic, m + odd * quarter, first, out)
            _put_normal(stream.antithetic, m + (2 + odd) * quarter, second, out)
    cuda.syncthreads()


def log_of_normal(x: float, offset: float) -> float:
    """log(x 2^offset)."""
    return math.log(x) + offset * math.log(2.0)


def member() -> int:
    """Which of the launches that run together this block works for."""
    return cuda.blockIdx.y


def prepare(sums: Any, space: Any, reports: Any) -> None:
    """Clear this block's rows of sums, its work space and its report. A report that begins with -1 is empty."""
    for row in owned(0, sums.shape[0]):
        for column in lanes(sums.shape[1]):
            sums[row, column] = 0.0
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
            column_sum = 0.0
            for block in range(rows.shape[0]):
                column_sum += rows[block, column]
            total[0, column] = column_sum


def simulated(function: Any) -> Any:
    """A kernel for the simulator, which gives thread numbers only to the module that a kernel is defined in."""

    def entry(*arguments: Any) -> None:
        with np.errstate(all="ignore"):
            function(*arguments)

    return cuda.jit(entry)

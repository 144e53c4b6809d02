"""The few operations in which a block of paths differs between a CPU thread and a block of CUDA threads.

A block has one lane for each path. Code that loops over `lanes` touches no other lane's numbers, so on a GPU each lane
is a thread. `cuda/primitives.py` has their CUDA versions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner, size_of, summing

from .directives import PRIMITIVES, cuda_version_in

# The paths of a block. A row of work space has one number for each.
BLOCK = 128
# `lanes(n)`: this thread's entries among n from the start of a row. `owned(first, end)`: its block's share of jobs.
lanes = owned = range


def rows_of(declaration: Callable[..., tuple[Any, Pointer]], *arguments: Any) -> int:
    """The rows of work space that a declaration takes, for a `Launch`."""
    return -(-size_of(declaration, *arguments) // BLOCK)


@cuda_version_in(PRIMITIVES)
@inner
def own(rows: Array) -> Pointer:
    """This block's row of an array that has one for each."""
    return at(rows, 0)


@cuda_version_in(PRIMITIVES)
@inner
def in_segment(job: int, segments: int, length: int, sums: Array) -> tuple[int, int, Pointer]:
    """A job's segment, its place among the `length` jobs of that, and the sums that it adds to."""
    segment = job // length
    return segment, job % length, at(sums, segment * sums.shape[1])


@cuda_version_in(PRIMITIVES)
@inner
def leader() -> bool:
    """Whether this thread writes what is common to the block."""
    return True


@cuda_version_in(PRIMITIVES)
@summing
def add_dot(a: Pointer, b: Pointer, total: Pointer) -> None:
    """Add the sum over the lanes of a b to one number, which only the leader may read."""
    dot = 0.0
    for m in range(BLOCK):
        dot += a[m] * b[m]
    total[0] += dot


@cuda_version_in(PRIMITIVES)
@bare
def report_first(values: Pointer, step: int, d: int, x: Pointer, y: Pointer, report: Pointer) -> None:
    """Report the first value that is not finite, before a maximum or a regression can hide it.

    `y` is one section that holds y and then the d rows of z. `report` gets the step, and x, y and z of that path.
    """
    not_finite = 0
    for m in range(BLOCK):
        not_finite += not abs(values[m]) < math.inf
    if not_finite == 0:
        return
    for m in range(BLOCK):
        if report[0] < 0 and not abs(values[m]) < math.inf:
            report[0] = step
            for k in range(2 * d + 1):
                report[1 + k] = x[k * BLOCK + m] if k < d else y[(k - d) * BLOCK + m]

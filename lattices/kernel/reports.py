"""What the kernel reports of its levels, and the errors that follow from it."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, inner
from fdbsde.problem import Equation, fault

from ..failures import NotMonotone
from .blocks import Block, BlockRows, hedge, place_in_level

# The entries of a report. The two slopes are the largest sampled; the rest describe a failure, and end with Z (d).
STATUS, LEVEL, NODE, MEAN, SLOPE_Z, SLOPE_Y, HEDGE = range(7)
DONE, NOT_FINITE, NO_CONVERGENCE = range(3)
NO_NODE = -1


@inner
def first_not_finite(n: int, values: Pointer) -> int:
    """The index of the first value that is not finite, or `NO_NODE`. Counting comes first because it vectorises."""
    count = 0
    for m in range(n):
        count += not abs(values[m]) < math.inf
    if count:
        for m in range(n):
            if not abs(values[m]) < math.inf:
                return m
    return NO_NODE


@inner
def report_failure(status: int, node: int, block: Block, rows: BlockRows, has_moments: bool, report: Array) -> None:
    line, column = divmod(node, block.size + 1)
    report[STATUS] = status
    report[LEVEL] = block.level
    report[NODE] = place_in_level(block, line) + column
    if has_moments:
        report[MEAN] = rows.moments[node]
        for k in range(block.d):
            report[HEDGE + k] = hedge(block, rows)[k * block.pitch + node]


def merged(reports: list[Array]) -> Array:
    """One report from those of all threads: the first failure, with the largest slopes."""
    report = next((each for each in reports if each[STATUS] != DONE), reports[0])
    report[SLOPE_Z:HEDGE] = np.max(reports, axis=0)[SLOPE_Z:HEDGE]
    return report


def require_monotone(by_z: float, by_y: float, theta: float, steps: int) -> None:
    """Raise `NotMonotone` if a step could give some successor a negative weight.

    At worst that weight is proportional to 1 - `by_z` and to 1 - `by_y`, which are sqrt(dt) sum|df/dz| and dt |df/dy|.
    In the explicit scheme the two add. `excess` is the factor by which dt must shrink.
    """
    explicit_by_y = by_y if theta == 0 else 0.0
    # Dividing dt by r^2 makes the weight 0 when by_z / r + explicit_by_y / r^2 = 1, and `root` is that r.
    root = by_z / 2 + math.sqrt(by_z * by_z / 4 + explicit_by_y)
    excess = max(root * root, by_y * max(theta, 1 - theta))
    # The small terms keep rounding from refusing the very count that an earlier refusal asked for.
    if excess > 1 + 1e-9:
        raise NotMonotone(steps, math.ceil(min(steps * excess - 1e-6, 1e18)))


def explain(equation: Equation, report: Array, t: float, x: Array, gradient: Array) -> SolverError:
    """The error for a report of a failure at the state x (d, 1), where grad u is `gradient`."""
    place = f"t = {t:.6g}, x = {x.ravel().tolist()}"
    if report[STATUS] == NO_CONVERGENCE:
        return SolverError(
            f"the implicit step did not converge at {place}; the driver may jump in y: try theta = 0, or more steps"
        )
    return fault(equation, t, x, report[MEAN], z=report[HEDGE:], grad=gradient)

"""What the kernel reports of its levels, and the errors that follow from it."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, inner
from fdbsde.problem import Equation, fault
from fdbsde.solving import TooCoarse

from .kernel.blocks import Block, Rows, hedge, place_in_level

# The entries of a report. The two slopes are the largest sampled; the rest describe a failure, and end with Z (d).
STATUS, LEVEL, NODE, MEAN, SLOPE_Z, SLOPE_Y, HEDGE = range(7)
DONE, NOT_FINITE, NO_CONVERGENCE = range(3)
NO_NODE = -1


class TooFewSteps(InputError, TooCoarse):
    """A failure that `needed` steps may mend. Its `aim` completes "too coarse for"."""

    aim: ClassVar[str]

    def __init__(self, steps: int, needed: int) -> None:
        super().__init__(f"steps = {steps} is too coarse for {self.aim}; use at least {needed}")
        self.steps, self.needed = steps, needed
        self.levels = max(math.ceil(math.log2(needed / steps)), 1)


class NotMonotone(TooFewSteps):
    """The step would give some successor a negative weight."""

    aim = "the scheme to be monotone with this driver"


class Crowded(TooFewSteps):
    """The coefficients of an `sde` jump twice within about a move."""

    aim = "a node to lie between two jumps of the model's coefficients"


class Confined(TooFewSteps):
    """Nearly all nodes beside the start can reach a barrier in one step."""

    aim = "nodes to lie between the barriers"


class Swept(TooFewSteps):
    """One step carries the state much further toward a barrier than the others do."""

    aim = "a barrier to be watched while it or the state moves fast"


class Degenerate(TooFewSteps):
    """The noise of an `sde` all but ends at a barrier, and its drift leads away."""

    aim = "the noise to be about even beside a barrier"


class OutOfReach(Exception):
    """Refinement cannot mend a `failure`: the `steps` that it first asked for are `too_dear`, or it came again."""

    def __init__(self, failure: TooFewSteps, steps: int, too_dear: bool) -> None:
        self.failure, self.steps, self.too_dear = failure, steps, too_dear


@inner
def first_not_finite(n: int, values: Pointer) -> int:
    """An index, or `NO_NODE`. Counting comes first because it vectorises, and nearly always finds none."""
    count = 0
    for m in range(n):
        count += not abs(values[m]) < math.inf
    if count:
        for m in range(n):
            if not abs(values[m]) < math.inf:
                return m
    return NO_NODE


@inner
def report_failure(status: int, node: int, block: Block, rows: Rows, has_moments: bool, report: Array) -> None:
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
    """At worst a successor's weight is proportional to 1 - `by_z`, and to 1 - `by_y`.

    These are sqrt(dt) sum|df/dz| and dt |df/dy|, and in the explicit scheme they add. `excess` is the factor by which
    dt must shrink for no weight to be negative.
    """
    explicit_by_y = by_y if theta == 0 else 0.0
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

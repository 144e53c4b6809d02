"""The theta method's step for a block of nodes: y = m + implicit f(y) + explicit f(m), for the expectation m."""

from __future__ import annotations

import math

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner

from ..failures import NO_NODE, SLOPE_Y, SLOPE_Z, first_not_finite
from ..walks.timetable import EXPLICIT, IMPLICIT, LENGTH
from .blocks import Block, Rows
from .steps import CompiledStep, evaluate_block

# Newton's method stops at a change of this relative size, or of this absolute size where y vanishes. All empirical.
_RELATIVE_CHANGE, _ABSOLUTE_CHANGE = 1e-11, 1e-200
_MOST_ITERATIONS = 30


@inner
def theta_step(step: CompiledStep, scalars: Pointer, block: Block, rows: Rows) -> int:
    """Fill `rows.y`, and leave f(y) in `rows.terms`. Returns a node that did not converge, or `NO_NODE`."""
    mean, y, f, slope = rows.moments, rows.y, rows.terms, at(rows.terms, block.pitch)
    implicit, explicit = scalars[IMPLICIT], scalars[EXPLICIT]
    # One step of Newton's method from the mean, which is exact if f is affine in y.
    evaluate_block(step.driver, scalars, block, rows, mean, f)
    for m in range(block.n):
        f[m] = f[m] / (1 - implicit * _finite_or_zero(slope[m]))
    for m in range(block.n):
        y[m] = mean[m] + (implicit + explicit) * f[m]
    if step.needs_newton and implicit != 0:
        return _newton(step, scalars, block, rows)
    return NO_NODE


@inner
def _newton(step: CompiledStep, scalars: Pointer, block: Block, rows: Rows) -> int:
    mean, y, f, slope = rows.moments, rows.y, rows.terms, at(rows.terms, block.pitch)
    implicit, failed = scalars[IMPLICIT], NO_NODE
    for _ in range(_MOST_ITERATIONS):
        if first_not_finite(block.n, y) != NO_NODE:
            return NO_NODE  # The caller reports that instead.
        evaluate_block(step.driver, scalars, block, rows, y, f)
        failed = NO_NODE
        for m in range(block.n):
            change = (mean[m] + implicit * f[m] - y[m]) / (1 - implicit * _finite_or_zero(slope[m]))
            y[m] += change
            allowed = _RELATIVE_CHANGE * (abs(y[m]) + abs(mean[m])) + _ABSOLUTE_CHANGE
            failed = max(failed, m if abs(change) > allowed else NO_NODE)
        if failed == NO_NODE:
            break
    return failed


@inner
def _finite_or_zero(value: float) -> float:
    return value if abs(value) < math.inf else 0.0


@inner
def sample_slopes(step: CompiledStep, scalars: Pointer, block: Block, rows: Rows, report: Array) -> None:
    """Keep in the report the largest sqrt(dt) sum|df/dz| and dt |df/dy| so far."""
    evaluate_block(step.slopes, scalars, block, rows, rows.moments, rows.terms)
    by_z = _largest_finite(block.n, rows.terms)
    by_y = _largest_finite(block.n, at(rows.terms, block.pitch))
    report[SLOPE_Z] = max(report[SLOPE_Z], by_z * math.sqrt(scalars[LENGTH]))
    report[SLOPE_Y] = max(report[SLOPE_Y], by_y * scalars[LENGTH])


@inner
def _largest_finite(n: int, values: Pointer) -> float:
    largest = 0.0
    for m in range(n):
        largest = values[m] if largest < values[m] < math.inf else largest
    return largest

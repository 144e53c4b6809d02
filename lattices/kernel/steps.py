"""One backward step for a block of nodes, from the expectation m of the next level.

The theta method solves y = m + implicit f(y) + explicit f(m), with the weights of `walks.timetable`. The dual method,
equation (46) of Ruszczynski and Yao, takes

    y = exp(-rate dt) max over the drifts a in the dual set of E_a[the next level].
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, Pointer, at, call_formula, inner

from ..walks.timetable import EXPLICIT, IMPLICIT, LENGTH, TIME
from .blocks import Block, BlockRows, hedge
from .dual_sets import UnitSet
from .reports import NO_NODE, SLOPE_Y, SLOPE_Z, first_not_finite
from .worst_case import call_maximise, search_space

# Newton's method stops at a change of this relative size, or of this absolute size where y vanishes. All empirical.
_RELATIVE_CHANGE, _ABSOLUTE_CHANGE = 1e-11, 1e-200
_MOST_ITERATIONS = 30


class CompiledStep(NamedTuple):
    """The formulas of a step, as the kernel holds them. One that is not needed has the address 0.

    Attributes
    ----------
    driver : two rows. For the theta method, f and df/dy; for the dual method, the rate and the radius.
    slopes : two rows, the sum of |df/dz| and |df/dy|.
    fused : what a level without a date stores, in one pass. Only for the theta method with f affine in y.
    continuous_obstacle : y after the rights that hold at all times.
    dated_conditions : y after all conditions of a date.
    needs_states : whether the driver reads x.
    needs_hedge : whether the continuous obstacle reads z.
    needs_newton : whether the driver is not affine in y.
    maximiser : the address of `worst_case.maximiser` for the dual method, and otherwise 0.
    sign : -1 for the buyer, whose worst case is a minimum, and otherwise 1.
    unit_set : the dual set, at radius 1.
    """

    driver: Handle
    slopes: Handle
    fused: Handle
    continuous_obstacle: Handle
    dated_conditions: Handle
    needs_states: bool
    needs_hedge: bool
    needs_newton: bool
    maximiser: int
    sign: float
    unit_set: UnitSet


@inner
def evaluate_block(formula: Handle, scalars: Pointer, block: Block, rows: BlockRows, y: Pointer, out: Pointer) -> None:
    """Evaluate a formula at a block's nodes, with these values of y. `scalars` is the level's row of the timetable."""
    z = hedge(block, rows)
    call_formula(
        formula, block.n, block.pitch, scalars[TIME], out, x=rows.x, y=y, z=z, readings=rows.readings, scalars=scalars
    )


@inner
def theta_step(step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows) -> int:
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
def _newton(step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows) -> int:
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
def sample_slopes(step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows, report: Array) -> None:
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


@inner
def dual_step(step: CompiledStep, scalars: Pointer, block: Block, rows: BlockRows) -> None:
    """Fill `rows.y` from `rows.coefficients`, which are those of `step.sign` times the next level."""
    n, dt, y, coefficients = block.n, scalars[LENGTH], rows.y, rows.coefficients
    rates, scaled_radius = rows.terms, at(rows.terms, block.pitch)
    call_formula(step.driver, n, block.pitch, scalars[TIME] + dt / 2, rows.terms, x=rows.x, scalars=scalars)
    for m in range(n):
        scaled_radius[m] *= math.sqrt(dt)
    norm, positive, projection = step.unit_set
    arguments = (norm, positive, projection, block.d, n, block.pitch, coefficients, scaled_radius, rows.search, y)
    call_maximise(step.maximiser, arguments)
    # Most nodes share their neighbour's rate, and so its exponential.
    rate, discount = 0.0, step.sign
    for m in range(n):
        if rates[m] != rate:
            rate = rates[m]
            discount = step.sign * math.exp(-rate * dt)
        # The last term passes on a NaN that the search would drop.
        y[m] = y[m] * discount + 0.0 * (scaled_radius[m] + coefficients[m])


@inner
def optimal_control(scalars: Pointer, block: Block, rows: BlockRows, axis: int, node: int) -> float:
    """One coordinate of the worst drift that `dual_step` found."""
    search, _ = search_space(rows.search, block.d, block.pitch)
    scaled_radius = rows.terms[block.pitch + node]
    return search.trial.point[axis * block.pitch + node] * scaled_radius / math.sqrt(scalars[LENGTH])

"""The explicit passes over a grid, line by line: the instructions EVALUATE and PROJECT of `schemes`.

A line (i, j) is the nodes along the last axis. `u` points to its first node, so its neighbours are a stride away.
A slope is "along" that axis or "across" it, on axis 0 or 1. F1 (`axial`) holds the terms of single axes and the
reaction, and F0 (`rest`) the mixed derivatives, the source and the nonlinear term.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ...runtime.pointers import Pointer, at
from ...runtime.workspace import take, work_space
from .operator import ABOVE, BELOW, MIXED_01, MIXED_02, MIXED_12, REACTION, Operator, Share, has, line, portion
from .schemes import CHANGE, NONE, SAVED


class AdiTerms(NamedTuple):
    """The compiled formulas of `AdiPde`, any of which may be absent, and the states at which they are evaluated.

    Coordinate k of the state at node (i, j, l) and time t is the sum of `tables[k, 0, i]`, `tables[k, 1, j]`,
    `tables[k, 2, l]` and `velocity[k] t`; or if `logarithmic`, the product of the three and exp(`velocity[k] t`).
    `readings` has shape (2, lines, readings, nodes of a line), for the beginning and the end of the step.
    """

    explicit: Handle
    obstacle: Handle
    ceiling: Handle
    tables: Array
    velocity: Array
    logarithmic: bool
    readings: Array


class GridPass(NamedTuple):
    """An `Instruction`, the time and the length of its step, and the first of the fields, which follow each other."""

    instruction: Any
    t: float
    dt: float
    fields: Pointer


class _LineRows(NamedTuple):
    """Work space for one line: F1 and F0, a spare row, and three rows each of slopes and of states."""

    axial: Pointer
    rest: Pointer
    spare: Pointer
    slopes: Pointer
    x: Pointer


@work_space
def lay_out_rows(space: Pointer, n: int) -> tuple[_LineRows, Pointer]:
    axial, space = take(space, n)
    rest, space = take(space, n)
    spare, space = take(space, n)
    slopes, space = take(space, 3 * n)
    x, space = take(space, 3 * n)
    return _LineRows(axial, rest, spare, slopes, x), space


@inner
def _states(terms: AdiTerms, t: float, i: int, j: int, n: int, x: Pointer) -> None:
    """Row k of `x` becomes coordinate k of the states on line (i, j) at time t, by the rule in `AdiTerms`."""
    tables = terms.tables
    for k in range(len(tables)):
        last, row = at(tables, (3 * k + 2) * tables.shape[2]), at(x, k * n)
        if terms.logarithmic:
            factor = tables[k, 0, i] * tables[k, 1, j] * math.exp(terms.velocity[k] * t)
            for m in range(n):
                row[m] = factor * last[m]
        else:
            shift = tables[k, 0, i] + tables[k, 1, j] + terms.velocity[k] * t
            for m in range(n):
                row[m] = shift + last[m]


@inner
def _slope_across(operator: Operator, axis: int, i: int, j: int, u: Pointer, out: Pointer) -> None:
    shape = operator.shape
    index, stride = (i, shape[1] * shape[2]) if axis == 0 else (j, shape[2])
    below, above = operator.slopes[axis, 0, index], operator.slopes[axis, 1, index]
    before, after = at(u, -stride * (index > 0)), at(u, stride * (index < shape[axis] - 1))
    for m in range(shape[2]):
        out[m] = below * (before[m] - u[m]) + above * (after[m] - u[m])


@inner
def _slope_along(operator: Operator, u: Pointer, out: Pointer) -> None:
    n, pitch = operator.shape[2], operator.slopes.shape[2]
    below, above = at(operator.slopes, 4 * pitch), at(operator.slopes, 5 * pitch)  # slopes[2, 0] and [2, 1]
    out[0], out[n - 1] = above[0] * (u[1] - u[0]), below[n - 1] * (u[n - 2] - u[n - 1])
    for m in range(1, n - 1):
        out[m] = below[m] * (u[m - 1] - u[m]) + above[m] * (u[m + 1] - u[m])


@inner
def _slopes_across(operator: Operator, i: int, j: int, u: Pointer, out: Pointer) -> None:
    for axis in range(3 - operator.d, 2):
        _slope_across(operator, axis, i, j, u, at(out, axis * operator.shape[2]))


@inner
def _gradient(operator: Operator, i: int, j: int, u: Pointer, out: Pointer) -> None:
    """Rows 0 to 2 of `out` become the slopes along the axes that are in use."""
    _slopes_across(operator, i, j, u, out)
    _slope_along(operator, u, at(out, 2 * operator.shape[2]))


@inner
def _axial(operator: Operator, i: int, j: int, u: Pointer, out: Pointer) -> None:
    """F1 on one line."""
    shape = operator.shape
    n = shape[2]
    below, above = line(operator, BELOW + 2, i, j), line(operator, ABOVE + 2, i, j)
    reaction = line(operator, REACTION, i, j)
    out[0] = above[0] * (u[1] - u[0]) + reaction[0] * u[0]
    out[n - 1] = below[n - 1] * (u[n - 2] - u[n - 1]) + reaction[n - 1] * u[n - 1]
    for m in range(1, n - 1):
        out[m] = below[m] * (u[m - 1] - u[m]) + above[m] * (u[m + 1] - u[m]) + reaction[m] * u[m]
    for axis in range(3 - operator.d, 2):
        index, stride = (i, shape[1] * n) if axis == 0 else (j, n)
        before, after = at(u, -stride * (index > 0)), at(u, stride * (index < shape[axis] - 1))
        below, above = line(operator, BELOW + axis, i, j), line(operator, ABOVE + axis, i, j)
        for m in range(n):
            out[m] += below[m] * (before[m] - u[m]) + above[m] * (after[m] - u[m])


@inner
def _add_mixed(operator: Operator, i: int, j: int, u: Pointer, rows: _LineRows) -> None:
    """Add to `rest` the mixed derivatives on one line, as differences of its `slopes` across.

    u_02 and u_12 are the slopes along the line of u_0 and u_1. u_01 is the slope on axis 0 of u_1, which is computed
    anew on the two neighbouring lines. All three are left out on the edges of their axes.
    """
    n0, n1, n = operator.shape
    for axis in range(2):
        coefficient, index = (MIXED_02, i) if axis == 0 else (MIXED_12, j)
        if has(operator, coefficient) and 0 < index < operator.shape[axis] - 1:
            weights, u_mixed = line(operator, coefficient, i, j), rows.spare
            _slope_along(operator, at(rows.slopes, axis * n), u_mixed)
            for m in range(1, n - 1):
                rows.rest[m] += weights[m] * u_mixed[m]
    if has(operator, MIXED_01) and 0 < i < n0 - 1 and 0 < j < n1 - 1:
        weights, u_1, neighbours_u_1 = line(operator, MIXED_01, i, j), at(rows.slopes, n), rows.spare
        for side in range(2):
            _slope_across(operator, 1, i, j, at(u, (2 * side - 1) * n1 * n), neighbours_u_1)
            weight = operator.slopes[0, side, i]
            for m in range(n):
                rows.rest[m] += weights[m] * weight * (neighbours_u_1[m] - u_1[m])


@inner
def _readings(terms: AdiTerms, side: int, index: int) -> Pointer:
    """The rows of all readings on one line, at the beginning (`side` 0) or the end (1) of the step."""
    _, lines, count, n = terms.readings.shape
    return at(terms.readings, (side * lines + index) * count * n)


@inner
def _driver(operator: Operator, terms: AdiTerms, task: GridPass, i: int, j: int, rows: _LineRows) -> None:
    """`rest` becomes the source and the nonlinear term on one line, and `slopes` the gradient of u there."""
    n0, n1, n = operator.shape
    here, size = at(task.fields, (i * n1 + j) * n), n0 * n1 * n
    u, gradient = at(here, task.instruction.source * size), at(rows.slopes, (3 - operator.d) * n)
    _states(terms, task.t, i, j, n, rows.x)
    _gradient(operator, i, j, u, rows.slopes)
    readings = _readings(terms, task.instruction.stage, i * n1 + j)
    call_formula(terms.explicit, n, n, task.t, rows.rest, x=rows.x, y=u, grad=gradient, readings=readings)


@kernel
def read(
    operator: Operator,
    terms: AdiTerms,
    formula: Handle,
    t: float,
    ends: tuple[Array, Array],
    k: int,
    space: Array,
    share: Share,
) -> None:
    """Fill reading k, a formula in t, x, y and grad, from the values that it reads at both `ends` of a step."""
    n0, n1, n = operator.shape
    rows, _ = lay_out_rows(at(space, 0), n)
    gradient = at(rows.slopes, (3 - operator.d) * n)
    first, end = portion(share, n0 * n1)
    for index in range(first, end):
        i, j = index // n1, index % n1
        _states(terms, t, i, j, n, rows.x)
        for side in range(2):
            u, out = at(ends[side], index * n), _readings(terms, side, index)
            _gradient(operator, i, j, u, rows.slopes)
            call_formula(formula, n, n, t, at(out, k * n), x=rows.x, y=u, grad=gradient)


@inner
def _combine(task: GridPass, n: int, size: int, here: Pointer, rows: _LineRows) -> None:
    """CHANGE and SAVED on one line, from F0 (`rest`) and F1 (`axial`) there, as `Instruction` defines them."""
    instruction, dt, rest, axial = task.instruction, task.dt, rows.rest, rows.axial
    change, saved = at(here, CHANGE * size), at(here, SAVED * size)
    f0, f1 = dt * instruction.f0, dt * instruction.f1
    if instruction.stage:
        u, base, pull = at(here, instruction.source * size), at(here, instruction.base * size), instruction.pull
        for m in range(n):
            change[m] = saved[m] + f0 * rest[m] + f1 * axial[m] + pull * (base[m] - u[m])
    else:
        saved_f0, saved_f1 = dt * instruction.saved_f0, dt * instruction.saved_f1
        for m in range(n):
            change[m], saved[m] = f0 * rest[m] + f1 * axial[m], saved_f0 * rest[m] + saved_f1 * axial[m]
    if instruction.multiplier != NONE:
        multiplier = at(here, instruction.multiplier * size)
        for m in range(n):
            change[m] += dt * multiplier[m]


@inner
def evaluate(operator: Operator, terms: AdiTerms, task: GridPass, space: Pointer, share: Share) -> None:
    """On each of this thread's lines, compute F1 and F0 (with any forcing) at the source field, and `_combine` them."""
    n0, n1, n = operator.shape
    rows, _ = lay_out_rows(space, n)
    size = n0 * n1 * n
    driven = terms.explicit.address != 0
    mixed = has(operator, MIXED_01) or has(operator, MIXED_02) or has(operator, MIXED_12)
    first, end = portion(share, n0 * n1)
    for index in range(first, end):
        i, j, here = index // n1, index % n1, at(task.fields, index * n)
        u = at(here, task.instruction.source * size)
        _axial(operator, i, j, u, rows.axial)
        if driven:
            _driver(operator, terms, task, i, j, rows)
        else:
            for m in range(n):
                rows.rest[m] = 0.0
            if mixed:
                _slopes_across(operator, i, j, u, rows.slopes)
        if mixed:
            _add_mixed(operator, i, j, u, rows)
        if task.instruction.forcing != NONE:
            forcing = at(here, task.instruction.forcing * size)
            for m in range(n):
                rows.rest[m] += forcing[m]
        _combine(task, n, size, here, rows)


@inner
def project(operator: Operator, terms: AdiTerms, task: GridPass, space: Pointer, share: Share) -> None:
    """Keep u - dt multiplier within the payoffs, and find the new multiplier (Ikonen and Toivanen, 2004).

    u_new = clip(u - dt multiplier), and multiplier_new = (u_new - (u - dt multiplier)) / dt.
    """
    n0, n1, n = operator.shape
    rows, _ = lay_out_rows(space, n)
    size, dt = n0 * n1 * n, task.dt
    payoff, unclipped = rows.spare, rows.rest
    first, end = portion(share, n0 * n1)
    for index in range(first, end):
        _states(terms, task.t, index // n1, index % n1, n, rows.x)
        here = at(task.fields, index * n)
        u, multiplier = at(here, task.instruction.target * size), at(here, task.instruction.multiplier * size)
        for m in range(n):
            u[m] = unclipped[m] = u[m] - dt * multiplier[m]
        # The holder's payoff comes last, and stands where the two cross.
        for limit, sign in ((terms.ceiling, -1.0), (terms.obstacle, 1.0)):
            if limit.address:
                call_formula(limit, n, n, task.t, payoff, x=rows.x)
                for m in range(n):
                    # A NaN on either side must survive.
                    u[m] = u[m] if (sign * (u[m] - payoff[m]) > 0) | (u[m] != u[m]) else payoff[m]
        for m in range(n):
            multiplier[m] = (u[m] - unclipped[m]) / dt

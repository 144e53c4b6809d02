"""Runs a scheme's program on a grid: the explicit passes, line by line, and the loop over instructions and steps."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...formulas.abi import call_padded
from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ...runtime.pointers import Pointer, at
from ..timegrid import BEGIN, END, LENGTH
from .operator import ABOVE, ABSENT, BELOW, MIXED, REACTION, Operator, line
from .schemes import CHANGE, EVALUATE, NONE, PROJECT, SAVED, SWEEP, Instruction
from .sweeps import COLUMNS, sweep_across, sweep_alike, sweep_along

(
    _OPERATION, _SOURCE, _BASE, _TARGET, _MULTIPLIER, _REFERENCE, _LINEAR, _RESUME, _AXIS,
    _THETA, _NOW0, _NOW1, _LATER0, _LATER1, _PULL,
) = range(len(Instruction._fields))  # fmt: skip
Shape = tuple[int, int, int]


class Terms(NamedTuple):
    """The compiled parts that are evaluated line by line; an address of 0 means that there is none.

    Coordinate k of the state at node (i, j, l) and time t is the sum of `tables[k, 0, i]`, `tables[k, 1, j]`,
    `tables[k, 2, l]` and `velocity[k] t`; or if `logarithmic`, the product of the three and exp(`velocity[k] t`).
    """

    explicit: int
    explicit_numbers: Array
    hedge_size: int
    hedge_size_numbers: Array
    obstacle: int
    obstacle_numbers: Array
    tables: Array
    velocity: Array
    logarithmic: bool


def work_size(shape: tuple[int, ...]) -> int:
    return max(16 * max(shape), (max(shape[:2]) + 2) * COLUMNS)


@inner
def _states(terms: Terms, t: float, i: int, j: int, n: int, x: Pointer) -> None:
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
def _slope_across(operator: Operator, shape: Shape, axis: int, i: int, j: int, u: Pointer, out: Pointer) -> None:
    index, stride = (i, shape[1] * shape[2]) if axis == 0 else (j, shape[2])
    below, above = operator.slopes[axis, 0, index], operator.slopes[axis, 1, index]
    before, after = at(u, -stride * (index > 0)), at(u, stride * (index < shape[axis] - 1))
    for m in range(shape[2]):
        out[m] = below * (before[m] - u[m]) + above * (after[m] - u[m])


@inner
def _slope_along(operator: Operator, n: int, u: Pointer, out: Pointer) -> None:
    below, above = at(operator.slopes, 4 * operator.slopes.shape[2]), at(operator.slopes, 5 * operator.slopes.shape[2])
    out[0], out[n - 1] = above[0] * (u[1] - u[0]), below[n - 1] * (u[n - 2] - u[n - 1])
    for m in range(1, n - 1):
        out[m] = below[m] * (u[m - 1] - u[m]) + above[m] * (u[m + 1] - u[m])


@inner
def _gradient(operator: Operator, shape: Shape, d: int, i: int, j: int, u: Pointer, out: Pointer) -> None:
    """Rows 0 to 2 of `out` become the slopes along the axes that are in use."""
    for axis in range(3 - d, 2):
        _slope_across(operator, shape, axis, i, j, u, at(out, axis * shape[2]))
    _slope_along(operator, shape[2], u, at(out, 2 * shape[2]))


@inner
def _axial(operator: Operator, shape: Shape, d: int, i: int, j: int, u: Pointer, out: Pointer) -> None:
    """F1 on one line."""
    n = shape[2]
    below, above, reaction = (
        line(operator, BELOW + 2, i, j),
        line(operator, ABOVE + 2, i, j),
        line(operator, REACTION, i, j),
    )
    out[0] = above[0] * (u[1] - u[0]) + reaction[0] * u[0]
    out[n - 1] = below[n - 1] * (u[n - 2] - u[n - 1]) + reaction[n - 1] * u[n - 1]
    for m in range(1, n - 1):
        out[m] = below[m] * (u[m - 1] - u[m]) + above[m] * (u[m + 1] - u[m]) + reaction[m] * u[m]
    for axis in range(3 - d, 2):
        index, stride = (i, shape[1] * n) if axis == 0 else (j, n)
        before, after = at(u, -stride * (index > 0)), at(u, stride * (index < shape[axis] - 1))
        below, above = line(operator, BELOW + axis, i, j), line(operator, ABOVE + axis, i, j)
        for m in range(n):
            out[m] += below[m] * (before[m] - u[m]) + above[m] * (after[m] - u[m])


@inner
def _add_mixed(
    operator: Operator, shape: Shape, i: int, j: int, u: Pointer, slopes: Pointer, work: Pointer, out: Pointer
) -> None:
    """The mixed derivatives on one line, as differences of its slopes across."""
    n0, n1, n = shape
    for axis in range(2):
        if operator.layout[MIXED + 1 + axis, 0] != ABSENT and 0 < (j if axis else i) < shape[axis] - 1:
            weights = line(operator, MIXED + 1 + axis, i, j)
            _slope_along(operator, n, at(slopes, axis * n), work)
            for m in range(1, n - 1):
                out[m] += weights[m] * work[m]
    if operator.layout[MIXED, 0] != ABSENT and 0 < i < n0 - 1 and 0 < j < n1 - 1:
        weights, here = line(operator, MIXED, i, j), at(slopes, n)
        for side in range(2):
            _slope_across(operator, shape, len(shape) - 2, i, j, at(u, (2 * side - 1) * n1 * n), work)
            weight = operator.slopes[0, side, i]
            for m in range(n):
                out[m] += weights[m] * weight * (work[m] - here[m])


@inner
def _evaluate(
    operator: Operator, terms: Terms, shape: Shape, order: Pointer, t: float, dt: float, fields: Pointer, work: Pointer,
    part: int, parts: int,
) -> None:  # fmt: skip
    n0, n1, n = shape
    d, size = len(terms.tables), n0 * n1 * n
    axial, rest, extra, spare, slopes, x = (
        work,
        at(work, n),
        at(work, 2 * n),
        at(work, 3 * n),
        at(work, 4 * n),
        at(work, 7 * n),
    )
    gradient = at(slopes, (3 - d) * n)
    explicit = terms.explicit != 0 and not order[_LINEAR]
    mixed = max(operator.layout[MIXED, 0], operator.layout[MIXED + 1, 0], operator.layout[MIXED + 2, 0]) != ABSENT
    now0, now1, later0, later1, pull = (
        dt * order[_NOW0],
        dt * order[_NOW1],
        dt * order[_LATER0],
        dt * order[_LATER1],
        order[_PULL],
    )
    for index in range(n0 * n1 * part // parts, n0 * n1 * (part + 1) // parts):
        i, j, here = index // n1, index % n1, at(fields, index * n)
        u = at(here, int(order[_SOURCE]) * size)
        _axial(operator, shape, d, i, j, u, axial)
        if explicit:
            _states(terms, t, i, j, n, x)
            if order[_REFERENCE] != NONE:
                _gradient(operator, shape, d, i, j, at(here, int(order[_REFERENCE]) * size), slopes)
                call_padded(terms.hedge_size, n, d, n, t, terms.hedge_size_numbers, x, u, u, gradient, u, extra)
            _gradient(operator, shape, d, i, j, u, slopes)
            call_padded(terms.explicit, n, d, n, t, terms.explicit_numbers, x, u, u, gradient, extra, rest)
        else:
            for m in range(n):
                rest[m] = 0.0
            for axis in range(3 - d, 2 if mixed else 0):
                _slope_across(operator, shape, axis, i, j, u, at(slopes, axis * n))
        if mixed:
            _add_mixed(operator, shape, i, j, u, slopes, spare, rest)
        change, saved, base = at(here, CHANGE * size), at(here, SAVED * size), at(here, int(order[_BASE]) * size)
        if order[_RESUME]:
            for m in range(n):
                change[m] = saved[m] + now0 * rest[m] + now1 * axial[m] + pull * (base[m] - u[m])
        else:
            for m in range(n):
                change[m], saved[m] = now0 * rest[m] + now1 * axial[m], later0 * rest[m] + later1 * axial[m]
        if order[_MULTIPLIER] != NONE:
            multiplier = at(here, int(order[_MULTIPLIER]) * size)
            for m in range(n):
                change[m] += dt * multiplier[m]


@inner
def _project(
    terms: Terms,
    shape: Shape,
    t: float,
    dt: float,
    values: Pointer,
    multipliers: Pointer,
    work: Pointer,
    part: int,
    parts: int,
) -> None:
    n0, n1, n = shape
    payoff, x = work, at(work, n)
    for index in range(n0 * n1 * part // parts, n0 * n1 * (part + 1) // parts):
        _states(terms, t, index // n1, index % n1, n, x)
        call_padded(terms.obstacle, n, len(terms.tables), n, t, terms.obstacle_numbers, x, x, x, x, x, payoff)
        u, multiplier = at(values, index * n), at(multipliers, index * n)
        for m in range(n):
            free = u[m] - dt * multiplier[m]
            # A NaN on either side must survive.
            u[m] = free if (free > payoff[m]) | (free != free) else payoff[m]
            multiplier[m] = (u[m] - free) / dt


@kernel
def run(
    operator: Operator, terms: Terms, program: Array, plan: Array, fields: Array, works: Array, part: int, parts: int
) -> None:
    """Run a program for each step of the plan, on one part of the grid. With several parts, give one instruction."""
    shape, size = (fields.shape[1], fields.shape[2], fields.shape[3]), fields[0].size
    work = at(works, part * works.shape[1])
    for step in range(len(plan)):
        # Coefficients are frozen at the middle of the step, which keeps the second order.
        dt, middle = plan[step, LENGTH], 0.5 * (plan[step, BEGIN] + plan[step, END])
        for k in range(len(program)):
            order = at(program, k * program.shape[1])
            change, target = at(fields, CHANGE * size), at(fields, max(int(order[_TARGET]), 0) * size)
            if order[_OPERATION] == EVALUATE:
                _evaluate(operator, terms, shape, order, middle, dt, at(fields, 0), work, part, parts)
            elif order[_OPERATION] == SWEEP and operator.uniform:
                base = at(fields, int(order[_BASE]) * size)
                sweep_alike(
                    operator, shape, int(order[_AXIS]), dt * order[_THETA], change, base, target, work, part, parts
                )
            elif order[_OPERATION] == SWEEP and order[_AXIS] < 2:
                sweep_across(operator, shape, int(order[_AXIS]), dt * order[_THETA], change, work, part, parts)
            elif order[_OPERATION] == SWEEP:
                base = at(fields, int(order[_BASE]) * size)
                sweep_along(operator, shape, dt * order[_THETA], change, base, target, work, part, parts)
            elif order[_OPERATION] == PROJECT:
                multipliers = at(fields, int(order[_MULTIPLIER]) * size)
                _project(terms, shape, plan[step, END], dt, target, multipliers, work, part, parts)
            else:
                source = at(fields, int(order[_SOURCE]) * size)
                for m in range(size * part // parts, size * (part + 1) // parts):
                    target[m] = source[m]

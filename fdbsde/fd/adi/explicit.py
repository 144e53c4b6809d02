"""The explicit passes over a grid, line by line: the instructions EVALUATE and PROJECT of `schemes`.

A line (i, j) is the nodes along the last axis. `u` points to its first node, so its neighbours are a stride away.
A slope is "along" that axis or "across" it, on axis 0 or 1. F1 (`axial`) holds the terms of single axes and the
reaction, and F0 (`rest`) the mixed derivatives, the source and the nonlinear term. A function that returns `Lanes`
gives its numbers at the nodes from m on, of a line of n.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ...runtime.lanes import LANES, Lanes, load, load_whole, padded, store, store_whole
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
    explicit_reads_x: bool
    explicit_reads_grad: bool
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
    """Work space for one line: F0, a spare row, and three rows each of slopes and of states."""

    rest: Pointer
    spare: Pointer
    slopes: Pointer
    x: Pointer


@work_space
def lay_out_rows(space: Pointer, n: int) -> tuple[_LineRows, Pointer]:
    rest, space = take(space, padded(n))
    spare, space = take(space, n)
    slopes, space = take(space, 3 * n)
    x, space = take(space, 3 * n)
    return _LineRows(rest, spare, slopes, x), space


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
def _weighted(below: Lanes, above: Lanes, before: Lanes, here: Lanes, after: Lanes) -> Lanes:
    """A three-point difference, from the weights of the two neighbours."""
    return below * (before - here) + above * (after - here)


@inner
def _along(below: Pointer, above: Pointer, u: Pointer, m: int, n: int) -> Lanes:
    """A difference along a line. Beyond an end the weight is 0."""
    return _weighted(load(below, m, n), load(above, m, n), load(u, m - 1, n), load(u, m, n), load(u, m + 1, n))


class _Across(NamedTuple):
    """The offsets to a line's two neighbours on axis 0 or 1, which are 0 at an end, and their weights in the slope."""

    before: int
    after: int
    below: float
    above: float


@inner
def _across(operator: Operator, axis: int, index: int) -> _Across:
    n0, n1, n2 = operator.shape
    length, stride = (n0, n1 * n2) if axis == 0 else (n1, n2)
    below, above = operator.slopes[axis, 0, index], operator.slopes[axis, 1, index]
    return _Across(-stride * (index > 0), stride * (index < length - 1), below, above)


@inner
def _slope_across(across: _Across, u: Pointer, m: int, n: int) -> Lanes:
    before, after = load(at(u, across.before), m, n), load(at(u, across.after), m, n)
    return _weighted(across.below, across.above, before, load(u, m, n), after)


@inner
def _slope_weights(operator: Operator) -> tuple[Pointer, Pointer]:
    """The weights of the two neighbours in the slope along a line, which are `slopes[2, 0]` and `slopes[2, 1]`."""
    pitch = operator.slopes.shape[2]
    return at(operator.slopes, 4 * pitch), at(operator.slopes, 5 * pitch)


@inner
def _gradient(operator: Operator, i: int, j: int, u: Pointer, out: Pointer) -> None:
    """Rows 0 to 2 of `out` become the slopes along the axes that are in use."""
    (below, above), n = _slope_weights(operator), operator.shape[2]
    for axis in range(3 - operator.d, 2):
        across = _across(operator, axis, i if axis == 0 else j)
        for m in range(0, n, LANES):
            store(at(out, axis * n), m, n, _slope_across(across, u, m, n))
    for m in range(0, n, LANES):
        store(at(out, 2 * n), m, n, _along(below, above, u, m, n))


@inner
def _add_mixed(operator: Operator, i: int, j: int, u: Pointer, rest: Pointer) -> None:
    """Add to `rest` the mixed derivatives on one line, as slopes of slopes. They are left out on the edges."""
    (n0, n1, n), (below, above) = operator.shape, _slope_weights(operator)
    for axis in range(2):
        coefficient, index, length = (MIXED_02, i, n0) if axis == 0 else (MIXED_12, j, n1)
        if has(operator, coefficient) and 0 < index < length - 1:
            weights, across = at(line(operator, coefficient, i, j), 1), _across(operator, axis, index)
            for m in range(0, n, LANES):
                # Node m is number k of the `count` inner nodes.
                k, count = m - 1, n - 2
                before, after = _slope_across(across, u, k, count), _slope_across(across, at(u, 2), k, count)
                here = _slope_across(across, at(u, 1), k, count)
                mixed = _weighted(load(at(below, 1), k, count), load(at(above, 1), k, count), before, here, after)
                store_whole(rest, m, load_whole(rest, m) + load(weights, k, count) * mixed)
    if has(operator, MIXED_01) and 0 < i < n0 - 1 and 0 < j < n1 - 1:
        weights, outer, across = line(operator, MIXED_01, i, j), _across(operator, 0, i), _across(operator, 1, j)
        for m in range(0, n, LANES):
            before = _slope_across(across, at(u, outer.before), m, n)
            after = _slope_across(across, at(u, outer.after), m, n)
            mixed = _weighted(outer.below, outer.above, before, _slope_across(across, u, m, n), after)
            store_whole(rest, m, load_whole(rest, m) + load(weights, m, n) * mixed)


@inner
def _readings(terms: AdiTerms, side: int, index: int) -> Pointer:
    """The rows of all readings on one line, at the beginning (`side` 0) or the end (1) of the step."""
    _, lines, count, n = terms.readings.shape
    return at(terms.readings, (side * lines + index) * count * n)


@inner
def _driver(operator: Operator, terms: AdiTerms, task: GridPass, i: int, j: int, rows: _LineRows) -> None:
    """`rest` becomes the source and the nonlinear term on one line."""
    n0, n1, n = operator.shape
    here, size = at(task.fields, (i * n1 + j) * n), n0 * n1 * n
    u, gradient = at(here, task.instruction.source * size), at(rows.slopes, (3 - operator.d) * n)
    if terms.explicit_reads_x:
        _states(terms, task.t, i, j, n, rows.x)
    if terms.explicit_reads_grad:
        _gradient(operator, i, j, u, rows.slopes)
    # A bounds check wants a row even for an input that is not read.
    readings = _readings(terms, task.instruction.stage, i * n1 + j) if terms.readings.size else rows.spare
    call_formula(terms.explicit, n, n, task.t, rows.rest, x=rows.x, y=u, grad=gradient, readings=readings)


@kernel
def read(
    operator: Operator,
    terms: AdiTerms,
    formula: Handle,
    reads_x: bool,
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
        if reads_x:
            _states(terms, t, i, j, n, rows.x)
        for side in range(2):
            u, out = at(ends[side], index * n), _readings(terms, side, index)
            _gradient(operator, i, j, u, rows.slopes)
            call_formula(formula, n, n, t, at(out, k * n), x=rows.x, y=u, grad=gradient)


@inner
def _term_across(below: Pointer, above: Pointer, across: _Across, u: Pointer, m: int, n: int) -> Lanes:
    before, after = load(at(u, across.before), m, n), load(at(u, across.after), m, n)
    return _weighted(load(below, m, n), load(above, m, n), before, load(u, m, n), after)


@inner
def _combine(operator: Operator, task: GridPass, i: int, j: int, rest: Pointer) -> None:
    """CHANGE and SAVED on one line, as `Instruction` defines them, where F0 is `rest` and any forcing."""
    (n0, n1, n), instruction, dt = operator.shape, task.instruction, task.dt
    here, size = at(task.fields, (i * n1 + j) * n), n0 * n1 * n
    u, base = at(here, instruction.source * size), at(here, instruction.base * size)
    change, saved = at(here, CHANGE * size), at(here, SAVED * size)
    stage, pull, forcing, multiplier = instruction.stage, instruction.pull, instruction.forcing, instruction.multiplier
    f0, f1 = dt * instruction.f0, dt * instruction.f1
    saved_f0, saved_f1 = dt * instruction.saved_f0, dt * instruction.saved_f1
    reaction = line(operator, REACTION, i, j)
    below_0, above_0 = line(operator, BELOW, i, j), line(operator, ABOVE, i, j)
    below_1, above_1 = line(operator, BELOW + 1, i, j), line(operator, ABOVE + 1, i, j)
    below_2, above_2 = line(operator, BELOW + 2, i, j), line(operator, ABOVE + 2, i, j)
    across_0, across_1 = _across(operator, 0, i), _across(operator, 1, j)
    for m in range(0, n, LANES):
        value, others = load(u, m, n), load_whole(rest, m)
        axial = load(reaction, m, n) * value + _term_across(below_1, above_1, across_1, u, m, n)
        if operator.d == 3:
            axial = axial + _term_across(below_0, above_0, across_0, u, m, n)
        axial = axial + _along(below_2, above_2, u, m, n)
        if forcing != NONE:
            others = others + load(at(here, forcing * size), m, n)
        total = f0 * others + f1 * axial
        if stage:
            total = total + load(saved, m, n)
        else:
            store(saved, m, n, saved_f0 * others + saved_f1 * axial)
        if pull:
            total = total + pull * (load(base, m, n) - value)
        if multiplier != NONE:
            total = total + dt * load(at(here, multiplier * size), m, n)
        store(change, m, n, total)


@inner
def evaluate(operator: Operator, terms: AdiTerms, task: GridPass, space: Pointer, share: Share) -> None:
    """On each of this thread's lines, compute F0 at the source field, and `_combine` it with F1."""
    n0, n1, n = operator.shape
    rows, _ = lay_out_rows(space, n)
    source = at(task.fields, task.instruction.source * n0 * n1 * n)
    driven = terms.explicit.address != 0
    mixed = has(operator, MIXED_01) or has(operator, MIXED_02) or has(operator, MIXED_12)
    first, end = portion(share, n0 * n1)
    i, j = first // n1, first % n1
    for index in range(first, end):
        u = at(source, index * n)
        if driven:
            _driver(operator, terms, task, i, j, rows)
        else:
            for m in range(0, n, LANES):
                store_whole(rows.rest, m, 0.0)
        if mixed:
            _add_mixed(operator, i, j, u, rows.rest)
        _combine(operator, task, i, j, rows.rest)
        i, j = (i, j + 1) if j + 1 < n1 else (i + 1, 0)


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

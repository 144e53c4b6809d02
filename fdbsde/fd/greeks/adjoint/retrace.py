"""The compiled transpose of the steps of `line.march`, linearised about the values that they gave.

A step solves u - IMPLICIT F(u) = known at the free nodes, and the others are held at a payoff. So its adjoint solves a
system with the transposed matrix, in which the rows of the held nodes are those of the identity. The dependence of the
upwinding on u and on the numbers is left out, and so is the limit on `known` beside a payoff: both vanish with the
cells.

A tie is a node at which it makes no difference whether one stops, or which branch of the driver one takes. The value
may then have a kink in a number. A `lean` of 1 or -1 decides all ties one way or the other, and 0 as the scheme did.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....formulas.abi import Handle, call_formula
from ....formulas.tree import Array
from ....runtime.jit import bare, kernel, summing
from ....runtime.pointers import Pointer, at
from ....runtime.workspace import take, work_space
from ...line import operator
from ...line.barrier import is_touched, reach_toward
from ...line.compiled import BEYOND, BY_SLOPE, DISTANCE, DRIFT
from ...line.march import Stage, linearise
from ...line.operator import Line, LineTerms, Work
from ...line.tridiagonal import System, lay_out_system, solve
from ...stencil import FIRST, SECOND
from ...timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, MOMENTUM

# The adjoints that pass from call to call: of u, of F(u), and of u a step before.
OF_VALUE, OF_RATE, OF_PREVIOUS, ADJOINT_ROWS = range(4)
# What sets u at a node.
FREE, EXERCISED, CANCELLED, KNOCKED_OUT = range(4)
# Values tie if they differ by less than this share of their size.
TIE = 1e-10
# This keeps the tails of the adjoint from the subnormal numbers, on which arithmetic is slow.
_FLOOR = 1e-200


class Tangents(NamedTuple):
    """A `formula` with a row for each direction. Its reading is what sets u at the node, and selects the tangent.

    Direction j has the columns of the masses from `offsets[j]` up to `offsets[j + 1]`, one for each of its `states`.
    """

    formula: Handle
    offsets: NDArray[np.int64]
    states: Array


class Stretch(NamedTuple):
    """Some rows of a `plan` within one period. `values` has u before the first step, and after each."""

    plan: Array
    values: Array


class _Rows(NamedTuple):
    """Rows of n numbers.

    Attributes
    ----------
    transposed : the transposed system of a step.
    about : u, nudged by the lean.
    rate : F(u), if there is a lean.
    setter : what sets u at each node.
    weight : the adjoint of F(u) at a free node, and that of the payoff at a held one.
    tangents : the rows of their formula.
    """

    transposed: System
    about: Pointer
    rate: Pointer
    setter: Pointer
    weight: Pointer
    tangents: Pointer


@work_space
def lay_out(space: Pointer, n: int, directions: int) -> tuple[tuple[Work, _Rows], Pointer]:
    work, space = operator.lay_out(space, n)
    transposed, space = lay_out_system(space, n)
    about, space = take(space, n)
    rate, space = take(space, n)
    setter, space = take(space, n)
    weight, space = take(space, n)
    tangents, space = take(space, directions * n)
    return (work, _Rows(transposed, about, rate, setter, weight, tangents)), space


@bare
def _note_held(terms: LineTerms, line: Line, stage: Stage, lean: float, u: Pointer, work: Work, rows: _Rows) -> None:
    """Find what sets u at each node, at the end of a step. u is a row of a `Stretch`, after that of `before`."""
    n, setter, before = len(line.nodes), rows.setter, at(u, -len(line.nodes))
    if lean:
        operator.apply(work, rows.about, rows.rate)
    # The holder comes last, since the holder's payoff stands where the two cross.
    for side in range(-1, 2, 2):
        if not (terms.obstacle.address if side > 0 else terms.ceiling.address):
            continue
        payoff, party = (work.system.obstacle, EXERCISED) if side > 0 else (work.ceiling.level, CANCELLED)
        for i in range(0 if lean else n):
            setter[i] = party if side * (u[i] - payoff[i]) <= 0 else setter[i]
        for i in range(n if lean else 0):
            gap, push = side * (u[i] - payoff[i]), u[i] - before[i] - stage.step[LENGTH] * rows.rate[i]
            is_tie = max(abs(gap), abs(push)) <= TIE * (abs(u[i]) + line.scale)
            stops = side * lean < 0 if is_tie else gap <= 0
            setter[i] = party if stops else setter[i]
    for i in range(n if terms.barrier.address else 0):
        if is_touched(work, i):
            rebate = work.barrier[BEYOND * n + i] + lean * TIE * line.scale
            setter[i] = CANCELLED if terms.ceiling.address and work.ceiling.level[i] < rebate else KNOCKED_OUT
            if terms.obstacle.address and work.system.obstacle[i] > rebate:
                setter[i] = EXERCISED


@bare
def _implicit_part(terms: LineTerms, step: Pointer, adjoint: Pointer, work: Work, rows: _Rows) -> None:
    """From the adjoints after a step to the weights at its end, and to the adjoints before it."""
    system, transposed, setter, n = work.system, rows.transposed, rows.setter, work.system.n
    of_value, of_rate, of_previous = at(adjoint, OF_VALUE * n), at(adjoint, OF_RATE * n), at(adjoint, OF_PREVIOUS * n)
    implicit, explicit, momentum = step[IMPLICIT], step[EXPLICIT], step[MOMENTUM]
    # The scheme recovers F(u) as (u - known) / IMPLICIT.
    inverse = 1 / implicit if implicit else 0.0
    for i in range(n):
        transposed.right[i] = of_value[i] + inverse * of_rate[i] + _FLOOR
        transposed.centre[i] = system.centre[i] * (setter[i] == FREE)
    for i in range(n - 1):
        transposed.below[i + 1] = system.above[i] * (setter[i] == FREE)
        transposed.above[i] = system.below[i + 1] * (setter[i + 1] == FREE)
    solve(transposed, implicit, rows.weight)
    of_known = transposed.right
    for i in range(n):
        of_known[i] = rows.weight[i] * (setter[i] == FREE) - inverse * of_rate[i]
        rows.weight[i] *= implicit if setter[i] == FREE else 1.0
    for i in range(n if terms.barrier.address else 0):
        if is_touched(work, i):
            of_known[i] = 0.0
    for i in range(n):
        of_value[i] = of_previous[i] + (1 + momentum) * of_known[i]
        of_rate[i] = explicit * of_known[i]
        of_previous[i] = -momentum * of_known[i]


@bare
def _fresh_rate(terms: LineTerms, adjoint: Pointer, work: Work, rows: _Rows) -> None:
    """Where a step evaluated F(u) at its beginning, the adjoint of that becomes the weights, and passes to u."""
    system, weight, n = work.system, rows.weight, work.system.n
    of_value, of_rate = at(adjoint, OF_VALUE * n), at(adjoint, OF_RATE * n)
    for i in range(n):
        weight[i] = 0.0 if terms.barrier.address and is_touched(work, i) else of_rate[i]
        of_value[i] += system.centre[i] * weight[i]
        of_rate[i] = 0.0
    for i in range(n - 1):
        of_value[i] += system.below[i + 1] * weight[i + 1]
    for i in range(n - 1):
        of_value[i + 1] += system.above[i] * weight[i]


@bare
def _outward_drift(line: Line, of_value: Pointer, work: Work, rows: _Rows) -> None:
    """At an end, a drift that points outward acts on the values before the step."""
    n = len(line.nodes)
    for end in range(2):
        i, neighbour, side = (n - 1, n - 2, 0) if end else (0, 1, 2)
        if (line.upper if end else line.lower).lets_out and rows.setter[i] == FREE:
            drift = work.coefficients[DRIFT * n + i] + work.linearised[BY_SLOPE * n + i]
            flow = rows.weight[i] * min(drift * line.weights[FIRST + side, i], 0.0)
            of_value[neighbour] += flow
            of_value[i] -= flow


@bare
def _differentiate(terms: LineTerms, line: Line, t: float, u: Pointer, work: Work) -> None:
    """`grad` and `hessian` become the derivatives of u in x. Beside a barrier the cell is cut short at it."""
    n, shrink = len(line.nodes), math.exp(-terms.growth * t)
    for order in range(2):
        row, out, factor = (SECOND, work.hessian, shrink * shrink) if order else (FIRST, work.grad, shrink)
        below, above = at(line.weights, row * n), at(line.weights, (row + 2) * n)
        out[0], out[n - 1] = factor * above[0] * (u[1] - u[0]), factor * below[n - 1] * (u[n - 2] - u[n - 1])
        for i in range(1, n - 1):
            out[i] = factor * (below[i] * (u[i - 1] - u[i]) + above[i] * (u[i + 1] - u[i]))
    distance = at(work.barrier, DISTANCE * n)
    for i in range(1, n - 1 if terms.barrier.address else 0):
        if min(distance[i - 1], distance[i + 1]) < 0 < distance[i] and not is_touched(work, i):
            low, high = reach_toward(line, work, i, i - 1), reach_toward(line, work, i, i + 1)
            lower, upper = (u[i] - u[i - 1]) / low, (u[i + 1] - u[i]) / high
            work.grad[i] = (high * lower + low * upper) / (low + high)
            work.hessian[i] = 2 * (upper - lower) / (low + high)


@summing
def _dot(n: int, left: Pointer, right: Pointer) -> float:
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total


@bare
def _add_masses(tangents: Tangents, t: float, u: Pointer, work: Work, rows: _Rows, masses: Pointer) -> None:
    """The weights times the tangents. On a surface, a node's mass goes to the two states around it."""
    n, x, states = work.system.n, work.x, tangents.states
    call_formula(
        tangents.formula, n, n, t, rows.tangents, x=x, y=u, grad=work.grad, hessian=work.hessian, readings=rows.setter
    )
    for j in range(tangents.formula.rows):
        tangent, column, last = at(rows.tangents, j * n), tangents.offsets[j], tangents.offsets[j + 1] - 1
        if column == last:
            masses[column] = _dot(n, rows.weight, tangent)
            continue
        for i in range(n):
            while column + 1 < last and x[i] > states[column + 1]:
                column += 1
            share = min(max((x[i] - states[column]) / (states[column + 1] - states[column]), 0.0), 1.0)
            masses[column] += (1 - share) * rows.weight[i] * tangent[i]
            masses[column + 1] += share * rows.weight[i] * tangent[i]


@kernel
def retrace(
    terms: LineTerms, line: Line, tangents: Tangents, stretch: Stretch, lean: float, adjoint: Array, space: Array
) -> Array:
    """Take the adjoints from after the last step to before the first.

    Returns the masses at the beginning and at the end of each step, with shape (steps, 2, columns).
    """
    n, columns = len(line.nodes), len(tangents.states)
    (work, rows), _ = lay_out(at(space, 0), n, tangents.formula.rows)
    masses, adjoints = np.zeros((len(stretch.plan), 2, columns)), at(adjoint, 0)
    # For the literal True, numba would compile the callees again.
    stale: Any = np.bool_(True)
    for k in range(len(stretch.plan) - 1, -1, -1):
        step = at(stretch.plan, k * stretch.plan.shape[1])
        for at_end in range(1, -1 if step[FRESH] and step[EXPLICIT] else 0, -1):
            u = at(stretch.values, (k + at_end) * n)
            stage = Stage(step[END if at_end else BEGIN], u, step)
            # The nudge has a slope, to decide ties in z too. It is dropped if it leaves the driver's domain.
            nudge = lean * TIE * line.scale if terms.nonlinear.address else 0.0
            for _attempt in range(2):
                for i in range(n):
                    rows.about[i] = u[i] + nudge * (1 + i * (1 / n))
                    rows.setter[i] = FREE
                if linearise(terms, line, stage, stale, rows.about, work) < 0:
                    break
                nudge = 0.0
            stale = not terms.steady
            if at_end:
                _note_held(terms, line, stage, lean, u, work, rows)
                _implicit_part(terms, step, adjoints, work, rows)
            else:
                _fresh_rate(terms, adjoints, work, rows)
            _outward_drift(line, at(adjoints, OF_VALUE * n), work, rows)
            _differentiate(terms, line, stage.t, rows.about, work)
            _add_masses(tangents, stage.t, rows.about, work, rows, at(masses, (2 * k + at_end) * columns))
    return masses

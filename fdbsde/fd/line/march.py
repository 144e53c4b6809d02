"""The compiled time loop in one dimension. With the weights of a row of the plan, each step solves

    min(u - IMPLICIT F(u) - known, u - obstacle) = 0,
    known = u_before + EXPLICIT F(u_before) + MOMENTUM (u_before - u_before_that),

by Newton's method, which is policy iteration where the driver is piecewise linear. The plan is that of
`timegrid.Steps`, and `weight` is a step's IMPLICIT. The obstacle is the holder's payoff on exercise, and the ceiling
the writer's on cancellation. `upward` is the direction of Brennan and Schwartz's sweep to try first: toward the higher
end of the obstacle, and then the last to work.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import call_formula
from ...formulas.tree import Array
from ...runtime.jit import bare, kernel
from ...runtime.pointers import Pointer, at
from ..stencil import SECOND
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, MOMENTUM
from . import operator
from .barrier import close_at_barrier, hold_beyond_barrier
from .ceiling import solve_between
from .compiled import BY_CURVATURE, BY_SLOPE, BY_VALUE, TERM, VARIANCE
from .control import assemble_policy
from .jumps import refresh_jumps
from .operator import Line, LineTerms, Work, first_not_finite
from .tridiagonal import solve, solve_above

DONE, NOT_FINITE, NO_CONVERGENCE = range(3)
# The rows of the state that passes from call to call: u, F(u), u a step before, and who stopped in the last step.
VALUE, RATE, PREVIOUS, STOPPER, STATE_ROWS = range(5)
_NOBODY, _HOLDER, _WRITER = range(3)
_NEWTON_LIMIT, _NEWTON_TOLERANCE = 40, 1e-12
# The end rows change with the direction of the drift and may never settle, so they get only so many iterations.
_END_ITERATIONS = 4
# Some ten roundings of u, as a share of the tolerance.
_ROUNDED_SHARE = 2e-3


class LineBatch(NamedTuple):
    """Some rows of a `plan`. After step k the values go to row `slots[k]` of `kept`, unless that is negative.

    `readings[k]` and `readings[k + 1]` hold a row for each reading at the beginning and at the end of step k. A
    component that reads nothing has one such block, which serves for all steps.
    """

    plan: Array
    readings: Array
    slots: NDArray[np.int64]
    kept: Array


class Stage(NamedTuple):
    """One end of a step: its time, the readings then, and the step's row of the plan."""

    t: float
    readings: Pointer
    step: Pointer


class _Outcome(NamedTuple):
    """A step's `status` with its `node`, the direction of the sweep that served, and its iterations after the first."""

    status: int
    node: int
    upward: bool
    repeats: int


@bare
def _copy(n: int, source: Pointer, target: Pointer) -> None:
    for i in range(n):
        target[i] = source[i]


@bare
def linearise(terms: LineTerms, line: Line, stage: Stage, stale: bool, u: Pointer, work: Work) -> int:
    """Form F at a stage, about u; from new coefficients if they are `stale`. Returns a node that failed, or -1."""
    iterated = terms.nonlinear.address != 0 and not terms.lagged
    bad = operator.evaluate_coefficients(terms, line, stage.t, stage.readings, work) if stale else -1
    if terms.nonlinear.address and bad < 0:
        bad = operator.evaluate_nonlinear(terms, line, stage.t, u, stage.readings, work)
    if bad >= 0:
        return bad
    if iterated:
        _copy(terms.nonlinear.rows * len(line.nodes), work.latest, work.linearised)
    if terms.controlled:
        assemble_policy(line, u, np.bool_(True), work)
    elif stale or iterated or terms.barrier.address:
        # The upwinding is fixed for the step, so that Newton's method solves one equation.
        operator.upwind(line, work)
        operator.assemble(line, u, work)
    operator.close_ends(line, u, u, work)
    if terms.barrier.address:
        n = len(line.nodes)
        call_formula(terms.barrier, n, n, stage.t, work.barrier, x=work.x, readings=stage.readings)
        close_at_barrier(line, work)
    return -1


@bare
def _unsettled(line: Line, weight: float, ends: bool, u: Pointer, work: Work) -> int:
    """A node where the linearisation missed the nonlinear term, or -1. The end nodes count only with `ends`.

    The miss is weight |f(u) - f - f_y du - f_p du'|, with f and its derivatives taken at the iterate before.
    """
    n, last_missed = len(line.nodes), -1
    term, latest = at(work.linearised, TERM * n), at(work.latest, TERM * n)
    by_value, by_slope = at(work.linearised, BY_VALUE * n), at(work.linearised, BY_SLOPE * n)
    first = 0 if ends else 1
    for i in range(first, n - first):
        expected = term[i] + by_value[i] * (u[i] - work.former_value[i])
        expected += by_slope[i] * (work.slope[i] - work.former_slope[i])
        size = abs(u[i]) + line.scale + weight * abs(latest[i])
        last_missed = max(last_missed, i if weight * abs(latest[i] - expected) > _NEWTON_TOLERANCE * size else -1)
    return last_missed


@bare
def _unsettled_policy(line: Line, weight: float, ends: bool, u: Pointer, work: Work) -> int:
    """`_unsettled` for a control, whose linearisation also has a term in u''.

    Where u'' is 0, its rounding errors decide the control. So the tolerance grows with the `stiffness`, the factor by
    which the step's second difference magnifies a rounding error in u.
    """
    n, last_missed, linearised = len(line.nodes), -1, work.linearised
    first = 0 if ends else 1
    for i in range(first, n - first):
        expected = linearised[TERM * n + i] + linearised[BY_VALUE * n + i] * (u[i] - work.former_value[i])
        expected += linearised[BY_SLOPE * n + i] * (work.slope[i] - work.former_slope[i])
        expected += linearised[BY_CURVATURE * n + i] * (work.curvature[i] - work.former_curvature[i])
        stiffness = -weight * work.coefficients[VARIANCE * n + i] * line.weights[SECOND + 1, i]
        size = (abs(u[i]) + line.scale) * (1 + _ROUNDED_SHARE * stiffness) + weight * abs(expected)
        last_missed = max(
            last_missed, i if weight * abs(work.latest[TERM * n + i] - expected) > _NEWTON_TOLERANCE * size else -1
        )
    return last_missed


@bare
def _newton(
    terms: LineTerms, line: Line, stage: Stage, upward: bool, relinearised: bool, state: Pointer, work: Work
) -> _Outcome:
    """Solve the step's equation. Unless it was `relinearised` for this step, A is still that of an earlier iterate."""
    n, weight, system = len(line.nodes), stage.step[IMPLICIT], work.system
    u, previous = at(state, VALUE * n), at(state, PREVIOUS * n)
    iterated = terms.nonlinear.address != 0 and not terms.lagged
    bad = iteration = -1
    # Where a control can all but stop the noise, a policy may spread by only one node an iteration.
    for iteration in range(_NEWTON_LIMIT + 1 + n * terms.controlled):
        for i in range(n):
            system.right[i] = work.known[i] + weight * (work.constant[i] + work.arrivals[i])
        if iterated and relinearised:
            _copy(n, u, work.former_value)
            _copy(n, work.slope, work.former_slope)
            _copy(n * terms.controlled, work.curvature, work.former_curvature)
        solved, has_obstacle = True, terms.obstacle.address != 0
        if terms.ceiling.address:
            solved, upward = solve_between(system, work.ceiling, has_obstacle, weight, line.scale, upward, u)
        elif has_obstacle:
            solved, upward = solve_above(system, weight, line.scale, upward, not stage.step[FRESH], u)
        else:
            solve(system, weight, u)
        if not solved:
            return _Outcome(NO_CONVERGENCE, n // 2, upward, iteration)
        bad = first_not_finite(n, u)
        if bad >= 0:
            return _Outcome(NO_CONVERGENCE if iteration else NOT_FINITE, bad, upward, iteration)
        # A node at which the jumps' term still changes, or -1.
        lagging = refresh_jumps(terms, line, weight, u, work) if terms.intensity else -1
        if not iterated:
            bad = lagging
            if bad < 0:
                break
            continue
        bad = operator.evaluate_nonlinear(terms, line, stage.t, u, stage.readings, work)
        if bad >= 0:
            return _Outcome(NOT_FINITE, bad, upward, iteration)
        ends = iteration < _END_ITERATIONS
        if terms.controlled:
            bad = _unsettled_policy(line, weight, ends, u, work)
        else:
            bad = _unsettled(line, weight, ends, u, work)
        # While only the jumps lag, the rows stay as they are, or the end rows would keep them from settling.
        relinearised, bad = bad >= 0, max(bad, lagging)
        if bad < 0:
            break
        if not relinearised:
            continue
        _copy(terms.nonlinear.rows * n, work.latest, work.linearised)
        if terms.controlled:
            assemble_policy(line, u, np.bool_(False), work)
        else:
            operator.assemble(line, u, work)
        operator.close_ends(line, u, previous, work)
        if terms.barrier.address:
            close_at_barrier(line, work)
    return _Outcome(DONE if bad < 0 else NO_CONVERGENCE, bad, upward, iteration)


@bare
def _set_known(step: Pointer, state: Pointer, work: Work) -> None:
    """The right side from the values before the step, which then become the previous ones."""
    n, explicit, momentum = work.system.n, step[EXPLICIT], step[MOMENTUM]
    u, rate, previous = at(state, VALUE * n), at(state, RATE * n), at(state, PREVIOUS * n)
    for i in range(n):
        work.known[i], previous[i] = u[i] + explicit * rate[i] + momentum * (u[i] - previous[i]), u[i]


@bare
def _note_stoppers(terms: LineTerms, state: Pointer, work: Work) -> None:
    n = work.system.n
    u, stopper = at(state, VALUE * n), at(state, STOPPER * n)
    for i in range(n):
        stopper[i] = _NOBODY
        if terms.obstacle.address and u[i] <= work.system.obstacle[i]:
            stopper[i] = _HOLDER
        elif terms.ceiling.address and u[i] >= work.ceiling.level[i]:
            stopper[i] = _WRITER


@bare
def _limit_known(state: Pointer, work: Work) -> None:
    """Where u lay on a payoff, keep its trend from carrying it past both the old payoff and the new.

    A smooth payoff is not affected. One that has jumped, at a time that depends on x, would be overshot.
    """
    n = work.system.n
    u, stopper = at(state, VALUE * n), at(state, STOPPER * n)
    for i in range(n):
        if stopper[i] == _HOLDER:
            work.known[i] = min(work.known[i], max(u[i], work.system.obstacle[i]))
        elif stopper[i] == _WRITER:
            work.known[i] = max(work.known[i], min(u[i], work.ceiling.level[i]))


@kernel
def operator_rows(space: Array, out: Array) -> None:
    """Fill four rows with the diagonals of A and the constant, as the last step in this work space left them."""
    n = out.shape[1]
    work, _ = operator.lay_out(at(space, 0), n)
    for row, source in enumerate((work.system.below, work.system.centre, work.system.above, work.constant)):
        _copy(n, source, at(out, row * n))


@kernel
def march(terms: LineTerms, line: Line, batch: LineBatch, state: Array, space: Array) -> tuple[int, float, int]:
    """Take a batch of steps, changing `state`. Returns DONE, or what went wrong with its time and node."""
    n = len(line.nodes)
    work, _ = operator.lay_out(at(space, 0), n)
    rows = at(state, 0)
    u, rate = at(rows, VALUE * n), at(rows, RATE * n)
    # For the literals False and True, numba would compile the callees again.
    upward: Any = np.bool_(False)
    stale: Any = np.bool_(True)
    # While Newton's method accepts its first iterate, no node has left its piece of such a driver, and A can stay.
    may_keep_rows = terms.piecewise_linear and terms.steady and not (terms.lagged or terms.barrier.address)
    still_linear = False
    payoffs_move = not terms.steady and (terms.obstacle.address != 0 or terms.ceiling.address != 0)
    for k in range(len(batch.plan)):
        step = at(batch.plan, k * batch.plan.shape[1])
        stage = Stage(step[END], u, step)
        keeps_rows = still_linear and not step[FRESH]
        # F at the beginning of the step is needed only where the step before does not give it.
        for at_end in range(0 if step[FRESH] and step[EXPLICIT] else 1, 2):
            readings = at(batch.readings, min(k + at_end, len(batch.readings) - 1) * batch.readings.shape[1] * n)
            stage = Stage(step[END if at_end else BEGIN], readings, step)
            if keeps_rows:
                operator.close_ends(line, work.former_value, u, work)
                break
            bad = linearise(terms, line, stage, stale, u, work)
            if bad >= 0:
                return NOT_FINITE, stage.t, bad
            stale = not terms.steady
            if not at_end:
                if terms.intensity:
                    refresh_jumps(terms, line, step[EXPLICIT], u, work)
                operator.apply(work, u, rate)
        if k == 0:
            upward = work.system.obstacle[n - 1] > work.system.obstacle[0]
        _set_known(step, rows, work)
        if payoffs_move and not step[FRESH]:
            _limit_known(rows, work)
        if terms.lagged:
            for i in range(1, n - 1):
                work.known[i] += step[LENGTH] * work.latest[TERM * n + i]
        if terms.barrier.address:
            hold_beyond_barrier(line, work)
        outcome = _newton(terms, line, stage, upward, not keeps_rows, rows, work)
        if outcome.status != DONE:
            return outcome.status, stage.t, outcome.node
        upward, still_linear = outcome.upward, may_keep_rows and not outcome.repeats
        if step[IMPLICIT]:
            # This is F(u) plus the obstacle's push: the true rate of change, which is continuous across the boundary.
            inverse = 1 / step[IMPLICIT]
            for i in range(n):
                rate[i] = (u[i] - work.known[i]) * inverse
        if payoffs_move:
            _note_stoppers(terms, rows, work)
        if batch.slots[k] >= 0:
            _copy(n, u, at(batch.kept, batch.slots[k] * n))
    return DONE, 0.0, 0

"""The compiled time loop in one dimension."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import call_padded
from ...formulas.tree import Array
from ...runtime.jit import helper, kernel
from ..spacing import FIRST, HALF_ABOVE, HALF_BELOW, SECOND
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH, MOMENTUM
from .tridiagonal import ABOVE, BELOW, CENTRE, solve, solve_above

DONE, NOT_FINITE, NO_CONVERGENCE = range(3)
# The rows of the state, of the coefficients' formula, of the nonlinear term's formula, and the operator's last row.
VALUE, RATE, PREVIOUS = range(3)
VARIANCE, DRIFT, REACTION, SOURCE = range(4)
TERM, BY_VALUE, BY_SLOPE = range(3)
CONSTANT = 3
_NEWTON_LIMIT, _NEWTON_TOLERANCE = 40, 1e-12


class Terms(NamedTuple):
    """The compiled equation. An address of 0 means that there is no such term.

    A node at X stands at x = X exp(growth t) + velocity t. `lagged` takes the nonlinear term from the step before,
    and `frozen_ends` holds the two end values.
    """

    coefficients: int
    coefficient_numbers: Array
    nonlinear: int
    nonlinear_numbers: Array
    obstacle: int
    obstacle_numbers: Array
    steady: bool
    growth: float
    velocity: float
    wall_low: bool
    wall_high: bool
    lagged: bool
    frozen_ends: bool


@helper
def _first_not_finite(values: Array) -> int:
    count = 0
    for i in range(len(values)):
        count += not abs(values[i]) < math.inf
    if count:
        for i in range(len(values)):
            if not abs(values[i]) < math.inf:
                return i
    return -1


@helper
def _place(terms: Terms, nodes: Array, t: float, x: Array, coefficients: Array, obstacle: Array) -> int:
    """Evaluate what depends on (t, x) alone, in the moving frame. Returns a node where it is not finite, or -1."""
    n, stretch = len(nodes), math.exp(terms.growth * t)
    for i in range(n):
        x[i] = nodes[i] * stretch + terms.velocity * t
    call_padded(terms.coefficients, n, 1, n, t, terms.coefficient_numbers, x, x, x, x, x, coefficients)
    if terms.obstacle:
        call_padded(terms.obstacle, n, 1, n, t, terms.obstacle_numbers, x, x, x, x, x, obstacle)
    shrink = 1 / stretch
    for i in range(n):
        coefficients[VARIANCE, i] *= shrink * shrink
        coefficients[DRIFT, i] = (coefficients[DRIFT, i] - terms.growth * x[i] - terms.velocity) * shrink
    bad = max(_first_not_finite(coefficients.reshape(-1)), _first_not_finite(obstacle))
    return bad % n if bad >= 0 else -1


@helper
def _nonlinear(
    terms: Terms, weights: Array, t: float, x: Array, u: Array, extra: Array, slope: Array, grad: Array, out: Array
) -> int:
    """Evaluate the nonlinear term and its derivatives at u. Returns a node where it is not finite, or -1."""
    n, shrink = len(u), math.exp(-terms.growth * t)
    below, above = weights[FIRST], weights[FIRST + 2]
    slope[0], slope[n - 1] = above[0] * (u[1] - u[0]), below[n - 1] * (u[n - 2] - u[n - 1])
    for i in range(1, n - 1):
        slope[i] = below[i] * (u[i - 1] - u[i]) + above[i] * (u[i + 1] - u[i])
    for i in range(n):
        grad[i] = slope[i] * shrink
    call_padded(terms.nonlinear, n, 1, n, t, terms.nonlinear_numbers, x, u, grad, grad, extra, out)
    by_value, by_slope = out[BY_VALUE], out[BY_SLOPE]
    for i in range(n):
        # A derivative may fail to exist, as that of a root does at 0. It only steers the iteration, so 0 will do.
        by_value[i] = by_value[i] if abs(by_value[i]) < math.inf else 0.0
        by_slope[i] = by_slope[i] * shrink if abs(by_slope[i]) < math.inf else 0.0
    return _first_not_finite(out[TERM])


@helper
def _upwind(weights: Array, coefficients: Array, linearised: Array, diffusion: Array) -> None:
    """Half the variance, raised just enough that no neighbour gets a negative weight."""
    for i in range(len(diffusion)):
        drift = coefficients[DRIFT, i] + linearised[BY_SLOPE, i]
        least = max(drift * weights[HALF_ABOVE, i], -drift * weights[HALF_BELOW, i])
        diffusion[i] = max(0.5 * coefficients[VARIANCE, i], least)


@helper
def _assemble(
    weights: Array, coefficients: Array, diffusion: Array, linearised: Array, u: Array, slope: Array, operator: Array
) -> None:
    """F(v) = operator v + constant, with the nonlinear term linearised at u."""
    n = len(u)
    for side in (BELOW, ABOVE):
        first, second, row = weights[FIRST + side], weights[SECOND + side], operator[side]
        for i in range(n):
            row[i] = diffusion[i] * second[i] + (coefficients[DRIFT, i] + linearised[BY_SLOPE, i]) * first[i]
    for i in range(n):
        operator[CENTRE, i] = (
            coefficients[REACTION, i] + linearised[BY_VALUE, i] - operator[BELOW, i] - operator[ABOVE, i]
        )
    for i in range(n):
        tangent = linearised[BY_VALUE, i] * u[i] + linearised[BY_SLOPE, i] * slope[i]
        operator[CONSTANT, i] = coefficients[SOURCE, i] + linearised[TERM, i] - tangent


@helper
def _close_ends(
    terms: Terms, weights: Array, coefficients: Array, linearised: Array, u: Array, before: Array, operator: Array
) -> None:
    """The two end rows. A drift that points outward would need values from outside, and would be unstable if implicit:
    an open end then keeps the slope of the step before, and a wall has none."""
    for end in range(2):
        i, inner, side = (len(u) - 1, len(u) - 2, BELOW) if end else (0, 1, ABOVE)
        first, by_slope = weights[FIRST + side, i], linearised[BY_SLOPE, i]
        pull = (coefficients[DRIFT, i] + by_slope) * first
        tangent = linearised[BY_VALUE, i] * u[i] + by_slope * first * (u[inner] - u[i])
        operator[side, i] = 0.5 * coefficients[VARIANCE, i] * weights[SECOND + side, i] + max(pull, 0.0)
        operator[CENTRE, i] = coefficients[REACTION, i] + linearised[BY_VALUE, i] - operator[side, i]
        operator[CONSTANT, i] = coefficients[SOURCE, i] + linearised[TERM, i] - tangent
        if not (terms.wall_high if end else terms.wall_low):
            operator[CONSTANT, i] += min(pull, 0.0) * (before[inner] - before[i])
        if terms.frozen_ends:
            operator[side, i] = operator[CENTRE, i] = operator[CONSTANT, i] = 0.0


@helper
def _apply(operator: Array, u: Array, out: Array) -> None:
    n = len(u)
    for i in range(n):
        neighbours = operator[BELOW, i] * u[max(i - 1, 0)] + operator[ABOVE, i] * u[min(i + 1, n - 1)]
        out[i] = neighbours + operator[CENTRE, i] * u[i] + operator[CONSTANT, i]


@helper
def _unsettled(
    old: Array, new: Array, moves: Array, u: Array, slope: Array, weight: float, scale: float, first: int
) -> int:
    """A node where the linearisation missed the nonlinear term, or -1. `moves` holds the former u and slope."""
    worst = -1
    for i in range(first, len(u) - first):
        expected = old[TERM, i] + old[BY_VALUE, i] * (u[i] - moves[0, i]) + old[BY_SLOPE, i] * (slope[i] - moves[1, i])
        size = abs(u[i]) + scale + weight * abs(new[TERM, i])
        worst = max(worst, i if weight * abs(new[TERM, i] - expected) > _NEWTON_TOLERANCE * size else -1)
    return worst


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def march(
    terms: Terms, nodes: Array, weights: Array, plan: Array, scale: float, extra: Array, slots: NDArray[np.int64],
    state: Array, history: Array,
) -> tuple[int, float, int]:  # fmt: skip
    """Take the steps of `plan`, changing `state`. Returns DONE, or what went wrong with its time and node.

    After step k the values go to row `slots[k]` of `history`, unless that is negative. Rows 2k and 2k + 1 of `extra`
    hold that variable at the beginning and the end of step k, if it has so many rows.
    """
    n = len(nodes)
    u, rate, previous = state[VALUE], state[RATE], state[PREVIOUS]
    space = np.zeros((30, n))
    coefficients, operator, work, moves = space[0:4], space[4:8], space[8:12], space[12:14]
    linearised, latest = space[14:17], space[17:20]
    x, obstacle, diffusion, slope, grad, known, right = (
        space[20], space[21], space[22], space[23], space[24], space[25], space[26],
    )  # fmt: skip
    iterated = terms.nonlinear != 0 and not terms.lagged
    upward, placed = len(plan) < 0, False  # Not the literal False, for which numba would compile the callees again.
    t, given = 0.0, extra[0]
    for step in range(len(plan)):
        weight = plan[step, IMPLICIT]
        # Stage 0 finds F at the beginning of the step where it is not known; stage 1 solves for the end.
        for stage in range(0 if plan[step, FRESH] and plan[step, EXPLICIT] else 1, 2):
            t = plan[step, END if stage else BEGIN]
            given = extra[min(2 * step + stage, len(extra) - 1)]
            stale = not (placed and terms.steady)
            bad = _place(terms, nodes, t, x, coefficients, obstacle) if stale else -1
            placed = True
            if terms.nonlinear and bad < 0:
                bad = _nonlinear(terms, weights, t, x, u, given, slope, grad, linearised if iterated else latest)
            if bad >= 0:
                return NOT_FINITE, t, bad
            if stale or iterated:
                # Fixed for the step, so that the iteration below solves one equation.
                _upwind(weights, coefficients, linearised, diffusion)
                _assemble(weights, coefficients, diffusion, linearised, u, slope, operator)
            _close_ends(terms, weights, coefficients, linearised, u, u, operator)
            if stage == 0:
                _apply(operator, u, rate)

        explicit, momentum = plan[step, EXPLICIT], plan[step, MOMENTUM]
        for i in range(n):
            known[i] = u[i] + explicit * rate[i] + momentum * (u[i] - previous[i])
        _copy(u, previous)
        if terms.lagged:
            for i in range(1, n - 1):
                known[i] += plan[step, LENGTH] * latest[TERM, i]
        for iteration in range(_NEWTON_LIMIT + 1):
            for i in range(n):
                right[i] = known[i] + weight * operator[CONSTANT, i]
            if iterated:
                _copy(u, moves[0])
                _copy(slope, moves[1])
            if terms.obstacle:
                solved, upward = solve_above(operator, weight, right, obstacle, scale, upward, u, work)
                if not solved:
                    return NO_CONVERGENCE, t, n // 2
            else:
                solve(operator, weight, right, u, work)
            bad = _first_not_finite(u)
            if bad >= 0:
                return NO_CONVERGENCE if iteration else NOT_FINITE, t, bad
            if not iterated:
                break
            bad = _nonlinear(terms, weights, t, x, u, given, slope, grad, latest)
            if bad >= 0:
                return NOT_FINITE, t, bad
            # The ends may never settle, as their rows change with the drift's direction; they get a few tries.
            bad = _unsettled(linearised, latest, moves, u, slope, weight, scale, min(iteration // 4, 1))
            if bad < 0:
                break
            if iteration == _NEWTON_LIMIT:
                return NO_CONVERGENCE, t, bad
            linearised, latest = latest, linearised
            _assemble(weights, coefficients, diffusion, linearised, u, slope, operator)
            _close_ends(terms, weights, coefficients, linearised, u, previous, operator)
        if weight:
            # This is F(u) plus the obstacle's push: the true rate of change, which is continuous across the boundary.
            inverse = 1 / weight
            for i in range(n):
                rate[i] = (u[i] - known[i]) * inverse
        if slots[step] >= 0:
            _copy(u, history[slots[step]])
    return DONE, 0.0, 0

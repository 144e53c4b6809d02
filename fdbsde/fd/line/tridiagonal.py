"""One implicit step on a line: (I - weight A) u = right, alone or as a complementarity problem with an obstacle."""

from __future__ import annotations

from typing import NamedTuple

from ...runtime.jit import bare, inner
from ...runtime.pointers import Pointer
from ...runtime.recurrences import multiply_add, seldom
from ...runtime.workspace import take, work_space

# Minors are scaled back to 1 when they pass this or its inverse.
_LEAST_MINOR = 1e-120
# An exercise boundary seldom crosses more nodes than these in one step.
_BOUNDARY_MOVE = 4


class System(NamedTuple):
    """Rows of n numbers: the three diagonals of A, the right side, the obstacle, and the solvers' own work space.

    `factor` holds the multipliers of the back substitution, `held` is positive where u is fixed at the obstacle, and
    `first_try` is the best lower bound on u so far.
    """

    n: int
    below: Pointer
    centre: Pointer
    above: Pointer
    right: Pointer
    obstacle: Pointer
    factor: Pointer
    held: Pointer
    first_try: Pointer


@work_space
def lay_out_system(space: Pointer, n: int) -> tuple[System, Pointer]:
    below, space = take(space, n)
    centre, space = take(space, n)
    above, space = take(space, n)
    right, space = take(space, n)
    obstacle, space = take(space, n)
    factor, space = take(space, n)
    held, space = take(space, n)
    first_try, space = take(space, n)
    return System(n, below, centre, above, right, obstacle, factor, held, first_try), space


class _Elimination(NamedTuple):
    """The last two leading minors of the matrix, up to a common factor, and what the last row hands on."""

    minor: float
    minor_before: float
    ahead: float
    factor: float
    value: float


@inner
def _from_value(value: float) -> _Elimination:
    """Behind a node whose value is known."""
    return _Elimination(1.0, 1.0, 0.0, 0.0, value)


@inner
def _eliminated(last: _Elimination, behind: float, diagonal: float, ahead: float, right: float) -> _Elimination:
    """One more row of -behind u_last + diagonal u - ahead u_next = right, as u = value + factor u_next.

    The pivot is the ratio of two minors. Their recurrence has no division, so the rows' divisions can overlap.
    """
    minor = multiply_add(diagonal, last.minor, -behind * last.ahead * last.minor_before)
    inverse = last.minor / minor
    factor, value = ahead * inverse, multiply_add(behind * inverse, last.value, right * inverse)
    if seldom(not _LEAST_MINOR < abs(minor) < 1 / _LEAST_MINOR):
        return _Elimination(1.0, inverse, ahead, factor, value)
    return _Elimination(minor, last.minor, ahead, factor, value)


@bare
def solve(system: System, weight: float, u: Pointer) -> None:
    """The Thomas algorithm from both ends at once, so that two chains of operations overlap in the processor."""
    n, below, centre, above, right, _, factor, _, _ = system
    middle = n // 2
    up = down = _from_value(0.0)
    for i in range(middle):
        up = _eliminated(up, weight * below[i], 1 - weight * centre[i], weight * above[i], right[i])
        factor[i], u[i] = up.factor, up.value
        j = n - 1 - i
        if j > middle:
            down = _eliminated(down, weight * above[j], 1 - weight * centre[j], weight * below[j], right[j])
            factor[j], u[j] = down.factor, down.value
    low, high = weight * below[middle], weight * above[middle]
    pivot = 1 - weight * centre[middle] - low * up.factor - high * down.factor
    up_value = down_value = u[middle] = (right[middle] + low * up.value + high * down.value) / pivot
    for k in range(1, middle + 1):
        up_value = u[middle - k] = u[middle - k] + factor[middle - k] * up_value
        if middle + k < n:
            down_value = u[middle + k] = u[middle + k] + factor[middle + k] * down_value


@inner
def _in_sweep(n: int, upward: bool, k: int) -> int:
    """The node that a sweep eliminates after k others."""
    return k if upward else n - 1 - k


@inner
def _sweep(system: System, weight: float, upward: bool, count: int, holds: bool, u: Pointer) -> None:
    """Eliminate `count` nodes in one direction, and substitute back above the obstacle (Brennan and Schwartz, 1977).

    The other nodes are fixed at the obstacle, and if it `holds`, so are those with `held` > 0. The result never exceeds
    the solution, and equals it if the rest of the exercise region lies at the far end of each free stretch.
    """
    n, below, centre, above, right, obstacle, factor, held, _ = system
    behind, ahead = (below, above) if upward else (above, below)
    row, first, begin = _from_value(0.0), _in_sweep(n, upward, 0), 0
    # An end from which the drift points outward reads no neighbour, and often dips below a payoff of 0.
    if ahead[first] == 0 and right[first] < (1 - weight * centre[first]) * obstacle[first]:
        row, begin = _from_value(obstacle[first]), 1
        factor[first], u[first] = row.factor, row.value
    for k in range(begin, count):
        i = _in_sweep(n, upward, k)
        if holds and held[i] > 0:
            row = _from_value(obstacle[i])
        else:
            row = _eliminated(row, weight * behind[i], 1 - weight * centre[i], weight * ahead[i], right[i])
        factor[i], u[i] = row.factor, row.value
    for i in range(count, n) if upward else range(n - count):
        u[i] = obstacle[i]
    value = obstacle[_in_sweep(n, upward, count)] if count < n else 0.0
    while count:
        # Two nodes are found from the same value, so that the second need not wait for the first.
        i, j = _in_sweep(n, upward, count - 1), _in_sweep(n, upward, max(count - 2, 0))
        near = multiply_add(factor[i], value, u[i])
        far = multiply_add(factor[j] * factor[i], value, multiply_add(factor[j], u[i], u[j]))
        if seldom(count == 1 or near < obstacle[i] or far < obstacle[j]):
            value = u[i] = obstacle[i] if near < obstacle[i] else near  # Not max, which could drop a NaN.
            count -= 1
        else:
            u[i], u[j], value = near, far, far
            count -= 2


@inner
def _row_terms(system: System, weight: float, i: int, neighbours: float, u: Pointer) -> tuple[float, float, float]:
    """At one node: the residual (I - weight A) u - right, the gap u - obstacle times the diagonal, and the diagonal.

    `neighbours` is their part of A u.
    """
    diagonal = 1 - weight * system.centre[i]
    return diagonal * u[i] - weight * neighbours - system.right[i], diagonal * (u[i] - system.obstacle[i]), diagonal


@inner
def _violates(system: System, weight: float, scale: float, i: int, neighbours: float, u: Pointer) -> bool:
    """Whether a node breaks min(residual, gap) = 0 by more than rounding, taken as 1e-14 of the size of its row.

    `scale` must include the size of a neighbour, since u itself may be 0 between large ones.
    """
    residual, gap, diagonal = _row_terms(system, weight, i, neighbours, u)
    return abs(min(residual, gap)) > 1e-14 * (abs(diagonal) * (abs(u[i]) + scale) + abs(system.right[i]))


@bare
def _is_solved(system: System, weight: float, scale: float, u: Pointer) -> bool:
    n, below, above = system.n, system.below, system.above
    count = int(_violates(system, weight, scale + abs(u[1]), 0, above[0] * u[1], u))
    count += _violates(system, weight, scale + abs(u[n - 2]), n - 1, below[n - 1] * u[n - 2], u)
    for i in range(1, n - 1):
        count += _violates(system, weight, scale + abs(u[i + 1]), i, below[i] * u[i - 1] + above[i] * u[i + 1], u)
    return count == 0


@bare
def _by_policy_iteration(system: System, weight: float, scale: float, upward: bool, u: Pointer) -> tuple[bool, bool]:
    """`solve_above` for any exercise region: a whole sweep each way, and then sweeps that hold the nodes in it."""
    n, held, first_try = system.n, system.held, system.first_try
    for attempt in range(n + 2):
        _sweep(system, weight, upward, n, attempt > 1, u)
        for i in range(n if attempt else 0):
            u[i] = first_try[i] if first_try[i] > u[i] else u[i]
        if _is_solved(system, weight, scale, u):
            return True, upward
        for i in range(n):
            neighbours = system.below[i] * u[i - 1] if i else 0.0
            neighbours += system.above[i] * u[i + 1] if i < n - 1 else 0.0
            residual, gap, _ = _row_terms(system, weight, i, neighbours, u)
            first_try[i], held[i] = u[i], residual - gap
        upward = not upward
    return False, upward


@inner
def _is_exercised(system: System, i: int, u: Pointer) -> bool:
    """Whether u is at a payoff other than 0. Where both are 0, u has only not spread so far yet."""
    return u[i] <= system.obstacle[i] and u[i] != 0


@bare
def solve_above(
    system: System, weight: float, scale: float, upward: bool, continues: bool, u: Pointer
) -> tuple[bool, bool]:
    """Solve min((I - weight A) u - right, u - obstacle) = 0. Returns whether it did, and the direction that served.

    The exercise region is usually one end of the line, and moves little in a step. So if this step `continues` from a
    like one, whose values u holds, the first sweep ends a few nodes inside the old region.
    """
    n, count = system.n, system.n
    while continues and count and _is_exercised(system, _in_sweep(n, upward, count - 1), u):
        count -= 1
    # Literals make two copies of the sweep, each without a test in its loops.
    if upward:
        _sweep(system, weight, True, min(count + _BOUNDARY_MOVE, n), False, u)
    else:
        _sweep(system, weight, False, min(count + _BOUNDARY_MOVE, n), False, u)
    if _is_solved(system, weight, scale, u):
        return True, upward
    return _by_policy_iteration(system, weight, scale, upward, u)

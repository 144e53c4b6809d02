"""One implicit step on a line: (I - weight A) u = right, alone or as a complementarity problem with an obstacle."""

from __future__ import annotations

from typing import NamedTuple

from ...runtime.jit import bare, inner
from ...runtime.pointers import Pointer
from ...runtime.recurrences import multiply_add, seldom
from ...runtime.workspace import take, work_space

# Minors are scaled back to 1 when they pass this or its inverse.
_LEAST_MINOR = 1e-120


class System(NamedTuple):
    """Rows of n numbers: the three diagonals of A, the right side, the obstacle, and the solvers' own work space.

    `factor` holds the multipliers of the back substitution, `held` is positive where u is fixed at the obstacle, and
    `first_try` is the best lower bound on u so far. `excess` is the result of `_violations`.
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
    excess: Pointer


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
    excess, space = take(space, n)
    return System(n, below, centre, above, right, obstacle, factor, held, first_try, excess), space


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
    n, below, centre, above, right, _, factor, _, _, _ = system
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


@bare
def _sweep(system: System, weight: float, upward: bool, u: Pointer) -> None:
    """Eliminate in one direction and substitute back above the obstacle (Brennan and Schwartz, 1977).

    Nodes with `held` > 0 are fixed at the obstacle. The result never exceeds the solution, and equals it if the rest of
    the exercise region lies at the far end of each free stretch.
    """
    n, below, centre, above, right, obstacle, factor, held, _, _ = system
    behind, ahead = (below, above) if upward else (above, below)
    row = _from_value(0.0)
    for k in range(n):
        i = k if upward else n - 1 - k
        if held[i] > 0:
            row = _from_value(obstacle[i])
        else:
            row = _eliminated(row, weight * behind[i], 1 - weight * centre[i], weight * ahead[i], right[i])
        factor[i], u[i] = row.factor, row.value
    value = row.value
    for k in range(n):
        i = n - 1 - k if upward else k
        value = u[i] + factor[i] * value
        if seldom(value < obstacle[i]):  # Not max, which could drop a NaN.
            value = obstacle[i]
        u[i] = value


@bare
def _violations(system: System, weight: float, scale: float, u: Pointer) -> int:
    """How many nodes break min(residual, gap) = 0 by more than rounding, taken as 1e-14 of the size of their row.

    The residual is (I - weight A) u - right, and the gap is u - obstacle times the diagonal. `excess` becomes residual
    - gap, which is positive where a node should be held at the obstacle.
    """
    n, below, centre, above, right, obstacle, _, _, _, excess = system
    # Until the second loop, `excess` holds the neighbours' part of A u.
    excess[0], excess[n - 1] = above[0] * u[1], below[n - 1] * u[n - 2]
    for i in range(1, n - 1):
        excess[i] = below[i] * u[i - 1] + above[i] * u[i + 1]
    count = 0
    for i in range(n):
        diagonal = 1 - weight * centre[i]
        residual, gap = diagonal * u[i] - weight * excess[i] - right[i], diagonal * (u[i] - obstacle[i])
        count += abs(min(residual, gap)) > 1e-14 * (abs(diagonal) * (abs(u[i]) + scale) + abs(right[i]))
        excess[i] = residual - gap
    return count


@bare
def solve_above(system: System, weight: float, scale: float, upward: bool, u: Pointer) -> tuple[bool, bool]:
    """Solve min((I - weight A) u - right, u - obstacle) = 0. Returns whether it did, and the direction that served.

    A projected sweep each way solves the usual cases. Policy iteration finishes from there for any other region.
    """
    n, held, first_try, excess = system.n, system.held, system.first_try, system.excess
    for i in range(n):
        held[i] = 0.0
    for attempt in range(n + 2):
        _sweep(system, weight, upward, u)
        if attempt > 0:
            for i in range(n):
                if first_try[i] > u[i]:
                    u[i] = first_try[i]
        if _violations(system, weight, scale, u) == 0:
            return True, upward
        for i in range(n):
            first_try[i] = u[i]
            held[i] = excess[i] if attempt > 0 else 0.0
        upward = not upward
    return False, upward

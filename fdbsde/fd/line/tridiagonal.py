"""One implicit step on a line: (I - weight A) u = right, alone or as a complementarity problem with an obstacle."""

from __future__ import annotations

from typing import NamedTuple

from ...runtime.jit import bare
from ...runtime.pointers import Pointer
from ...runtime.workspace import take, work_space


class System(NamedTuple):
    """Rows of n numbers: the three diagonals of A, the right side, the obstacle, and the solvers' own work space."""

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


@bare
def solve(system: System, weight: float, u: Pointer) -> None:
    """The Thomas algorithm from both ends at once: the two chains of divisions overlap in the processor."""
    n, below, centre, above, right, _, factor, _, _, _ = system
    middle = n // 2
    up_factor = up_value = down_factor = down_value = 0.0
    for i in range(middle):
        link = weight * below[i]
        pivot = 1 / (1 - weight * centre[i] - link * up_factor)
        up_factor, up_value = weight * above[i] * pivot, (right[i] + link * up_value) * pivot
        factor[i], u[i] = up_factor, up_value
        j = n - 1 - i
        if j > middle:
            link = weight * above[j]
            pivot = 1 / (1 - weight * centre[j] - link * down_factor)
            down_factor, down_value = weight * below[j] * pivot, (right[j] + link * down_value) * pivot
            factor[j], u[j] = down_factor, down_value
    low, high = weight * below[middle], weight * above[middle]
    pivot = 1 - weight * centre[middle] - low * up_factor - high * down_factor
    up_value = down_value = u[middle] = (right[middle] + low * up_value + high * down_value) / pivot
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
    carried = value = 0.0
    for k in range(n):
        i = k if upward else n - 1 - k
        if held[i] > 0:
            carried, value = 0.0, obstacle[i]
        else:
            link = weight * behind[i]
            pivot = 1 / (1 - weight * centre[i] - link * carried)
            carried, value = weight * ahead[i] * pivot, (right[i] + link * value) * pivot
        factor[i], u[i] = carried, value
    for k in range(n):
        i = n - 1 - k if upward else k
        value = u[i] + factor[i] * value
        if value < obstacle[i]:  # Not max, which could drop a NaN.
            value = obstacle[i]
        u[i] = value


@bare
def _violations(system: System, weight: float, scale: float, u: Pointer) -> int:
    """How many nodes break complementarity. `excess` becomes positive where a node should be held."""
    n, below, centre, above, right, obstacle, _, _, _, excess = system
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

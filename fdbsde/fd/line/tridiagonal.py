"""One implicit step on a line: (I - weight A) u = right, alone or as a complementarity problem with an obstacle.

A is given by the rows BELOW, CENTRE and ABOVE of an array.
"""

from __future__ import annotations

from ...formulas.tree import Array
from ...runtime.jit import helper

BELOW, CENTRE, ABOVE = range(3)


@helper
def solve(operator: Array, weight: float, right: Array, u: Array, work: Array) -> None:
    """The Thomas algorithm from both ends at once: the two chains of divisions overlap in the processor."""
    below, centre, above, factor = operator[BELOW], operator[CENTRE], operator[ABOVE], work[0]
    n = len(u)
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


@helper
def _sweep(
    operator: Array, weight: float, right: Array, obstacle: Array, held: Array, upward: bool, u: Array, factor: Array
) -> None:
    """Eliminate in one direction and substitute back above the obstacle (Brennan and Schwartz, 1977).

    Nodes with `held` > 0 are fixed at the obstacle. The result never exceeds the solution, and equals it if the rest of
    the exercise region lies at the far end of each free stretch.
    """
    n = len(u)
    behind, ahead = (operator[BELOW], operator[ABOVE]) if upward else (operator[ABOVE], operator[BELOW])
    centre = operator[CENTRE]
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


@helper
def _violations(
    operator: Array, weight: float, right: Array, obstacle: Array, u: Array, scale: float, excess: Array
) -> int:
    """How many nodes break complementarity. `excess` becomes positive where a node should be held."""
    below, centre, above = operator[BELOW], operator[CENTRE], operator[ABOVE]
    n = len(u)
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


@helper
def solve_above(
    operator: Array, weight: float, right: Array, obstacle: Array, scale: float, upward: bool, u: Array, work: Array
) -> tuple[bool, bool]:
    """Solve min((I - weight A) u - right, u - obstacle) = 0. Returns whether it did, and the direction that served.

    A projected sweep each way solves the usual cases. Policy iteration finishes from there for any other region.
    """
    n = len(u)
    factor, held, first_try, excess = work[0], work[1], work[2], work[3]
    for i in range(n):
        held[i] = 0.0
    for attempt in range(n + 2):
        _sweep(operator, weight, right, obstacle, held, upward, u, factor)
        if attempt > 0:
            for i in range(n):
                if first_try[i] > u[i]:
                    u[i] = first_try[i]
        if _violations(operator, weight, right, obstacle, u, scale, excess) == 0:
            return True, upward
        for i in range(n):
            first_try[i] = u[i]
            held[i] = excess[i] if attempt > 0 else 0.0
        upward = not upward
    return False, upward

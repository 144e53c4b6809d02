"""One implicit step between two obstacles: max(min((I - weight A) u - right, u - obstacle), u - ceiling) = 0.

It is a game, solved by policy iteration on the writer's choice, with the holder's best reply found exactly each time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...runtime.jit import bare
from ...runtime.pointers import Pointer
from ...runtime.workspace import take, work_space
from .tridiagonal import System, lay_out_system, solve_above


class CeilingRows(NamedTuple):
    """The work space of a solve under a ceiling, which is the writer's payoff on cancellation.

    `level` is that payoff, `cancelled` is 1 where the writer stops, and `system` has u fixed at `level` there.
    """

    level: Pointer
    cancelled: Pointer
    system: System


@work_space
def lay_out_ceiling(space: Pointer, n: int) -> tuple[CeilingRows, Pointer]:
    level, space = take(space, n)
    cancelled, space = take(space, n)
    system, space = lay_out_system(space, n)
    return CeilingRows(level, cancelled, system), space


@bare
def _hold_cancelled(system: System, ceiling: CeilingRows, has_obstacle: bool) -> None:
    """Copy `system` into `ceiling.system`, with the row u = level at each node where the writer cancels.

    Without an obstacle, -1e300 stands for one that never binds.
    """
    held = ceiling.system
    for i in range(system.n):
        continues = 1 - ceiling.cancelled[i]
        held.below[i], held.centre[i], held.above[i] = (
            continues * system.below[i],
            continues * system.centre[i],
            continues * system.above[i],
        )
        held.right[i] = system.right[i] if continues else ceiling.level[i]
        held.obstacle[i] = system.obstacle[i] if has_obstacle else -1e300


@bare
def _revise(system: System, ceiling: CeilingRows, weight: float, scale: float, u: Pointer) -> int:
    """The writer stops wherever going on for this step would cost more. Returns at how many nodes that is new."""
    n, changes = system.n, 0
    for i in range(n):
        neighbours = system.below[i] * u[max(i - 1, 0)] + system.above[i] * u[min(i + 1, n - 1)]
        excess = (system.right[i] + weight * neighbours) / (1 - weight * system.centre[i]) - ceiling.level[i]
        # A tie leaves the choice as it is, so that rounding cannot make it cycle.
        if abs(excess) > 1e-13 * (abs(u[i]) + scale) and (excess > 0) != (ceiling.cancelled[i] > 0):
            ceiling.cancelled[i] = 1 - ceiling.cancelled[i]
            changes += 1
    return changes


@bare
def solve_between(
    system: System, ceiling: CeilingRows, has_obstacle: bool, weight: float, scale: float, upward: bool, u: Pointer
) -> tuple[bool, bool]:
    """Solve a step between both obstacles, with the results of `solve_above`. Where they cross, the holder's stands."""
    for iteration in range(2 * system.n + 2):
        is_repeat = iteration > 0
        _hold_cancelled(system, ceiling, has_obstacle)
        solved, upward = solve_above(ceiling.system, weight, scale, upward, is_repeat, u)
        if not solved or not abs(u[0]) < math.inf or _revise(system, ceiling, weight, scale, u) == 0:
            return solved, upward
    return False, upward

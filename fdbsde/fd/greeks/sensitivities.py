"""Derivatives of the value in the numbers of a problem: by the adjoint where it applies, and else by differences.

The bumped problems share a `plan`: as many cells between each two nodes that sit on kinks or barriers, and as many
steps between each two dates. Their nodes move with the kinks, the barriers and the dates, so each grid's value is a
smooth function of the number, and the derivatives converge from grid to grid as the values do.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...errors import SolverError
from ...formulas.tree import Array
from ...problem.shifts import Difference, Shift
from ...solving.sensitivities import Derivative
from ...solving.solved_levels import BumpSlopes
from ..hierarchy import GridHierarchy, SolvedGrids
from .adjoint import by_adjoint
from .swings import swings

# A problem that is moved by this share of the step already has the dates and the kinks of the moved ones.
_NUDGE = 1e-2


def sensitivities(shifts: Sequence[Shift], solved: SolvedGrids, judge: SolvedGrids | None) -> list[Derivative]:
    """The derivative of the value of `solved` in each number, with its error by the levels of `judge`."""
    found = zip(shifts, by_adjoint(shifts, solved, judge), strict=True)
    return [derivative or by_differences(shift, solved, judge) for shift, derivative in found]


def by_differences(shift: Shift, solved: SolvedGrids, judge: SolvedGrids | None) -> Derivative:
    """The derivative in one number, from solves of the bumped problems on grids of one layout."""
    return solved.sensitivity(functools.partial(_slopes, shift), judge, (judge or solved).hierarchy.caution)


def _slopes(shift: Shift, solved: SolvedGrids) -> BumpSlopes:
    hierarchy, found, numbers, difference = solved.hierarchy, solved.found, solved.numbers, shift.smallest
    step = abs(difference.offsets[0])

    def values(each: GridHierarchy) -> Array:
        return np.array([each.solve(number).value for number in numbers])

    unmoved = np.array([level.value for level in found.levels[-len(numbers) :]])
    moved = [hierarchy.on_same_plan(problem.equation) for problem in difference.problems]
    if any(each.plan != hierarchy.plan for each in moved):
        # The move makes dates, kinks or jumps, as when one quote of a flat curve leaves the others.
        nudge = _NUDGE * difference.offsets[0]
        nudged = type(hierarchy)(shift.moved(nudge).equation, hierarchy.options)
        moved = [nudged.on_same_plan(problem.equation) for problem in difference.problems]
        if any(each.plan != nudged.plan for each in moved):
            raise SolverError("the problem has other kinks or dates above this number than below it; move it a little")
        difference = Difference((difference.offsets[0] - nudge, difference.offsets[1] - nudge), difference.problems)
        unmoved = values(nudged)
    first, second = map(values, moved)
    bend = difference.bend(unmoved[-1], first[-1], second[-1])
    return BumpSlopes(difference.slope(unmoved, first, second), step, abs(bend) + sum(swings(solved)) / shift.scale)

"""Derivatives of the value in a number of the problem, by differences between solves on one plan.

The moved problems have as many cells between each two anchors, and as many steps between each two dates. Their nodes
move with the kinks, the barriers and the dates, so each grid's value is a smooth function of the number, and the
derivatives converge from grid to grid as the values do.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError, SolverError
from ...formulas.tree import Array
from ...problem.shifts import Difference, Shift
from ...solving.extrapolation import LEVELS_NEEDED
from ...solving.refinement import Convergence
from ...solving.sensitivities import Derivative
from ...solving.sequences import LEVELS_READ, distance_to_limit
from ..hierarchy import GridHierarchy

# A problem that is moved by this share of the step already has the dates and the kinks of the moved ones.
_NUDGE = 1e-2


class Solved(NamedTuple):
    hierarchy: GridHierarchy
    found: Convergence


class _Slopes(NamedTuple):
    """On each of the last levels. `bend` and `rounding` are of the finest."""

    values: Array
    bend: float
    rounding: float


def derivative(shift: Shift, solved: Solved, judge: Solved | None) -> Derivative:
    """That of the value of `solved`, with its error by the levels of `judge`, which may be the same solve."""
    try:
        slopes = _slopes(shift, solved)
        limit = solved.found.limit
        value = slopes.values[-1]
        if limit.gain:
            value += limit.gain * (value - slopes.values[-1 - limit.back])
        if judge is None:
            return Derivative(value, math.nan)
        return Derivative(
            value, _error(value, slopes if judge is solved else _slopes(shift, judge), judge, shift.scale)
        )
    except (InputError, SolverError) as error:
        return Derivative.failed(error)


def _numbers(found: Convergence) -> range:
    return range(found.finest + 1 - min(len(found.levels), LEVELS_READ), found.finest + 1)


def _slopes(shift: Shift, solved: Solved) -> _Slopes:
    hierarchy, found = solved
    numbers, difference = _numbers(found), shift.smallest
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
    return _Slopes(difference.slope(unmoved, first, second), abs(bend), found.levels[-1].rounding / step)


def _error(value: float, slopes: _Slopes, judge: Solved, scale: float) -> float:
    hierarchy, found = judge
    if len(slopes.values) < LEVELS_NEEDED:
        return math.inf
    resolutions = [hierarchy.resolution(number) for number in _numbers(found)]
    distance = distance_to_limit(np.array([value]), slopes.values[:, None], resolutions, slopes.rounding)[0]
    # A change of the number by its scale is taken to move a free boundary across a quarter of the nodes. What the grid
    # does not resolve of it swings between 0 and its size four times as often. The edges weigh exp(-width^2 / 2).
    swings = found.levels[-1].unresolved * max(hierarchy.points(found.finest)) + found.truncation * hierarchy.width**2
    return float(hierarchy.caution * distance + slopes.bend + swings / scale)

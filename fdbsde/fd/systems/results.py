"""What the solved grids of a system give: the value of each equation with its error, and the surface."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...problem.component import MAIN
from ...problem.conditions import Obstacle, first_of
from ...solving.date_points import DatePoints
from ...solving.refinement import Convergence, judge
from ...solving.solved_levels import SolvedLevels
from ...solving.surface import Errors, ExerciseBoundary, Point
from ...solving.systems import SystemSurface
from ..greeks.errors import Accuracy
from ..greeks.exercise_boundary import boundary_points
from ..greeks.surface import GridSurface
from .hierarchy import SystemHierarchy
from .members import GridValues
from .parts import Member

SolvedSystems = SolvedLevels[SystemHierarchy]


def _convergence(solved: SolvedSystems, name: str) -> Convergence:
    """The limit of one equation's own values, on the grids that were solved for `main`."""
    hierarchy, found = solved.hierarchy, solved.found
    if name == MAIN:
        return found
    numbers = range(found.finest + 1 - len(found.levels), found.finest + 1)
    levels = [
        hierarchy.outputs[k, False][name]._replace(data=each.data)
        for k, each in zip(numbers, found.levels, strict=True)
    ]
    widened = [k for k in numbers if (k, True) in hierarchy.outputs]
    truncation = found.truncation
    if widened:
        wide, narrow = (hierarchy.outputs[widened[-1], each][name].value for each in (True, False))
        truncation = 2 * abs(wide - narrow)
    return judge(hierarchy, found.finest, levels, truncation)


def _further_equations(solved: SolvedSystems, reference: SolvedSystems | None) -> dict[str, tuple[float, float]]:
    """The value of each further equation, and its error by the `reference` solve, which may be the same."""
    found = {}
    for name in list(solved.hierarchy.system.outputs)[1:]:
        value, better = _convergence(solved, name).limit.value, reference and _convergence(reference, name)
        found[name] = value, abs(value - better.limit.value) + better.error if better else math.nan
    return found


def _of_member(solved: SolvedSystems, member: Member) -> SolvedSystems:
    hierarchy = solved.hierarchy
    found = _convergence(solved, hierarchy.system.components[member[0]].equation)
    levels = [level._replace(data=level.data and level.data.solution(member)) for level in found.levels]
    return SolvedLevels(hierarchy.of_member(member), found._replace(levels=levels))


class SolvedValues(GridValues):
    """The extrapolated values of all members. Their errors come from the levels of `reference`, unless that is None."""

    def __init__(self, solved: SolvedSystems, reference: SolvedSystems | None) -> None:
        def surface(member: Member) -> GridSurface:
            return GridSurface.of(
                _of_member(solved, member), Accuracy(_of_member(reference, member)) if reference else None
            )

        super().__init__(solved.hierarchy.region, surface)
        self._hierarchy, self._system = solved.hierarchy, solved.hierarchy.system

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        component = int(np.argmax([each.maturity for each in self._system.components]))
        return self.surface((component, self._system.modes.start)).mesh.contains(t, x)

    def exercise_boundary(self, component: int, mode: int) -> ExerciseBoundary:
        surface, own = self.surface((component, mode)), self._system.components[component]
        if surface.equation.american:
            return surface.exercise_boundary()
        right = first_of(Obstacle, (action.condition for action in own.actions))
        assert right is not None
        times = (
            np.linspace(0, own.maturity, 65)[:-1] if right.continuous else [t for t in right.dates if t < own.maturity]
        )
        dates, d = np.array(self._system.dates), self._system.dimension
        found_times, points = [], [np.zeros((0, d))]
        for t in times:
            states, date = surface.mesh.states(t), dates[np.abs(dates - t).argmin()]
            date = float(date) if self._system.schedule.is_among([date], t) else None
            on_date = DatePoints(self._hierarchy.equation, self, date, np.ptp(self.window(), axis=0))
            u, payoff = (
                each.reshape(states.shape[:-1]) for each in on_date.at_right(right, mode, t, states.reshape(-1, d))
            )
            # Interpolation leaves u a little off a payoff that it meets at all times.
            u = np.where(right.continuous & (u - payoff <= 1e-9 * np.abs(payoff)), payoff, u)
            points.append(boundary_points(states, u, payoff, right.continuous))
            found_times += [t] * len(points[-1])
        found = np.concatenate(points)
        return ExerciseBoundary(np.array(found_times), found[:, 0] if d == 1 else found)


def read_system(
    solved: Any, reference: Any
) -> tuple[SystemSurface, Point, Errors | None, dict[str, tuple[float, float]]]:
    """The surface of `SolvedSystems`, its numbers at the start with their errors, and the further equations."""
    equation = solved.hierarchy.equation
    surface, t, x = SystemSurface(equation, SolvedValues(solved, reference)), np.zeros(1), equation.dynamics.start[None]
    here = surface.evaluate(t, x)
    return surface, here, surface.errors(t, x, here) if reference else None, _further_equations(solved, reference)

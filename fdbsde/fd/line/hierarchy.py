"""The hierarchy of grids in one dimension."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...formulas.compiler import address_and_numbers
from ...formulas.stairs import has_stairs
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ...solving.refinement import Level
from ..hierarchy import GridHierarchy
from ..spacing import stencil
from ..timegrid import Calendar
from . import march as kernel
from .cvar import score_cells
from .region import Layout, LinePde
from .solution import LineSurface, interpolate
from .stepper import KEPT_VALUES, March

if TYPE_CHECKING:
    from ..options import Options

_BASE_CELLS, _BASE_STEPS = 24, 8
_DAMPING, _WIDTH = 2, 6.0


class LineHierarchy(GridHierarchy):
    """The second-order scheme."""

    movable = True

    def __init__(self, equation: Equation, method: Options, cells: tuple[int, ...] | None, steps: int | None) -> None:
        self.pde = pde = equation.derived(LinePde)
        self.method = method
        self.width = method.width or _WIDTH
        self.layout = Layout(pde, self.width, self.movable)
        self.calendar = Calendar(equation.maturity, equation.exercise_dates, pde.break_times)
        self.cells = cells or (_BASE_CELLS + len(self.layout.kinks),)
        self.steps = steps or self.calendar.steps_for(_BASE_STEPS)
        self.axis = self.layout.axis(self.cells[0])
        self.smooth, self.truncated = pde.smooth, self.axis.truncated
        # A nonlinear term adds irregular errors that four coarse grids can hide, and a fifth is cheap on a line.
        self.levels_needed = 4 if pde.linear else 5
        self.notes = self.layout.notes()

    def work(self, level: int) -> float:
        if not self.pde.anticipative:
            return super().work(level)
        # Each node and step takes a quadrature, and for an sde a share of a solve for its law.
        (points,), general = self.points(level), not isinstance(self.pde.equation.dynamics, GaussianDynamics)
        return super().work(level) * (score_cells(points) + general * points) / 8

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        rows = 60 + 5 * self.calendar.pieces + self.pde.anticipative * (steps + 6 * points[0])
        return 8.0 * (rows * points[0] + 10 * steps + 2 * KEPT_VALUES)

    def surface(self, fine: Level, coarse: Level | None, gain: float) -> LineSurface:
        return LineSurface(self.layout, fine.data, coarse.data if coarse else None, gain)

    def _terms(self, walls: tuple[bool, bool]) -> kernel.Terms:
        pde, frame = self.pde, self.layout.frame
        nonlinear, obstacle = pde.nonlinear_formula, pde.payoff_formula if pde.equation.american else None
        return kernel.Terms(
            pde.coefficient_formula.address,
            pde.coefficient_formula.numbers,
            *address_and_numbers(nonlinear),
            *address_and_numbers(obstacle),
            steady=bool(pde.steady and not any(frame)),
            growth=float(frame.growth),
            velocity=float(frame.velocity),
            wall_low=walls[0],
            wall_high=walls[1],
            lagged=False,
            frozen_ends=False,
        )

    def _march(self, level: int, wide: bool) -> March:
        method, reach = self.method, self.layout.reach
        nodes, anchors = self.axis.nodes(1 << level, wide)
        walls = reach.wide_walls if wide else reach.walls
        # A moving exercise boundary keeps making kinks, which Crank-Nicolson alone would leave ringing in gamma.
        # Narrow stairs outlast the damped steps, and would ring in the value.
        ringing = self.pde.equation.american or any(map(has_stairs, self.pde.shapes))
        stiff = ringing and method.omega == 0.5
        damping = _DAMPING if method.damping is None else method.damping
        steps = self.calendar.steps(self.steps, 1 << level, method.omega, damping, stiff)
        return March(self.layout, self._terms(walls), nodes, anchors, stencil(nodes, *walls), steps)

    def solve(self, level: int, wide: bool = False) -> Level:
        method, equation, reach = self.method, self.pde.equation, self.layout.reach
        march = self._march(level, wide)
        if method.omega < 0.5:
            march.require_stable(method.omega, self.steps << level)
        history = march.solve(self.cells[0] << level)
        start = np.array([reach.start])
        value = float(interpolate(history, np.zeros(1), start, 4 if equation.american else 6)[0, 0])
        if 0.0 in equation.exercise_dates or equation.american:
            value = max(value, float(march.payoff(0.0, start)[0]))
        rounding = march.rounding(history, self.axis.fineness * 2**level)
        return Level(value, rounding, march.unresolved(history) if equation.american else 0.0, history)

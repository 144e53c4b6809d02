"""The values of a system's members between dates, read from the surfaces of their grids."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...formulas.tree import Array
from ...problem.schedule import DATE_ROUNDING
from ...solving.surface import Errors, Grid, Point
from ...solving.systems import SystemValues
from ..domain.region import Region
from ..greeks.surface import GridSurface
from .parts import Member


class GridValues(SystemValues):
    """`surface(member)` makes the surface of a member. `waiting(member)`, if given, is its value at the start."""

    def __init__(
        self, region: Region, surface: Callable[[Member], GridSurface], waiting: Callable[[Member], float] | None = None
    ) -> None:
        self._region, self.surface, self._waiting = region, functools.cache(surface), waiting
        self._equation = region.pde.equation

    def window(self) -> tuple[Array, Array]:
        return self._region.window()

    def _is_start(self, t: Array, x: Array) -> bool:
        return len(t) == 1 and t[0] == 0 and np.array_equal(x[0], self._equation.dynamics.start)

    def _inside(self, surface: GridSurface, t: Array, x: Array) -> tuple[Array, Array]:
        """The times, with a date moved to just after itself; and the nearest states within the mesh."""
        schedule, mesh = surface.equation.schedule, surface.mesh
        t = np.where((t > 0) & schedule.is_among(schedule.dates, t), t + 4 * DATE_ROUNDING * self._equation.maturity, t)
        outside, x = ~mesh.contains(t, x), np.array(x)
        if outside.any():
            w = mesh.coordinates.nodes(t[outside], x[outside]).clip(
                *np.array([nodes[[0, -1]] for nodes in mesh.axes]).T
            )
            x[outside] = np.stack(mesh.coordinates.states(t[outside], w.T), axis=1)
        return t, x

    def after(self, component: int, mode: int, t: Array, x: Array) -> Point:
        surface = self.surface((component, mode))
        if self._is_start(t, x):
            here = surface.at_start()
            return here if self._waiting is None else here._replace(u=np.array([self._waiting((component, mode))]))
        t, inside = self._inside(surface, t, x)
        found = surface.evaluate(t, inside)
        return found._replace(u=found.u + (found.delta * (x - inside)).sum(axis=1))

    def errors_after(self, component: int, mode: int, t: Array, x: Array) -> Errors:
        surface = self.surface((component, mode))
        if self._is_start(t, x):
            return surface.errors_at_start() or super().errors_after(component, mode, t, x)
        t, inside = self._inside(surface, t, x)
        return surface.errors(t, inside, surface.evaluate(t, inside))

    def alone(self, component: int, mode: int) -> GridSurface:
        return self.surface((component, mode))

    def grid(self, component: int, mode: int) -> Grid:
        return self.surface((component, mode)).grid()

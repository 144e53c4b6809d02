"""The surface of a system of equations: u by equation and by mode, with the best choice.

A method supplies each component's values between dates. The actions of a date are applied here, point by point, so
that u keeps their kinks and jumps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, UnsupportedError
from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.tree import Array, Node
from ..problem.component import MAIN, Component
from ..problem.equation import Equation, z_from_delta
from ..problem.modes import specialised
from ..problem.schedule import DATE_ROUNDING, Schedule
from ..problem.system import System
from .date_points import ComponentValues, DatePoints
from .surface import Errors, ExerciseBoundary, Grid, Nodes, Point, Surface


class SystemValues(ComponentValues):
    """What a method has solved of a system. Beside `after` it needs `window`; the rest is as in `Surface`."""

    def window(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        return np.full(len(x), True)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {}

    def alone(self, component: int, mode: int) -> Surface | None:
        """One component in one mode as a surface that holds between dates, if the method has one."""
        return None

    def grid(self, component: int, mode: int) -> Grid:
        raise UnsupportedError("this method keeps no grid; use solution.at(t, x), or method fd")

    def exercise_boundary(self, component: int, mode: int) -> ExerciseBoundary:
        raise UnsupportedError("this method does not trace the exercise boundary of a system; use method fd")


def in_mode(equation: Equation, component: int, mode: int) -> Equation:
    """One component of a system in one mode, for scales and for pictures. Its readings are NaN, and it has no dates."""
    system = equation.system
    assert system is not None
    regime, own = system.regime(mode), system.components[component]

    def plain(formula: Node) -> Node:
        return substitute(specialised(formula, system.modes.values[:, mode]), {"readings": tree.number(math.nan)})

    driver, _, control = regime.drivers[component]
    control = control and dataclasses.replace(control, driver=plain(control.driver))
    alone = Component(own.name, plain(own.terminal), plain(driver), Schedule([], own.maturity), control=control)
    changes: dict[str, Any] = {"maturity": own.maturity, "dynamics": regime.dynamics, "jumps": regime.jumps}
    return dataclasses.replace(equation, components=(alone,), **changes)


class SystemSurface(Surface):
    """The named equation of a system, in one mode; by default `main` in the starting mode."""

    def __init__(self, equation: Equation, values: SystemValues, name: str = MAIN, mode: int | None = None) -> None:
        assert equation.system is not None
        self.system: System = equation.system
        self.component, self.quantity = self.system.output(name)
        self.mode = self.system.modes.start if mode is None else mode
        self.equation, self._whole, self._values = in_mode(equation, self.component, self.mode), equation, values

    def part(self, equation: str | None, modes: Mapping[str, Any] | None) -> SystemSurface:
        mode = self.system.modes.number_of({} if modes is None else modes)
        return SystemSurface(self._whole, self._values, MAIN if equation is None else equation, mode)

    def is_solved(self, t: float) -> bool:
        """Whether this mode has values from time t on. One that is reached only late may not have them earlier."""
        modes = self.system.modes
        is_start = self.mode == modes.start and t == 0
        return is_start or self.system.reachability.is_solved(
            modes.codes[self.mode], t - DATE_ROUNDING * self.system.horizon
        )

    def window(self) -> tuple[Array, Array]:
        return self._values.window()

    def contains(self, t: float, x: Array) -> NDArray[np.bool_]:
        return self._values.contains(t, x)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return self._values.arrays()

    def _by_date(self, t: Array, x: Array) -> list[tuple[NDArray[np.intp], DatePoints]]:
        """The places of the points, in groups whose times are on one date or between the same two maturities."""
        system, dates = self.system, np.array(self.system.dates)
        following = dates.searchsorted(t - DATE_ROUNDING * system.horizon).clip(max=len(dates) - 1)
        on_date = system.schedule.is_among(dates, t)
        maturities = np.unique([each.maturity for each in system.components])
        groups = np.where(on_date, following, -1 - maturities.searchsorted(t))
        low, high = self.window()
        found = []
        for group in np.unique(groups):
            places = np.flatnonzero(groups == group)
            date = float(dates[group]) if group >= 0 else None
            points = DatePoints(self._whole, self._values, date, high - low)
            found.append((places, points))
        return found

    def evaluate(self, t: Array, x: Array) -> Point:
        if len(t) and not self.is_solved(t.min()):
            raise InputError(
                f"the mode {self.system.modes.described(self.mode)} cannot be reached at t = {t.min():g}, and was not "
                "solved for that time; ask for a later time, or start in that mode"
            )
        if not (inside := self._values.contains(t, x)).all():
            k = np.argmin(inside)
            raise InputError(
                f"x = {x[k].tolist()} is outside the solved region at t = {t[k]:g}; solve from a start nearer to it"
            )
        n, d = x.shape
        u, delta, gamma, theta = np.empty(n), np.empty((n, d)), np.empty((n, d, d)), np.empty(n)
        choice = {name: np.full(n, math.nan) for name in self.system.choice_names}
        groups = self._by_date(t, x)
        if len(groups) > 2:
            self._read_ahead(t, x)
        for places, points in groups:
            found = points.at(self.component, self.mode, t[places], x[places])
            u[places], delta[places], gamma[places], theta[places] = found.u, found.delta, found.gamma, found.theta
            for name, values in points.choices(self.mode, t[places], x[places]).items():
                choice[name][places] = values
        z = z_from_delta(self.equation, t, x, delta)
        point = Point(*(self.quantity * each for each in (u, z, delta, gamma, theta)))
        point.choice = choice or None
        return point

    def _read_ahead(self, t: Array, x: Array) -> None:
        """Read one point of each time, so that a method which solves again for later times need not for each date."""
        _, firsts = np.unique(t, return_index=True)
        alive = [k for k in firsts if self.system.lives_after(self.component, t[k])]
        self._values.after(self.component, self.mode, t[alive], x[alive])

    def formula(self, formula: Node, t: Array, x: Array) -> Array:
        found = np.empty(len(t))
        for places, points in self._by_date(t, x):
            found[places] = points.formula(formula, self.component, self.mode, t[places], x[places])
        return found

    def errors(self, t: Array, x: Array, found: Point) -> Errors:
        errors = Errors(*(np.empty_like(each) for each in (found.u, found.delta, found.gamma, found.theta)))
        for places, points in self._by_date(t, x):
            for whole, part in zip(errors, points.errors(self.component, self.mode, t[places], x[places]), strict=True):
                whole[places] = abs(self.quantity) * part
        return errors

    def values(self, t: float, x: Array) -> Array:
        alone = self._values.alone(self.component, self.mode)
        return super().values(t, x) if alone is None else self.quantity * alone.values(t, x)

    def grid(self) -> Grid:
        found = self._values.grid(self.component, self.mode)
        return found._replace(u=self.quantity * found.u, z=self.quantity * found.z)

    def nodes(self, t: float) -> Nodes:
        raise UnsupportedError("the nodes of a system of equations are not kept; use solution.at(t, x)")

    def exercise_boundary(self) -> ExerciseBoundary:
        return self._values.exercise_boundary(self.component, self.mode)

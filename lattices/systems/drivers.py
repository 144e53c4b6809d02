"""The drivers of a system in one step of the theta method, with the weights of `walks.timetable`.

The step is y = m + IMPLICIT f(y), where f reads all components. It takes two steps of Newton's method in each
component's own value, with the others held as they last were. What that leaves is of higher order in dt.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import ZERO, Array, Node, apply, derivative, evaluate
from fdbsde.problem import Equation, System

from ..kernel.formulas import StepFormulas
from ..kernel.reports import require_monotone
from ..trees import sparse_sum
from ..walks.gaussian import GaussianWalk
from ..walks.sde import SdeWalk
from ..walks.timetable import CARRY, CHECK_SLOPES, EXPLICIT, IMPLICIT, LENGTH, timetable
from .actions import reading_formulas
from .intensities import mixed
from .scalar_equations import system_of, with_driver


class Driver(NamedTuple):
    """The driver `f` of one component in the `modes` of one regime, in t, x, y, z, the readings and the scalars.

    `by_y` is df/dy. The two `slopes` are the sums of |df/dz| and of |df/dy|, over its own hedge and value and those of
    the components that read it in turn. `equation` has the driver alone, for its timetable.
    """

    component: int
    modes: NDArray[np.intp] | slice
    equation: Equation
    f: Node
    by_y: Node
    slopes: tuple[Node, Node]
    readings: list[int]


def _depends_on(system: System) -> NDArray[np.bool_]:
    """Entry [i, j] says whether the driver of component i reads component j, directly or through others."""
    reads = np.zeros((len(system.components),) * 2, dtype=bool)
    for regime in system.regimes:
        for component, driven in enumerate(regime.drivers):
            reads[component, [system.sources[k] for k in system.read_by([driven.driver])]] = True
    for _ in system.components:
        reads = reads | reads @ reads
    return reads


def all_drivers(timeline: Equation) -> list[Driver]:
    system, found = system_of(timeline), []
    depends_on, readings = _depends_on(system), timeline.derived(reading_formulas)
    for place, regime in enumerate(system.regimes):
        modes = np.flatnonzero(system.regime_of == place) if len(system.regimes) > 1 else slice(None)
        for component, driven in enumerate(regime.drivers):
            equation = with_driver(timeline, driven.driver)
            formulas = equation.derived(StepFormulas)
            f = formulas.in_z(formulas.driver)
            read = system.read_by([f])
            circular = {k: readings[k] for k in read if depends_on[system.sources[k], component]}
            by_z = sparse_sum(_slope(f, circular, ("z", k)) for k in range(timeline.dimension))
            slopes = by_z, _slope(f, circular, ("y", None))
            found.append(Driver(component, modes, equation, f, derivative(f, ("y", None)), slopes, read))
    return found


def _slope(f: Node, readings: dict[int, Node], symbol: tuple[str, int | None]) -> Node:
    """The sum of the sizes of a driver's slopes in its own y or z, and in that of the source of each reading."""
    terms = [derivative(f, symbol)]
    for k, formula in readings.items():
        inner = derivative(formula, symbol)
        terms.append(ZERO if inner.is_literal(0) else derivative(f, ("readings", k)) * inner)
    return sparse_sum(apply("abs", each) for each in terms)


class Drivers:
    """The drivers on one walk. Those of a component act only in the steps before its maturity."""

    def __init__(self, walk: GaussianWalk | SdeWalk, theta: float) -> None:
        timeline, self._walk, self._theta = walk.equation, walk, theta
        self._system, self._readings = system_of(timeline), timeline.derived(reading_formulas)
        self._drivers = timeline.derived(all_drivers)
        self._tables = [
            timetable(each.equation, walk, theta, each.equation.derived(StepFormulas).averaged)
            for each in self._drivers
        ]
        # The weights are the same in all tables.
        self.weights = self._tables[0]
        is_coupled = any(each.readings or "y" in each.by_y.variables for each in self._drivers)
        self._passes = 2 if is_coupled or self._system.rates else 1

    def inputs(self, level: int, x: Array, y: Array, z: Array | None) -> Iterator[tuple[Driver, dict[str, Any]]]:
        """Each driver that acts in the step after a level, with its variables at these states and values."""
        system, t = self._system, self._walk.times[level]
        for driver, table in zip(self._drivers, self._tables, strict=True):
            if not system.lives_after(driver.component, t):
                continue

            def of(component: int, modes: Any = driver.modes) -> dict[str, Any]:
                return {"t": t, "x": x, "y": y[component, modes], "z": None if z is None else z[:, component, modes]}

            readings = {k: evaluate(self._readings[k], **of(system.sources[k])) for k in driver.readings}
            yield driver, of(driver.component) | {"readings": readings, "scalars": table[level]}

    def values(self, level: int, x: Array, y: Array, z: Array | None) -> Array:
        f = np.zeros_like(y)
        for driver, inputs in self.inputs(level, x, y, z):
            f[driver.component, driver.modes] = evaluate(driver.f, **inputs)
        return f

    def step(
        self, level: int, x: Array, mean: Array, z: Array | None, transitions: Array | None
    ) -> tuple[Array, Array]:
        """The values before any condition, and the share of the drivers that is carried to the step before."""
        implicit, explicit, carry = self.weights[level, [IMPLICIT, EXPLICIT, CARRY]]
        f, y = np.zeros_like(mean), mean if transitions is None else mixed(transitions, mean)
        self._require_monotone(level, x, y, z)
        for _ in range(self._passes if implicit else 1):
            for driver, inputs in self.inputs(level, x, y, z):
                own = driver.component, driver.modes
                value, slope = evaluate(driver.f, **inputs), evaluate(driver.by_y, **inputs)
                f[own] += (value - f[own]) / (1 - implicit * _finite(slope))
            y = mean + (implicit + explicit) * f
            y = y if transitions is None else mixed(transitions, y)
        return y, carry * f

    def _require_monotone(self, level: int, x: Array, y: Array, z: Array | None) -> None:
        if not any(table[level, CHECK_SLOPES] for table in self._tables):
            return
        length = self.weights[level, LENGTH]
        for driver, inputs in self.inputs(level, x, y, z):
            by_z, by_y = (_finite(evaluate(each, **inputs)).max() for each in driver.slopes)
            require_monotone(by_z * np.sqrt(length), by_y * length, self._theta, self._walk.steps)


def _finite(slopes: Array) -> Array:
    return np.where(np.isfinite(slopes), slopes, 0.0)

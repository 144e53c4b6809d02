"""One implicit step of the members of a circle on a line, which read each other.

A sweep solves each member's own step, with the others' values as they last were. Sweeps alone settle a weak coupling in
a few rounds. Fast switching and interventions would take thousands, so there each sweep is followed by a step of
Newton's method on all members at once. For an intervention, that is policy iteration.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...formulas import tree
from ...formulas.compiler import Formula
from ...formulas.tree import Array
from ..hierarchy import StepTooLong
from ..line.march import RATE, VALUE, LineBatch, operator_rows
from ..line.stepper import LineStepper
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, LENGTH
from .constraints import Constraints, Held, gains_without_end, tightest, typical_size
from .dates import Values
from .intensities import Intensities
from .mesh_formulas import MeshFormulas
from .newton import Linearised, NewtonStep

# A step is solved to this share of the values. `TOLERANCE` times the steps counts as rounding in the error.
TOLERANCE = 1e-12
_MOST_SWEEPS = 60
# Newton's method takes over if a sweep leaves more than this share of the change before it.
_SLOW = 0.25
# After so many sweeps, the nodes at which a follower ends are left as they are, or one could flip for ever.
_SWEEPS_TO_FOLLOW = 8
# The rows after a member's own readings, for what `Constraints` supplies.
_FLOOR, _CEILING, _DISTANCE, _BEYOND, _SUPPLIED_ROWS = range(5)
_NO_SLOT, _NO_ROWS = np.full(1, -1), np.zeros((0, 0))


@functools.cache
def _reader(*rows: int) -> Formula:
    """The formula that hands on some rows of the readings."""
    return Formula([*map(tree.reading, rows)], 1)


class _Members(NamedTuple):
    """One component in all modes: a stepper for each, their `states`, and the `readings` (modes, 2, rows, nodes).

    Supplied rows begin at `first_supplied`. `sides` are those of the supplied limits.
    """

    steppers: list[LineStepper]
    states: Array
    readings: Array
    first_supplied: int
    sides: set[int]
    has_barrier: bool


class LineCircle:
    """The steppers of some `components` in all modes."""

    def __init__(
        self,
        components: tuple[int, ...],
        formulas: MeshFormulas,
        constraints: Constraints,
        intensities: Intensities | None,
        new_stepper: Callable[[int], LineStepper],
    ) -> None:
        self.components, self._formulas, self._parts = components, formulas, formulas.parts
        self._constraints, self._intensities = constraints, intensities
        self._members = {k: self._members_of(k, new_stepper) for k in components}
        self._is_circular = self._parts.is_circular(components)
        self._intervenes = any(map(constraints.intervenes, components))
        self._needs_newton, self._newton = self._intervenes, NewtonStep(formulas, components, intensities)
        self._held: dict[int, Held] = {}

    def _members_of(self, component: int, new_stepper: Callable[[int], LineStepper]) -> _Members:
        steppers = [new_stepper(part) for part in self._parts.part_of[component]]
        first, sides = max(len(each.pde.readings) for each in steppers), self._constraints.sides(component)
        has_barrier = self._constraints.is_led(component) or steppers[0].pde.equation.knock_in is not None
        states = np.zeros((len(steppers), *steppers[0].state.shape))
        for stepper, state in zip(steppers, states, strict=True):
            changes = {"obstacle": _reader(first + _FLOOR).handle} if 1 in sides else {}
            changes |= {"ceiling": _reader(first + _CEILING).handle} if -1 in sides else {}
            changes |= {"barrier": _reader(first + _DISTANCE, first + _BEYOND).handle} if has_barrier else {}
            stepper.terms = stepper.terms._replace(**changes, steady=stepper.terms.steady and not sides)  # type: ignore[arg-type]
            stepper.state, stepper.values = state, state[VALUE]
        readings = np.zeros((len(steppers), 2, first + _SUPPLIED_ROWS, self._formulas.size))
        return _Members(steppers, states, readings, first, sides, has_barrier)

    def rates(self, component: int) -> Array:
        return self._members[component].states[:, RATE]

    def _read(self, component: int, t: float, values: Mapping[int, Array], out: Array) -> None:
        """Fill the readings (modes, rows, nodes) of a component's drivers."""
        system, steppers = self._formulas.system, self._members[component].steppers
        switching = None
        if self._intensities:
            switching = self._intensities.arrivals(t, values[component]), self._intensities.leaving(t)
        for place in self._parts.of_component[component]:
            part = self._parts.parts[place]
            stepper, first = steppers[part.modes[0]], part.equation.knock_in is not None
            for row, k in enumerate(part.readings, first):
                source = values.get(system.sources[k])
                out[part.modes, row] = (
                    0.0 if source is None else stepper.along(source[part.modes], stepper.pde.readings[row], t)
                )
            for row, each in enumerate(switching or (), first + len(part.readings)):
                out[part.modes, row] = each[part.modes]

    def _supply(self, component: int, t: float, values: Mapping[int, Array], newest: Values, sweep: int) -> None:
        """Fill the rows of a component's limits and of the nodes at which it is held by the `newest` decisions."""
        members, constraints = self._members[component], self._constraints
        rows = members.readings[:, 1, members.first_supplied :]
        if constraints.has_limits(component):
            # Policy iteration starts from never intervening, so that the values only ever improve.
            limits = constraints.limits(component, t, values, intervening=sweep > 0)
            for side in members.sides:
                rows[:, _FLOOR if side > 0 else _CEILING] = tightest(limits, side, self._formulas.shape)
        if not members.has_barrier:
            return
        distance = constraints.distance(component, t)
        rows[:, _DISTANCE] = 1.0 if distance is None else distance
        rows[:, _BEYOND] = 0.0 if distance is None else constraints.rebate(component, t, values)
        if constraints.is_led(component):
            held = constraints.held(component, t, values, newest)
            if sweep >= _SWEEPS_TO_FOLLOW:
                held = held._replace(
                    where=self._held[component].where,
                    value=np.where(held.where, held.value, self._held[component].value),
                )
            self._held[component], ends = held, held.where & (rows[:, _DISTANCE] > 0)
            rows[:, _DISTANCE][ends], rows[:, _BEYOND][ends] = 0.0, held.value[ends]

    def _sweep(self, plan: Array, saved: Mapping[int, Array], values: Values, number: int) -> None:
        """Solve each member's step from its `saved` state. For Newton's method, all read the older values."""
        t, read = float(plan[0, END]), dict(values) if self._needs_newton else values
        for k, members in self._members.items():
            self._read(k, t, read, members.readings[:, 1])
            self._supply(k, t, read, values, number)
            members.readings[:, 0, members.first_supplied :] = members.readings[:, 1, members.first_supplied :]
            members.states[:] = saved[k]
            for stepper, readings in zip(members.steppers, members.readings, strict=True):
                stepper.march(LineBatch(plan, readings, _NO_SLOT, _NO_ROWS))
            values[k] = members.states[:, VALUE].copy()
            if self._constraints.is_followed(k):
                below, centre, above, constant = self._operator(k)
                u = values[k]
                free_rate = centre * u + constant + below * np.roll(u, 1, axis=1) + above * np.roll(u, -1, axis=1)
                self._constraints.note_pushes(k, members.states[:, RATE] - free_rate, u)

    def _operator(self, component: int) -> Array:
        """The three diagonals and the constant of each member's last linearisation: shape (4, modes, nodes)."""
        rows = np.empty((self._formulas.shape[0], 4, self._formulas.size))
        for stepper, out in zip(self._members[component].steppers, rows, strict=True):
            operator_rows(stepper.space, out)
        return rows.swapaxes(0, 1)

    def _distance(self, old: Mapping[int, Array], new: Mapping[int, Array]) -> float:
        """The largest change at any node, as a share of the value there and of a typical one."""
        size = max(typical_size(new[k]) for k in self.components)
        return max(float((np.abs(new[k] - old[k]) / (np.abs(new[k]) + size)).max()) for k in self.components)

    def step(self, plan: Array, before: Mapping[int, Array], values: Values) -> None:
        """Take one step from the values `before`. Those of the components that this circle reads are new already."""
        step = plan[0]
        for k, members in self._members.items():
            members.states[:, VALUE] = before[k]
            if step[FRESH] and step[EXPLICIT]:
                self._read(k, float(step[BEGIN]), before, members.readings[:, 0])
        saved = {k: members.states.copy() for k, members in self._members.items()}
        if not self._is_circular:
            return self._sweep(plan, saved, values, 1)
        for k in self.components if not step[FRESH] else ():
            values[k] = before[k] + step[LENGTH] * self.rates(k)
        changes = [math.inf]
        for sweep in range(_MOST_SWEEPS):
            guess = {k: values[k] for k in self.components}
            self._sweep(plan, saved, values, sweep)
            if sweep == 0 and self._intervenes:
                continue
            changes.append(self._distance(guess, values))
            if self._needs_newton:
                if self._corrected(step, guess, values, changes[-1]):
                    return
            elif (sweep == 0 and (self._stiffness(step) > _SLOW)) or changes[-1] > max(_SLOW * changes[-2], TOLERANCE):
                self._needs_newton = True
            elif changes[-1] * min(1.0, 4 * changes[-1] / changes[-2] if sweep else 1.0) <= TOLERANCE:
                return
        raise self._failure(float(step[END]), changes, guess, values)

    def _stiffness(self, step: Array) -> float:
        """The step's weight times the largest reaction. Where a coupling balances that, sweeps converge so slowly."""
        return float(step[IMPLICIT] * max(np.abs(self._operator(k)[:3].sum(axis=0)).max() for k in self.components))

    def _corrected(self, step: Array, guess: Mapping[int, Array], values: Values, change: float) -> bool:
        """Return whether the sweep from a `guess` solved the step. If not, the values become Newton's next guess."""
        t, tolerance = float(step[END]), TOLERANCE * (10 + 1e-2 * self._stiffness(step))
        linearised = {}
        for k in self.components:
            constraints = self._constraints
            limits = constraints.latest[k] if constraints.has_limits(k) else constraints.limits(k, t, values)
            linearised[k] = Linearised(
                self._operator(k)[:3], self._driver_slopes(k, t, values), limits, self._held.get(k)
            )
        corrected = self._newton.corrected(t, float(step[IMPLICIT]), linearised, guess, values, reuses=change < 1e-7)
        if max(change, self._distance(values, corrected)) <= tolerance:
            return True
        values |= corrected
        return False

    def _driver_slopes(self, component: int, t: float, values: Values) -> dict[int, Array]:
        """The derivative of a component's driver in the value of each component of the circle that it reads."""
        members, system, slopes = self._members[component], self._formulas.system, dict[int, Array]()
        for place in self._parts.of_component[component]:
            part = self._parts.parts[place]
            stepper, u = members.steppers[part.modes[0]], values[component][part.modes]
            for row, k in enumerate(part.readings, part.equation.knock_in is not None):
                if system.sources[k] in self.components and system.readings[k].formula is tree.Y:
                    readings = members.readings[part.modes, 1].swapaxes(0, 1)
                    slope = stepper.along(u, stepper.pde.slope_in_reading(row), t, readings)
                    slopes.setdefault(system.sources[k], np.zeros(self._formulas.shape))[part.modes] = np.nan_to_num(
                        slope, posinf=0, neginf=0
                    )
        return slopes

    def _failure(self, t: float, changes: list[float], guess: Mapping[int, Array], values: Values) -> Exception:
        keys = self._constraints.keys(self.components)
        if keys and changes[-1] > 1e3 * TOLERANCE and changes[-1] > changes[len(changes) // 2] / 4:
            k = max(self.components, key=lambda k: np.abs(values[k] - guess[k]).max())
            return gains_without_end(self._formulas, keys, t, self._members[k].states[:, VALUE] - guess[k])
        return StepTooLong(
            f"the coupled step did not converge at t = {t:.6g}; a driver may be too steep in another equation or jump "
            "in it, or the solution may blow up: try more steps, or a shorter maturity"
        )

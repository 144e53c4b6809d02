"""The steps of a system in two and three dimensions.

Each member takes the steps of its own splitting scheme. What couples members point by point is split off too: it enters
a step as the source that it was in the step before, and is then corrected. For the intensities that is an implicit
solve at each node, which is stable and of second order however fast they are. For interventions and the other
`Constraints` it is the splitting of Ikonen and Toivanen (2004). Drivers that read each other are iterated.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...formulas.tree import Array
from ..adi.holding import HoldingStepper
from ..adi.stepper import AdiStepper, NotFinite
from ..hierarchy import StepTooLong
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, LENGTH, Steps
from .backward import Kept, SystemSteps
from .constraints import LONGEST_CHAIN, Constraints, gains_without_end, tightest, typical_size
from .dates import Values
from .intensities import Intensities
from .mesh_formulas import MeshFormulas

_MOST_SWEEPS = 30
# Sweeps end when they change the values by this share of the step's own change, over the square of the count of steps.
_SWEEP_SHARE = 0.1
_SETTLED = 1e-12


class _Ends:
    """What a stepper reads in place of another: values at the two ends of a step of some `length`."""

    def __init__(self, earlier: Array, values: Array, length: float) -> None:
        self.earlier, self.values, self._length = earlier, values, length

    def rates(self, t: float) -> Array:
        return (self.values - self.earlier) / self._length


class _Exchange:
    """The terms rate * (another member - u) of a circle, as a matrix Q at each node."""

    def __init__(self, formulas: MeshFormulas, components: tuple[int, ...], intensities: Intensities | None) -> None:
        self._components, self._intensities, self._count = components, intensities, formulas.shape[0]
        self._between = np.zeros((len(components) * self._count,) * 2)
        for part in (part for part in formulas.parts.parts if part.component in components):
            rows = components.index(part.component) * self._count + part.modes
            for source, rate in part.exchanges:
                self._between[rows, rows] -= rate
                if source in components:
                    self._between[rows, components.index(source) * self._count + part.modes] += rate
        self.acts = bool(intensities or self._between.any())
        self.source = np.zeros((len(self._between), formulas.size if self.acts else 0))

    def _matrix(self, t: float) -> Array:
        """Q, with shape (1 or nodes, members, members)."""
        if self._intensities is None:
            return self._between[None]
        rates, leaving, modes = self._intensities.at(t), self._intensities.leaving(t), np.arange(self._count)
        matrix = np.repeat(self._between[None], rates.shape[1], axis=0)
        for first in range(0, len(self._between), self._count):
            matrix[:, first + self._intensities.source, first + self._intensities.target] += rates.T
            matrix[:, first + modes, first + modes] -= leaving.T
        return matrix

    def correct(self, t: float, weight: float, values: Values) -> None:
        """Solve U - weight Q U = values - weight `source`. The `source` becomes Q U."""
        known = np.concatenate([values[k].reshape(self._count, -1) for k in self._components]) - weight * self.source
        matrix = np.eye(len(known)) - weight * self._matrix(t)
        solved = (
            np.linalg.inv(matrix[0]) @ known
            if len(matrix) == 1
            else np.linalg.solve(matrix, known.T[..., None])[..., 0].T
        )
        self.source = (solved - known) / weight
        for k, rows in zip(self._components, np.split(solved, len(self._components)), strict=True):
            values[k] = rows.reshape(values[k].shape)


class AdiSteps(SystemSteps):
    """`new_stepper(part, added)` makes a stepper for the part at that place, with a further source or None."""

    def __init__(
        self, formulas: MeshFormulas, steps: Steps, new_stepper: Callable[[int, Array | None], AdiStepper]
    ) -> None:
        self.formulas, self.steps, self._new_stepper, self._parts = formulas, steps, new_stepper, formulas.parts
        self._intensities = Intensities(formulas) if formulas.system.rates else None
        self._shared: dict[int, AdiStepper] = {}
        self._members: dict[int, list[AdiStepper]] = {}
        self._added: dict[int, Array] = {}
        self._multipliers: dict[int, Array] = {}

    def _started(self, part: int, added: Array | None) -> AdiStepper:
        stepper = self._new_stepper(part, added)
        stepper.start(np.zeros(()))
        return stepper

    def _stepper(self, component: int, mode: int) -> AdiStepper:
        """The stepper of a member. Those that nothing couples share that of their part."""
        parts, part = self._parts, self._parts.part_of[component, mode]
        if component in parts.alone:
            if part not in self._shared:
                self._shared[part] = self._started(part, None)
            return self._shared[part]
        if component not in self._members:
            self._added[component], self._multipliers[component] = np.zeros((2, *self.formulas.shape))
            self._members[component] = list(map(self._started, parts.part_of[component], self._added[component]))
        return self._members[component][mode]

    def rates(self, component: int, values: Values) -> Array:
        found = np.empty(self.formulas.shape)
        for mode, u in enumerate(values[component]):
            stepper = self._stepper(component, mode)
            stepper.values[:] = u
            found[mode] = stepper.rates(0.0)
        return found

    def _advance(self, stepper: AdiStepper, begin: int, end: int) -> None:
        try:
            for first in range(begin, end, stepper.batch):
                stepper.advance(first, min(first + stepper.batch, end))
        except NotFinite:
            raise StepTooLong(
                f"the model, the driver or the solution of {stepper.pde.equation.own.name} is not finite near t = "
                f"{self.steps.times[begin]:.6g}; a formula may be undefined where the state can go, or the "
                "solution may blow up"
            ) from None

    def advance(self, begin: int, end: int, values: Values, kept: Mapping[int, Kept]) -> None:
        for component in (k for k in self._parts.alone if k in values):
            for mode, u in enumerate(values[component]):
                stepper, own = self._stepper(component, mode), kept.get(component)
                stepper.history = own.of(mode) if own and own.places[mode] >= 0 else None
                stepper.values[:] = u
                if stepper.multiplier is not None:
                    stepper.multiplier[:] = 0.0
                self._advance(stepper, begin, end)
                u[:] = stepper.values
        alive = (
            tuple(k for k in circle if k in values and k not in self._parts.alone) for circle in self._parts.circles
        )
        circles = {each: _Exchange(self.formulas, each, self._intensities) for each in filter(None, alive)}
        constraints = Constraints(self.formulas, float(self.steps.plan[begin, END] + self.steps.times[begin]) / 2)
        for step in range(begin, end) if circles else ():
            before = dict(values)
            for circle, exchange in circles.items():
                self._step(step, circle, exchange, constraints, before, values)
                for k in kept.keys() & set(circle):
                    kept[k].store(kept[k].history.slots[step], values[k])

    def _step(
        self,
        step: int,
        circle: tuple[int, ...],
        exchange: _Exchange,
        constraints: Constraints,
        before: Values,
        values: Values,
    ) -> None:
        row = self.steps.plan[step]
        # After a date or a break, the source of the step before would be of another size.
        restarts = row[FRESH] or not row[EXPLICIT]
        exchange.source *= not restarts
        for k, source in zip(circle, np.split(exchange.source, len(circle)), strict=True):
            self._stepper(k, 0)
            self._multipliers[k] *= not row[FRESH]
            self._added[k][:] = self._multipliers[k] + (source.reshape(self.formulas.shape) if exchange.acts else 0.0)
        self._sweeps(step, circle, constraints, before, values)
        if exchange.acts:
            stepped = {k: values[k] for k in circle}
            exchange.correct(float(row[END]), float(row[LENGTH]) / (1 if restarts else 2), values)
            for k in circle:
                touched = constraints.touched(k, float(row[END]))
                values[k] = np.where(touched, stepped[k], values[k]) if touched.any() else values[k]
        self._project(float(row[END]), float(row[LENGTH]), circle, constraints, exchange.acts, values)

    def _sweeps(
        self, step: int, circle: tuple[int, ...], constraints: Constraints, before: Values, values: Values
    ) -> None:
        """Take each member's own step, again and again if their drivers read each other."""
        system, parts, steppers = self.formulas.system, self._parts, [each for k in circle for each in self._members[k]]
        sources = {
            system.sources[j] for k in circle for part in parts.of_component[k] for j in parts.parts[part].readings
        }
        is_circular = not sources.isdisjoint(circle)
        multipliers = [
            (each, each.multiplier.copy()) for each in steppers if is_circular and each.multiplier is not None
        ]
        for sweep in range(_MOST_SWEEPS):
            last = dict(values)
            for stepper, multiplier in multipliers:
                stepper.multiplier[:] = multiplier  # type: ignore[index]
            for k in circle:
                values[k] = self._stepped(step, k, constraints, before, values)
            if not is_circular:
                return
            change, whole = (max(typical_size(values[k] - other[k]) for k in circle) for other in (last, before))
            size = max(typical_size(values[k]) for k in circle)
            if sweep and change <= max(_SWEEP_SHARE * whole / len(self.steps.plan) ** 2, _SETTLED * size):
                return
        raise StepTooLong(
            f"the coupled step did not converge at t = {self.steps.times[step]:.6g}; a driver may be too steep in "
            "another equation, or the solution may blow up: try more steps, or a shorter maturity"
        )

    def _stepped(self, step: int, component: int, constraints: Constraints, before: Values, values: Values) -> Array:
        """A component after one step of its own, which reads the others as they now are."""
        system, length, found = (
            self.formulas.system,
            float(self.steps.plan[step, LENGTH]),
            np.empty(self.formulas.shape),
        )
        begin, end = self.steps.plan[step, [BEGIN, END]].tolist()
        rebates = None
        if self._members[component][0].pde.equation.knock_in:
            rebates = constraints.rebate(component, begin, before), constraints.rebate(component, end, values)
        nothing, held = np.zeros(self.formulas.mesh.shape), None
        if self._holds(component, constraints):
            for leader in (k for k in values if k != component and k in self._members and constraints.is_followed(k)):
                if not constraints.sides(leader):
                    self._note_stops(leader, end, constraints, values, 0.0)
            held = constraints.held(component, end, values, values)
        for mode, stepper in enumerate(self._members[component]):
            sources: list[Any] = [_Ends(rebates[0][mode], rebates[1][mode], length)] if rebates else []
            for k in self._parts.parts[self._parts.part_of[component, mode]].readings:
                source = system.sources[k]
                sources.append(
                    _Ends(before[source][mode], values[source][mode], length)
                    if source in values
                    else _Ends(nothing, nothing, length)
                )
            stepper.sources, stepper.values[:] = sources, before[component][mode]
            if held and isinstance(stepper, HoldingStepper):
                stepper.hold(held.where[mode], held.value[mode], step)
            self._advance(stepper, step, step + 1)
            found[mode] = stepper.values
        return found

    def _holds(self, component: int, constraints: Constraints) -> bool:
        """Whether a component's steppers hold the nodes where it is led. Beside a barrier, a multiplier does."""
        return constraints.is_led(component) and self._members[component][0].pde.barrier_distance is None

    def _note_stops(
        self, leader: int, t: float, constraints: Constraints, values: Values, pushes: Array | float
    ) -> None:
        """Bring a leader's limits up to date, with the `pushes` on it beside those of its own steppers."""
        own = [
            0 * u if each.multiplier is None else each.multiplier
            for each, u in zip(self._members[leader], values[leader], strict=True)
        ]
        constraints.note_pushes(leader, pushes + np.array(own), values[leader])
        if not constraints.sides(leader):
            constraints.limits(leader, t, values)

    def _project(
        self,
        t: float,
        length: float,
        circle: tuple[int, ...],
        constraints: Constraints,
        exchanged: bool,
        values: Values,
    ) -> None:
        """Bring the values within their constraints, and find the multipliers that would have done so."""
        bound = [k for k in circle if constraints.has_limits(k) or constraints.is_led(k)]
        free = {k: values[k] - length * self._multipliers[k] for k in bound}
        values |= free
        for k in circle if exchanged else ():
            # The exchange may have carried a member across its own plain limits.
            values[k] = values[k] if k in bound else self._within(k, t, constraints, values[k], values)
        for _ in range(self.formulas.shape[0] + LONGEST_CHAIN):
            last = dict(values)
            for k in bound:
                values[k] = self._within(k, t, constraints, free[k], values)
                pushes = (values[k] - free[k]) / length
                if constraints.is_followed(k):
                    self._note_stops(k, t, constraints, values, pushes)
                if constraints.sides(k) or not self._holds(k, constraints):
                    self._multipliers[k] = pushes
            is_settled = all(np.abs(values[k] - last[k]).max() <= _SETTLED * typical_size(values[k]) for k in bound)
            if is_settled or not self._parts.is_circular(circle):
                return
        raise gains_without_end(self.formulas, constraints.keys(circle), t, values[bound[0]] - last[bound[0]])

    def _within(self, component: int, t: float, constraints: Constraints, u: Array, values: Values) -> Array:
        """Some values of a component, within its limits and where it is held, by the `values` of all."""
        limits, touched = constraints.limits(component, t, values), constraints.touched(component, t)
        found = np.maximum(np.minimum(u, tightest(limits, -1, u.shape)), tightest(limits, 1, u.shape)) if limits else u
        if constraints.is_led(component):
            held = constraints.held(component, t, values, values)
            found = np.where(held.where, held.value, found)
        return np.where(touched, u, found) if touched.any() else found

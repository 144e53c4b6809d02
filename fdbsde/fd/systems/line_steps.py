"""The steps of a system on a line.

Members that nothing couples take a whole period at once, in lanes where they share a linear operator. The others go
step by step, each circle of components after those that it reads.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...formulas.compiler import Formula, formula_table
from ...formulas.tree import Array
from ...problem.modes import Integers
from ..history import History
from ..line.compiled import SOURCE
from ..line.lanes import KeptLanes, LaneArrays, empty_lanes, march_lanes
from ..line.march import DONE
from ..line.pde import LinePde
from ..line.stepper import LineStepper
from ..timegrid import END, Steps
from .backward import Kept, SystemSteps
from .constraints import Constraints
from .dates import Values
from .intensities import Intensities
from .line_circle import LineCircle
from .mesh_formulas import MeshFormulas
from .parts import Parts

# Fewer lanes than these gain nothing, and more would leave the cache.
_LEAST_LANES, _MOST_LANES = 3, 32
# The compiled loop returns after about this many node steps, so that an interrupt is heard.
_WORK_PER_CALL = 50_000_000


class LaneGroup(NamedTuple):
    """Some `modes` of a component with the operator of one `part`, and their source terms if those differ."""

    component: int
    modes: Integers
    part: int
    sources: list[Formula]


def lane_groups(parts: Parts, pdes: Sequence[LinePde]) -> list[LaneGroup]:
    """The members that can be stepped in lanes."""
    alike: dict[object, list[int]] = {}
    for place, (part, pde) in enumerate(zip(parts.parts, pdes, strict=True)):
        is_plain = pde.linear and not (pde.limits or pde.barrier_formula or pde.jumps)
        if part.component in parts.alone and is_plain:
            operator = Formula(pde.coefficient_formula.outputs[:SOURCE], 1)
            # A source that jumps in x is averaged at the jump together with the operator.
            key = operator.address, operator.numbers.tobytes(), pde.steady, place if pde.jumps_in_x else None
            alike.setdefault((part.component, key), []).append(place)
    groups = []
    for places in alike.values():
        component, modes = parts.parts[places[0]].component, np.concatenate([parts.parts[k].modes for k in places])
        sources = {k: Formula([pdes[k].source], 1) for k in places} if places[1:] else {}
        for block in np.array_split(modes, -(-len(modes) // _MOST_LANES)) if len(modes) >= _LEAST_LANES else ():
            own = [sources[k] for k in parts.part_of[component, block]] if sources else []
            groups.append(LaneGroup(component, block, places[0], own))
    return groups


class LineSteps(SystemSteps):
    """`new_stepper(part)` makes a stepper for the part at that place."""

    def __init__(
        self, formulas: MeshFormulas, steps: Steps, new_stepper: Callable[[int], LineStepper], groups: list[LaneGroup]
    ) -> None:
        self.formulas, self.steps, self._new_stepper, self._groups = formulas, steps, new_stepper, groups
        parts, n = formulas.parts, formulas.size
        self._rates = np.zeros((len(formulas.system.components), *formulas.shape))
        self._steppers: dict[int, LineStepper] = {}
        self._lanes = [empty_lanes(n, len(group.modes), formula_table(group.sources)) for group in groups]
        is_single = np.zeros(parts.part_of.shape, dtype=bool)
        is_single[parts.alone] = True
        for group in groups:
            is_single[group.component, group.modes] = False
        self._one_by_one = np.argwhere(is_single).tolist()
        self._intensities = Intensities(formulas) if formulas.system.rates else None
        self._circles: dict[tuple[tuple[int, ...], ...], list[LineCircle]] = {}
        self._nothing_kept = History(
            np.zeros(0), np.arange(0), np.full(len(steps.plan), -1), np.zeros((0, n)), np.arange(0)
        )

    def rates(self, component: int, values: Values) -> Array:
        return self._rates[component]

    def _stepper(self, part: int) -> LineStepper:
        if part not in self._steppers:
            self._steppers[part] = self._new_stepper(part)
        return self._steppers[part]

    def advance(self, begin: int, end: int, values: Values, kept: Mapping[int, Kept]) -> None:
        for group, lanes in zip(self._groups, self._lanes, strict=True):
            if group.component in values and not self._in_lanes(
                group, lanes, begin, end, values, kept.get(group.component)
            ):
                # A stepper meets the same fault, and can say what it is.
                for mode in group.modes:
                    self._alone(group.component, mode, begin, end, values, kept.get(group.component))
        for component, mode in self._one_by_one:
            if component in values:
                self._alone(component, mode, begin, end, values, kept.get(component))
        self._coupled(begin, end, values, kept)

    def _in_lanes(
        self, group: LaneGroup, lanes: LaneArrays, begin: int, end: int, values: Values, kept: Kept | None
    ) -> bool:
        """Take the steps of a group, and return whether its values stayed finite."""
        stepper, count, u = self._stepper(group.part), len(group.modes), values[group.component]
        lanes.values[:, :count], batch = u[group.modes].T, 1 + _WORK_PER_CALL // lanes.values.size
        history = kept.history if kept else self._nothing_kept._replace(values=self._nothing_kept.values[None])
        places = kept.places[group.modes] if kept else np.arange(0)
        for first in range(begin, end, batch):
            steps = slice(first, min(first + batch, end))
            where = KeptLanes(places, history.slots[steps], history.values)
            if march_lanes(stepper.terms, stepper.line, self.steps.plan[steps], lanes, where, stepper.space) != DONE:
                return False
        u[group.modes] = lanes.values[:, :count].T
        if end == len(self.steps.plan):
            self._rates[group.component, group.modes] = lanes.rates[:, :count].T
        return True

    def _alone(self, component: int, mode: int, begin: int, end: int, values: Values, kept: Kept | None) -> None:
        stepper = self._stepper(self.formulas.parts.part_of[component, mode])
        stepper.history = kept.of(mode) if kept and kept.places[mode] >= 0 else self._nothing_kept
        stepper.start(values[component][mode])
        for first in range(begin, end, stepper.batch):
            stepper.advance(first, min(first + stepper.batch, end))
        values[component][mode], self._rates[component, mode] = stepper.values, stepper.rates

    def _coupled(self, begin: int, end: int, values: Values, kept: Mapping[int, Kept]) -> None:
        parts = self.formulas.parts
        alive = (tuple(k for k in circle if k in values and k not in parts.alone) for circle in parts.circles)
        if not (components := tuple(filter(None, alive))):
            return
        if components not in self._circles:
            constraints = Constraints(self.formulas, float(self.steps.plan[begin, END] + self.steps.times[begin]) / 2)
            shared = self.formulas, constraints, self._intensities, self._new_stepper
            self._circles = {components: [LineCircle(circle, *shared) for circle in components]}
        circles, coupled = self._circles[components], [k for circle in components for k in circle]
        for step in range(begin, end):
            before = {k: values[k].copy() for k in coupled}
            for circle in circles:
                circle.step(self.steps.plan[step : step + 1], before, values)
            for k in kept.keys() & set(coupled):
                kept[k].store(kept[k].history.slots[step], values[k])
        for circle in circles:
            for k in circle.components:
                self._rates[k] = circle.rates(k)

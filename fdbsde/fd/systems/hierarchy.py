"""The ever finer grids of a system: what is common to a line and to more dimensions."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...formulas.tree import Array
from ...problem.component import MAIN
from ...problem.conditions import Ceiling, Obstacle
from ...problem.equation import Equation
from ...problem.switches import Switch
from ...problem.system import Action, side_of
from ...solving.date_points import DatePoints
from ...solving.refinement import Level
from ..greeks.surface import GridSurface
from ..grid_solution import GridSolution
from ..hierarchy import GridHierarchy
from ..many_dates import acts_often
from ..pde import Pde
from .backward import SystemSteps
from .constraints import Constraints
from .dates import Values
from .members import GridValues
from .mesh_formulas import MeshFormulas, Specialisations
from .parts import Member, Parts
from .solved import SolvedSystem
from .switch_plans import switch_plan

# In node steps for each node: a candidate of a choice, one that moves the state, and the search of a range.
_CANDIDATE_WORK, _MOVE_WORK, _SEARCH_WORK = 0.5, 8.0, 300.0


def specialisations(equation: Equation) -> Specialisations:
    return Specialisations(Parts(equation))


class Gap(NamedTuple):
    """How far a `component` is from where it stops, at the nodes (modes, *shape). It is 0 or less where it does.

    A right or an intervention is met with smooth pasting. A component that is led by another is not `pasted`.
    """

    component: int
    values: Array
    pasted: bool


class Solved(NamedTuple):
    """One grid: its `data`, and for each component the named errors that the differences between grids may not show."""

    data: SolvedSystem
    unseen: Mapping[str, Array]
    rounding: Array


class SystemHierarchy(GridHierarchy):
    """A level's value is that of `main`, and its data are a `SolvedSystem`.

    Attributes
    ----------
    part_pdes : the PDE of each part.
    outputs : for each level and width that has been solved, the `Level` of each stated equation, without data.
    """

    formulas: Specialisations
    part_pdes: Sequence[Pde]
    outputs: dict[tuple[int, bool], dict[str, Level]]
    # The work of an intervention in each step, as a share of that of an event on a date.
    intervention_share = 1.0
    # Set on the copy that stands for one member.
    _member: Member | None = None
    _whole: SystemHierarchy

    def _take_system(self, equation: Equation) -> None:
        self.formulas, self.outputs = equation.derived(specialisations), {}
        self.parts, self.system = self.formulas.parts, self.formulas.parts.system

    @functools.cached_property
    def has_supplied_limits(self) -> bool:
        return any(self.parts.is_supplied(each) or each.followers for each in self.system.continuous(0.0))

    @functools.cached_property
    def sharp_rights(self) -> list[Action]:
        """The rights on so many dates that their kinks are not smoothed."""
        actions = (action for each in self.system.components for action in each.actions)
        rights = (each for each in actions if isinstance(each.condition, Obstacle | Ceiling))
        return [each for each in rights if acts_often(each.condition, self.schedule) and not each.condition.continuous]

    @functools.cached_property
    def _switches(self) -> list[Switch]:
        conditions = (action.condition for each in self.system.components for action in each.actions)
        return [each for each in conditions if isinstance(each, Switch)]

    @functools.cached_property
    def has_regular_choices(self) -> bool:
        """Whether every kink and jump that a date makes is smoothed."""
        if self.sharp_rights:
            return False
        for switch in self._switches:
            steps = [node for formula in switch.routing for node in formula.walk() if node.op in ("floor", "call")]
            if switch.choice.ranges or any("x" in node.variables for node in steps):
                return False
            if any("readings" in formula.variables for formula in switch.routing):
                return False
        return True

    def _candidates(self, switch: Switch) -> int:
        return int(switch_plan(self.formulas, switch, (), switch.dates[0]).first[-1])

    def step_work(self) -> float:
        """What one step of the whole system costs, in those of a plain problem."""
        raise NotImplementedError

    def work(self, level: int) -> float:
        nodes, steps = math.prod(self.points(level)), self.steps * self.resolution(level)
        work = super().work(level) * self.step_work()
        for switch in self._switches:
            each = _SEARCH_WORK if switch.choice.ranges else _MOVE_WORK if switch.state else _CANDIDATE_WORK
            work += (
                each
                * nodes
                * self._candidates(switch)
                * (self.intervention_share * steps if switch.continuous else len(switch.dates))
            )
        return work

    def _bytes_of_dates(self, points: tuple[int, ...]) -> float:
        rows = 8 * self.parts.part_of.size + 3 * len(self.system.rates)
        for switch in self._switches:
            is_plain = not (switch.state or switch.choice.ranges or len(self.system.components) > 1)
            rows += self._candidates(switch) * (1 if is_plain else 6 + 3 * len(points))
        return 8.0 * math.prod(points) * rows

    def stepping(self, level: int, wide: bool) -> SystemSteps:
        raise NotImplementedError

    def _solved(self, level: int, wide: bool) -> Solved:
        raise NotImplementedError

    def waiting(self, solution: GridSolution) -> float:
        """A member's value at the start, just after t = 0."""
        raise NotImplementedError

    def gaps(self, formulas: MeshFormulas, t: float, values: Values) -> Iterator[Gap]:
        """The gap of each limit at a time, and of each component that is led."""
        constraints = Constraints(formulas, t + 1e-9 * self.system.horizon)
        for k, u in values.items():
            touched = constraints.touched(k, t)
            for limit in constraints.limits(k, t, values):
                gap = limit.side * (u - limit.payoff) - 1e-12 * np.abs(u)
                # Where a barrier ends the contract, or no intervention is available, there is no free boundary.
                yield Gap(k, np.where(touched | (gap > 1e100), np.nan, gap), pasted=True)
        for action in (each for each in self.sharp_rights if each.component in values):
            payoff = action.condition.update.args[1]
            paid = formulas.exact(payoff, t, formulas.readings([payoff], t, values))
            yield Gap(action.component, side_of(action) * (values[action.component] - paid), pasted=True)
        for k in filter(constraints.is_led, values):
            held = constraints.held(k, t, values, values)
            across = [np.abs(np.gradient(values[k], axis=axis)) for axis in range(1, len(formulas.shape))]
            yield Gap(k, np.where(held.where, 0.0, np.fmax.reduce(across) + 1e-300), pasted=False)

    def member_pde(self, member: Member) -> Pde:
        return self.part_pdes[self.parts.part_of[member]]

    def of_member(self, member: Member) -> Self:
        """The hierarchy as that of one member alone, for the errors of its Greeks."""
        alone, region = copy.copy(self), copy.copy(self.region)
        alone.pde = region.pde = self.member_pde(member)
        alone.region, alone._member = region, member
        alone._whole = self
        return alone

    def solve(self, level: int, wide: bool = False) -> Level:
        if self._member is not None:
            found = self._whole.solve(level, wide)
            return found._replace(data=found.data.solution(self._member))
        solved, system, levels = self._solved(level, wide), self.system, {}
        for name, (component, quantity) in system.outputs.items():
            weights = abs(quantity) * self.parts.influence[component]
            unseen = {cause: float(weights @ errors) for cause, errors in solved.unseen.items()}
            value = quantity * self._value_today(solved.data, component)
            levels[name] = Level(value, float(weights @ solved.rounding), unseen, None)
        self.outputs[level, wide] = levels
        return levels[MAIN]._replace(data=solved.data)

    def _value_today(self, data: SolvedSystem, component: int) -> float:
        """The value at the start, once the actions at t = 0 have acted."""
        system, start = self.system, self.equation.dynamics.start
        date = 0.0 if system.dates[0] == 0 else None
        if date is None and not system.components[component].continuous:
            return self.waiting(data.solution((component, system.modes.start)))

        def surface(member: Member) -> GridSurface:
            return GridSurface(self.of_member(member).region, data.solution(member), None, 0.0, None)

        values = GridValues(self.region, surface, lambda member: self.waiting(data.solution(member)))
        points = DatePoints(self.equation, values, date, np.ptp(self.region.window(), axis=0))
        return float(points.value(component, system.modes.start, np.zeros(1), start[None])[0])

"""The hierarchy of grids of a system in two and three dimensions."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...problem.conditions import Obstacle
from ...problem.equation import Equation
from ..adi.barrier import BarrierStepper
from ..adi.hierarchy import AMERICAN_CAUTION, AdiHierarchy
from ..adi.holding import HoldingStepper
from ..adi.mesh import AdiMesh
from ..adi.pde import AdiPde
from ..adi.region import AdiRegion
from ..adi.solution import AdiSolution, history_stride
from ..adi.stepper import AdiStepper
from ..adi.unresolved import at_held_nodes, beside_boundary
from ..grid_solution import GridSolution
from .adi_steps import AdiSteps
from .backward import backward_pass
from .constraints import is_led
from .dates import Values
from .hierarchy import Solved, SystemHierarchy, specialisations
from .layout import layouts
from .mesh_formulas import MeshFormulas
from .parts import Member
from .solved import SolvedSystem

# What a step costs, in those of a plain problem, for a member that is coupled to others.
_COUPLED_WORK = 2.0


class _Pdes(NamedTuple):
    """The PDE that lays out the grid, that of each part, and those of the layouts with other moves."""

    layout: AdiPde
    parts: list[AdiPde]
    others: list[AdiPde]


def _pdes(equation: Equation, rotation: Array | None = None) -> _Pdes:
    parts = equation.derived(specialisations).parts
    first, *others = layouts(parts)
    layout = AdiPde(first, companions=[*(part.equation for part in parts.parts), *others], rotation=rotation)
    return _Pdes(layout, layout.stack[: len(parts.parts)], layout.stack[len(parts.parts) : -1])


class AdiSystemHierarchy(SystemHierarchy, AdiHierarchy):
    part_pdes: list[AdiPde]

    def _region(self, equation: Equation, rotation: Array | None) -> AdiRegion:
        self._take_system(equation)
        layout, self.part_pdes, others = equation.derived(_pdes) if rotation is None else _pdes(equation, rotation)
        regions = [AdiRegion(each, self.width, others=()) for each in (*self.part_pdes, *others)]
        self._splittings = list(map(self._splitting_in, regions[: len(self.part_pdes)]))
        return AdiRegion(layout, self.width, regions)

    def _needs_damping(self) -> bool:
        exchanges = bool(self.system.rates) or any(part.exchanges for part in self.parts.parts)
        return super()._needs_damping() or exchanges or self.has_supplied_limits

    def _has_free_boundary(self) -> bool:
        return super()._has_free_boundary() or self.has_supplied_limits

    def _set_safeguards(self) -> None:
        super()._set_safeguards()
        is_split = any(each.implicit_driver or each.transported or each.upwinded for each in self._splittings)
        self.implicit_driver = any(each.implicit_driver for each in self._splittings)
        is_rough = is_split or self.has_supplied_limits or any(each.opaque for each in self.part_pdes)
        self.smooth = self.smooth and self.has_regular_choices and not is_rough
        if any(each.moving_barrier for each in self.part_pdes):
            self.caution = AMERICAN_CAUTION

    def _has_terms(self) -> bool:
        actions = (action for each in self.system.components for action in each.actions[1:])
        return any(not isinstance(action.condition, Obstacle) or action.followers for action in actions)

    def step_work(self) -> float:
        alone = len(self.system.modes) * len(self.parts.alone)
        return alone + _COUPLED_WORK * (self.parts.part_of.size - alone)

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        coupled = self.parts.part_of.size - len(self.system.modes) * len(self.parts.alone)
        arrays = 4 * self.parts.part_of.size + 25 * coupled + len(self.system.rates) * coupled
        return super().grid_bytes(points, steps) + 8.0 * math.prod(points) * arrays + self._bytes_of_dates(points)

    def stepping(self, level: int, wide: bool) -> AdiSteps:
        mesh, steps = self.discretisation(level, wide)

        def new_stepper(part: int, added: Array | None) -> AdiStepper:
            pde = self.part_pdes[part]
            kind = (
                HoldingStepper if is_led(self.system.continuous(0.0), self.parts.parts[part].component) else AdiStepper
            )
            return (BarrierStepper if pde.barrier_distance else kind)(pde, mesh, steps, self._splittings[part], added)

        return AdiSteps(MeshFormulas(self.formulas, mesh), steps, new_stepper)

    def waiting(self, solution: GridSolution) -> float:
        assert isinstance(solution, AdiSolution)
        return solution.waiting()

    def _solved(self, level: int, wide: bool) -> Solved:
        stepping, count = self.stepping(level, wide), len(self.system.components)
        mesh, of_led = stepping.formulas.mesh, np.zeros(count)
        assert isinstance(mesh, AdiMesh)

        def note_boundaries(t: float, values: Values) -> None:
            for k, gaps, pasted in self.gaps(stepping.formulas, t, values):
                of_led[k] = max(
                    of_led[k], *(0.0 if pasted else at_held_nodes(self.region, mesh.axes, each) for each in gaps)
                )

        has_led = any(each.followers or each.carried for each in self.system.continuous(0.0))
        values = backward_pass(stepping, {}, after_period=note_boundaries if has_led else None)
        rates = {k: stepping.rates(k, values) for k in values}

        def solution_of(solved: SolvedSystem, member: Member) -> AdiSolution:
            (component, mode), pde = member, self.part_pdes[self.parts.part_of[member]]
            return AdiSolution(
                pde, mesh, values[component][mode], rates[component][mode], functools.partial(solved.history, member)
            )

        near, sizes, free_boundary = (slice(None), *self.near_start(mesh)), np.zeros(count), np.zeros(count)
        for k, each in values.items():
            sizes[k] = np.abs(each[near]).max()
        has_boundaries = self.system.continuous(0.0) or self.sharp_rights
        for k, gaps, pasted in self.gaps(stepping.formulas, 0.0, values) if has_boundaries else ():
            free_boundary[k] += (
                max(beside_boundary(np.nan_to_num(each), sizes[k]) for each in gaps[near]) if pasted else of_led[k]
            )
        spikes = np.full(count, self._spikes.error(mesh.axes))
        data = SolvedSystem(functools.partial(self.stepping, level, wide), history_stride(stepping.steps), solution_of)
        return Solved(
            data, {"narrow features": spikes, "free boundary": free_boundary}, self.rounding(level, sizes, mesh)
        )

"""The hierarchy of grids of a system on a line."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...formulas.abi import NO_FORMULA
from ...formulas.compiler import Formula
from ...formulas.tree import ZERO, Array
from ...problem.equation import Equation
from ..grid_solution import GridSolution
from ..history import History
from ..line.compiled import SOURCE
from ..line.grid import Regularity, Summary, history_stride, regularity, summarise
from ..line.hierarchy import LineHierarchy
from ..line.jumps import TOLERANCE as JUMPS_TOLERANCE
from ..line.mesh import LineMesh
from ..line.pde import LinePde
from ..line.reading import LineGrid
from ..line.region import LineRegion
from ..line.solution import LineSolution
from ..line.stepper import LineStepper
from ..line.survey import is_swept, moves
from ..line.unresolved import boundary_error
from .backward import Kept, backward_pass
from .dates import Values
from .hierarchy import Solved, SystemHierarchy, specialisations
from .layout import layouts
from .line_circle import TOLERANCE
from .line_steps import LaneGroup, LineSteps, lane_groups
from .mesh_formulas import MeshFormulas
from .parts import Member
from .solved import SolvedSystem

# What a step costs, in those of a plain problem, for a member in a lane and for one that is coupled to others.
_LANE_WORK, _COUPLED_WORK = 0.2, 10.0


class _Pdes(NamedTuple):
    """The PDE that lays out the grid, that of each part, and `others` whose domains the grid must hold too."""

    layout: LinePde
    parts: list[LinePde]
    others: list[LinePde]
    lanes: list[LaneGroup]


def _motion(pde: LinePde) -> object:
    """A key that two PDEs share if they spread the state alike."""
    formula, equation = Formula(pde.coefficient_formula.outputs[: SOURCE - 1], 1), pde.equation
    is_driven = bool(pde.nonlinear.variables & {"grad", "hessian"})
    return (
        formula.address,
        formula.numbers.tobytes(),
        id(equation.jumps) * bool(equation.jumps),
        pde.driver if is_driven else None,
    )


def _pdes(equation: Equation) -> _Pdes:
    parts = equation.derived(specialisations).parts
    first, *with_other_moves = layouts(parts)
    own = [LinePde(part.equation) for part in parts.parts]
    # A part that differs from another only in smooth formulas adds nothing to the layout but its motion.
    shaping = [
        pde.equation for pde in own if any(pde.kinks) or len(pde.break_times) or pde.limits or pde.jumps or pde.control
    ]
    layout = LinePde(first, companions=shaping)
    others = {_motion(pde): pde for pde in own}
    others.pop(_motion(layout), None)
    return _Pdes(layout, own, [*others.values(), *map(LinePde, with_other_moves)], lane_groups(parts, own))


class _MemberOnLine(LineSolution):
    """A member's `summary` serves t = 0, and its history at later times comes from a repeated pass."""

    def __init__(
        self, region: LineRegion, summary: Summary, mesh: LineMesh, solved: SolvedSystem, member: Member
    ) -> None:
        super().__init__(region, summary.grid, mesh.boundaries[0], summary.start)
        self.summary, self._solved, self._member = summary, solved, member

    def _grid_at(self, t: Array) -> LineGrid:
        return self.grid._replace(history=self.history(t)) if t.any() else self.grid

    def history(self, t: Array | None = None) -> History:
        return self._solved.history(self._member, t)


class LineSystemHierarchy(SystemHierarchy, LineHierarchy):
    part_pdes: list[LinePde]
    # An intervention often leads many nodes to one state, which is then read once.
    intervention_share = 0.1

    def _region(self, equation: Equation) -> LineRegion:
        self._take_system(equation)
        self._pdes = pdes = equation.derived(_pdes)
        self.part_pdes, self._others = pdes.parts, [LineRegion(each, self.width, False) for each in pdes.others]
        maturities = {each.maturity for each in self.system.components}
        movable = not (self._others or self.has_supplied_limits) and len(maturities) == 1
        return LineRegion(pdes.layout, self.width, movable, self._others)

    def _regularity(self) -> Regularity:
        traits, region = self.pde.compiled.structure.traits, self.region
        of_parts = [each.compiled.structure.traits for each in self.part_pdes]
        is_stopped = self.has_supplied_limits or any(each.has_barrier_or_ceiling for each in of_parts)
        traits = traits._replace(
            controlled=any(each.controlled for each in of_parts),
            has_barrier_or_ceiling=is_stopped,
            moving_barrier=any(each.moving_barrier for each in of_parts),
            # Crank-Nicolson would leave the differences between fast modes ringing.
            rough=traits.rough
            or is_stopped
            or any(each.rough for each in of_parts)
            or any(map(self.parts.is_circular, self.parts.circles)),
            smooth=all(each.smooth for each in of_parts) and self.has_regular_choices and not self.has_supplied_limits,
        )
        standing = [each for each in (region, *self._others) if not moves(each.survey.frame)]
        survey = region.survey._replace(
            swept=any(is_swept(each.survey.at_start, self.system.horizon) for each in standing)
        )
        self.extrapolates_surface = not (self.has_supplied_limits or any(each.has_free_boundary for each in of_parts))
        return regularity(traits, survey, len(region.kinks), region.has_narrow_features, self.time_grid.spread)

    def step_work(self) -> float:
        in_lanes, count = sum(len(each.modes) for each in self._pdes.lanes), len(self.system.modes)
        alone = count * len(self.parts.alone)
        return _LANE_WORK * in_lanes + (alone - in_lanes) + _COUPLED_WORK * (self.parts.part_of.size - alone)

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        coupled = self.parts.part_of.size - len(self.system.modes) * len(self.parts.alone)
        rows = 45 * self.parts.part_of.size + 150 * coupled + 60 * len(self.part_pdes)
        return 8.0 * (rows * points[0] + 10 * steps) + self._bytes_of_dates(points)

    def stepping(self, level: int, wide: bool) -> LineSteps:
        mesh, weights, steps = self.discretisation(level, wide)

        def new_stepper(part: int) -> LineStepper:
            pde = self.part_pdes[part]
            return LineStepper(pde, self.terms(pde), mesh, weights, steps, self.cells[0] << level)

        return LineSteps(MeshFormulas(self.formulas, mesh), steps, new_stepper, self._pdes.lanes)

    def waiting(self, solution: GridSolution) -> float:
        assert isinstance(solution, _MemberOnLine)
        return solution.summary.waiting

    def _solved(self, level: int, wide: bool) -> Solved:
        stepping, system = self.stepping(level, wide), self.system
        steps, mesh = stepping.steps, stepping.formulas.mesh
        assert isinstance(mesh, LineMesh)
        stride, alive = (
            history_stride(len(steps.plan), len(mesh.nodes)),
            [k for k, each in enumerate(system.components) if each.maturity],
        )
        halfway = min(system.components[k].maturity for k in alive) / 2
        kept = {k: stepping.kept_for_today(k, stride, halfway) for k in alive}
        values = backward_pass(stepping, kept)
        rates = {k: stepping.rates(k, values) for k in alive}

        def solution_of(solved: SolvedSystem, member: Member) -> _MemberOnLine:
            (component, mode), region = member, self.of_member(member).region
            history, rate = kept[component].of(mode), rates[component][mode]
            summary = summarise(region.pde.compiled, self.layout, level, mesh.compiled, steps, history, stride, rate)
            return _MemberOnLine(region, summary, mesh, solved, member)

        data = SolvedSystem(functools.partial(self.stepping, level, wide), stride, solution_of)
        upwinding, rounding = np.zeros((2, len(system.components)))
        for k in alive:
            solution = data.solution((k, system.modes.start))
            assert isinstance(solution, _MemberOnLine)
            upwinding[k], rounding[k] = solution.summary.upwinding, solution.summary.rounding
            # What an event brings from another mode is rounded at that mode's size.
            each_step = (
                TOLERANCE if any(k in each and self.parts.is_circular(each) for each in self.parts.circles) else 1e-16
            )
            each_step = max(each_step, JUMPS_TOLERANCE if self.pde.expected_jumps else 0.0)
            rounding[k] += each_step * len(steps.plan) * float(np.abs(values[k][:, mesh.compiled.centre]).max())
        free_boundary = self._free_boundaries(stepping.formulas, kept, halfway, values)
        unseen = {"free boundary": free_boundary, "upwinding": upwinding}
        for name, error in self._unresolved_spikes(level, mesh.nodes).items():
            unseen[name] = np.full(len(system.components), error)
        return Solved(data, unseen, rounding)

    def _free_boundaries(self, formulas: MeshFormulas, kept: dict[int, Kept], halfway: float, today: Values) -> Array:
        """For each component, the `boundary_error` of its limits, each in the mode where it is largest."""
        errors, mesh = np.zeros(len(self.system.components)), formulas.mesh
        if not (self.system.continuous(0.0) or self.sharp_rights):
            return errors
        assert isinstance(mesh, LineMesh)
        rows = {k: int(np.argmax(each.history.times <= halfway)) for k, each in kept.items()}
        t = min(float(kept[k].history.times[row]) for k, row in rows.items())
        later = self.gaps(formulas, t, {k: kept[k].history.values[:, row] for k, row in rows.items()})
        zero, none = self.pde.payoff_formula(ZERO).handle, np.arange(0)
        for now, then in zip(self.gaps(formulas, 0.0, today), later, strict=True):
            times = np.array([self.system.components[now.component].maturity, t, 0.0])
            histories = (
                History(times, none, none, np.array([gaps[0], *gaps]), none)
                for gaps in zip(then.values, now.values, strict=True)
            )
            found = [
                boundary_error(zero, 1, NO_FORMULA, self.region.extent, mesh.compiled, each, now.pasted)
                for each in histories
            ]
            errors[now.component] += max(found)
        return errors

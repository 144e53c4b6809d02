"""The hierarchy of grids in one dimension. Cells and steps double from level to level."""

from __future__ import annotations

import functools
import math

from ...formulas.compiler import handle
from ...formulas.tree import Array
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ...solving.extrapolation import LEVELS_NEEDED
from ...solving.refinement import Level
from ..backward import LASTING_WORK, backward_pass, connect
from ..curvature import width_for
from ..domain.boundaries import Ends
from ..hierarchy import GridHierarchy, GridOptions
from ..history import empty_history
from ..jumps import NO_JUMPS
from ..many_dates import affordable_factor, short_period, wanted_factor
from ..spikes import Spikes
from ..stencil import stencil
from ..timegrid import Stepping, Steps, TimeGrid
from .compiled import Integers
from .cvar import score_cells
from .grid import (
    BASE_CELLS,
    BASE_STEPS,
    DAMPING,
    KEPT_VALUES,
    WIDTH,
    Layout,
    Regularity,
    Summary,
    history_stride,
    least_steps,
    regularity,
    solve_grid,
    summarise,
)
from .jumps import TOLERANCE as JUMPS_TOLERANCE
from .mesh import LineMesh
from .operator import LineTerms
from .pde import LinePde
from .region import LineRegion
from .sampling import mesh_nodes
from .solution import LineSolution
from .stepper import LineStepper
from .unresolved import boundary_error, upwinding_overshoot

# The iteration for the jumps gains a digit in every few rounds, if under one jump is expected in a step.
_STEPS_A_JUMP = 2
# Of a component that is only read, a pass keeps about this many levels, to see how far a free boundary moves.
_LEVELS_OF_OTHERS = 8
# Under a curved driver, second-order steps overshoot while a jump is still steep. That error has the opposite sign to
# upwinding's, and their sum can rest at a wrong value for several grids. Implicit steps are monotone. They fill
# much of the two coarsest grids, which therefore do not count. Empirical.
_CURVED_DAMPING, _CURVED_LEVELS = 12, LEVELS_NEEDED + 2


class LineHierarchy(GridHierarchy):
    """The second-order scheme."""

    pde: LinePde
    region: LineRegion
    # Whether the mesh may move with the drift, and whether the nonlinear term is that of the step before.
    movable, lagged = True, False

    def __init__(self, equation: Equation, options: GridOptions) -> None:
        super().__init__(equation, options)
        self.width = options.width or width_for(equation, WIDTH)
        self.region = region = self._region(equation)
        self.pde = pde = region.pde
        # Extrapolation would not keep an American value convex.
        self.extrapolates_surface = not pde.has_free_boundary
        self.time_grid = TimeGrid(self.schedule, pde.break_times)
        spread = self.time_grid.spread
        least = least_steps(pde.compiled.structure.traits, spread)
        resolution = max(BASE_STEPS, _STEPS_A_JUMP * pde.expected_jumps)
        self.steps = options.steps or self.time_grid.steps_for(resolution, least)
        self.cells = options.cells or (BASE_CELLS + len(region.kinks),)
        if spread < 1 and not options.cells:
            factor = affordable_factor(wanted_factor(spread), self.work(self.levels_granted - 1), 1)
            self.cells = (int(self.cells[0] * factor),)
        self.axes = [region.axis(0, self.cells[0])]
        found = self._regularity()
        self.smooth, self.caution, self.levels_needed = found.smooth, found.caution, found.levels_needed
        damping, self._spikes = DAMPING, None
        may_jump = pde.payoff_jumps or pde.kinks.opaque or pde.barrier_distance or region.has_narrow_features
        if may_jump and pde.curvature:
            damping, self.smooth = _CURVED_DAMPING, False
            self.levels_needed = self.levels_granted = _CURVED_LEVELS
            self._spikes = Spikes(region, pde.payoffs, pde.equation.dynamics.start, region.kinks)
        damping = damping if options.damping is None else options.damping
        short = short_period(spread, self.time_grid.maturity) if options.damping is None else 0.0
        self._stepping = Stepping(float(options.omega), damping, found.stiff and options.omega == 0.5, short)

    def _region(self, equation: Equation) -> LineRegion:
        return LineRegion(equation.derived(LinePde), self.width, self.movable)

    def _regularity(self) -> Regularity:
        region, traits = self.region, self.pde.compiled.structure.traits
        return regularity(traits, region.survey, len(region.kinks), region.has_narrow_features, self.time_grid.spread)

    def work(self, level: int) -> float:
        if not self.pde.anticipative:
            return super().work(level)
        # Each node and step takes a quadrature, and for an sde a share of a solve for its law.
        (points,) = self.points(level)
        for_law = 0 if isinstance(self.pde.equation.dynamics, GaussianDynamics) else points
        return super().work(level) * (score_cells(points) + for_law) / 8

    def overshoot(self, level: int) -> float:
        if self.options.omega != 0.5 or self.lagged:
            return 0.0
        survey, axis = self.region.survey, self.axes[0]
        # The first order that a jump has under a curved driver lasts, so only upwinding of the model's drift counts.
        coarsest_read = axis.nodes(1 << max(level - LEVELS_NEEDED + 1, 0), wide=False)[0] if self._spikes else None
        if coarsest_read is not None and upwinding_overshoot(survey, coarsest_read) == 1:
            return 0.0
        return upwinding_overshoot(survey, axis.nodes(1 << level, wide=False)[0])

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        rows = len(self.pde.stack) * (80 + 5 * len(self.time_grid.pieces))
        if self.pde.anticipative:
            rows += steps + 6 * points[0]
        return 8.0 * (rows * points[0] + 10 * steps + 2 * KEPT_VALUES)

    def _mesh(self, nodes: Array, anchors: Integers, boundaries: Ends) -> LineMesh:
        return LineMesh(self.region, mesh_nodes(self.pde.compiled, self.region.survey, nodes, anchors), boundaries)

    def discretisation(self, level: int, wide: bool) -> tuple[LineMesh, Array, Steps]:
        """The mesh, its stencil, and the steps."""
        nodes, anchors = self.axes[0].nodes(1 << level, wide)
        boundaries = self.region.boundaries(0, wide)
        steps = self.time_grid.steps(self.steps, 1 << level, self._stepping)
        return self._mesh(nodes, anchors, boundaries), stencil(nodes, *boundaries), steps

    @functools.cached_property
    def layout(self) -> Layout:
        axis, time_grid = self.axes[0], self.time_grid
        counts = time_grid.counts(max(self.steps, len(time_grid.pieces)))
        return Layout(self.region.survey, axis.base, axis.pinched, time_grid.pieces, counts, self._stepping)

    def terms(self, pde: LinePde) -> LineTerms:
        coordinates = self.region.coordinates
        return LineTerms(
            coefficients=pde.coefficient_formula.handle,
            nonlinear=handle(pde.nonlinear_formula),
            obstacle=handle(pde.obstacle_formula),
            ceiling=handle(pde.ceiling_formula),
            barrier=handle(pde.barrier_formula),
            growth=coordinates.growth,
            velocity=coordinates.velocity,
            steady=pde.steady and not coordinates.moves,
            lagged=self.lagged,
            controlled=pde.control is not None,
            intensity=pde.jumps.intensity if pde.jumps else 0.0,
            piecewise_linear=pde.piecewise_linear,
        )

    def _steppers(self, level: int, wide: bool) -> list[LineStepper]:
        grid = self.discretisation(level, wide)
        stack = [LineStepper(pde, self.terms(pde), *grid, self.cells[0] << level) for pde in self.pde.stack]
        connect(stack)
        return stack

    @functools.cached_property
    def _finest_in_one_call(self) -> float:
        """The finest level that `solve_grid` can take, and finish too soon to need a progress bar or an interrupt."""
        needs_steppers = self.pde.readings or self.pde.jumps or self.lagged or self.options.omega < 0.5
        if needs_steppers or self.steps < len(self.time_grid.pieces):
            return -1
        return math.log(LASTING_WORK / self.work(0), 4)

    def _stepped(self, level: int, wide: bool) -> tuple[Summary, Ends]:
        """Solve a grid of any kind through its steppers. Returns its summary and the conditions at its ends."""
        *others, stepper = stack = self._steppers(level, wide)
        mesh, steps = stepper.mesh, stepper.steps
        if self.options.omega < 0.5:
            stepper.require_stable(self.options.omega, self.steps << level)
        stride = 1 if self.pde.anticipative else history_stride(len(steps.plan), len(mesh.nodes))
        stepper.history = empty_history(steps, stride, mesh.shape)
        for other in others:
            other.history = empty_history(steps, 1 + len(steps.plan) // _LEVELS_OF_OTHERS, mesh.shape)
        backward_pass(stack)
        line, nodes, extent = self.pde.compiled, mesh.compiled, self.region.extent
        summary = summarise(line, self.layout, level, nodes, steps, stepper.history, stride, stepper.rates)
        compiled = self.pde.payoff_formula
        from_others = sum(
            weight
            * boundary_error(compiled(payoff).handle, side, other.terms.barrier, extent, nodes, other.history, True)
            for weight, other in zip(self.pde.equation.error_weights, others, strict=False)
            for payoff, side in (*other.pde.limits, *other.pde.dated_limits)
        )
        if self.pde.jumps:
            # Each step's iteration stops short on the same side.
            short = JUMPS_TOLERANCE * len(steps.plan) * (stepper.line.scale + abs(summary.waiting))
            summary = summary._replace(rounding=summary.rounding + short)
        return summary._replace(free_boundary=summary.free_boundary + from_others), mesh.boundaries[0]

    def _unresolved_spikes(self, level: int, nodes: Array) -> dict[str, float]:
        """The part of the error for narrow features. On a line they need one only under a curved driver."""
        if self._spikes is None:
            return {}
        return {"narrow features": self._spikes.error([nodes], self.time_grid.first_spread(self.steps << level))}

    def solve(self, level: int, wide: bool = False) -> Level:
        line, summary, ends = self.pde.compiled, None, self.region.boundaries(0, wide)
        if level <= self._finest_in_one_call:
            summary = solve_grid(line, self.layout, level, wide, True, NO_JUMPS)
        if summary is None or math.isnan(summary.value):
            summary, ends = self._stepped(level, wide)
        acts_today = self.pde.equation.schedule.dates[:1] == (0.0,)
        value = self.value_at_start(summary.waiting) if acts_today else summary.value
        unseen = {"free boundary": summary.free_boundary, "upwinding": summary.upwinding}
        unseen |= self._unresolved_spikes(level, summary.grid.mesh.nodes)
        return Level(value, summary.rounding, unseen, LineSolution(self.region, summary.grid, ends, summary.start))

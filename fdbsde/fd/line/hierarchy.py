"""The hierarchy of grids in one dimension. Cells and steps double from level to level."""

from __future__ import annotations

import functools

from ...formulas.compiler import handle
from ...formulas.tree import Array
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ...solving.extrapolation import LEVELS_NEEDED
from ...solving.refinement import Level
from ..backward import backward_pass, connect
from ..hierarchy import GridHierarchy, GridOptions
from ..history import empty_history
from ..stencil import stencil
from ..timegrid import Stepping, Steps, TimeGrid
from .cvar import score_cells
from .mesh import LineMesh
from .operator import LineTerms
from .pde import LinePde
from .region import LineRegion
from .solution import LineSolution
from .stepper import LineStepper
from .unresolved import boundary_errors, smearing_error

_BASE_CELLS, _BASE_STEPS = 24, 8
# The iteration for the jumps gains a digit in every few rounds, if under one jump is expected in a step.
_STEPS_A_JUMP = 2
_DAMPING, _WIDTH = 2, 6.0
# Empirical, from the windows and barriers of `validation/hard`.
_IRREGULAR_CAUTION = 3.0
# A pass keeps every time level up to about this many values, and an even selection beyond.
_KEPT_VALUES = 2_000_000
# Of a component that is only read it keeps about this many levels, to see how far a free boundary moves.
_LEVELS_OF_OTHERS = 8


class LineHierarchy(GridHierarchy):
    """The second-order scheme."""

    pde: LinePde
    region: LineRegion
    # Whether the mesh may move with the drift, and whether the nonlinear term is that of the step before.
    movable, lagged = True, False

    def __init__(self, equation: Equation, options: GridOptions) -> None:
        self.pde = pde = equation.derived(LinePde)
        super().__init__(equation, options)
        self.width = options.width or _WIDTH
        # Extrapolation would not keep an American value convex.
        self.extrapolates_surface = not pde.has_free_boundary
        self.region = LineRegion(pde, self.width, self.movable)
        self.time_grid = TimeGrid(equation.schedule, pde.break_times)
        self.cells = options.cells or (_BASE_CELLS + len(self.region.kinks),)
        self.steps = options.steps or self.time_grid.steps_for(max(_BASE_STEPS, _STEPS_A_JUMP * pde.expected_jumps))
        self.axes = [self.region.axis(0, self.cells[0])]
        self._stack_terms = [self._terms(each) for each in pde.stack]
        # Upwinding is of first order, and can cancel the other errors for a while.
        upwinded = self.region.has_bursts or self.region.swept
        self.smooth = pde.smooth and not upwinded
        self.caution = _IRREGULAR_CAUTION if upwinded or pde.moving_barrier else 1.0
        # Four coarse grids can hide the irregular errors of a driver, a barrier or a spike, and a fifth is cheap here.
        regular = pde.linear and not (pde.has_barrier_or_ceiling or self.region.has_narrow_features)
        self.levels_needed = LEVELS_NEEDED if regular else LEVELS_NEEDED + 1

    def work(self, level: int) -> float:
        if not self.pde.anticipative:
            return super().work(level)
        # Each node and step takes a quadrature, and for an sde a share of a solve for its law.
        (points,) = self.points(level)
        for_law = 0 if isinstance(self.pde.equation.dynamics, GaussianDynamics) else points
        return super().work(level) * (score_cells(points) + for_law) / 8

    def overshoot(self, level: int) -> float:
        """The share of an extrapolation at first order that may go too far.

        Upwinding adds only what the noise lacks. Extrapolating it away removes the noise itself as well, which is
        1 / Peclet of it. The share is twice that, since the Peclet number at the start stands for the whole mesh.
        """
        if self.options.omega != 0.5 or self.lagged:
            return 0.0
        nodes = self.axes[0].nodes(1 << level, wide=False)[0]
        above = int(nodes.searchsorted(self.region.extent.start).clip(1, len(nodes) - 1))
        return min(2 * self.region.upwinding_half_cell / ((nodes[above] - nodes[above - 1]) / 2), 1.0)

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        rows = len(self.pde.stack) * (80 + 5 * self.time_grid.pieces)
        if self.pde.anticipative:
            rows += steps + 6 * points[0]
        return 8.0 * (rows * points[0] + 10 * steps + 2 * _KEPT_VALUES)

    @functools.cached_property
    def _stiff(self) -> bool:
        """Whether every second step is BDF2, to damp the oscillations that Crank-Nicolson leaves.

        A moving exercise boundary keeps making kinks, which Crank-Nicolson alone would leave ringing in gamma.
        Spikes, and jumps in a payoff or at a barrier, outlast the damped steps, and would ring in the value.
        """
        pde = self.pde
        rough = (
            pde.has_free_boundary
            or pde.barrier_distance is not None
            or self.region.has_narrow_features
            or pde.jumps_in_x
        )
        return rough or pde.control is not None or pde.payoff_jumps or bool(pde.opaque)

    def discretisation(self, level: int, wide: bool) -> tuple[LineMesh, Array, Steps]:
        """The mesh, its stencil, and the steps."""
        nodes, anchors = self.axes[0].nodes(1 << level, wide)
        boundaries = self.region.boundaries(0, wide)
        omega, damping = self.options.omega, self.options.damping
        stepping = Stepping(omega, _DAMPING if damping is None else damping, stiff=self._stiff and omega == 0.5)
        steps = self.time_grid.steps(self.steps, 1 << level, stepping)
        return LineMesh(self.region, nodes, anchors, boundaries), stencil(nodes, *boundaries), steps

    def _terms(self, pde: LinePde) -> LineTerms:
        coordinates = self.region.coordinates
        return LineTerms(
            coefficients=pde.coefficient_formula.handle,
            nonlinear=handle(pde.nonlinear_formula),
            obstacle=handle(pde.obstacle_formula),
            ceiling=handle(pde.ceiling_formula),
            barrier=handle(pde.barrier_formula),
            growth=float(coordinates.growth),
            velocity=float(coordinates.velocity),
            steady=pde.steady and not coordinates.moves,
            lagged=self.lagged,
            controlled=pde.control is not None,
            intensity=pde.jumps.intensity if pde.jumps else 0.0,
        )

    def _steppers(self, level: int, wide: bool) -> list[LineStepper]:
        grid, pairs = self.discretisation(level, wide), zip(self.pde.stack, self._stack_terms, strict=True)
        stack = [LineStepper(pde, terms, *grid, self.cells[0] << level) for pde, terms in pairs]
        connect(stack)
        return stack

    def solve(self, level: int, wide: bool = False) -> Level:
        *others, stepper = stack = self._steppers(level, wide)
        mesh, count, n = stepper.mesh, len(stepper.steps.plan), len(stepper.mesh.nodes)
        if self.options.omega < 0.5:
            stepper.require_stable(self.options.omega, self.steps << level)
        stride = 1 if self.pde.anticipative else 1 + count * n // _KEPT_VALUES
        history = stepper.history = empty_history(stepper.steps, stride, mesh.shape)
        for other in others:
            other.history = empty_history(stepper.steps, 1 + count // _LEVELS_OF_OTHERS, mesh.shape)
        backward_pass(stack)
        plain_steps = self.options.omega == 0.5 and not self._stiff and self.time_grid.pieces == 1
        rates = stepper.rates.copy() if len(self.pde.break_times) and self.options.omega else None
        zigzag = self.options.omega == 0.5 and self._stiff and stride % 2 == 1
        solution = LineSolution(mesh, history, plain_steps and len(history.times) > _BASE_STEPS, zigzag, rates)
        # Each step rounds u, and so does each difference across the narrowest cell.
        size = max(stepper.scale, abs(stepper.values.item(mesh.centre)))
        operations = count + 0.02 * n * self.axes[0].fineness * 2**level
        rounding = 1e-16 * (size * operations + 1e-3 * self.region.scale)
        weighted = zip(self.pde.equation.error_weights, stack, strict=True)
        unseen = {
            "free boundary": sum(weight * boundary_errors(each.pde, mesh, each.history) for weight, each in weighted),
            "upwinding": smearing_error(mesh, history),
        }
        return Level(self.value_at_start(solution.at_start()), rounding, unseen, solution)

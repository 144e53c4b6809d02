"""The hierarchy of grids in two and three dimensions."""

from __future__ import annotations

import functools
import math
from typing import Any, Self

import numpy as np

from ...errors import InputError
from ...formulas.tree import Array
from ...problem.equation import Equation
from ...solving.refinement import Level
from ..backward import backward_pass, connect
from ..curvature import width_for
from ..hierarchy import GridHierarchy, GridOptions
from ..many_dates import affordable_factor, short_period, wanted_factor
from ..spikes import Spikes
from ..timegrid import Stepping, Steps, TimeGrid
from .barrier import BarrierStepper, early_times
from .diagnosis import diagnose
from .mesh import AdiMesh, on_grid
from .pde import AdiPde
from .poles import require_integrable
from .region import AdiRegion
from .solution import AdiSolution, repeated_pass
from .stepper import AdiStepper, NotFinite, Splitting, fields_of
from .unresolved import beside_boundary

_BASE_CELLS, _BASE_STEPS = 8, 2
_DAMPING, _WIDTH, _SCHEME = 0, 5.0, "modified-craig-sneyd"
# With the driver in the sweeps, each step assembles two operators, which costs some times more than the step itself.
# So does upwinding.
_IMPLICIT_SCHEME, _IMPLICIT_WORK = "hundsdorfer-verwer", 4
# The splitting of American exercise errs at an order near 1, which can cancel the mesh's error for a while. So it takes
# more steps, and its error is widened by a factor that the coverage on random problems asked for.
_AMERICAN_STEPS, AMERICAN_CAUTION = 3, 2.5
# A payoff that jumps at a barrier needs damped steps, and so does a control, which would feed on any ringing.
_DAMPED_STEPS, _ROUGH_DAMPING = 2, 2
# The smoothed jumps of a contract leave a ripple in the extrapolated values. Empirical, from `validation/hard`.
_CONTRACT_CAUTION = 2.0
# From this `tail_ratio` on, coarse grids can converge regularly to a wrong value, since none resolves the states of
# least noise. Of 100 random Heston calls, all that were so missed had a larger one, mostly before the seventh level.
_HEAVY_TAILS, _LEVELS_FOR_HEAVY_TAILS = 2.0, {2: 7, 3: 6}
# Under a general model, a driver's error can hold five grids' extrapolations at a wrong value, and so can that of a
# contract's terms or of many dates. A sixth is cheap in a plane.
_LEVELS_IF_STALLING = 6
# Many dates interpolate a path-dependent state all along its way. The error of that falls quickly, and so hides the
# second order, until the base cells are this many, and this many more for each unit of its `travel`.
_TRAVEL_CELLS, _CELLS_A_SCATTER = 16, 2.5


def _resolution(level: int) -> int:
    return (2 + level % 2) << (level // 2)


class AdiHierarchy(GridHierarchy):
    """Grids of resolutions 2, 3, 4, 6, 8, 12 and so on, since doubling would cost 8 or 16 times as much a level."""

    pde: AdiPde
    region: AdiRegion

    def __init__(self, equation: Equation, options: GridOptions, rotation: Array | None = None) -> None:
        super().__init__(equation, options)
        self.width = options.width or width_for(equation, _WIDTH)
        self.region = self._region(equation, rotation)
        self.pde = pde = self.region.pde
        require_integrable(self.region)
        breaks = {*pde.break_times, *(time for each in pde.stack for time in early_times(each))}
        self.time_grid = TimeGrid(self.schedule, np.array(sorted(breaks)))
        self._single = options.cells is not None and options.levels == 1
        self._damped = self._needs_damping()
        self.cells = options.cells or tuple(map(self._base_cells, range(equation.dimension)))
        self.steps = options.steps or self.time_grid.steps_for(self._base_steps(), least=1)
        self.axes = [self.region.axis(k, count) for k, count in enumerate(self.cells)]
        self._substeps_per_step = 1.0
        self._spikes = Spikes(self.region, pde.spiky_payoffs, pde.start)
        self._splitting = self._splitting_in(self.region)
        self.implicit_driver = self._splitting.implicit_driver
        self._set_safeguards()
        if self.time_grid.spread < 1 and not options.cells:
            self.cells = self._cells_for_many_dates()
            self.axes = [self.region.axis(k, count) for k, count in enumerate(self.cells)]

    def _region(self, equation: Equation, rotation: Array | None) -> AdiRegion:
        return AdiRegion(
            equation.derived(AdiPde) if rotation is None else AdiPde(equation, rotation=rotation), self.width
        )

    def _needs_damping(self) -> bool:
        return any(each.barrier_distance or each.control for each in self.pde.stack)

    def _has_terms(self) -> bool:
        """Whether the contract has any condition but exercise."""
        return any(each is not self.schedule.obstacle for each in self.schedule.conditions)

    def _has_free_boundary(self) -> bool:
        return self.pde.has_free_boundary

    def _splitting_in(self, region: AdiRegion) -> Splitting:
        implicit_driver = self._takes_driver_implicitly(region)
        scheme = self.options.scheme or (_IMPLICIT_SCHEME if implicit_driver else _SCHEME)
        return Splitting(scheme, region.transported(), implicit_driver, region.upwinded)

    def _base_cells(self, k: int) -> int:
        """Along a coordinate that the payoff ignores, such as a variance, u is smooth and needs fewer cells."""
        return (_BASE_CELLS if self.pde.shaped[k] else _BASE_CELLS // 2) + len(self.region.anchors(k))

    def _cells_for_many_dates(self) -> tuple[int, ...]:
        """More cells along the axes across which the dates make kinks or jumps, as far as they are cheap."""
        factors = np.ones(len(self.cells))
        for k in self.region.kinked_axes():
            factors[k] = wanted_factor(self.time_grid.spread)
            if travel := self.region.travel(k):
                factors[k] = (_TRAVEL_CELLS + _CELLS_A_SCATTER * travel) / self.cells[k]
        if (wanted := float(factors.prod())) > 1:
            affordable = affordable_factor(wanted, self.work(self.levels_granted - 1), len(factors))
            factors **= math.log(affordable, wanted)
        return tuple(int(count * factor) for count, factor in zip(self.cells, factors, strict=True))

    def _base_steps(self) -> int:
        factor = _AMERICAN_STEPS if self._has_free_boundary() else _DAMPED_STEPS if self._damped else 1
        # The term of the jumps is explicit.
        return max(_BASE_STEPS * factor, math.ceil(self.pde.expected_jumps))

    def _takes_driver_implicitly(self, region: AdiRegion) -> bool:
        options = self.options
        if region.pde.linear or region.pde.control:
            return False
        if options.implicit_driver is None:
            return region.steep and options.scheme != _SCHEME
        if options.implicit_driver and options.scheme == _SCHEME:
            raise InputError(f'implicit_driver = true would cost scheme = "{_SCHEME}" its order; drop one of the two')
        return options.implicit_driver

    def _set_safeguards(self) -> None:
        """Set the factor on the error, the least number of grids, and whether they should converge regularly."""
        pde, d = self.pde, self.pde.equation.dimension
        self.settles_late = self.time_grid.spread < 1
        # A jump under a curved driver leaves an error of first order.
        curved_jump = pde.payoff_jumps and pde.curvature > 0
        is_irregular = self._has_terms() or pde.control or self.settles_late or curved_jump
        self.caution = _CONTRACT_CAUTION if is_irregular else 1.0
        if self._has_free_boundary() or pde.moving_barrier:
            self.caution = AMERICAN_CAUTION
        heavy_tails = self.region.tail_ratio > _HEAVY_TAILS
        if heavy_tails:
            self.levels_needed = self.levels_granted = _LEVELS_FOR_HEAVY_TAILS[d]
        elif d == 2 and (pde.standing or self.settles_late or not (pde.linear or pde.rotated)):
            self.levels_needed = self.levels_granted = _LEVELS_IF_STALLING
        is_split = self.implicit_driver or self._splitting.transported or self._splitting.upwinded
        self.smooth = pde.smooth and not (pde.opaque or is_split or heavy_tails or curved_jump)

    def _alike(self, equation: Equation, options: GridOptions) -> Self:
        """The hierarchy of a moved equation on the same axes, which between equal variances could turn any way."""
        moved = type(self)(equation, options._replace(implicit_driver=self.implicit_driver), self.pde.frame.rotation)
        moved._single = self._single
        return moved

    def work(self, level: int) -> float:
        costly = self.implicit_driver or self.pde.control or self.region.upwinded
        return super().work(level) * self._substeps_per_step * (_IMPLICIT_WORK if costly else 1)

    @staticmethod
    def resolutions(levels: int) -> list[int]:
        return [1] if levels == 1 else list(map(_resolution, range(levels)))

    def resolution(self, level: int) -> int:
        return 1 if self._single else _resolution(level)

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        pde, d, upwinded = self.pde, len(points), bool(self.region.upwinded)
        coefficients = 0 if pde.uniform else 1 + 2 * d + math.comb(d, 2)
        if self.implicit_driver or pde.control or upwinded:
            coefficients = 10 * d + 8
        # Arrays of the grid's size: the results of this grid and the one before, and a payoff.
        arrays = 3 + 2 * bool(pde.equation.schedule.dates) + 20 * bool(pde.moves) + 7 * bool(pde.equation.jumps)
        for each in pde.stack:
            # A reading is held at both ends of a step, and so is the component that it reads.
            arrays += fields_of(each, forced=upwinded).total + coefficients + 3 * len(each.readings)
        return 8.0 * math.prod(points) * arrays

    def discretisation(self, level: int, wide: bool) -> tuple[AdiMesh, Steps]:
        parts, damping = self.resolution(level), self.options.damping
        nodes = [axis.nodes(parts, wide)[0] for axis in self.axes]
        mesh = AdiMesh(self.pde, nodes, [self.region.boundaries(k, wide) for k in range(len(nodes))])
        short = 0.0
        if damping is None:
            damping = _ROUGH_DAMPING if self._damped else _DAMPING
            if not any(each.control for each in self.pde.stack):
                short = short_period(self.time_grid.spread, self.time_grid.maturity)
        return mesh, self.time_grid.steps(self.steps, parts, Stepping(0.5, damping, stiff=False, short=short))

    def _steppers(self, level: int, wide: bool) -> list[AdiStepper]:
        mesh, steps = self.discretisation(level, wide)
        stack = [
            (BarrierStepper if pde.barrier_distance else AdiStepper)(pde, mesh, steps, self._splitting)
            for pde in self.pde.stack
        ]
        connect(stack)
        return stack

    def solve(self, level: int, wide: bool = False) -> Level:
        pde, stack = self.pde, self._steppers(level, wide)
        try:
            backward_pass(stack)
        except NotFinite:
            del stack
            diagnose(self._steppers(level, wide))
            raise
        stepper = stack[-1]
        # Upwinding cuts the steps of every grid into about as many substeps.
        self._substeps_per_step = stepper.substeps_taken / len(stepper.steps.plan)
        history = functools.cache(functools.partial(repeated_pass, functools.partial(self._steppers, level, wide)))
        mesh = stepper.mesh
        solution = AdiSolution(pde, mesh, stepper.values.copy(), stepper.rates(0.0).copy(), lambda _: history())
        axes, near = mesh.axes, self.near_start(mesh)
        size = float(np.abs(solution.values[near]).max())
        unseen = {"narrow features": self._spikes.error(axes), "free boundary": 0.0}
        for weight, each in zip(pde.equation.error_weights, stack, strict=True):
            for limit, side in (*each.pde.limits, *each.pde.dated_limits):
                near_axes = [nodes[part] for nodes, part in zip(axes, near, strict=True)]
                payoff = on_grid(pde, limit, 0.0, near_axes, smooth=False)
                unseen["free boundary"] += weight * beside_boundary(side * (each.values[near] - payoff), size)
        return Level(self.value_at_start(solution.waiting()), self.rounding(level, size, mesh), unseen, solution)

    def near_start(self, mesh: AdiMesh) -> tuple[slice, ...]:
        """The nodes within two cells of the start."""
        centre = (int(nodes.searchsorted(place)) for nodes, place in zip(mesh.axes, self.pde.start, strict=True))
        return tuple(slice(max(i - 2, 0), i + 3) for i in centre)

    def rounding(self, level: int, size: Any, mesh: AdiMesh) -> Any:
        """The rounding error of values of some size. Each step rounds u, and so does each second difference."""
        return 1e-15 * (size + 1e-3) * (self.steps * self.resolution(level) + max(mesh.shape) ** 2)

"""The ever finer grids of one problem, as the refinement loop sees them."""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import numpy as np

from ..errors import SolverError
from ..formulas.tree import Array
from ..problem.comparison import comparison_bounds
from ..problem.equation import Equation
from ..problem.faults import BlowUp
from ..solving.extrapolation import LEVELS_NEEDED
from ..solving.refinement import Hierarchy, Level, TooCoarse
from ..solving.solved_levels import SolvedLevels
from .domain.axis import Axis
from .domain.region import Region
from .pde import Pde
from .timegrid import TimeGrid


class StepTooLong(SolverError, TooCoarse):
    """A failure that a finer grid may not have."""

    is_instability = True

    @classmethod
    def of(cls, fault: SolverError) -> Self:
        """The failure for a `fault`, which is an instability only if no formula is to blame."""
        failure = cls(str(fault))
        failure.is_instability = isinstance(fault, BlowUp)
        return failure


class GridOptions(NamedTuple):
    """The options of `FiniteDifferences` that shape a grid, and the sizes of the coarsest. None leaves a default."""

    scheme: str | None
    omega: float
    damping: int | None
    width: float | None
    domain: tuple[float, float] | None
    implicit_driver: bool | None
    levels: int
    cells: tuple[int, ...] | None
    steps: int | None


class GridHierarchy(Hierarchy):
    """A level has its `resolution` times the base `cells` along each axis, and as many times the base `steps`."""

    pde: Pde
    region: Region
    axes: list[Axis]
    time_grid: TimeGrid
    cells: tuple[int, ...]
    steps: int
    width: float
    implicit_driver = True
    # Whether u away from the start is extrapolated, as the value is.
    extrapolates_surface = True
    levels_granted = LEVELS_NEEDED + 1

    def __init__(self, equation: Equation, options: GridOptions) -> None:
        self.equation, self.options, self.schedule = equation, options, (equation.system or equation).schedule

    @staticmethod
    def resolutions(levels: int) -> list[int]:
        """The resolutions of a hierarchy with so many levels, coarsest first."""
        return [1 << level for level in range(levels)]

    def resolution(self, level: int) -> int:
        return 1 << level

    def points(self, level: int) -> tuple[int, ...]:
        parts = self.resolution(level)
        return tuple([count * parts + 1 for count in self.cells])

    def work(self, level: int) -> float:
        return float(math.prod(self.points(level)) * self.steps * self.resolution(level))

    def bytes(self, level: int) -> float:
        return self.grid_bytes(self.points(level), self.steps * self.resolution(level))

    def describe(self, level: int) -> str:
        return "grid"

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        least, most = self.equation.derived(comparison_bounds)
        if not (failure.is_instability and math.isfinite(most - least)):
            return failure
        return StepTooLong(
            f"fd's steps fail on every grid that it tried, though the solution lies in [{least + 0.0:.6g}, "
            f"{most + 0.0:.6g}]; the driver is too steep for them, or jumps in y or z: use another method"
        )

    def truncation(self, level: int, solved: Level) -> float:
        """Bound the cost of cutting off the domain by twice what a wider one changes on a coarse grid."""
        if not any(axis.truncated for axis in self.axes):
            return 0.0
        return 2 * abs(self.solve(level, wide=True).value - solved.value)

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        raise NotImplementedError

    def solve(self, level: int, wide: bool = False) -> Level:
        """Solve one grid, whose data are a `GridSolution`. With `wide`, further nodes lie beyond the usual edges."""
        raise NotImplementedError

    def value_at_start(self, waiting: float) -> float:
        """The value at the start once the conditions at t = 0 have acted on the continuation value, `waiting`."""
        equation = self.pde.equation
        if not equation.schedule.conditions:
            return waiting
        start = equation.dynamics.start[:, None]
        value: Array = equation.schedule.apply(0.0, start, np.array([waiting]))
        return float(equation.schedule.within_limits(np.zeros(1), start, value)[0])

    @property
    def plan(self) -> tuple[object, ...]:
        """The whole numbers and the choices that shape the grids. While they stay, each value moves smoothly."""
        choices = self.implicit_driver, self.pde.expected_jumps > 0
        return *(axis.layout for axis in self.axes), self.time_grid.counts(self.steps).tolist(), choices

    def on_same_plan(self, equation: Equation) -> Self:
        """The hierarchy of a slightly moved equation. Its `plan` differs only if its kinks or dates do in number."""
        moved = self._alike(equation, self.options._replace(cells=self.cells, steps=self.steps))
        moved.time_grid.follow(self.time_grid)
        for axis, model in zip(moved.axes, self.axes, strict=True):
            axis.follow(model)
        return moved

    def _alike(self, equation: Equation, options: GridOptions) -> Self:
        return type(self)(equation, options)


SolvedGrids = SolvedLevels[GridHierarchy]

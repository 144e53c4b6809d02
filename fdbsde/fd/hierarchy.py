"""The ever finer grids of one problem, as the refinement loop sees them."""

from __future__ import annotations

import math

from ..errors import SolverError
from ..solving.extrapolation import LEVELS_NEEDED
from ..solving.refinement import Hierarchy, Level, TooCoarse
from ..solving.surface import Surface


class StepTooLong(SolverError, TooCoarse):
    """A failure that a finer grid may not have."""


class GridHierarchy(Hierarchy):
    """A level has its `resolution` times the base `cells` along each axis, and as many times the base `steps`."""

    cells: tuple[int, ...]
    steps: int
    width: float
    truncated: bool
    notes: tuple[str, ...]
    levels_granted = LEVELS_NEEDED + 1

    @staticmethod
    def resolutions(levels: int) -> list[int]:
        """Those of a hierarchy with so many levels."""
        return [1 << level for level in range(levels)]

    def resolution(self, level: int) -> int:
        return 1 << level

    def points(self, level: int) -> tuple[int, ...]:
        return tuple(count * self.resolution(level) + 1 for count in self.cells)

    def work(self, level: int) -> float:
        return float(math.prod(self.points(level)) * self.steps * self.resolution(level))

    def bytes(self, level: int) -> float:
        return self.grid_bytes(self.points(level), self.steps * self.resolution(level))

    def describe(self, level: int) -> str:
        return "grid"

    def truncation(self, level: int, solved: Level) -> float:
        """Twice what a wider domain changes. A coarse grid spreads further than a fine one, which is the safe side."""
        return 2 * abs(self.solve(level, wide=True).value - solved.value) if self.truncated else 0.0

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        raise NotImplementedError

    def solve(self, level: int, wide: bool = False) -> Level:
        """With `wide`, on the same nodes and further ones beyond the edges."""
        raise NotImplementedError

    def surface(self, fine: Level, coarse: Level | None, gain: float) -> Surface:
        raise NotImplementedError

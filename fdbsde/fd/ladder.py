"""A ladder of ever finer grids: what the error control needs from a solver."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..errors import SolverError
from ..solving.extrapolation import LEVELS_NEEDED
from ..solving.surface import Surface


class StepTooLong(SolverError):
    """A failure that a finer grid may not have."""


class Run(NamedTuple):
    """One grid's value. `rounding` and `unresolved` bound the errors that differences between grids may not show."""

    value: float
    rounding: float
    unresolved: float
    data: Any


class Ladder:
    """A level has its `resolution` times the base `cells` along each axis, and as many times the base `steps`."""

    cells: tuple[int, ...]
    steps: int
    width: float
    smooth: bool
    truncated: bool
    notes: tuple[str, ...]
    levels_needed = LEVELS_NEEDED
    caution = 1.0  # A factor on the estimate from the differences between grids.

    @staticmethod
    def resolutions(levels: int) -> list[int]:
        """Those of a ladder with so many levels."""
        return [1 << level for level in range(levels)]

    def resolution(self, level: int) -> int:
        return 1 << level

    def points(self, level: int) -> tuple[int, ...]:
        return tuple(count * self.resolution(level) + 1 for count in self.cells)

    def work(self, level: int) -> float:
        """Nodes times steps, or what costs as much."""
        return float(math.prod(self.points(level)) * self.steps * self.resolution(level))

    def bytes(self, points: tuple[int, ...], steps: int) -> float:
        raise NotImplementedError

    def run(self, level: int, wide: bool = False) -> Run:
        """Solve on a level; with `wide`, on the same nodes and further ones beyond the edges."""
        raise NotImplementedError

    def surface(self, fine: Run, coarse: Run | None, gain: float) -> Surface:
        raise NotImplementedError

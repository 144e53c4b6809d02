"""The result of a backward pass on a line, which keeps its history as it goes."""

from __future__ import annotations

import functools

import numpy as np

from ...formulas.tree import Array
from ..coordinates import Derivatives
from ..domain.boundaries import Ends
from ..grid_solution import GridSolution, Interpolated, StartGreeks
from ..history import History
from ..sides import Sides
from .mesh import LineMesh
from .reading import LineGrid, read_points
from .region import LineRegion


class LineSolution(GridSolution):
    """A solved `grid` of a region, read through the kernels of `reading`."""

    def __init__(self, region: LineRegion, grid: LineGrid, boundaries: Ends, start: StartGreeks) -> None:
        self.grid, self.start = grid, start if start.usable else None
        self._region, self._pde, self._boundaries = region, region.pde, boundaries

    @functools.cached_property
    def mesh(self) -> LineMesh:  # type: ignore[override]
        return LineMesh(self._region, self.grid.mesh, self._boundaries)

    def history(self, t: Array | None = None) -> History:
        return self.grid.history

    def _grid_at(self, t: Array) -> LineGrid:
        return self.grid

    def interpolated(self, t: Array, w: Array) -> Interpolated:
        times, points = np.array(t, dtype=float), np.array(w[:, 0], dtype=float)
        (u, slope, curvature, rate), spans, flags = read_points(self._pde.compiled, self._grid_at(t), times, points)
        exercised, cancelled, uncertain = flags
        stopped = [exercised if side > 0 else cancelled for _, side in self._pde.limits]
        sides = Sides(spans, stopped, uncertain[:, None]) if stopped else None
        return Interpolated(Derivatives(u, slope[:, None], curvature[:, None, None], rate), spans, sides)

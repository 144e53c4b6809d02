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
from .reading import LineGrid, read_points, start_greeks
from .region import LineRegion


class LineSolution(GridSolution):
    """A solved `grid` of a region, read through the kernels of `reading`."""

    mesh: LineMesh

    def __init__(self, region: LineRegion, grid: LineGrid, boundaries: Ends) -> None:
        self.mesh, self.grid, self._pde = LineMesh(region, grid.mesh, boundaries), grid, region.pde

    def history(self) -> History:
        return self.grid.history

    @functools.cached_property
    def start(self) -> StartGreeks | None:  # type: ignore[override]
        found = start_greeks(self._pde.compiled, self.grid) if self._pde.compiles_greeks else None
        return found if found and found.usable else None

    def interpolated(self, t: Array, w: Array) -> Interpolated:
        times, points = np.array(t, dtype=float), np.array(w[:, 0], dtype=float)
        (u, slope, curvature, rate), spans, flags = read_points(self._pde.compiled, self.grid, times, points)
        exercised, cancelled, uncertain = flags
        stopped = [exercised if side > 0 else cancelled for _, side in self._pde.limits]
        sides = Sides(spans, stopped, uncertain[:, None]) if stopped else None
        return Interpolated(Derivatives(u, slope[:, None], curvature[:, None, None], rate), spans, sides)

"""The hierarchy of grids in two and three dimensions."""

from __future__ import annotations

import math

import numpy as np

from ...formulas.tree import Array
from ...problem.equation import Equation
from ...solving.refinement import Level
from ..hierarchy import GridHierarchy
from ..options import Options
from ..timegrid import Calendar, Steps
from .mesh import on_grid
from .pde import GridPde
from .region import Box
from .solution import GridSurface, Snapshot
from .stepper import March, NotFinite, unknowns

_BASE_CELLS, _BASE_STEPS = 8, 2
_DAMPING, _WIDTH = 0, 5.0


class AdiHierarchy(GridHierarchy):
    """Doubling would cost 8 or 16 times as much at each level, so the resolutions go 2, 3, 4, 6, 8, 12 and so on."""

    def __init__(self, equation: Equation, method: Options, cells: tuple[int, ...] | None, steps: int | None) -> None:
        self.pde = pde = equation.derived(GridPde)
        self.method, self.width = method, method.width or _WIDTH
        self.box = Box(pde, self.width)
        self.calendar = Calendar(equation.maturity, equation.exercise_dates, pde.break_times)
        self._single = cells is not None and method.levels == 1
        # Along a coordinate that the payoff ignores, such as a variance, the solution is smooth and needs fewer cells.
        self.cells = cells or tuple(_BASE_CELLS if shaped else _BASE_CELLS // 2 for shaped in pde.shaped)
        self.steps = steps or self.calendar.steps_for(_BASE_STEPS * (3 if equation.american else 1), least=1)
        self.axes = [self.box.axis(k, count) for k, count in enumerate(self.cells)]
        # The splitting of American exercise errs at an order near 1, which can cancel the mesh's error for a while.
        self.caution = 2.5 if equation.american else 1.0
        self.smooth = pde.smooth and not pde.opaque
        self.truncated, self.notes = any(axis.truncated for axis in self.axes), self.box.notes()

    @staticmethod
    def resolutions(levels: int) -> list[int]:
        return [1] if levels == 1 else [(2 + level % 2) << (level // 2) for level in range(levels)]

    def resolution(self, level: int) -> int:
        return self.resolutions(1 if self._single else level + 2)[level]

    def grid_bytes(self, points: tuple[int, ...], steps: int) -> float:
        # The fields; the results of this grid and the one before; a payoff and its smoothing; the coefficients.
        coefficients = 0 if self.pde.uniform else 1 + 2 * len(points) + math.comb(len(points), 2)
        return 8.0 * math.prod(points) * (unknowns(self.pde)[1] + 3 + coefficients)

    def time_steps(self, level: int) -> Steps:
        damping = _DAMPING if self.method.damping is None else self.method.damping
        return self.calendar.steps(self.steps, self.resolution(level), 0.5, damping, stiff=False)

    def march(self, level: int, wide: bool = False) -> March:
        nodes = [axis.nodes(self.resolution(level), wide)[0] for axis in self.axes]
        walls = [axis.reach.wide_walls if wide else axis.reach.walls for axis in self.axes]
        return March(self.pde, nodes, walls, self.time_steps(level), self.method.scheme or "modified-craig-sneyd")

    def solve(self, level: int, wide: bool = False) -> Level:
        pde, march = self.pde, self.march(level, wide)
        try:
            for _ in march.march():
                pass
        except NotFinite:
            del march
            raise self.march(level, wide).diagnose() from None
        snapshot = Snapshot(level, march.axes, march.values.copy(), march.rates(0.0).copy())
        centre = tuple(int(nodes.searchsorted(start)) for nodes, start in zip(march.axes, pde.start, strict=True))
        value, unresolved = float(snapshot.values[centre]), 0.0
        near = tuple(slice(max(i - 2, 0), i + 3) for i in centre)
        if pde.payoff is not None and (pde.equation.american or 0.0 in pde.equation.exercise_dates):
            axes = [nodes[part] for nodes, part in zip(march.axes, near, strict=True)]
            gap = snapshot.values[near] - on_grid(pde, pde.payoff, 0.0, axes, smooth=False)
            value -= min(float(gap[tuple(min(i, 2) for i in centre)]), 0.0)
            unresolved = (
                _beside_boundary(gap, float(np.abs(snapshot.values[near]).max())) if pde.equation.american else 0.0
            )
        size = float(np.abs(snapshot.values[near]).max()) + 1e-3
        return Level(
            value,
            1e-15 * size * (self.steps * self.resolution(level) + max(snapshot.values.shape) ** 2),
            unresolved,
            snapshot,
        )

    def surface(self, fine: Level, coarse: Level | None, gain: float) -> GridSurface:
        return GridSurface(self, fine.data, coarse.data if coarse else None, gain)


def _beside_boundary(gap: Array, size: float) -> float:
    """An exercise boundary within two cells of the start can hide gamma h^2 / 8 from every grid so far."""
    stopped = gap <= 1e-12 * size
    if stopped.all() or not stopped.any():
        return 0.0
    return max(float(np.abs(np.diff(gap, 2, axis=k)).max(initial=0)) for k in range(gap.ndim)) / 8

"""The values of a system at other times and states. Each request solves the lattice again, unless it is remembered."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import DATE_ROUNDING, Equation
from fdbsde.runtime import shortage
from fdbsde.solving import Point, SystemValues

from ..kernel.formulas import StepFormulas
from ..kernel.rollback import LatticeScheme, multilinear
from ..surface import LatticeSurface
from ..walks.gaussian import GaussianWalk
from .hierarchy import system_bytes
from .induction import SystemInduction, SystemLevel


class SystemLatticeValues(SystemValues):
    """Reads the finest lattice as it is, linearly between nodes and levels. `first` is its level 0, if known."""

    def __init__(self, timeline: Equation, scheme: LatticeScheme, steps: int, first: SystemLevel | None) -> None:
        self._timeline, self._scheme, self._steps = timeline, scheme, steps
        self._extent = LatticeSurface(timeline, scheme, steps)
        self._margin, self._walk = 0, SystemInduction(timeline, scheme, steps).walk
        self._kept = {0: first} if first else {}

    def window(self) -> tuple[Array, Array]:
        return self._extent.window()

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        return self._extent.contains(t, x)

    def _solve(self, points: dict[int, Array]) -> None:
        """Keep these levels, with nodes enough for the states (n, d) of each. One date asks for the same many times."""
        margin = self._extent.spare_nodes(points)
        if margin <= self._margin and points.keys() <= self._kept.keys():
            return
        size = self._walk.size(self._steps) + 2 * (margin - self._margin)
        if lacking := shortage(system_bytes(self._timeline, size) * (1 + len(points) / 4)):
            raise UnsupportedError(
                f"the lattice for these points {lacking}; ask for points nearer to the start, or use fewer steps"
            )
        induction, kept = SystemInduction(self._timeline, self._scheme, self._steps, margin), {}
        for found in induction.descend(hedged=points.__contains__):
            if found.level in points:
                kept[found.level] = found
            if len(kept) == len(points):
                break
        self._margin, self._walk, self._kept = margin, induction.walk, kept

    def after(self, component: int, mode: int, t: Array, x: Array) -> Point:
        times, (n, d) = self._walk.times, x.shape
        earlier = np.searchsorted(times, t + DATE_ROUNDING * times[-1], side="right").clip(1, self._steps) - 1
        share = (t - times[earlier]) / np.diff(times)[earlier]
        is_between = t > times[earlier] + DATE_ROUNDING * times[-1]
        later = np.where(is_between, earlier + 1, earlier)
        self._solve({int(level): x[(earlier == level) | (later == level)] for level in np.union1d(earlier, later)})

        def read(level: int, rows: Array, among: NDArray[np.bool_]) -> Array:
            return multilinear(rows, self._walk.size(level), self._walk.indices(level, x[among].T))

        u, z = np.zeros(n), np.zeros((d, n))
        for level in np.unique(earlier).tolist():
            found, mine = self._kept[level], earlier == level
            assert found.z is not None
            u[mine] = read(level, found.after[component, mode, None], mine)[0]
            z[:, mine] = read(level, found.z[:, component, mode], mine)
            if (mine := mine & is_between).any():
                following = read(level + 1, self._kept[level + 1].before[component, mode, None], mine)[0]
                u[mine] += share[mine] * (following - u[mine])
        delta = np.array([evaluate(each, t=t, x=x.T, z=z) for each in self._timeline.derived(StepFormulas).gradient])
        if isinstance(self._walk, GaussianWalk) and self._walk.time_change.singular:
            delta = delta * math.nan
        unknown = np.full((n, d, d), np.nan)
        return Point(u, z.T, delta.T, unknown, unknown[:, 0, 0])

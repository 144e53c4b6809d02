"""The errors of u and its derivatives at any point, from the last few grids of a solve.

To the `regular_errors` it adds terms for the ends of the mesh and for jumps at breaks. A break is a place where a
number jumps, such as a free boundary or a barrier, and the play is how far from a point to look for one. A point's
span is the range of nodes that its interpolation may read.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...formulas.tree import Array
from ...solving.sequences import LEVELS_READ
from ..coordinates import Derivatives
from ..error_rule import LastGrids, regular_errors
from ..grid_solution import GridSolution, Interpolated, in_states, joined, knocked_out, times_to_read
from ..hierarchy import SolvedGrids
from ..sides import BOUNDARY_PLAY, END_CELLS, HAIR

# Gamma is sound from 1/16 of the nodes inward.
_INNER_SHARE = 16


def _flat(found: Derivatives) -> Array:
    """A row for each point."""
    n, d = found.slopes.shape
    return np.concatenate(
        [found.u[:, None], found.slopes, found.curvature.reshape(n, d * d), found.rate[:, None]], axis=1
    )


def _unflat(rows: Array, d: int) -> Derivatives:
    return Derivatives(rows[:, 0], rows[:, 1 : 1 + d], rows[:, 1 + d : -1].reshape(-1, d, d), rows[:, -1])


class Accuracy:
    """Bounds the errors of `reported` values and Greeks, by comparing them with the last grids of a solve."""

    def __init__(self, solved: SolvedGrids) -> None:
        self._solved, self._hierarchy, self._found = solved, solved.hierarchy, solved.found
        self._pde = solved.hierarchy.pde
        self._solutions: list[GridSolution] = [level.data for level in solved.found.levels[-LEVELS_READ:]]
        self._mesh = self._solutions[-1].mesh

    def at_start(self, reported: Derivatives) -> Derivatives:
        """The errors at the start, where the solve has measured what the edges of the domain cost."""
        start, truncation = self._pde.equation.dynamics.start[None], self._found.truncation
        read = [solution.start for solution in self._solutions if solution.start]
        if len(read) < LEVELS_READ:
            return _unflat(self._errors(np.zeros(1), start, _flat(reported), truncation), start.shape[1])
        values = np.array([[each.numbers for each in read]])
        return _unflat(
            regular_errors(self._last_grids(truncation), start, values, _flat(reported)) + read[-1].unseen, 1
        )

    def anywhere(self, t: Array, x: Array, reported: Derivatives) -> Derivatives:
        """The errors at times (n,) and states (n, d). They are infinite outside this solve's grid."""
        rows = _flat(reported)
        errors, inside = np.full_like(rows, math.inf), self._mesh.contains(t, x) | knocked_out(self._pde, t, x)
        if inside.any():
            t, x = t[inside], x[inside]
            errors[inside] = self._errors(t, x, rows[inside], 0.0) + self._from_edges(t, x)
        return _unflat(errors, x.shape[1])

    def _read(self, solutions: list[GridSolution], t: Array, x: Array) -> tuple[Array, Interpolated]:
        """The numbers of each solution (solutions, n, numbers), and what the last of them interpolated."""
        times, w = times_to_read(self._pde, t), self._mesh.coordinates.nodes(t, x)
        parts = [solution.read(times, w) for solution in solutions]
        count = len(parts)
        found = in_states(
            self._pde, self._mesh, np.concatenate([t] * count), np.concatenate([x] * count), joined(parts)
        )
        return _flat(found).reshape(count, len(t), -1), parts[-1]

    def _errors(self, t: Array, x: Array, reported: Array, truncation: float) -> Array:
        values, finest = self._read(self._solutions, t, x)
        if len(values) < LEVELS_READ:
            return np.full_like(reported, math.inf)
        by_point = np.ascontiguousarray(values.swapaxes(0, 1))
        errors = regular_errors(self._last_grids(truncation), np.array(x, dtype=float, order="C"), by_point, reported)
        self._add_for_ends(errors, t, x, values[-1])
        if (play := self._play(t, x, finest)) is not None:
            errors += self._across_breaks(t, x, values[-1], play)
        return errors

    def _last_grids(self, truncation: float) -> LastGrids:
        hierarchy, finest, last = self._hierarchy, self._found.finest, self._found.levels[-1]
        low, high = hierarchy.region.window()
        return LastGrids(
            resolutions=np.array([hierarchy.resolution(level) for level in self._solved.numbers], dtype=float),
            window=high - low,
            maturity=self._pde.equation.maturity,
            points=max(hierarchy.points(finest)),
            steps=hierarchy.steps * hierarchy.resolution(finest),
            rounding=float(last.rounding),
            caution=float(hierarchy.caution),
            unseen=float(truncation + last.unresolved),
        )

    def _play(self, t: Array, x: Array, finest: Interpolated) -> Array | None:
        """How many cells along each axis (n, d) a point must be moved to meet any break that it may be on."""
        if finest.sides and finest.sides.uncertain.any():
            return np.where(finest.sides.uncertain, BOUNDARY_PLAY, HAIR)
        return np.full(x.shape, HAIR) if self._may_be_on_break(t, x, finest) else None

    def _may_be_on_break(self, t: Array, x: Array, finest: Interpolated) -> bool:
        """Whether any point has its numbers from a formula of the contract, or is in the last cell of its span."""
        pde, schedule = self._pde, self._pde.equation.schedule
        if t.max() == schedule.maturity or (schedule.dates and schedule.is_among(schedule.dates, t).any()):
            return True
        if not (pde.limits or pde.jumps_in_x or pde.barrier_distance is not None):
            return False
        if (finest.sides and any(stopped.any() for stopped in finest.sides.stopped)) or knocked_out(pde, t, x).any():
            return True
        w = self._mesh.coordinates.nodes(t, x)
        for k, nodes in enumerate(self._mesh.axes):
            first, last = finest.spans[:, k].T
            if ((w[:, k] < nodes[first + 1]) | (w[:, k] > nodes[last - 1])).any():
                return True
        return False

    def _across_breaks(self, t: Array, x: Array, here: Array, play: Array) -> Array:
        """How much the numbers jump within that play. All grids can agree on the wrong side of a break."""
        mesh, (n, d) = self._mesh, x.shape
        w = mesh.coordinates.nodes(t, x)
        moved = np.tile(w, (d, 2, 1, 1))
        for k, nodes in enumerate(mesh.axes):
            above = nodes.searchsorted(w[:, k]).clip(1, len(nodes) - 1)
            step = play[:, k] * (nodes[above] - nodes[above - 1])
            moved[k, :, :, k] = w[:, k] - step, w[:, k] + step
        times = np.tile(t, 2 * d)
        states = np.stack(mesh.coordinates.states(times, moved.reshape(-1, d).T), axis=1)
        there = self._read(self._solutions[-1:], times, states)[0].reshape(2 * d, n, -1)
        jumps = np.nan_to_num(np.abs(there - here))
        # What the slope accounts for is no jump of u.
        steps = states.reshape(2 * d, n, d) - x
        jumps[..., 0] = np.abs(there[..., 0] - here[:, 0] - (steps * here[:, 1 : 1 + d]).sum(axis=2))
        largest_jumps: Array = np.fmax.reduce(jumps, axis=0)
        return largest_jumps

    def _add_for_ends(self, errors: Array, t: Array, x: Array, here: Array) -> None:
        """The row of an end node is of lower order, so gamma in the last cells converges to a wrong value.

        Twice its distance from gamma further in bounds that. A barrier's row is exact.
        """
        mesh, d = self._mesh, x.shape[1]
        w = mesh.coordinates.nodes(t, x)
        for k, along in enumerate(mesh.axes):
            if along[END_CELLS] <= w[:, k].min() and w[:, k].max() <= along[-1 - END_CELLS]:
                continue
            for nodes, inward in ((along, 1), (along[::-1], -1)):
                if not (near := inward * w[:, k] < inward * nodes[END_CELLS]).any():
                    continue
                end, inner = w[near], w[near]
                end[:, k], inner[:, k] = nodes[0], nodes[max(len(nodes) // _INNER_SHARE, 2 * END_CELLS)]
                end, inner = (np.stack(mesh.coordinates.states(t[near], each.T), axis=1) for each in (end, inner))
                gaps = np.abs(self._read(self._solutions[-1:], t[near], inner)[0][0] - here[near])
                gaps[knocked_out(self._pde, t[near], end)] = 0
                errors[near, 1 + d : -1] += 2 * gaps[:, 1 + d : -1]

    @functools.cached_property
    def _narrow_and_wide(self) -> list[GridSolution]:
        """A grid of middling size, and the same with further nodes beyond its edges."""
        place = len(self._solutions) // 2
        return [self._solutions[place], self._hierarchy.solve(self._solved.numbers[place], wide=True).data]

    def _from_edges(self, t: Array, x: Array) -> Array | float:
        """Bound the effect of the domain's edges by twice what a wider domain changes."""
        if not any(axis.truncated for axis in self._hierarchy.axes):
            return 0.0
        narrow, wide = self._read(self._narrow_and_wide, t, x)[0]
        bound: Array = 2 * np.abs(wide - narrow)
        return bound

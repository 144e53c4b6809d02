"""The solution at any (t, x), in any dimension."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, UnsupportedError
from ...formulas.tree import Array, evaluate
from ...problem.equation import z_from_delta
from ...runtime.memory import shortage
from ...solving.surface import Errors, ExerciseBoundary, Grid, KeptRows, Point, Surface, with_control, with_payoffs
from ..coordinates import Derivatives
from ..domain.region import Region
from ..grid_solution import GridSolution, in_states, joined, knocked_out, times_to_read
from ..hierarchy import SolvedGrids
from ..mesh import Mesh
from ..values import values_at
from .errors import Accuracy
from .exercise_boundary import boundary_points


class GridSurface(Surface):
    """The finest grid's solution, extrapolated with a coarser one's by `gain` times their difference.

    `accuracy` judges it, unless errors are not wanted.
    """

    def __init__(
        self, region: Region, fine: GridSolution, coarse: GridSolution | None, gain: float, accuracy: Accuracy | None
    ) -> None:
        self.equation, self._region, self._coordinates = region.pde.equation, region, region.coordinates
        self._fine, self._coarse, self._gain, self._accuracy = fine, coarse, gain, accuracy

    @classmethod
    def of(cls, solved: SolvedGrids, accuracy: Accuracy | None) -> Self:
        """The surface of some levels, extrapolated as their value is."""
        hierarchy, levels, limit = solved.hierarchy, solved.found.levels, solved.found.limit
        coarse = levels[-1 - limit.back].data if limit.gain and hierarchy.extrapolates_surface else None
        return cls(hierarchy.region, levels[-1].data, coarse, limit.gain, accuracy)

    @property
    def mesh(self) -> Mesh:
        return self._fine.mesh

    def window(self) -> tuple[Array, Array]:
        return self._region.window()

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        return self._fine.mesh.contains(t, x) | knocked_out(self._region.pde, t, x)

    def _outside(self, t: float, x: Array) -> InputError:
        place = f"x = {x.tolist()} is outside the grid"
        if len(x) == 1:
            low, high = self._fine.mesh.states(t)[[0, -1], 0]
            place = f"x = {x[0]:g} is outside the grid, which spans {low:.6g} to {high:.6g}"
        return InputError(f"{place} at t = {t:g}; solve from a start nearer to it, or with a larger width")

    def evaluate(self, t: Array, x: Array) -> Point:
        if not (inside := self.contains(t, x)).all():
            raise self._outside(t[np.argmin(inside)], x[np.argmin(inside)])
        return self._within(t, x)

    def _within(self, t: Array, x: Array) -> Point:
        pde = self._region.pde
        times, w = times_to_read(pde, t), self._coordinates.nodes(t, x)
        read = self._fine.read(times, w)
        if self._coarse is None:
            read = joined([read])
        else:
            pairs = zip(read.derivatives, self._coarse.read(times, w).derivatives, strict=True)
            read = read._replace(
                derivatives=Derivatives(*(fine + self._gain * (fine - coarse) for fine, coarse in pairs))
            )
        u, delta, gamma, theta = in_states(pde, self._fine.mesh, t, x, read)
        z = z_from_delta(self.equation, t, x, delta)
        return Point(with_payoffs(self.equation, t, x, u), z, delta, gamma, theta)

    def values(self, t: float, x: Array) -> Array:
        times, w = np.full(1, t), np.ascontiguousarray(self._coordinates.nodes(t, x))

        def on(grid: GridSolution) -> Array:
            first, second, third = [np.zeros(1)] * (3 - w.shape[1]) + grid.mesh.axes
            return values_at(grid.history(times), t, (first, second, third), w)

        u = on(self._fine)
        if self._coarse is not None:
            u += self._gain * (u - on(self._coarse))
        schedule = self.equation.schedule
        return schedule.within_limits(times, x.T, u) if any(each.continuous for each in schedule.conditions) else u

    def kept_rows(self, t: Array) -> KeptRows:
        history = self._fine.history()
        # The first row of a period is on its date, where the conditions have just acted.
        periods = np.searchsorted(-history.times[history.periods[1:-1]], -t)
        first, last = history.periods[periods] + 1, history.periods[periods + 1] - 1
        rows = np.searchsorted(-(history.times[:-1] + history.times[1:]) / 2, -t).clip(first, last)
        rows, nearest = np.unique(rows, return_inverse=True)
        times = history.times[rows]
        (x,) = self._coordinates.states(times[:, None], self._fine.mesh.axes)
        return KeptRows(times, x + np.zeros((len(rows), 1)), history.values[rows], nearest)

    def at_start(self) -> Point:
        t, x, coarse = np.zeros(1), self.equation.dynamics.start[None], self._coarse or self._fine
        if not (self._fine.start and coarse.start):
            return self._within(t, x)
        numbers = self._fine.start.numbers
        u, delta, gamma, theta = (numbers + self._gain * (numbers - coarse.start.numbers))[:, None]
        return Point(u, z_from_delta(self.equation, t, x, delta[None]), delta[None], gamma[None, None], theta)

    def errors_at_start(self, here: Point | None = None) -> Errors | None:
        """The errors of `at_start`, or None if they are not wanted."""
        if self._accuracy is None:
            return None
        u, _, delta, gamma, theta = here or self.at_start()
        return Errors(*self._accuracy.at_start(Derivatives(u, delta, gamma, theta)))

    def errors(self, t: Array, x: Array, found: Point) -> Errors:
        if self._accuracy is None:
            return super().errors(t, x, found)
        return Errors(*self._accuracy.anywhere(t, x, Derivatives(found.u, found.delta, found.gamma, found.theta)))

    def _settled(self, t: float, x: Array, u: Array) -> Array:
        """A kept row, with the conditions at t = 0 that the backward pass leaves out, and above the obstacle."""
        if t == 0:
            u = self.equation.schedule.apply(0.0, x.T, u)
        return with_payoffs(self.equation, np.full(len(x), t), x, u)

    def grid(self) -> Grid:
        history, mesh, d = self._fine.history(), self._fine.mesh, self.equation.dimension
        if lacking := shortage(history.values.nbytes * (2 * d + 2)):
            raise UnsupportedError(f"the whole grid {lacking}; use solution.at(t, x)")
        before_conditions = history.periods[1:-1] - 1
        rows = np.setdiff1d(np.arange(len(history.times)), before_conditions)[::-1]
        u = history.values[rows]
        x, z = np.empty((2, *u.shape, d))
        for k, t in enumerate(history.times[rows]):
            x[k] = mesh.states(t)
            states = x[k].reshape(-1, d)
            u[k].flat = self._settled(t, states, u[k].ravel())
            slopes = np.reshape(np.gradient(u[k], *mesh.axes, edge_order=2), (d, -1)).T
            z[k].flat = z_from_delta(self.equation, t, states, self._coordinates.gradient(t, states, slopes))
            if self.equation.controlled_noise:
                times = np.full(len(states), t)
                z[k].flat = with_control(self.equation, times, states, self.evaluate(times, states)).z
        return Grid(history.times[rows], x, u, z)

    def exercise_boundary(self) -> ExerciseBoundary:
        history, mesh, pde = self._fine.history(), self._fine.mesh, self._region.pde
        schedule, american, d = self.equation.schedule, self.equation.american, self.equation.dimension
        assert pde.payoff is not None
        rows = np.arange(1, len(history.times)) if american else history.periods[1:] - 1
        times, points = [], [np.zeros((0, d))]
        for row in rows[::-1]:
            t, continuation = float(history.times[row]), history.values[row]
            if not american:
                if schedule.obstacle not in schedule.at(t):
                    continue
                for condition in schedule.at(t)[: schedule.at(t).index(schedule.obstacle)]:
                    continuation = mesh.exact_update(pde.updates[condition], t, continuation)
            states = mesh.states(t)
            payoff = np.broadcast_to(evaluate(pde.payoff, t=t, x=np.moveaxis(states, -1, 0)), mesh.shape)
            # Beyond a barrier there is no right left to use.
            alive = ~knocked_out(pde, t, states) if d == 1 else slice(None)
            points.append(boundary_points(states[alive], continuation[alive], payoff[alive], american))
            times += [t] * len(points[-1])
        all_points = np.concatenate(points)
        return ExerciseBoundary(np.array(times), all_points[:, 0] if d == 1 else all_points)

"""The solution at any (t, x), in any dimension."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, UnsupportedError
from ..formulas.calculus import derivative, unroll
from ..formulas.tree import Array, evaluate
from ..problem.equation import z_from_delta
from ..runtime.memory import shortage
from ..solving.surface import ExerciseBoundary, Grid, Point, Surface, with_control, with_payoffs
from .coordinates import Derivatives
from .free_boundary import boundary_points
from .history import History
from .mesh import Mesh
from .region import Region


class GridSolution:
    """What a backward pass on one `mesh` leaves."""

    mesh: Mesh

    def history(self) -> History:
        raise NotImplementedError

    def derivatives(self, t: Array, w: Array) -> Derivatives:
        """In the coordinates of the grid, at times (n,) and points (n, d) within it."""
        raise NotImplementedError


class GridSurface(Surface):
    """The finest grid's solution, extrapolated with a coarser one's by `gain` times their difference."""

    def __init__(self, region: Region, fine: GridSolution, coarse: GridSolution | None, gain: float) -> None:
        self.equation, self._region, self._coordinates = region.pde.equation, region, region.coordinates
        self._fine, self._coarse, self._gain = fine, coarse, gain

    def window(self) -> tuple[Array, Array]:
        return self._region.window()

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        return self._on_mesh(t, x) | self._knocked_out(t, x)

    def _knocked_out(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        barrier = self.equation.schedule.knock_out
        return evaluate(barrier.room, t=t, x=x.T) <= 0 if barrier else np.full(len(x), False)

    def _on_mesh(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        w = self._coordinates.nodes(t, x)
        low, above_low, below_high, high = np.array([nodes[[0, 1, -2, -1]] for nodes in self._fine.mesh.axes]).T
        # A state on the edge may have been rounded across it on its way to w.
        return np.all((w >= low - 1e-7 * (above_low - low)) & (w <= high + 1e-7 * (high - below_high)), axis=1)

    def _outside(self, t: float, x: Array) -> InputError:
        place = f"x = {x.tolist()} is outside the grid"
        if len(x) == 1:
            low, high = self._fine.mesh.states(t)[[0, -1], 0]
            place = f"x = {x[0]:g} is outside the grid, which spans {low:.6g} to {high:.6g}"
        return InputError(f"{place} at t = {t:g}; solve from a start nearer to it, or with a larger width")

    def evaluate(self, t: Array, x: Array) -> Point:
        if not (inside := self.contains(t, x)).all():
            raise self._outside(t[np.argmin(inside)], x[np.argmin(inside)])
        t, w = np.array(t), self._coordinates.nodes(t, x)
        found = self._fine.derivatives(t, w)
        if self._coarse is not None:
            pairs = zip(found, self._coarse.derivatives(t, w), strict=True)
            found = Derivatives(*(fine + self._gain * (fine - coarse) for fine, coarse in pairs))
        found = self._coordinates.in_states(t, x, found)
        if barrier := self.equation.schedule.knock_out:
            # The mesh may end at the barrier, and the rebate's own derivatives hold beyond it.
            found = self._region.pde.updates[barrier].differentiated(t, x, found)
            ageing = derivative(unroll(barrier.rebate, x.shape[1]), ("t", None))
            found = found._replace(rate=np.where(self._knocked_out(t, x), evaluate(ageing, t=t, x=x.T), found.rate))
        for condition in self.equation.schedule.at(0.0):
            updated = self._region.pde.updates[condition].differentiated(0.0, x, found)
            for old, new in zip(found, updated, strict=True):
                old[t == 0] = new[t == 0]
        u, delta, gamma, theta = found
        z = z_from_delta(self.equation, t, x, delta)
        return Point(with_payoffs(self.equation, t, x, u), z, delta, gamma, theta)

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
            t, waiting = float(history.times[row]), history.values[row]
            if not american:
                if schedule.obstacle not in schedule.at(t):
                    continue
                for condition in schedule.at(t)[: schedule.at(t).index(schedule.obstacle)]:
                    waiting = mesh.exact_update(pde.updates[condition], t, waiting)
            states = mesh.states(t)
            payoff = np.broadcast_to(evaluate(pde.payoff, t=t, x=np.moveaxis(states, -1, 0)), mesh.shape)
            # Beyond a barrier there is no right left to use.
            alive = ~self._knocked_out(t, states) if d == 1 else slice(None)
            points.append(boundary_points(states[alive], waiting[alive], payoff[alive], american))
            times += [t] * len(points[-1])
        found = np.concatenate(points)
        return ExerciseBoundary(np.array(times), found[:, 0] if d == 1 else found)

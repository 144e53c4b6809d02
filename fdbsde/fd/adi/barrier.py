"""A continuous barrier on one coordinate. The planes of nodes at or beyond it hold the value that it gives.

A moving barrier is frozen at the middle of each step, and the first plane past it is moved onto it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.calculus import unroll
from ...formulas.roots import precision
from ...formulas.tree import Array, evaluate
from ..barrier import barrier_distances
from ..pde import coordinates_in
from ..stencil import skew_symmetric, stencil
from ..timegrid import BEGIN, END, Steps
from .holding import HoldingStepper
from .march import AdiBatch
from .mesh import AdiMesh, on_grid
from .operator import along
from .pde import AdiPde
from .stepper import Splitting, middle_of

# A plane nearer than this share of a cell to a moving barrier counts as on it, so that no row is needlessly stiff.
_LEAST_CELL = 1e-3
# The step in time, as a share of the maturity, of the difference that gives a rebate's rate of change.
_INSTANT = 1e-7
_EARLY_SHARES = 0.25 ** np.arange(1, 13)


class Planes(NamedTuple):
    """The indices along the barrier's axis that are `held`, and the `nodes` with the nearest of them on the barrier."""

    held: NDArray[np.intp]
    nodes: Array


def _planes(distance: Array, nodes: Array) -> Planes:
    """The planes to hold, from each node's `distance` to the barrier, which is 0 or less where it is touched.

    In a cell that the barrier crosses, the outer node moves to the zero of the linearly interpolated distance. If that
    is within `_LEAST_CELL` cells of the inner node, the inner node is held instead.
    """
    touched, moved = distance <= 0, nodes.copy()
    for i in np.flatnonzero(touched[1:] != touched[:-1]):
        inner, outer = (i + 1, i) if touched[i] else (i, i + 1)
        share = distance[inner] / (distance[inner] - distance[outer])
        if share < _LEAST_CELL:
            touched[inner] = True
        elif share < 1:
            moved[outer] = nodes[inner] + share * (nodes[outer] - nodes[inner])
    return Planes(np.flatnonzero(touched), moved)


def early_times(pde: AdiPde) -> Array:
    """Times to step to, ever nearer to 0, until the barrier's move since then is small beside the start's distance.

    Otherwise it could stand on the start for the whole last step, on every grid.
    """
    if pde.barrier_distance is None or not pde.moving_barrier:
        return np.zeros(0)
    times = pde.equation.maturity * _EARLY_SHARES
    now, later = (evaluate(pde.barrier_distance, t=t, x=pde.start[:, None]) for t in (0.0, times))
    moved = np.flatnonzero(np.abs(later - now) > now / 2)
    return times[: moved[-1] + 2] if len(moved) else np.zeros(0)


class BarrierStepper(HoldingStepper):
    """Beyond the barrier, a knock-out holds its rebate and a knock-in the values of the component that it becomes."""

    def __init__(
        self, pde: AdiPde, mesh: AdiMesh, steps: Steps, splitting: Splitting, added: Array | None = None
    ) -> None:
        assert pde.barrier_distance is not None
        (self._k,) = coordinates_in([pde.barrier_distance])
        self._take_planes(pde, mesh, 0.0)
        self._constant_rebate: Array | None = None
        super().__init__(pde, mesh, steps, splitting, added)
        self.batch = 1

    def _take_planes(self, pde: AdiPde, mesh: AdiMesh, t: float) -> None:
        """Hold the planes that touch the barrier at a time."""
        nodes = mesh.axes[self._k]
        self._planes = _planes(barrier_distances(pde, t, nodes), nodes)
        self._held = *[slice(None)] * self._k, self._planes.held
        places = along(np.arange(len(nodes), dtype=float), self._k, len(mesh.axes))
        self._is_free = ~np.isin(places, self._planes.held)

    def _per_plane(self, numbers: Array) -> Array:
        """One number for each of some planes, shaped to broadcast against the values on them."""
        return numbers.reshape([-1 if k == self._k else 1 for k in range(len(self.mesh.axes))])

    def _axes_through(self, places: Array) -> list[Array]:
        return [places if k == self._k else nodes for k, nodes in enumerate(self.mesh.axes)]

    def _follow_barrier(self, t: float) -> None:
        if self.pde.moving_barrier:
            self._take_planes(self.pde, self.mesh, t)
            self._stencils[self._k] = skew_symmetric(stencil(self._planes.nodes, *self.mesh.boundaries[self._k]))
            if self.pde.steady:
                self._assemble(t)

    def _beyond(self, t: float, places: Array) -> Array:
        """The value that the barrier gives on the planes at these places."""
        if (knock_in := self.pde.equation.knock_in) is None:
            return self._rebate(t, places)
        # It is linear in time, within the step that the other component has just taken.
        source, (begin, end) = self.sources[knock_in.reading], self._step_times
        share = (begin - t) / (begin - end)
        return (1 - share) * self._on_planes(source.earlier, places) + share * self._on_planes(source.values, places)

    def _on_planes(self, values: Array, places: Array) -> Array:
        """Values on the mesh, interpolated linearly to the planes at these places."""
        nodes = self.mesh.axes[self._k]
        cells = np.clip(nodes.searchsorted(places) - 1, 0, len(nodes) - 2)
        shares = self._per_plane((places - nodes[cells]) / (nodes[cells + 1] - nodes[cells]))
        return (1 - shares) * values.take(cells, self._k) + shares * values.take(cells + 1, self._k)

    def _rebate(self, t: float, places: Array) -> Array:
        """What a knock-out pays on the planes at these places. A right at any time comes just before it."""
        if self._constant_rebate is not None:
            return self._constant_rebate
        pde, barrier = self.pde, self.pde.equation.schedule.knock_out
        assert barrier is not None
        # A rebate may itself switch at the barrier, and is read on its far side.
        outward = np.sign(places - pde.start[self._k]) * 4 * precision(places, float(np.ptp(self._planes.nodes)))
        axes = self._axes_through(places + outward)
        rebate = unroll(barrier.rebate, len(axes))
        values = on_grid(pde, rebate, t, axes, smooth=False)
        if pde.ceiling:
            values = np.minimum(values, on_grid(pde, pde.ceiling, t, axes, smooth=False))
        if pde.floor:
            values = np.maximum(values, on_grid(pde, pde.floor, t, axes, smooth=False))
        if not (pde.moving_barrier or any("t" in each.variables for each in (rebate, pde.ceiling, pde.floor) if each)):
            self._constant_rebate = values
        return values

    def _hold(self, values: Array) -> None:
        self.values[self._held] = values
        if self.multiplier is not None:
            self.multiplier[self._held] = 0.0

    def advance(self, begin: int, end: int) -> None:
        self._step_times = self.steps.plan[begin, [BEGIN, END]]
        self._follow_barrier(middle_of(self.steps.plan[begin]))
        super().advance(begin, end)

    def _take(self, batch: AdiBatch) -> None:
        held, (begin, end) = self._planes.held, batch.plan[0, [BEGIN, END]]
        if not len(held):
            self._held_before = self._held_after = self.values[self._held]
            return super()._take(batch)
        self._held_before, self._held_after = (self._beyond(t, self._planes.nodes[held]) for t in (begin, end))
        self._hold(self._held_before)
        super()._take(batch)
        # A plane that was moved onto the barrier returns to its place.
        self._hold(self._beyond(end, self.mesh.axes[self._k][held]) if self.pde.moving_barrier else self._held_after)

    def _landed(self, t: float, u: Array) -> Array:
        """What a jump to each node is worth: u, except on the held planes of a knock-out that has a right at any time.

        A jump past the barrier leaves no time to exercise or cancel, and so gets the bare rebate. A plane on the
        barrier mixes that with u, by the widths of its two cells.
        """
        barrier, held = self.pde.equation.schedule.knock_out, self._planes.held
        if barrier is None or not (len(held) and (self.pde.floor or self.pde.ceiling)):
            return u
        nodes, landed = self.mesh.axes[self._k], u.copy()
        axes = self._axes_through(nodes[held])
        rebate = on_grid(self.pde, unroll(barrier.rebate, len(axes)), t, axes, smooth=False)
        free = np.pad(~np.isin(np.arange(len(nodes)), held), 1)
        cells = np.pad(np.diff(nodes), 1)
        # The share of each held plane's two cells that lies on the side of a free plane.
        inside_share = ((free[:-2] * cells[:-1] + free[2:] * cells[1:]) / (cells[:-1] + cells[1:]))[held]
        inside_share = self._per_plane(inside_share)
        landed[self._held] = inside_share * u[self._held] + (1 - inside_share) * rebate
        return landed

    def _held_rates(self, t: float) -> Array:
        if knock_in := self.pde.equation.knock_in:
            return self.sources[knock_in.reading].rates(t)[self._held]
        places, instant = self.mesh.axes[self._k][self._planes.held], _INSTANT * self.pde.equation.maturity
        return (self._beyond(t, places) - self._beyond(t + instant, places)) / instant

    def rates(self, t: float) -> Array:
        rates = super().rates(t)
        if len(self._planes.held):
            rates[self._held] = self._held_rates(t)
        return rates

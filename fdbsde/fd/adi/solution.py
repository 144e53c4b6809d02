"""The result of a backward pass in two or three dimensions.

It holds t = 0 alone. The first request for a later time repeats the pass, and keeps its history.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...errors import UnsupportedError
from ...formulas.tree import Array
from ...runtime.jit import kernel
from ...runtime.memory import shortage
from ..backward import backward_pass
from ..barrier import spans
from ..coordinates import Derivatives
from ..grid_solution import GridSolution, Interpolated
from ..history import MOST_CORNERS_ADDED, History, empty_history, only_today
from ..interpolation import lagrange, rows_around, window_start
from ..sides import sides
from ..timegrid import Steps
from .mesh import AdiMesh
from .pde import AdiPde
from .resampling import in_three_axes
from .stepper import AdiStepper

# About this many time levels are kept, beside two at each date.
_KEPT_LEVELS = 48
# Where the slope along each axis is, among a point's 3 x 3 x 3 derivatives. A second derivative is at the sum of two.
_SLOPE_PLACES = np.array([9, 3, 1])


@kernel
def interpolate(
    history: History, t: Array, axes: tuple[Array, Array, Array], w: Array, spans: NDArray[np.int64], order: int
) -> tuple[Array, Array]:
    """u's derivatives at times t (n,) and points w (n, 3), from polynomials through `order` nodes on each axis.

    Returns `out` and u_t. out[k, p, q, r] is u at point k, differentiated p, q and r times along the three axes, for
    p + q + r <= 2. In time the polynomial goes through up to 4 rows of the history.
    """
    times, values = history.times, history.values
    out, u_t = np.zeros((len(t), 3, 3, 3)), np.zeros(len(t))
    # Lagrange weights, by axis, order of derivative, and node of the window.
    weights, in_time = np.empty((3, 3, 6)), np.empty((3, 6))
    firsts, counts = np.empty(3, dtype=np.int64), np.empty(3, dtype=np.int64)
    for k in range(len(t)):
        for axis in range(3):
            nodes = axes[axis]
            firsts[axis], counts[axis] = window_start(nodes, w[k, axis], spans[k, axis, 0], spans[k, axis, 1], order)
            lagrange(nodes[firsts[axis] : firsts[axis] + counts[axis]], w[k, axis], weights[axis])
        latest, earliest = rows_around(history, t[k])
        top, rows = window_start(times, t[k], latest, earliest, 4)
        lagrange(times[top : top + rows], t[k], in_time)
        for a in range(counts[0]):
            for b in range(counts[1]):
                for c in range(counts[2]):
                    u = change = 0.0
                    for row in range(rows):
                        entry = values[top + row, firsts[0] + a, firsts[1] + b, firsts[2] + c]
                        u, change = u + in_time[0, row] * entry, change + in_time[1, row] * entry
                    u_t[k] += change * weights[0, 0, a] * weights[1, 0, b] * weights[2, 0, c]
                    for p in range(3):
                        for q in range(3 - p):
                            for r in range(3 - p - q):
                                out[k, p, q, r] += u * weights[0, p, a] * weights[1, q, b] * weights[2, r, c]
    return out, u_t


def history_stride(steps: Steps) -> int:
    return 1 + len(steps.plan) // _KEPT_LEVELS


def repeated_pass(renewed: Callable[[], list[AdiStepper]]) -> History:
    """The history of the last of a stack of steppers, which `renewed()` makes afresh."""
    stack = renewed()
    steps, mesh = stack[-1].steps, stack[-1].mesh
    levels = min(len(steps.plan), _KEPT_LEVELS) + 2 * len(steps.starts)
    levels += min(len(stack[-1].pde.break_times), MOST_CORNERS_ADDED)
    if lacking := shortage(8.0 * math.prod(mesh.shape) * (levels + 8)):
        raise UnsupportedError(f"keeping the solution through time {lacking}; solve on a coarser grid")
    history = stack[-1].history = empty_history(steps, history_stride(steps), mesh.shape)
    backward_pass(stack)
    return history


class AdiSolution(GridSolution):
    """`values` is u at t = 0, and `rates` is -u_t there. `history(t)` gives the rows around later times."""

    def __init__(
        self, pde: AdiPde, mesh: AdiMesh, values: Array, rates: Array, history: Callable[[Array | None], History]
    ) -> None:
        self._pde, self.mesh, self.values, self._rates, self._history = pde, mesh, values, rates, history
        self._order = 4 if pde.has_free_boundary else 6

    def history(self, t: Array | None = None) -> History:
        return self._history(t)

    def waiting(self) -> float:
        """u at the start, just after t = 0."""
        axes, start = self.mesh.axes, self._pde.start.tolist()
        centre = tuple(int(nodes.searchsorted(place)) for nodes, place in zip(axes, start, strict=True))
        if [nodes[i] for nodes, i in zip(axes, centre, strict=True)] == start:
            return float(self.values[centre])
        # The start gives way to an anchor that is very near.
        return float(self.interpolated(np.zeros(1), self._pde.start[None]).derivatives.u[0])

    def interpolated(self, t: Array, w: Array) -> Interpolated:
        later = t.any()
        history = self.history(t) if later else only_today(self.values)
        within, located = spans(self._pde, self.mesh.axes, t, w), None
        if self._pde.limits:
            located = sides(self._pde, self.mesh, history, t, w, within)
            within = located.spans
        axes, points, windows = in_three_axes(self.mesh.axes, w, within)

        def derivatives_of(values: Array) -> tuple[Array, Array]:
            rows = history._replace(values=values.reshape(-1, *map(len, axes)))
            return interpolate(rows, t, axes, points, windows, self._order)

        derivatives, rate = derivatives_of(history.values)
        if not later:
            rate = -derivatives_of(self._rates)[0][:, 0, 0, 0]
        flat, places = derivatives.reshape(len(t), 27), _SLOPE_PLACES[3 - w.shape[1] :]
        slopes, curvature = flat[:, places], flat[:, places[:, None] + places]
        return Interpolated(Derivatives(derivatives[:, 0, 0, 0], slopes, curvature, rate), within, located)

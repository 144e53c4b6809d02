"""Upwinding of a driver that reads the slope of u along an axis with little or no noise.

An example is gas storage: the axis is the inventory, which only the chosen rate of injection moves. Along it the
equation is Hamilton and Jacobi's, u_t + H(p) + ... = 0, with the slope p = u_w and H(p) = driver(p) + drift p. The
speed is dH/dp, the velocity of the state along the axis. Central differences are unstable there, so H is replaced by
Godunov's Hamiltonian of the slopes on the two sides of a node (Osher and Shu, 1991). These slopes are of second order,
with van Albada's limiter. The term is explicit, so a step must not carry the state across a cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...formulas.abi import NO_FORMULA, Handle, call_formula
from ...formulas.tree import Array
from ...runtime.jit import inner, kernel
from ...runtime.pointers import at
from ..domain.boundaries import Ends
from ..stencil import FIRST
from .linearised import difference
from .mesh import AdiMesh
from .pde import AdiPde

# The most cells that a step may carry the state. With this limiter, Euler's step makes no new extremum up to 0.62.
COURANT = 0.6
_BISECTIONS = 10
_VALUE, _SPEED = range(2)


class Lines(NamedTuple):
    """The lines of nodes along `axis`: `u` and the PDE's own `drift` (lines, n), and `x` and `grad` (lines, d, n)."""

    axis: int
    u: Array
    drift: Array
    x: Array
    grad: Array


@inner
def _limited(a: float, b: float) -> float:
    """Van Albada's mean: near the smaller of two numbers of one sign, and 0 if their signs differ."""
    return a * b * (a + b) / (a * a + b * b) if a * b > 0 else 0.0


@inner
def _one_sided_slopes(nodes: Array, ends: Ends, u: Array, bends: Array, slopes: Array) -> None:
    """The rows of `slopes` become those from below and from above. Beyond a bound u is flat, and elsewhere straight.

    Each is a cell's difference quotient, corrected by its width times the limited `bends`, which estimate u'' / 2.
    """
    last = len(nodes) - 1
    for m in range(last):
        slopes[1, m] = slopes[0, m + 1] = (u[m + 1] - u[m]) / (nodes[m + 1] - nodes[m])
    bends[0] = bends[last] = 0.0
    for m in range(1, last):
        bends[m] = (slopes[1, m] - slopes[0, m]) / (nodes[m + 1] - nodes[m - 1])
    if last > 2 and not ends[0].lets_out:
        bends[0] = _limited(bends[1], bends[2])
    if last > 2 and not ends[1].lets_out:
        bends[last] = _limited(bends[last - 1], bends[last - 2])
    for m in range(last):
        turn = _limited(bends[m], bends[m + 1]) * (nodes[m + 1] - nodes[m])
        slopes[1, m] -= turn
        slopes[0, m + 1] += turn
    slopes[0, 0] = slopes[1, 0] if ends[0].lets_out else 0.0
    slopes[1, last] = slopes[0, last] if ends[1].lets_out else 0.0


@inner
def _evaluate(driver: Handle, t: float, lines: Lines, line: int, first: int, count: int, out: Array) -> None:
    """The driver and its derivative in the slope, into the rows of `out` (2, n), at some nodes of a line."""
    _, d, n = lines.x.shape
    if driver.address:
        x, grad = at(lines.x, line * d * n + first), at(lines.grad, line * d * n + first)
        call_formula(driver, count, n, t, at(out, first), x=x, y=at(lines.u, line * n + first), grad=grad)


@inner
def _at_rest(
    driver: Handle, t: float, lines: Lines, line: int, m: int, rising: float, falling: float, out: Array
) -> float:
    """H at node m, at the slope where the speed dH/dp is 0, by bisection.

    `rising` and `falling` are slopes that bracket it, with dH/dp > 0 and < 0; `rise` and `fall` are the speeds at them.
    The last guess is where their two tangents meet, which is exact for a control that takes only extreme values.
    """
    drift, slope, value = lines.drift[line, m], rising, 0.0
    rise = fall = rising_value = falling_value = 0.0
    for guess in range(_BISECTIONS + 3):
        lines.grad[line, lines.axis, m] = slope
        _evaluate(driver, t, lines, line, m, 1, out)
        value, speed = out[_VALUE, m] + drift * slope, out[_SPEED, m] + drift
        if speed > 0:
            rising, rise, rising_value = slope, speed, value
        elif speed < 0:
            falling, fall, falling_value = slope, speed, value
        else:
            break
        slope = falling if guess == 0 else (rising + falling) / 2
        if guess > _BISECTIONS:
            meeting = rising + (falling_value - rising_value + fall * (rising - falling)) / (rise - fall)
            slope = min(max(meeting, min(rising, falling)), max(rising, falling))
    return value


@kernel
def _godunov(driver: Handle, t: float, lines: Lines, nodes: Array, ends: Ends, out: Array) -> float:
    """`out` (lines, n) becomes the Hamiltonian, less the driver at the central slope, which the scheme adds itself.

    Returns the most cells that the state crosses in a unit of time. The central slopes in `lines` are overwritten.
    """
    n, rate = len(nodes), 0.0
    bends, slopes, drivers = np.empty(n), np.empty((2, n)), np.zeros((3, 2, n))
    # The driver and its derivative in the slope, at the slope from below, that from above and the central one.
    below, above, central = drivers[0], drivers[1], drivers[2]
    per_cell = np.empty(n)
    for m in range(n):
        lower, upper = max(m, 1), min(m + 1, n - 1)
        per_cell[m] = 1 / min(nodes[lower] - nodes[lower - 1], nodes[upper] - nodes[upper - 1])
    for line in range(len(out)):
        _one_sided_slopes(nodes, ends, lines.u[line], bends, slopes)
        _evaluate(driver, t, lines, line, 0, n, central)
        for side in range(2):
            for m in range(n):
                lines.grad[line, lines.axis, m] = slopes[side, m]
            _evaluate(driver, t, lines, line, 0, n, drivers[side])
        for m in range(n):
            drift, behind, ahead = lines.drift[line, m], slopes[0, m], slopes[1, m]
            speed_behind, speed_ahead = below[_SPEED, m] + drift, above[_SPEED, m] + drift
            h_behind, h_ahead = below[_VALUE, m] + drift * behind, above[_VALUE, m] + drift * ahead
            # It is the greatest value between the two slopes where u is convex, and the least where it is concave.
            if speed_behind > 0 > speed_ahead:
                value = _at_rest(driver, t, lines, line, m, behind, ahead, below)
            else:
                value = h_behind if (h_behind > h_ahead) == (behind < ahead) else h_ahead
            out[line, m] = value - central[_VALUE, m]
            # A derivative may fail to exist, as that of a root does at 0.
            crossing = max(abs(speed_behind), abs(speed_ahead)) * per_cell[m]
            if rate < crossing < np.inf:
                rate = crossing
    return rate


class UpwindTerm:
    """What upwinding along some `axes` adds to the equation.

    Attributes
    ----------
    drifts : the PDE's own along each of those axes, which the operator leaves out.
    rate : the most cells that the state crossed in a unit of time, when the term was last computed.
    """

    def __init__(self, pde: AdiPde, mesh: AdiMesh, axes: tuple[int, ...]) -> None:
        self.axes, self._pde, self._mesh = axes, pde, mesh
        self.drifts: dict[int, Array] = {}
        self.rate = 0.0
        self._shape = (1,) * (3 - len(mesh.axes)) + mesh.shape
        self._states: dict[int, Array] = {}

    def _in_lines(self, k: int, rows: Sequence[Array | float]) -> Array:
        """Arrays that broadcast against the grid's three axes, as lines along axis k: shape (lines, rows, n)."""
        axis = k + 3 - len(self._mesh.axes)
        first, second, n = (*self._shape[:axis], *self._shape[axis + 1 :], self._shape[axis])
        lines = np.empty((first, second, len(rows), n))
        order = (*range(axis), 2, *range(axis, 2))
        for place, row in enumerate(rows):
            lines[:, :, place].transpose(order)[...] = row
        return lines.reshape(-1, len(rows), n)

    def add(self, t: float, values: Array, stencils: list[Array], out: Array) -> None:
        """Add the term at some `values` to `out`."""
        pde, mesh, d = self._pde, self._mesh, len(stencils)
        u = values.reshape(self._shape)
        grad = [difference(u, stencils[k], k + 3 - d, FIRST) if k in pde.slopes_read else 0.0 for k in range(d)]
        self.rate = 0.0
        for k in self.axes:
            if k not in self._states or pde.frame.velocity.any():
                self._states[k] = self._in_lines(k, pde.coordinates.states(t, np.ix_(*mesh.axes)))
            along, drift = (self._in_lines(k, [each]).reshape(-1, mesh.shape[k]) for each in (u, self.drifts[k]))
            lines = Lines(k, along, drift, self._states[k], self._in_lines(k, grad))
            driver = pde.upwind_formulas[k].handle if k in pde.slopes_read else NO_FORMULA
            term = np.empty_like(along)
            self.rate += _godunov(driver, t, lines, mesh.axes[k], mesh.boundaries[k], term)
            target = np.moveaxis(out, k, -1)
            target += term.reshape(target.shape)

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
from .mesh import AdiMesh
from .operator import axis_of, difference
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
def _one_sided_slopes(nodes: Array, ends: Ends, u: Array, bends: Array, behind: Array, ahead: Array) -> None:
    """Fill in the slopes `behind` (below) and `ahead` of each node. Beyond a bound u is flat, and elsewhere straight.

    Each is a cell's difference quotient, corrected by its width times the limited `bends`, which estimate u'' / 2.
    """
    last, (lower, upper) = len(nodes) - 1, ends
    for m in range(last):
        ahead[m] = behind[m + 1] = (u[m + 1] - u[m]) / (nodes[m + 1] - nodes[m])
    bends[0] = bends[last] = 0.0
    for m in range(1, last):
        bends[m] = (ahead[m] - behind[m]) / (nodes[m + 1] - nodes[m - 1])
    if last > 2 and not lower.lets_out:
        bends[0] = _limited(bends[1], bends[2])
    if last > 2 and not upper.lets_out:
        bends[last] = _limited(bends[last - 1], bends[last - 2])
    for m in range(last):
        correction = _limited(bends[m], bends[m + 1]) * (nodes[m + 1] - nodes[m])
        ahead[m] -= correction
        behind[m + 1] += correction
    behind[0] = ahead[0] if lower.lets_out else 0.0
    ahead[last] = behind[last] if upper.lets_out else 0.0


@inner
def _evaluate(driver: Handle, t: float, lines: Lines, line: int, first: int, count: int, out: Array) -> None:
    """The driver and its derivative in the slope, into the rows of `out` (2, n), at some nodes of a line."""
    _, d, n = lines.x.shape
    if driver.address:
        x, grad = at(lines.x, line * d * n + first), at(lines.grad, line * d * n + first)
        call_formula(driver, count, n, t, at(out, first), x=x, y=at(lines.u, line * n + first), grad=grad)


class _Tangent(NamedTuple):
    """The `value` of H and the `speed` dH/dp, at one `slope` p."""

    slope: float
    value: float
    speed: float


@inner
def _tangent(slope: float, drift: float, driver_rows: Array, m: int) -> _Tangent:
    return _Tangent(slope, driver_rows[_VALUE, m] + drift * slope, driver_rows[_SPEED, m] + drift)


@inner
def _at_rest(
    driver: Handle, t: float, lines: Lines, line: int, m: int, up: _Tangent, down: _Tangent, work: Array
) -> float:
    """H at node m where the speed is 0, by bisection between a slope that moves the state `up` and one `down`.

    The last guess is where their two tangents meet, which is exact for a control that takes only extreme values.
    """
    guess = up
    for step in range(_BISECTIONS + 1):
        slope = (up.slope + down.slope) / 2
        if step == _BISECTIONS:
            gap = down.value - up.value + down.speed * (up.slope - down.slope)
            meeting = up.slope + gap / (up.speed - down.speed)
            slope = min(max(meeting, min(up.slope, down.slope)), max(up.slope, down.slope))
        lines.grad[line, lines.axis, m] = slope
        _evaluate(driver, t, lines, line, m, 1, work)
        guess = _tangent(slope, lines.drift[line, m], work, m)
        if guess.speed > 0:
            up = guess
        elif guess.speed < 0:
            down = guess
        else:
            break
    return guess.value


@kernel
def _godunov(driver: Handle, t: float, lines: Lines, nodes: Array, ends: Ends, out: Array) -> float:
    """`out` (lines, n) becomes the Hamiltonian, less the driver at the central slope, which the scheme adds itself.

    Returns the most cells that the state crosses in a unit of time. The central slopes in `lines` are overwritten.
    """
    n, rate = len(nodes), 0.0
    bends, slopes, drivers = np.empty(n), np.empty((2, n)), np.zeros((4, 2, n))
    slopes_behind, slopes_ahead = slopes[0], slopes[1]
    driver_behind, driver_ahead, central, work = drivers[0], drivers[1], drivers[2], drivers[3]
    per_cell = np.empty(n)
    for m in range(n):
        lower, upper = max(m, 1), min(m + 1, n - 1)
        per_cell[m] = 1 / min(nodes[lower] - nodes[lower - 1], nodes[upper] - nodes[upper - 1])
    for line in range(len(out)):
        _one_sided_slopes(nodes, ends, lines.u[line], bends, slopes_behind, slopes_ahead)
        _evaluate(driver, t, lines, line, 0, n, central)
        for side in range(2):
            for m in range(n):
                lines.grad[line, lines.axis, m] = slopes[side, m]
            _evaluate(driver, t, lines, line, 0, n, drivers[side])
        for m in range(n):
            behind = _tangent(slopes_behind[m], lines.drift[line, m], driver_behind, m)
            ahead = _tangent(slopes_ahead[m], lines.drift[line, m], driver_ahead, m)
            # It is the greatest value between the two slopes where u is convex, and the least where it is concave.
            if behind.speed > 0 > ahead.speed:
                value = _at_rest(driver, t, lines, line, m, behind, ahead, work)
            else:
                value = behind.value if (behind.value > ahead.value) == (behind.slope < ahead.slope) else ahead.value
            out[line, m] = value - central[_VALUE, m]
            # A derivative may fail to exist, as that of a root does at 0.
            crossing = max(abs(behind.speed), abs(ahead.speed)) * per_cell[m]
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
        axis = axis_of(k, len(self._mesh.axes))
        other_lengths, n = self._shape[:axis] + self._shape[axis + 1 :], self._shape[axis]
        lines = np.empty((*other_lengths, len(rows), n))
        order = (*range(axis), 2, *range(axis, 2))
        for place, row in enumerate(rows):
            lines[:, :, place].transpose(order)[...] = row
        return lines.reshape(-1, len(rows), n)

    def add(self, t: float, values: Array, stencils: list[Array], out: Array) -> None:
        """Add the term at some `values` to `out`."""
        pde, mesh, d = self._pde, self._mesh, len(stencils)
        u = values.reshape(self._shape)
        grad = [difference(u, stencils, k, FIRST) if k in pde.slopes_read else 0.0 for k in range(d)]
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

"""Semi-Lagrangian transport along an axis with little or no noise, such as that of a running average.

The drift along such an axis is split off from the rest of the step (Strang, 1968). Its part, u(w) <- u(w + drift dt),
is read off a cubic through four nodes, and is stable however long the step.
"""

from __future__ import annotations

import math

from ...formulas.tree import Array
from ...runtime.jit import bare, kernel
from ..domain.boundaries import Ends


@bare
def _foot(nodes: Array, drift: Array, m: int, dt: float) -> float:
    """Where the drift takes node m. It is taken as linear in w, so that a quick reversion does not overshoot.

    That place is w + drift dt (exp(g) - 1) / g, where g is dt times the slope of the drift, up to 1.
    """
    if len(drift) == 1:
        return nodes[m] + drift[0] * dt
    below, above = max(m - 1, 0), min(m + 1, len(nodes) - 1)
    growth = min((drift[above] - drift[below]) / (nodes[above] - nodes[below]) * dt, 1.0)
    return nodes[m] + drift[m] * dt * (math.expm1(growth) / growth if abs(growth) > 1e-8 else 1.0)


@bare
def _interpolated(nodes: Array, u: Array, cell: int, w: float) -> float:
    """Cubic, but linear in the end cells and beyond them, so that the slope there cannot feed on itself."""
    x1, x2 = nodes[cell], nodes[cell + 1]
    slope = (u[cell + 1] - u[cell]) / (x2 - x1)
    value = u[cell] + slope * (w - x1)
    if cell == 0 or cell == len(nodes) - 2:
        return value
    # Newton's form of the cubic. The bends are the second divided differences on the lower and upper three nodes.
    x0, x3 = nodes[cell - 1], nodes[cell + 2]
    bend_below = (slope - (u[cell] - u[cell - 1]) / (x1 - x0)) / (x2 - x0)
    bend_above = ((u[cell + 2] - u[cell + 1]) / (x3 - x2) - slope) / (x3 - x1)
    return value + (w - x1) * (w - x2) * (bend_below + (bend_above - bend_below) * (w - x0) / (x3 - x0))


@kernel
def transport(values: Array, drift: Array, nodes: Array, ends: Ends, dt: float, old: Array) -> None:
    """Move `values` (n0, n1, n) along their last axis, in place. `drift` broadcasts against them; `old` is one line."""
    n, (lower, upper) = len(nodes), ends
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            u, line_drift = values[i, j], drift[min(i, drift.shape[0] - 1), min(j, drift.shape[1] - 1)]
            for m in range(n):
                old[m] = u[m]
            cell = 0
            for m in range(n):
                w = _foot(nodes, line_drift, m, dt)
                if w < nodes[0] and not lower.lets_out:
                    w = nodes[0]
                if w > nodes[n - 1] and not upper.lets_out:
                    w = nodes[n - 1]
                while cell < n - 2 and nodes[cell + 1] < w:
                    cell += 1
                while cell > 0 and nodes[cell] > w:
                    cell -= 1
                u[m] = _interpolated(nodes, old, cell, w)

"""A walk for a one-dimensional `sde`: fixed nodes about a move apart, and Euler moves that land between them."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, component, unroll
from fdbsde.kernels import Formula, Handle, call_formula, kernel
from fdbsde.problem import Domain, Equation, fault

from .averages import breaks
from .nodes import NodeTables
from .walks import level_times

# All empirical. Nodes stop at this size, before their formulas overflow.
_FURTHEST = 1e60
# The least gap, as a share of the state's scale, for where the model stands still.
_LEAST_GAP = 1e-9
# The last gap may be this many moves, which leaves no sliver at a bound.
_LAST_GAP = 1.3
# At how many times the longest move is sought.
_SAMPLED_TIMES = 17


def _coefficients(equation: Equation) -> Formula:
    """Two rows: the drift and the diffusion."""
    return Formula(
        [unroll(node, 1) for node in (component(equation.dynamics.drift, 0), equation.dynamics.diffusion()[0][0])], 1
    )


@kernel
def _place_nodes(coefficients: Handle, times: Array, dt: float, start: float, bound: float, count: int) -> Array:
    """Up to `count` nodes from the start toward a bound, each as far from the last as the longest move there."""
    nodes, x, out = np.empty(count + 1), np.empty(1), np.empty(2)
    nodes[0], direction, least = start, 1.0 if bound > start else -1.0, 0.0
    for k in range(count):
        if nodes[k] == bound or abs(nodes[k]) > _FURTHEST:
            return nodes[: k + 1]
        gap = 0.0
        # The move is measured at the node, and then halfway along that move.
        for _ in range(2):
            x[0], gap = nodes[k] + direction * min(gap, abs(bound - nodes[k])) / 2, 0.0
            for t in times:
                call_formula(coefficients, 1, 1, t, out, x=x)
                drift, noise = out[0], out[1]
                if abs(drift) + abs(noise) < math.inf:
                    gap = max(gap, abs(noise) * math.sqrt(dt), direction * drift * dt, abs(drift) * dt / 4)
        least = least or _LEAST_GAP * (gap + abs(start)) or _LEAST_GAP
        gap = max(gap, least)
        nodes[k + 1] = bound if abs(bound - nodes[k]) < _LAST_GAP * gap else nodes[k] + direction * gap
    return nodes


@kernel
def _interpolate(nodes: Array, values: Array, x: Array, out: Array) -> None:
    """Cubic between the nodes, and linear beyond them."""
    cell, last = 0, len(nodes) - 1
    for m in range(len(x)):
        while cell < last - 1 and nodes[cell + 1] < x[m]:
            cell += 1
        while cell > 0 and nodes[cell] > x[m]:
            cell -= 1
        count = 4 if nodes[0] <= x[m] <= nodes[last] and last >= 3 else 2
        first, total = min(max(cell + 1 - count // 2, 0), last + 1 - count), 0.0
        for a in range(first, first + count):
            top = bottom = 1.0
            for b in range(first, first + count):
                if b != a:
                    top, bottom = top * (x[m] - nodes[b]), bottom * (nodes[a] - nodes[b])
            total += values[a] * (top / bottom)
        out[m] = total


class InterpolatedWalk:
    """The nodes reach as far as the walk can, so nothing is truncated."""

    d = 1

    def __init__(self, equation: Equation, steps: int, spare: int = 0) -> None:
        self._equation, self._formula, self.steps = equation, equation.derived(_coefficients), steps
        self.times, self.date_levels = level_times(equation, steps)
        self._breaks = equation.derived(breaks)
        self.move, self.shifts = math.sqrt(equation.maturity / steps), np.zeros((steps + 1, 1))
        domain, formula = equation.derived(Domain), self._formula
        start, self._bounds = float(equation.dynamics.start[0]), [float(domain.lower[0]), float(domain.upper[0])]
        samples = np.linspace(0, equation.maturity, _SAMPLED_TIMES if "t" in formula.variables else 1)
        down, up = (
            _place_nodes(formula.handle, samples, self.move**2, start, bound, steps + 2 * spare + 4)
            for bound in self._bounds
        )
        self.x, self.centre = np.concatenate([down[:0:-1], up]), len(down) - 1
        self.nodes = NodeTables(np.tile(self.x, (2, 1, 1, 1)), False, len(self.x), 0, steps)

    def size(self, level: int) -> int:
        return len(self.x)

    def states(self, level: int, indices: Array) -> Array:
        return np.interp(indices, np.arange(len(self.x)), self.x)

    def indices(self, level: int, x: Array) -> Array:
        return np.interp(x, self.x, np.arange(len(self.x)), left=np.nan, right=np.nan)

    def gather(self, level: int, values: Array) -> None:
        """Replace the next level's values by those after each node's down move and then after its up move."""
        t, dt, n = self.times[level], self.times[level + 1] - self.times[level], len(self.x)
        drift, noise = self._formula(t + dt / 2, self.x)
        if len(cuts := self._breaks[(self._breaks > t) & (self._breaks < t + dt)]):
            edges = np.array([t, *cuts, t + dt])
            pieces = np.array([self._formula(middle, self.x) for middle in (edges[1:] + edges[:-1]) / 2])
            shares = np.diff(edges) / dt
            drift, noise = shares @ pieces[:, 0], np.copysign(np.sqrt(shares @ pieces[:, 1] ** 2), noise)
        landing = (self.x + drift * dt + np.array([[-1.0], [1.0]]) * noise * math.sqrt(dt)).ravel()
        if not (finite := np.isfinite(landing)).all():
            bad = np.nonzero(~finite)[0] % n
            raise fault(self._equation, t + dt / 2, self.x[bad[np.argmin(np.abs(bad - self.centre))]])
        lower, upper = self._bounds
        landing = np.clip(
            np.where(landing < lower, 2 * lower - landing, np.where(landing > upper, 2 * upper - landing, landing)),
            lower,
            upper,
        )
        _interpolate(self.x, values[:n].copy(), landing, values[: 2 * n])

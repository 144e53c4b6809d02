"""The drift and the diffusion of a one-dimensional `sde`, and fixed nodes that are each about a move from the last."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, component, unroll
from fdbsde.kernels import Formula, Handle, call_formula, kernel
from fdbsde.problem import Domain, Equation

from ..trees import windows_of

# All empirical. Nodes stop at this size, before their formulas overflow.
_FURTHEST = 1e60
# The least gap, as a share of the state's scale, for where the model stands still.
_LEAST_GAP = 1e-9
# The last gap may be this many moves, which leaves no sliver at a bound.
_LAST_GAP = 1.3
# At how many times the longest move is sought.
_SAMPLED_TIMES = 17


class SdeCoefficients:
    """The model of an `sde` in one dimension.

    Attributes
    ----------
    formula : two rows, the drift and the diffusion.
    windows : their windows in time, with shape (windows, 2).
    times : where they are sampled: evenly outside the windows, and then in the middle of each.
    shares : for each of the times, the share of the maturity that its window has, or 0.
    bounds : the state's range.
    """

    def __init__(self, equation: Equation) -> None:
        dynamics, domain = equation.dynamics, equation.derived(Domain)
        self.formula = Formula(
            [unroll(node, 1) for node in (component(dynamics.drift, 0), dynamics.diffusion()[0][0])], 1
        )
        self.windows = windows_of(self.formula.outputs, equation)
        self.bounds = float(domain.lower[0]), float(domain.upper[0])
        even = np.linspace(0, equation.maturity, _SAMPLED_TIMES if "t" in self.formula.variables else 1)
        starts, ends = self.windows.T
        even = even[~((starts <= even[:, None]) & (even[:, None] <= ends)).any(axis=1)]
        self.times = np.concatenate([even, (starts + ends) / 2])
        self.shares = np.concatenate([np.zeros(len(even)), (ends - starts) / equation.maturity])

    def nodes(self, dt: float, start: float, bound: float, count: int) -> Array:
        """The start, and up to `count` nodes from there toward a bound."""
        return place_nodes(self.formula.handle, self.times, self.shares, dt, start, bound, count)


@kernel
def place_nodes(
    coefficients: Handle, times: Array, shares: Array, dt: float, start: float, bound: float, count: int
) -> Array:
    """The nodes from `start` toward `bound`. Each gap is the longest move there, with windows spread over all time.

    A gap is the largest max(|noise| sqrt(dt), pace dt) over the `times`. The pace is the drift toward the bound, or a
    quarter of a drift away from it. A time with a positive share stands for a window, and those are summed by their
    shares instead.
    """
    nodes, x, out = np.empty(count + 1), np.empty(1), np.empty(2)
    nodes[0], direction, least = start, 1.0 if bound > start else -1.0, 0.0
    for k in range(count):
        if nodes[k] == bound or abs(nodes[k]) > _FURTHEST:
            return nodes[: k + 1]
        gap = 0.0
        # The move is measured at the node, and then halfway along that move.
        for _ in range(2):
            x[0] = nodes[k] + direction * min(gap, abs(bound - nodes[k])) / 2
            gap = variance = carried = 0.0
            for sample in range(len(times)):
                call_formula(coefficients, 1, 1, times[sample], out, x=x)
                drift, noise = out[0], out[1]
                if not abs(drift) + abs(noise) < math.inf:
                    continue
                pace = max(direction * drift, abs(drift) / 4)
                if shares[sample]:
                    variance += shares[sample] * noise**2 * dt
                    carried += shares[sample] * pace * dt
                else:
                    gap = max(gap, abs(noise) * math.sqrt(dt), pace * dt)
            gap = max(gap, math.sqrt(variance), carried)
        # `least` is set once, from the first gap. It keeps the nodes advancing where the model stands still.
        least = least or _LEAST_GAP * (gap + abs(start)) or _LEAST_GAP
        gap = max(gap, _LEAST_GAP * abs(nodes[k]), least / _FURTHEST) if gap else max(least, _LEAST_GAP * abs(nodes[k]))
        nodes[k + 1] = bound if abs(bound - nodes[k]) < _LAST_GAP * gap else nodes[k] + direction * gap
    return nodes

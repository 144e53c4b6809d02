"""A mesh on a line, whose nodes include the kinks and jumps of the payoffs.

A function is sampled as three rows: its values at the nodes, and its limits from below and from above. Smoothing puts a
weighted mean of the two limits on a node where it jumps, which keeps the second order.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import Handle, call_formula
from ...formulas.roots import PRECISION, precision
from ...formulas.tree import Array, Node
from ...runtime.jit import kernel
from ..domain.boundaries import Ends
from ..interpolation import lagrange, window_start
from ..jumps import NO_JUMPS, after_jump
from ..mesh import Mesh
from ..updates import Update, undefined_move
from .operator import FADED
from .pde import VARIANCE
from .region import LineRegion

# The rows of a sampled function: at each node, and its limits from below and from above.
_AT, _FROM_BELOW, _FROM_ABOVE = range(3)
_SAME_NOISE = np.ones((2, 0))


@kernel
def _sample(formula: Handle, t: float, x: Array, anchors: NDArray[np.int64], scale: float) -> tuple[Array, int]:
    """A formula's three rows, which differ only at an anchor where it jumps; and a node that failed, or -1."""
    n = len(x)
    values, beside = np.empty((3, n)), np.empty(1)
    call_formula(formula, n, n, t, values, x=x)
    for i in range(n):
        values[_FROM_BELOW, i] = values[_FROM_ABOVE, i] = values[_AT, i]
    for i in anchors[1:-1]:
        margin = 4 * PRECISION * (abs(x[i]) + 1e-3 * scale)
        for row, offset in ((_FROM_BELOW, -margin), (_FROM_ABOVE, margin)):
            beside[0] = x[i] + offset
            call_formula(formula, 1, 1, t, values[row, i:], x=beside)
        # It is a jump if the two limits differ by far more than the slope in the adjacent cells would explain.
        rise = abs(values[_AT, i + 1] - values[_FROM_ABOVE, i]) + abs(values[_AT, i - 1] - values[_FROM_BELOW, i])
        slope = rise / (x[i + 1] - x[i - 1])
        if abs(values[_FROM_ABOVE, i] - values[_FROM_BELOW, i]) <= 100 * margin * slope:
            values[_FROM_BELOW, i] = values[_FROM_ABOVE, i] = values[_AT, i]  # A kink, not a jump.
    for i in range(n):
        if not abs(values[_AT, i] + values[_FROM_BELOW, i] + values[_FROM_ABOVE, i]) < math.inf:
            return values, i
    return values, -1


@kernel
def _cell_means(x: Array, anchors: NDArray[np.int64], noise: Array, values: Array) -> Array:
    """Sampled values, with the two limits at each anchor weighted by their shares of its cell.

    Where the variance jumps, `noise` holds its two limits, and the shares are those of time, as for the coefficients.
    """
    means = values[_AT].copy()
    for k in range(len(anchors) - 2):
        i = anchors[k + 1]
        lower, upper = x[i] - x[i - 1], x[i + 1] - x[i]
        if noise.size:
            lower, upper = lower * noise[1, k], upper * noise[0, k]
        share = lower / (lower + upper)
        means[i] = share * values[_FROM_BELOW, i] + (1 - share) * values[_FROM_ABOVE, i]
    return means


@kernel
def _resampled(nodes: Array, anchors: NDArray[np.int64], u: Array, x: Array) -> Array:
    """u at other states: by cubics that never straddle an anchor, and by straight lines beyond the ends."""
    out, weights, last = np.zeros(len(x)), np.empty((3, 4)), len(nodes) - 1
    for k in range(len(x)):
        piece = 0
        while piece + 2 < len(anchors) and x[k] > nodes[anchors[piece + 1]]:
            piece += 1
        order = 4 if nodes[0] <= x[k] <= nodes[last] else 2
        left, count = window_start(nodes, x[k], anchors[piece], anchors[piece + 1], order)
        lagrange(nodes[left : left + count], x[k], weights)
        for j in range(count):
            out[k] += weights[0, j] * u[left + j]
    return out


class LineMesh(Mesh):
    """`anchors` are the indices of the two ends and of the kinks between. `centre` is that of the node at the start.

    `interfaces` are the anchors at which a coefficient may jump, and `margins` how far beside each its limits are read.
    """

    def __init__(self, region: LineRegion, nodes: Array, anchors: NDArray[np.int64], boundaries: Ends) -> None:
        super().__init__(region.coordinates, [nodes], [boundaries])
        self.region, self.nodes, self.anchors = region, nodes, anchors
        self.centre = min(int(nodes.searchsorted(region.extent.start)), len(nodes) - 1)
        self.interfaces, self.margins = anchors[:0], nodes[:0]
        if region.pde.jumps_in_x:
            self.interfaces = anchors[1:-1]
            self.margins = 4 * precision(nodes[self.interfaces], region.scale)
        self.jumps = after_jump(region.pde.jumps, nodes) if region.pde.jumps else NO_JUMPS
        self._latest: dict[Node, tuple[float, Array]] = {}

    def _sampled(self, payoff: Node, t: float) -> Array:
        if payoff not in self._latest or self._latest[payoff][0] != t:
            region = self.region
            x = region.coordinates.state(t, self.nodes)
            values, bad = _sample(region.pde.payoff_formulas[payoff].handle, t, x, self.anchors, region.scale)
            if bad >= 0:
                raise region.pde.fault(t, x[[bad]])
            self._latest[payoff] = t, values
        return self._latest[payoff][1]

    def _noise_limits(self, t: float) -> Array:
        """The variance just below and just above each inner anchor, up to a factor for each; none if it is even."""
        if not len(self.interfaces):
            return _SAME_NOISE
        x, variance = self.nodes[self.interfaces], self.region.pde.coefficient_formula
        beside = [x - self.margins, x + self.margins, self.nodes[self.interfaces - 1], self.nodes[self.interfaces + 1]]
        variances = variance(t * (1 - 1e-9), np.concatenate(beside))[VARIANCE].reshape(4, -1)
        # Rows 0 and 1 are the two limits, and 2 and 3 the adjacent nodes. Limits that are both negligible count as
        # equal.
        return np.where(variances[:2].max(axis=0) > FADED * variances[2:].max(axis=0), variances[:2], 1.0)

    def exact(self, payoff: Node, t: float) -> Array:
        return self._sampled(payoff, t)[_AT]

    def smoothed(self, payoff: Node, t: float) -> Array:
        return _cell_means(self.nodes, self.anchors, self._noise_limits(t), self._sampled(payoff, t))

    def _after(self, update: Update, t: float) -> Array | None:
        """The sampled state after an event, if it changes. A mesh with events is fixed in x."""
        if update.state is None:
            return None
        after, bad = _sample(
            self.region.pde.move_formulas[update].handle, t, self.nodes, self.anchors, self.region.scale
        )
        if bad >= 0:
            raise undefined_move(t, self.nodes[[bad]])
        return after

    def _read(self, u: Array, after: Array | None, row: int) -> Array:
        return u if after is None else _resampled(self.nodes, self.anchors, u, after[row])

    def exact_update(self, update: Update, t: float, u: Array) -> Array:
        return super().exact_update(update, t, self._read(u, self._after(update, t), _AT))

    def smoothed_updates(self, updates: list[Update], t: float, u: Array) -> Array:
        """Apply a date's updates to u, with their kinks and jumps smoothed.

        Where a function jumps on a node, its limits from below and above go through the updates separately. They are
        replaced by their weighted mean at the end, or before an event that moves the state.
        """
        # The three sampled rows of u less u itself, or None while u has no jump on a node.
        jumps: Array | None = None
        for update in updates:
            after, payoffs = self._after(update, t), [self._sampled(payoff, t) for payoff in update.payoffs]
            if after is not None:
                u, jumps = self._with_means(t, u, jumps), None
            sampled = payoffs if after is None else [*payoffs, after]
            if jumps is not None or any((each != each[_AT]).any() for each in sampled):
                rows = np.array([self._read(u, after, row) for row in range(3)])
                sides = update(t, rows if jumps is None else rows + jumps, payoffs)
                jumps = sides - sides[_AT]
            u = update(t, self._read(u, after, _AT), [payoff[_AT] for payoff in payoffs], smooth=True)
        return self._with_means(t, u, jumps)

    def _with_means(self, t: float, u: Array, jumps: Array | None) -> Array:
        return u if jumps is None else u + _cell_means(self.nodes, self.anchors, self._noise_limits(t), jumps)

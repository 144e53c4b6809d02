"""The nodes of one grid, and formulas on them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array, Node
from .coordinates import Coordinates
from .domain.boundaries import Ends
from .updates import Update


class Mesh:
    """The product of the `axes`, in the `coordinates` of the grid, with a pair of `boundaries` for each axis.

    Values on it are arrays of its `shape`. A formula that is not finite at a node raises, and says where.
    """

    def __init__(self, coordinates: Coordinates, axes: list[Array], boundaries: list[Ends]) -> None:
        self.coordinates, self.axes, self.boundaries = coordinates, axes, boundaries
        self.shape = tuple(map(len, axes))

    def states(self, t: float) -> Array:
        """x at every node: shape (*shape, d)."""
        return np.stack(np.broadcast_arrays(*self.coordinates.states(t, np.ix_(*self.axes))), axis=-1)

    def contains(self, t: Array | float, x: Array) -> NDArray[np.bool_]:
        """Whether each of the states (n, d) lies within the mesh."""
        w = self.coordinates.nodes(t, x)
        low, above_low, below_high, high = np.array([nodes[[0, 1, -2, -1]] for nodes in self.axes]).T
        # A state on the edge may have been rounded across it on its way to w.
        return np.all((w >= low - 1e-7 * (above_low - low)) & (w <= high + 1e-7 * (high - below_high)), axis=1)

    def exact(self, payoff: Node, t: float) -> Array:
        """The values of one of the PDE's payoffs at the nodes."""
        raise NotImplementedError

    def smoothed(self, payoff: Node, t: float) -> Array:
        """The values to step from, so that the error does not depend on where in its cell a kink or a jump lies."""
        raise NotImplementedError

    def smoothed_updates(self, updates: list[Update], t: float, u: Array) -> Array:
        """Apply the conditions of a date to u, with their kinks and jumps smoothed as in `smoothed`."""
        raise NotImplementedError

    def resampled(self, u: Array, t: float, points: Array) -> Array:
        """Values on a mesh that is fixed in x, read at some states (n, d). Beyond its edges they go on straight."""
        raise NotImplementedError

    def exact_update(self, update: Update, t: float, u: Array) -> Array:
        return update(t, u, [self.exact(payoff, t) for payoff in update.payoffs])

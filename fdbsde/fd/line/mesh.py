"""A mesh on a line, whose nodes include the kinks and jumps of the payoffs."""

from __future__ import annotations

import functools

import numpy as np

from ...formulas.tree import Array, Node
from ..domain.boundaries import Ends
from ..jumps import NO_JUMPS, Recurrence, after_jump
from ..mesh import Mesh
from ..updates import Update, undefined_move
from .dated import PAYOFF, STATE, apply_updates, resampled
from .region import LineRegion
from .sampling import AT, MeshNodes, cell_means, sample


class LineMesh(Mesh):
    """The mesh of a region, through the kernels of `sampling` and `dated`, which read it as `compiled`."""

    def __init__(self, region: LineRegion, compiled: MeshNodes, boundaries: Ends) -> None:
        super().__init__(region.coordinates, [compiled.nodes], [boundaries])
        self.region, self.compiled, self.nodes = region, compiled, compiled.nodes

    @functools.cached_property
    def jumps(self) -> Recurrence:
        law = self.region.pde.jumps
        return after_jump(law, self.nodes) if law else NO_JUMPS

    def _state(self, t: float, node: int) -> Array:
        return self.region.coordinates.state(t, self.nodes[[node]])

    def _sampled(self, payoff: Node, t: float) -> Array:
        values, bad = sample(self.region.pde.payoff_formula(payoff).handle, float(t), self.compiled)
        if bad >= 0:
            raise self.region.pde.fault(t, self._state(t, bad))
        return values

    def exact(self, payoff: Node, t: float) -> Array:
        return self._sampled(payoff, t)[AT]

    def smoothed(self, payoff: Node, t: float) -> Array:
        return cell_means(self.region.pde.compiled, self.compiled, float(t), self._sampled(payoff, t))

    def resampled(self, u: Array, t: float, points: Array) -> Array:
        return resampled(self.compiled, np.array(u), np.array(points[:, 0]))

    def _apply(self, updates: list[Update], t: float, values: Array, exact_values: Array) -> None:
        pde = self.region.pde
        numbers = np.array([pde.update_numbers[update] for update in updates], dtype=np.int64)
        failure, node = apply_updates(pde.compiled, self.compiled, numbers, float(t), values, exact_values)
        if failure == PAYOFF:
            raise pde.fault(t, self._state(t, node))
        if failure == STATE:
            raise undefined_move(t, self._state(t, node))

    def exact_update(self, update: Update, t: float, u: Array) -> Array:
        self._apply([update], t, u.copy(), exact := u.copy())
        return exact

    def smoothed_updates(self, updates: list[Update], t: float, u: Array) -> Array:
        self._apply(updates, t, smoothed := u.copy(), np.zeros(0))
        return smoothed

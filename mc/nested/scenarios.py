"""The outer paths, which are stored, and the passage between slopes, gradients and Z on them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.paths import LOGARITHMIC, ForwardScheme, from_blocks
from ..engine.philox import Stream, fill_normals
from ..engine.sampling import blocks_for, started, states_of_raw, walk
from ..engine.simulation import Simulation

# A singular value of the diffusion below this share of the largest counts as 0.
_LEAST_SINGULAR_VALUE = 1e-7


class Scenarios(NamedTuple):
    """The raw states and the Brownian motion, by time, path and coordinate."""

    times: Array
    raw: Array
    brownian: Array

    def on(self, times: Array) -> Scenarios:
        """Keep only these times of the paths."""
        chosen = np.abs(self.times[:, None] - times).argmin(axis=0)
        return Scenarios(times, self.raw[chosen], self.brownian[chosen])


def simulate(forward: ForwardScheme, stream: Stream, count: int) -> Scenarios:
    """Simulate and keep `count` outer paths. The normals of each step are drawn again to record W."""
    raw = started(forward, blocks_for(count))
    draws, states, moves = np.empty_like(raw), [from_blocks(raw).T[:count].copy()], [np.zeros((count, raw.shape[1]))]
    for step, length in enumerate(np.diff(forward.times)):
        fill_normals(stream, 0, step, draws)
        walk(forward, stream, step, step + 1, raw)
        states.append(from_blocks(raw).T[:count].copy())
        moves.append(np.sqrt(length) * from_blocks(draws).T[:count])
    return Scenarios(forward.times, np.array(states), np.cumsum(moves, axis=0))


class OuterStates:
    """The outer paths at one time. A slope is a gradient in the raw state. `x` is (d, n), and other vectors (n, d)."""

    def __init__(self, simulation: Simulation, forward: ForwardScheme, step: int, raw: Array) -> None:
        self.t, self.x = float(forward.times[step]), states_of_raw(forward, raw.T)
        # dx / d(raw state): x for a price, whose raw state is its logarithm, and otherwise 1.
        self._stretch = np.where(forward.coordinates[LOGARITHMIC], self.x.T, 1)
        # The diffusion of the raw state: one matrix, or one for each path.
        if simulation.gaussian:
            self._sigma = forward.volatilities[step][:, None] * forward.factors[min(step, len(forward.factors) - 1)]
        else:
            self._sigma = simulation.sigmas(self.t, self.x) / self._stretch[:, :, None]

    @functools.cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self._sigma, _LEAST_SINGULAR_VALUE)

    def z(self, slope: Array) -> Array:
        return np.einsum("...kj,...k->...j", self._sigma, slope)

    def slope_of(self, z: Array) -> Array:
        """The slope that gives z, by least squares."""
        return np.einsum("...jk,...j->...k", self._inverse, z)

    def grad(self, slope: Array) -> Array:
        return slope / self._stretch

    def hedge(self, grad: Array) -> Array:
        """z (d, n) from a gradient (d, n), in the layout of formulas."""
        return self.z(grad.T * self._stretch).T

    def drift_of(self, push: Array) -> Array:
        """The drift of W that gives x the drift `push`, by least squares."""
        return np.einsum("...jk,...k->...j", self._inverse, push / self._stretch)

"""The fitted functions of one replication, as a solution's u and Z at other points."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fdbsde.formulas import Array
from fdbsde.solving import Point, Surface, with_payoffs

from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import PILOT, pilot, states
from ..engine.simulation import Simulation
from ..engine.states import States
from .regressor import Fitted


class FittedSurface(Surface):
    """Good where paths went, and an extrapolation elsewhere. At time 0 all paths are at the start; other points take
    the shape of the first fit after it."""

    def __init__(self, simulation: Simulation, times: Array, fit: Callable[[], Fitted]) -> None:
        self.equation, self._simulation, self.times, self._fit = simulation.equation, simulation, times, fit

    @functools.cached_property
    def _fitted(self) -> Fitted:
        """A fit made on a cluster is made again here, if it is wanted."""
        return self._fit()

    def fitted(self, step: int, x: Array) -> Array:
        """Rows of the value of continuing q, of z and of grad u, at `times[step]` and the states (n, d)."""
        regressor, forward = self._fitted.regressor, self._fitted.forward
        last = len(self.times) - 1 - (not regressor.has_gradient)
        # The start fills up the last block.
        starts = np.tile(self.equation.dynamics.start, (BLOCK - len(x) % BLOCK, 1))
        raw = self._simulation.raw(np.vstack([x, starts])).T
        rows = np.vstack(regressor(States(forward, min(max(step, 1), last), raw)))
        if step == 0:
            rows += np.nan_to_num(np.vstack(regressor(States.at_start(forward, BLOCK))) - rows[:, -1:])[:, :1]
        return rows[:, : len(x)]

    def continuation(self, t: Array, x: Array) -> Array:
        """`fitted`, linear in time between the steps."""
        before = (np.searchsorted(self.times, t, side="right") - 1).clip(0, len(self.times) - 2)
        share, rows = (t - self.times[before]) / np.diff(self.times)[before], np.empty((2 * x.shape[1] + 1, len(t)))
        for step in np.unique(before).tolist():
            chosen = before == step
            rows[:, chosen] = (1 - share[chosen]) * self.fitted(step, x[chosen]) + share[chosen] * self.fitted(
                step + 1, x[chosen]
            )
        return rows

    def evaluate(self, t: Array, x: Array) -> Point:
        rows, d = self.continuation(t, x), x.shape[1]
        unknown = np.full((len(t), d, d), np.nan)
        return Point(
            with_payoffs(self.equation, t, x, rows[0]), rows[1 : 1 + d].T, rows[1 + d :].T, unknown, unknown[:, 0, 0]
        )

    def window(self) -> tuple[Array, Array]:
        """Where paths are after the first step."""
        sample = pilot(self._fitted.forward, Stream(0, purpose(PILOT)))
        next(sample)
        low, high = np.quantile(states(self._fitted.forward, next(sample)), [0.01, 0.99], axis=1)
        return low, high

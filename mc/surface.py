"""The fitted functions of one replication, as a solution's u and Z at other points."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fdbsde.formulas.tree import Array
from fdbsde.surface import Point, Surface, with_payoffs

from .following import Scene, evaluate_blocks
from .paths import from_blocks, to_blocks
from .philox import Stream, purpose
from .sampling import PILOT, pilot, states
from .setting import Setting


class FittedSurface(Surface):
    """Good where paths went, and an extrapolation elsewhere. At time 0 all paths are at the start; other points take
    the shape of the first fit after it."""

    def __init__(self, setting: Setting, times: Array, fit: Callable[[], Scene]) -> None:
        self.equation, self._setting, self.times, self._fit = setting.equation, setting, times, fit

    @functools.cached_property
    def _scene(self) -> Scene:
        """A fit made on a cluster is made again here, if it is wanted."""
        return self._fit()

    def fitted(self, step: int, x: Array) -> Array:
        """Rows of the value of continuing q, of z and of grad u, at `times[step]` and the states (n, d)."""
        setting, scene, d = self._setting, self._scene, x.shape[1]
        last = len(self.times) - 1 - (scene.fit.features == 0)
        points = np.vstack([x, self.equation.dynamics.start])
        raw = to_blocks(setting.raw(points))
        rows = from_blocks(evaluate_blocks(scene, min(max(step, 1), last), raw))[:, : len(points)]
        if scene.fit.features == 0:
            rows[1 + d :] = np.nan
        return rows[:, :-1] + (np.nan_to_num(scene.fit.origin - rows[:, -1])[:, None] if step == 0 else 0)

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
        sample = pilot(self._scene.motion, Stream(0, purpose(PILOT)))
        next(sample)
        low, high = np.quantile(states(self._scene.motion, next(sample)), [0.01, 0.99], axis=1)
        return low, high

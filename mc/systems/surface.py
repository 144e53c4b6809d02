"""A system's fit as u(t, x) in each mode. It is good where the training paths went, and has no error estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import DATE_ROUNDING
from fdbsde.solving import Point, SystemValues

from .points import Points
from .scheme import Scheme, Sizes
from .structure import Structure
from .training import likely_box

# The step of the differences for delta, as a share of the range of likely states.
_STEP = 1e-4
_FITS = ("frames", "waiting", "settled")
# A restored fit must agree with the stored one to this share of its size.
_AGREEMENT = 1e-8


class FittedValues(SystemValues):
    """The fit, linear in time between the start of each step and just before its end."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._window: tuple[Array, Array] | None = None

    def window(self) -> tuple[Array, Array]:
        self._window = self._window or likely_box(self._scheme)
        return self._window

    def _in_step(self, step: int, component: int, mode: int, t: Array, x: Array) -> Array:
        """u at the times (n,) within a step, and the states (d, n)."""
        scheme, shared = self._scheme, self._scheme.structure.shares_paths
        modes = np.full((1, len(t)), mode)
        points = Points(scheme.structure.models.raw(x), x, modes, np.arange(len(t)))
        early = scheme.fitted(step, scheme.settled, points)[component, 0]
        share = (t - scheme.times[step]) / scheme.lengths[step]
        if np.abs(share).max() * scheme.lengths[step] <= DATE_ROUNDING * scheme.system.horizon:
            return np.asarray(early)
        late = scheme.through(step + 1, scheme.before(step + 1), points.changed(mode=None if shared else modes))
        return np.asarray(early + share * (late[component, mode if shared else 0] - early))

    def after(self, component: int, mode: int, t: Array, x: Array) -> Point:
        scheme, (n, d), (low, high) = self._scheme, x.shape, self.window()
        steps = (scheme.times.searchsorted(t + DATE_ROUNDING * scheme.system.horizon, "right") - 1).clip(
            0, scheme.count - 1
        )
        lengths = _STEP * np.where(high > low, high - low, 1.0)
        moves = np.vstack([np.zeros(d), np.diag(lengths), -np.diag(lengths)])
        values = np.empty((len(moves), n))
        for step in np.unique(steps).tolist():
            mine = steps == step
            for row, move in zip(values, moves, strict=True):
                row[mine] = self._in_step(step, component, mode, t[mine], np.ascontiguousarray((x[mine] + move).T))
        delta = (values[1 : 1 + d] - values[1 + d :]).T / (2 * lengths)
        return Point(values[0], delta, delta, np.full((n, d, d), np.nan), np.full(n, np.nan))

    def _probed(self) -> Array:
        """Values that show whether the features, which are found again from the problem, are the same."""
        scheme, (low, high) = self._scheme, self.window()
        x = (low + (high - low) * np.random.default_rng(0).random((8, len(low)))).T
        points = Points(scheme.structure.models.raw(x), x, None, np.arange(x.shape[1]))
        return scheme.fitted(scheme.count // 2, scheme.settled, points)

    def arrays(self) -> dict[str, Any]:
        scheme = self._scheme
        fits = {name: np.array([getattr(scheme, name)[step] for step in range(scheme.count)]) for name in _FITS}
        return fits | {"times": scheme.times, "size": np.array(scheme.sizes.size), "probed": self._probed()}


def restored_values(structure: Structure, cells: int | None, arrays: Mapping[str, Any]) -> FittedValues | None:
    """The values that gave these arrays, or None if they now mean another function."""
    if not {"times", "size", "probed", *_FITS} <= set(arrays):
        return None
    scheme, system = Scheme(structure, arrays["times"], Sizes(int(arrays["size"]), cells)), structure.system
    shape = scheme.count, len(system.components), len(system.modes), scheme.basis.functions
    frames = scheme.count, 4, scheme.basis.features.compiled.main
    if [arrays[name].shape for name in _FITS] != [frames, shape, shape]:
        return None
    for name in _FITS:
        getattr(scheme, name).update(enumerate(np.ascontiguousarray(arrays[name], dtype=float)))
    found, stored = FittedValues(scheme), arrays["probed"]
    return found if np.abs(found._probed() - stored).max() <= _AGREEMENT * np.abs(stored).max() else None

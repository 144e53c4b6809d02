"""The domain in several dimensions: each coordinate's extent, given where the others are likely to be."""

from __future__ import annotations

import math

import numpy as np

from ...formulas.calculus import derivative
from ...formulas.tree import Array, evaluate
from ..axis import Axis, Focus
from ..extent import LIKELY, Extent, envelope, probe
from ..region import Region
from .pde import AdiPde


class AdiRegion(Region):
    """The domain of a problem at a width in deviations, ready to be meshed."""

    pde: AdiPde

    def __init__(self, pde: AdiPde, width: float) -> None:
        equation, d = pde.equation, pde.equation.dimension
        self.pde, self._width, self._maturity = pde, width, equation.maturity
        self.coordinates = pde.coordinates
        unbounded = (-math.inf, math.inf)
        self.bounds = [
            unbounded if pde.rotated else (float(pde.domain.lower[k]), float(pde.domain.upper[k])) for k in range(d)
        ]
        self._pushes = np.zeros((d, 2))
        # Each row holds values of all coordinates; an axis's coefficients are read along the lines through them.
        scenarios = pde.start[None]
        self.extents = [self._extent(k, scenarios) for k in range(d)]
        # Noise can reach a coordinate through another one, as a price's does through its variance.
        for _ in range(min(sum(pde.coupled), d - 1)):
            scenarios = self._scenarios()
            self.extents = [self._extent(k, scenarios) if pde.coupled[k] else self.extents[k] for k in range(d)]
        if not pde.linear:
            self._pushes = self._driver_drifts()
            self.extents = [self._extent(k, scenarios) for k in range(d)]

    def _scenarios(self) -> Array:
        """The start, and the likely extremes of each coordinate in turn."""
        rows = np.tile(self.pde.start, (1 + 2 * len(self.extents), 1))
        for k, extent in enumerate(self.extents):
            rows[1 + 2 * k : 3 + 2 * k, k] = extent.state(extent.stops[:, LIKELY])
        return rows

    def _samples(self, k: int, points: Array, scenarios: Array) -> Array:
        """The variance and the drift of coordinate k: shape (times, 2, scenarios, points)."""
        w = [points[None, None] if j == k else scenarios[None, :, j, None] for j in range(scenarios.shape[1])]
        samples = np.empty((len(self.pde.times), 2, len(scenarios), len(points)))
        with np.errstate(all="ignore"):
            for sample, t in zip(samples, self.pde.times, strict=True):
                sample[0], sample[1] = self.pde.along_axis(t, w, k)
        return samples

    def _extent(self, k: int, scenarios: Array) -> Extent:
        pde, start, maturity = self.pde, float(self.pde.start[k]), self._maturity
        logarithmic = not pde.rotated and pde.equation.dynamics.logarithmic[k]
        scenarios = scenarios[[0, *(row for row in range(1, len(scenarios)) if (row - 1) // 2 != k)]]
        here = np.abs(self._samples(k, np.array([start]), scenarios)).max(axis=(0, 2, 3))
        least = 1e-3 * (
            1.0 if pde.logarithmic else np.abs(pde.equation.dynamics.start).max() if pde.rotated else abs(start)
        )
        scale = float(np.fmax.reduce([math.sqrt(here[0] * maturity), here[1] * maturity, least])) or 1.0
        probed = probe(start, *self.bounds[k], logarithmic, scale)
        samples = self._samples(k, probed.middles.ravel(), scenarios)
        variance, drift = np.moveaxis(samples.reshape(*samples.shape[:3], 2, -1), 1, 0)
        # Over the scenarios: the mean variance, and the drift that pushes furthest out on each side.
        flat = np.empty((len(samples), 2, *drift.shape[2:]))
        flat[:, 0], flat[:, 1, 0], flat[:, 1, 1] = (
            variance.mean(axis=1),
            drift[:, :, 0].min(axis=1),
            drift[:, :, 1].max(axis=1),
        )
        rows = envelope(flat, pde.spans, np.array([[-self._pushes[k, 0]], [self._pushes[k, 1]]]))
        extent = Extent(probed, rows, maturity, self._width)
        if extent.bad is not None:
            finite = np.isfinite(self._samples(k, np.array([extent.bad]), scenarios)).all(axis=(1, 3))
            time, row = np.unravel_index(np.argmin(finite), finite.shape)
            w = np.where(np.arange(len(pde.start)) == k, extent.bad, scenarios[row])
            raise pde.fault(pde.times[time], np.array(self.coordinates.states(pde.times[time], w)))
        extent.require_finite(largest=100.0 if pde.logarithmic else math.inf)
        return extent

    def _driver_drifts(self) -> Array:
        """The least and the greatest drift that the nonlinear term adds along each axis."""
        pde, points = self.pde, self._scenarios()
        d, x = len(pde.start), np.array(self.coordinates.states(self._maturity, points.T))
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(pde.terminal, x=x), len(points))
            slopes = [
                (values[1 + side :: 2] - values[0]) / np.diag(points[1 + side :: 2] - points[0]) for side in (0, 1)
            ]
            # Tiny slopes find the drift of a driver like |z| even where the payoff is flat.
            grad = np.vstack([*slopes, 1e-9 * np.eye(d), -1e-9 * np.eye(d)]).T
            y = np.append(np.full(2, values[0]), np.zeros(2 * d))
            variables = {"t": self._maturity / 2, "x": x[:, :1], "y": y, "grad": grad, "extra": 0.0}
            drifts = np.array([evaluate(derivative(pde.explicit, ("grad", k)), **variables) + 0 * y for k in range(d)])  # type: ignore[arg-type]
        drifts[~np.isfinite(drifts)] = 0
        return np.stack([drifts.min(axis=1), drifts.max(axis=1)], axis=1)

    def window(self) -> tuple[Array, Array]:
        ends = np.array([extent.state(extent.stops[:, LIKELY]) for extent in self.extents])
        if not self.pde.rotated:
            return ends.min(axis=1), ends.max(axis=1)
        frame = self.pde.frame
        radius = np.sqrt(frame.rotation**2 @ np.abs(ends).min(axis=1) ** 2)
        low, high = frame.origin - radius, frame.origin + radius
        return (np.exp(low), np.exp(high)) if frame.logarithmic else (low, high)

    def axis(self, k: int, cells: int) -> Axis:
        extent = self.extents[k]
        foci = [Focus(0.0, extent.deviation / 2, share=0.5)]
        return Axis(extent, np.zeros(0), foci, cells, self.quiet_walls(k))

"""Where the nodes of a one-dimensional problem go: its coordinates, its domain, and the kinks that must be nodes.

A mesh either moves with the drift or stands, that is, stays fixed in x. Pushes are the least and the greatest drift
that the driver and the events add, in units of the noise; they widen the domain. Stops, distances and deviations are
those of `domain.extent`, and a focus is a place where `domain.axis` gathers nodes.
"""

from __future__ import annotations

import math
from itertools import chain, pairwise

import numpy as np

from ...formulas import roots
from ...formulas.tree import Array, Node, evaluate
from ...problem.dynamics import GaussianDynamics
from ..coordinates import MovingLine
from ..domain.axis import Axis, Focus
from ..domain.displacement import Displacement, displacement_by_control, displacement_by_jumps
from ..domain.extent import LEAST_NOISE, LIKELY, Extent, Transect, beyond_floating_point, envelope, transect_from
from ..domain.region import Region
from .pde import BY_SLOPE, DRIFT, MOST_DATES_WITH_KINKS, VARIANCE, LinePde

# When the drift carries the state further than this many deviations, the mesh moves with it.
_CARRIED_DEVIATIONS = 1.5
# From this many, coarse grids that cannot move are upwinded.
_SWEPT_DEVIATIONS = 3.0
# The nodes gathered at the kinks, or at the start, against 1 for those spread over the domain.
_FOCUS_SHARE, _MOST_FOCI = 0.5, 16
# Kinks nearer than this share of a deviation get a focus of their own, as many as this.
_NARROW, _MOST_NARROW_FOCI = 0.02, 4
# A coefficient has a burst if it rises to this many times its mean over time.
_BURST = 10.0
# A mesh that moves by more e-folds than these would overflow the variance.
_MOST_LOG_MOVE = 300


class LineRegion(Region):
    """The domain of a problem at a width in deviations, ready to be meshed.

    `scale` is a typical move of x. `has_bursts` says that a coefficient does much of its work in a short window.
    `swept` says that a barrier or an event keeps the mesh standing in a strong drift.
    """

    pde: LinePde
    coordinates: MovingLine

    def __init__(self, pde: LinePde, width: float, movable: bool) -> None:
        equation, dynamics = pde.equation, pde.equation.dynamics
        self.pde, self.coordinates = pde, MovingLine()
        self._maturity, self._start = equation.maturity, float(dynamics.start[0])
        self._logarithmic = dynamics.logarithmic[0]
        self._times, self._spans = self.pde.sample_times(pde.steady_coefficients)
        here = self._coefficients(np.array([self._start]))
        if not np.isfinite(here).all():
            raise pde.fault(self._times[np.argmin(np.isfinite(here).all(axis=(1, 2)))], np.array([self._start]))
        self._variance, self._drift = (self._spans @ here[:, :, 0]).tolist()
        sizes = np.abs(here[:, :, 0])
        self.has_bursts = len(sizes) > 1 and bool(np.any(sizes.max(axis=0) > _BURST * (self._spans @ sizes)))
        deviation, carried = math.sqrt(self._variance * self._maturity), abs(self._drift) * self._maturity
        self.scale = max(deviation, carried, 1e-3 * abs(self._start)) or 1.0
        self.bounds = float(pde.domain.lower[0]), float(pde.domain.upper[0])
        transect = transect_from(self._start, *self.bounds, self._logarithmic, self.scale)

        spread = deviation / self._start if self._logarithmic else deviation
        self._displacements: list[Displacement | None] = (
            [displacement_by_jumps(pde.jumps, spread, self._maturity, width)] if pde.jumps else []
        )
        self._pushes = (0.0, 0.0)
        if not pde.linear:
            self._pushes = self._driver_drifts(self._extent(transect, width))
        self.swept = (pde.has_barrier_or_ceiling or bool(pde.moves)) and carried > _SWEPT_DEVIATIONS * deviation
        if pde.moves:
            self._pushes = self._with_events(self._extent(transect, width))
        if equation.control is not None:
            self._displacements.append(
                displacement_by_control(equation.control.reach[:, 0], spread, self._logarithmic, width)
            )
        if movable:
            self._choose_coordinates(deviation)
        self.extent = self._extent(transect, width)
        self.extents = [self.extent]
        self.kinks = self._kinks(self._maturity)
        if pde.dated_spikes and (self.coordinates.moves or any("t" in each.variables for each in pde.payoffs)):
            every_date = [self.kinks, *map(self._kinks, equation.schedule.dates[-MOST_DATES_WITH_KINKS:])]
            self.kinks = roots.distinct(np.concatenate(every_date), self.scale)
        self._distances: list[float] = self.extent.distance(self.kinks).tolist()
        gaps = sorted((above - below, k) for k, (below, above) in enumerate(pairwise(self._distances)))
        self._narrow = [k for gap, k in gaps[:_MOST_NARROW_FOCI] if gap < _NARROW * self.extent.deviation]

    def _coefficients(self, nodes: Array) -> Array:
        """The variance and the drift in the coordinates of the grid: shape (times, 2, nodes)."""
        if len(self._times) == 1 and not self.coordinates.moves:
            return self.pde.coefficient_formula(self._times[0], nodes)[None, VARIANCE : DRIFT + 1]
        samples = np.empty((len(self._times), 2, nodes.size))
        with np.errstate(all="ignore"):
            for sample, t in zip(samples, self._times, strict=True):
                x = self.coordinates.state(t, nodes.ravel())
                sample[:] = self.pde.coefficient_formula(t, x)[[VARIANCE, DRIFT]]
                if self.coordinates.moves:
                    shrink = math.exp(-self.coordinates.growth * t)
                    sample[0] *= shrink**2
                    sample[1] = (sample[1] - self.coordinates.growth * x - self.coordinates.velocity) * shrink
        return samples

    def _driver_drifts(self, extent: Extent) -> tuple[float, float]:
        """The least and the greatest drift that the nonlinear term adds, in units of `_noise`."""
        assert self.pde.nonlinear_formula is not None
        x = extent.state(extent.scan(9, LIKELY))
        with np.errstate(all="ignore"):
            values = self.pde.payoff_formulas[self.pde.terminal](self._maturity, x)[0]
            slopes = np.gradient(values, x)
            # Tiny slopes of both signs find the drift of a driver like |z| even where the payoff is flat.
            tiny = np.full_like(x, 1e-9)
            y, grad = np.concatenate([values, 0 * tiny, 0 * tiny]), np.concatenate([slopes, tiny, -tiny])
            x = np.tile(x, 3)
            noise = self._noise(self._spans @ self._coefficients(x)[:, 0], x if self._logarithmic else self.scale)
            guess = {"y": y, "grad": grad, "hessian": 0 * x}
            guess["readings"] = np.array([evaluate(each, t=0.0, x=[x], y=y, grad=[grad]) for each in self.pde.readings])
            drifts = np.concatenate([
                self.pde.nonlinear_formula(t, x, **guess)[BY_SLOPE] / noise
                for t in (0.0, 0.5 * self._maturity, 0.9 * self._maturity)
            ])  # fmt: skip
        drifts = drifts[np.isfinite(drifts)]
        return (float(drifts.min()), float(drifts.max())) if len(drifts) else (0.0, 0.0)

    def _with_events(self, extent: Extent) -> tuple[float, float]:
        """The pushes, widened by a drift that would move likely states as far as all the events do."""
        pde, before = self.pde, extent.scan(5, LIKELY)
        x, least, most = extent.state(before), 0.0, 0.0
        for date in pde.equation.schedule.dates:
            for condition in reversed(pde.equation.schedule.at(date)):
                if state := pde.updates[condition].state:
                    x = np.clip(np.nan_to_num(evaluate(state[0], t=date, x=x[None]) + 0 * x), *extent.ends)
                    shifts = extent.distance(x) - before
                    least, most = min(least, shifts.min()), max(most, shifts.max())
        return self._pushes[0] + least / self._maturity, self._pushes[1] + most / self._maturity

    def _noise(self, variance: Array, unit: Array | float) -> Array:
        return np.maximum(np.sqrt(variance), LEAST_NOISE * unit / math.sqrt(self._maturity))

    def _choose_coordinates(self, deviation: float) -> None:
        """Move with a dominant drift, which leaves nothing to upwind. An obstacle's kinks need a mesh that stands."""
        unit = self._start if self._logarithmic else self.scale
        drift = self._drift + float(self._noise(self._variance, unit)) * sum(self._pushes) / 2
        movable = isinstance(self.pde.equation.dynamics, GaussianDynamics) and not self.pde.moves
        if (
            movable
            and not self.pde.needs_standing_mesh
            and abs(drift) * self._maturity > _CARRIED_DEVIATIONS * deviation
        ):
            if self._logarithmic and abs(drift) / unit * self._maturity > _MOST_LOG_MOVE:
                raise beyond_floating_point()
            self.coordinates = MovingLine(growth=drift / unit) if self._logarithmic else MovingLine(velocity=drift)
            self._times, self._spans = self.pde.sample_times(steady=False)

    def _extent(self, transect: Transect, width: float) -> Extent:
        samples = self._coefficients(transect.middles).reshape(len(self._times), 2, 2, -1)
        pushes = np.zeros(transect.middles.shape)
        if any(self._pushes):
            noise = self._noise(np.tensordot(self._spans, samples[:, 0], 1), transect.unit)
            pushes = noise * np.array([[-self._pushes[0]], [self._pushes[1]]])
        rows = envelope(samples, self._spans, pushes)
        for displacement in filter(None, self._displacements):
            displacement.add_noise(rows, transect, self._maturity, width)
        extent = self.sized(transect, rows, width)
        if extent.bad is not None:
            finite = np.isfinite(self._coefficients(np.array([extent.bad]))).all(axis=(1, 2))
            t = self._times[np.argmin(finite)]
            raise self.pde.fault(t, self.coordinates.state(t, np.array([extent.bad])))
        extent.require_finite()
        return extent

    @property
    def upwinding_half_cell(self) -> float:
        """The half cell at which the drift starts to be upwinded at the start, when it is strongest."""
        variance, drift = np.abs(self._coefficients(np.array([self._start]))[:, :, 0]).T
        strongest = int(np.argmax(drift))
        return float(variance[strongest] / (2 * drift[strongest])) if drift[strongest] else math.inf

    @property
    def has_narrow_features(self) -> bool:
        return bool(self._narrow)

    def _kinks(self, t: float) -> Array:
        """The nodes at which a payoff or a coefficient has a kink, a jump or a narrow feature at time t."""
        pde = self.pde

        def along_x(node: Node) -> roots.Function:
            return lambda x: evaluate(node, t=t, x=x[None]) + 0 * x

        def scan(count: int) -> Array:
            return self.coordinates.state(t, self.extent.state(self.extent.scan(count)))

        found = pde.kinks.points(along_x, scan(513), self.scale, scan(16385) if pde.opaque else None)
        # Either party can stop on its better side of a jump, so the node must see that side.
        rights = {each.equation.schedule: each.rights for each in pde.stack}
        for payoff, gain in chain(*rights.values()) if len(found) else ():
            margin = 2 * roots.precision(found, self.scale)
            below, above = (payoff(t, found + side * margin)[0] for side in (-1, 1))
            jumps = np.abs(above - below) > 1e-9 * (np.abs(above) + np.abs(below) + np.abs(found))
            found = found + np.where(jumps, gain * np.sign(above - below) * margin, 0)
        return self.coordinates.node(t, found)

    def axis(self, k: int, cells: int) -> Axis:
        """The base mesh through the kinks.

        Nodes gather at kinks, in narrow gaps between kinks, at the start if there is a free boundary, and at the
        nearest kink if a coefficient jumps and the `layer` is thin.
        """
        extent, deviation, distances = self.extent, self.extent.deviation, self._distances
        # A kink matters as far as the state is likely to come by it.
        # The exponent is that of a normal density with twice the deviation.
        chances = [math.exp(-0.125 * extent.beyond_drift(distance) ** 2) for distance in distances]
        unit = _FOCUS_SHARE / max(1.0, sum(chances))
        weights = [chance * unit for chance in chances]
        foci = [Focus(at, deviation / 2, share) for at, share in zip(distances, weights, strict=True)][:_MOST_FOCI]
        # A narrow band or bump spreads through every scale between its own width and the deviation.
        for j in self._narrow:
            foci.append(Focus(distances[j], max(distances[j + 1] - distances[j], 1e-6 * deviation), weights[j]))
        if self.pde.has_free_boundary and self._variance > 0:
            foci.append(Focus(0.0, min(self.layer(), deviation) / 2, _FOCUS_SHARE))
        if self.pde.jumps_in_x and self._variance > 0 and len(distances) and self.layer() < _NARROW * deviation:
            foci.append(Focus(min(distances, key=abs), self.layer() / 2, _FOCUS_SHARE))
        return Axis(extent, self.kinks, foci, cells, self.quiet_bounds(0))

    def layer(self) -> float:
        """The distance over which noise can beat the drift. Exercise, or a bound upstream, is felt only so far.

        It is sigma^2 / |drift| in x, and so sigma / |drift| as a distance.
        """
        if isinstance(self.pde.equation.dynamics, GaussianDynamics):
            return math.sqrt(self._variance) / max(abs(self._drift), 1e-300)
        thickness = self._variance / abs(self._drift) if self._drift else math.inf
        ends = np.clip(self._start + np.array([-thickness, thickness]), *self.extent.ends)
        return max(float(np.abs(self.extent.distance(ends)).max()), 1e-6 * self.extent.deviation)

    def window(self) -> tuple[Array, Array]:
        extent = self.extent
        corners = np.minimum(np.maximum(extent.state(extent.stops[:, LIKELY]), extent.ends[0]), extent.ends[1])
        return corners[:1], corners[1:]

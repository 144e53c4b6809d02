"""The domain in several dimensions: each coordinate's extent, given where the others are likely to be.

A scenario is a point at which the other coordinates are held while one is sized: the start, or the start with one
coordinate at a likely extreme. Pushes (d, 2) are the least and the greatest drift that the driver adds along each axis,
and a speed is the size of such a drift. A bound is quiet if the noise vanishes there. Where a drift swamps the noise,
the axis is transported (`transport`) if the drift is the PDE's own, and upwinded (`upwind`) if it is the driver's.
Stops, distances and deviations are those of `domain.extent`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...formulas import roots
from ...formulas.kinks import Kinks
from ...formulas.tree import Array, Node, evaluate
from ...runtime.jit import kernel
from ..domain.axis import Axis, Focus
from ..domain.displacement import Displacement, add_noise, displacement_by_control, displacement_by_jumps
from ..domain.extent import CARRIED, LEAST_NOISE, LIKELY, WIDE_EDGE, Extent, even_states, sized_extent
from ..domain.region import Region, most_log_deviation
from ..domain.transect import MEAN_VARIANCE, Transect, envelope, larger, transect_from
from ..many_dates import JUMP_RADIUS, period_spread
from ..pde import coordinates_in
from .displacement import survey
from .pde import AdiPde
from .speeds import survey_speeds

# An explicit step is stable while dt drift^2 / variance and dt |df/dy| are below about 2. The grids that an error rests
# on have a dozen steps, the longest of them twice the mean, and so these hold with T for dt.
_STEEP_DRIFT, _STEEP_RATE = 12.0, 6.0
# An axis is transported if its drift carries the state this many deviations, unless it reverts this often by maturity.
_CARRIED_DEVIATIONS, _MOST_REVERSIONS = 12.0, 4.0
_FOCUS_SHARE, _MOST_FOCI = 0.5, 4
# Base cells of a general model can differ by orders of magnitude, and finer meshes follow this many points of each.
_DETAIL = 4
# The furthest displacement counts as this many deviations, the usual width. A side that none visits keeps a share.
_DISPLACED_DEVIATIONS, _UNVISITED_SHARE = 5.0, 0.05
# A positive path-dependent state ends at this share of the least value that it was seen to take.
_BELOW_LEAST = 0.25
# A speed that grows with the slope, as under a quadratic driver, is smooth in it, so central differences serve while a
# cell's Peclet number is under 2. On 500 cells that span 10 deviations, that is a drift of this many deviations.
_CENTRAL_DEVIATIONS = 100.0
# The finest cells of an upwinded axis serve a move of at least this share of the furthest.
_LEAST_TYPICAL = 0.05
# A state that events move alike on all paths counts as scattered by this share of its move.
_LEAST_SCATTER = 0.02


class _Motion(NamedTuple):
    """Samples of one coordinate's variance and drift, each of shape (times, scenarios, points)."""

    variance: Array
    drift: Array


@kernel
def _over_scenarios(variance: Array, drift: Array) -> Array:
    """The mean variance and the most outward drift, at the points of a transect: shape (times, 2, side, n)."""
    times, scenarios, points = variance.shape
    found = np.empty((times, 2, 2, points // 2))
    for k in range(times):
        for side, outward in enumerate((-1.0, 1.0)):
            for i in range(points // 2):
                point, total, most = side * (points // 2) + i, 0.0, -np.inf
                for j in range(scenarios):
                    total, most = total + variance[k, j, point], larger(most, outward * drift[k, j, point])
                found[k, 0, side, i], found[k, 1, side, i] = total / scenarios, outward * most
    return found


def _finite(values: Array) -> Array:
    """`np.nan_to_num`, which is slow even where it changes nothing."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)


class AdiRegion(Region):
    """The domain of a problem at a width in deviations, ready to be meshed.

    `steep` says that the driver's slopes, at the terminal function, are too large for explicit steps. Along the
    `upwinded` axes, the drift that the driver adds swamps the noise. Once the axes are made,
    `tail_ratio` is how many times wider the widest is spread than a typical move would need.

    In a system, it holds the domains of the `others` too, and does not end at a barrier.
    """

    pde: AdiPde

    def __init__(self, pde: AdiPde, width: float, others: Sequence[AdiRegion] | None = None) -> None:
        equation, d = pde.equation, pde.equation.dimension
        self.pde, self._width, self._maturity = pde, width, equation.maturity
        self.coordinates = pde.coordinates
        self._spread = period_spread(np.array(equation.schedule.dates, dtype=float), equation.maturity)
        unbounded = (-math.inf, math.inf)
        lower, upper = np.array([pde.domain.lower, pde.domain.upper]) - pde.frame.velocity * equation.maturity
        self.bounds = [unbounded if pde.rotated else (float(lower[k]), float(upper[k])) for k in range(d)]
        self._pushes, self.steep, self.tail_ratio = np.zeros((d, 2)), False, 1.0
        self._displacements: list[Displacement | None] = [None] * d
        self._path_dependent: set[int] = set()
        self.upwinded: tuple[int, ...] = ()
        self._added_noise = [1.0] * d
        scenarios = self._size_extents()
        if pde.moves:
            self._survey_events()
            scenarios = self._size_extents()
        if not pde.linear:
            self._survey_driver()
            self._widen_for_upwinding()
            self.extents = [self._extent(k, scenarios) for k in range(d)]
        needs_far_side = pde.moving_barrier or pde.moves or pde.untouched or equation.jumps
        if others:
            self.extents = [self._covering(k, extent, others) for k, extent in enumerate(self.extents)]
            self.upwinded = tuple(sorted({k for each in (self, *others) for k in each.upwinded}))
        if pde.barrier_distance and not needs_far_side and others is None:
            self._cut_at_barrier(pde.barrier_distance)

    def _survey_events(self) -> None:
        """Find the coordinates that only events move, and how far events move each."""
        start, scenarios = self.pde.start, self._scenarios()
        for k in range(len(start)):
            variance, drift = self._likely_motion(k, scenarios)
            if not (variance.any() or drift.any()):
                self._path_dependent.add(k)
        self._displacements = survey(self.pde, self.extents, self._path_dependent)
        for k in self._path_dependent:
            if displacement := self._displacements[k]:
                (lower, upper), (fall, _) = self.bounds[k], displacement.furthest
                if start[k] > fall:
                    # A path-dependent state that stays positive may be divided by.
                    self.bounds[k] = max(lower, _BELOW_LEAST * (start[k] - fall)), upper

    def _size_extents(self) -> Array:
        """Size each axis from its coefficients along lines through some points, the scenarios, and return those."""
        pde, d = self.pde, len(self.pde.start)
        scenarios = pde.start[None]
        self.extents = [self._extent(k, scenarios) for k in range(d)]
        # Noise can reach a coordinate through another one, as a price's does through its variance.
        for _ in range(min(sum(pde.coupled), d - 1)):
            scenarios = self._scenarios()
            self.extents = [self._extent(k, scenarios) if pde.coupled[k] else self.extents[k] for k in range(d)]
        return scenarios

    def _cut_at_barrier(self, distance: Node) -> None:
        """Nothing beyond a knock-out is needed, if it does not move and nothing jumps across it."""
        (k,) = coordinates_in([distance])
        levels, start = self._zeros(k, [distance]), self.pde.start[k]
        for side, beyond in enumerate((levels[levels < start][::-1], levels[levels > start])):
            if len(beyond):
                self.extents[k] = self.extents[k].cut(side, float(beyond[0]))

    def _scenarios(self) -> Array:
        """The start, and the likely extremes of each coordinate in turn."""
        rows = np.array([self.pde.start] * (1 + 2 * len(self.extents)))
        for k, extent in enumerate(self.extents):
            rows[1 + 2 * k : 3 + 2 * k, k] = extent.state(extent.stops[:, LIKELY])
        return rows

    def _motion(self, k: int, points: Array, scenarios: Array) -> _Motion:
        """The motion of coordinate k at some of its values, with the others held at each scenario."""
        w = [points[None, None] if j == k else scenarios[None, :, j, None] for j in range(scenarios.shape[1])]
        variance, drift = np.empty((2, len(self.pde.times), len(scenarios), len(points)))
        with np.errstate(all="ignore"):
            for i, t in enumerate(self.pde.times):
                variance[i], drift[i] = self.pde.along_axis(t, w, k)
        return _Motion(variance, drift)

    def _likely_values(self, k: int) -> Array:
        return even_states(self.extents[k], 9, LIKELY)

    def _likely_motion(self, k: int, scenarios: Array) -> _Motion:
        return _Motion(*map(_finite, self._motion(k, self._likely_values(k), scenarios)))

    def _is_price(self, k: int) -> bool:
        """Whether coordinate k of the grid is a price itself, whose moves are measured in its logarithm."""
        return not self.pde.rotated and self.pde.equation.dynamics.logarithmic[k]

    def _extent(self, k: int, scenarios: Array) -> Extent:
        pde, start, maturity = self.pde, float(self.pde.start[k]), self._maturity
        displacement = self._displacements[k]
        # Rows 2k + 1 and 2k + 2 move only coordinate k itself, and would repeat the start.
        scenarios = scenarios[[row for row in range(len(scenarios)) if row not in (2 * k + 1, 2 * k + 2)]]
        variance, drift = (np.abs(each).max() for each in self._motion(k, np.array([start]), scenarios))
        deviation = math.sqrt(variance * maturity)
        transect = self._transect(k, moves=[deviation, drift * maturity])
        # A push of a fixed size would take a price through 0.
        fading = np.minimum(transect.middles / start, 1) if self._is_price(k) else np.ones(transect.middles.shape)
        down, up = self._pushes[k]
        samples = _over_scenarios(*self._motion(k, transect.middles.ravel(), scenarios))
        rows = envelope(samples, pde.spans, fading * np.array([[-down], [up]]))
        if displacement:
            add_noise(displacement, rows, transect, maturity, _DISPLACED_DEVIATIONS)
        if pde.equation.jumps and (law := pde.equation.jumps[k]):
            by_jumps = displacement_by_jumps(law, deviation / start, maturity, self._width)
            before = rows[:, MEAN_VARIANCE, 0].mean()
            add_noise(by_jumps, rows, transect, maturity, self._width)
            self._added_noise[k] = math.sqrt(rows[:, MEAN_VARIANCE, 0].mean() / before) if before else 1.0
        extent = sized_extent(transect, rows, maturity, self._width, most_log_deviation(pde.equation))
        if not math.isnan(extent.bad):
            raise self._fault(k, extent.bad, scenarios)
        extent.require_finite(largest=100.0 if pde.logarithmic else math.inf)
        if displacement and k in self._path_dependent:
            for side in range(2):
                if not (displacement.furthest[side] or extent.wide_bounded[side]):
                    extent.stops[side] *= _UNVISITED_SHARE
        return extent

    def _transect(self, k: int, moves: list[float]) -> Transect:
        """Points that spread from the start of coordinate k, on the scale of the largest of its typical `moves`."""
        pde, start = self.pde, float(self.pde.start[k])
        size = 1.0 if pde.logarithmic else np.abs(pde.equation.dynamics.start).max() if pde.rotated else abs(start)
        scale = float(np.fmax.reduce([*moves, 1e-3 * size])) or 1.0
        if displacement := self._displacements[k]:
            scale = max(scale, displacement.typical)
        lower, upper = self.bounds[k]
        return transect_from(start, (float(lower), float(upper)), bool(self._is_price(k)), float(scale))

    def _fault(self, k: int, value: float, scenarios: Array) -> Exception:
        """The error that names a time and a state at which the motion is not finite, with coordinate k at `value`."""
        finite = np.isfinite(self._motion(k, np.array([value]), scenarios)).all(axis=0)
        time, scenario, _ = np.unravel_index(np.argmin(finite), finite.shape)
        t, w = self.pde.times[time], np.where(np.arange(len(self.pde.start)) == k, value, scenarios[scenario])
        return self.pde.fault(t, np.array(self.coordinates.states(t, w)))

    def _survey_driver(self) -> None:
        """Find the least and the greatest drift that the nonlinear term adds along each axis, and if it is steep."""
        pde, points, maturity = self.pde, self._scenarios(), self._maturity
        d, x = len(pde.start), np.array(self.coordinates.states(maturity, points.T))
        by_value, *by_slopes = pde.slopes
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(pde.terminal, x=x), len(points))
            # The terminal function's difference quotients from the start to the lower and the upper likely extremes.
            below, above = ((values[row::2] - values[0]) / np.diag(points[row::2] - points[0]) for row in (1, 2))
            # Tiny slopes find the drift of a driver like |z| even where the payoff is flat.
            grad = np.vstack([below, above, 1e-9 * np.eye(d), -1e-9 * np.eye(d)]).T
            y = np.append(np.full(2, values[0]), np.zeros(2 * d))
            variables: dict[str, Any] = {"t": maturity / 2, "x": x[:, :1], "y": y, "grad": grad}
            drifts = np.array([evaluate(slope, **variables) + 0 * y for slope in by_slopes])
            rates = evaluate(by_value, t=maturity / 2, x=x, y=values, grad=0 * x)
        drifts[~np.isfinite(drifts)] = 0
        variances = np.array([variance for variance, _ in map(self._typical, range(d))])
        self._find_upwinded(variances)
        swamped = (drifts**2).max(axis=1) * maturity > _STEEP_DRIFT * variances
        swamped[list(self.upwinded)] = False
        self.steep = bool(swamped.any() or np.any(-rates * maturity > _STEEP_RATE))
        if self.steep:
            # The drifts at `below` and `above` hold on one side each, and move an edge only if they point outward.
            drifts[:, 0], drifts[:, 1] = np.minimum(drifts[:, 0], 0), np.maximum(drifts[:, 1], 0)
        self._pushes = np.stack([drifts.min(axis=1), drifts.max(axis=1)], axis=1)

    def _find_upwinded(self, variances: Array) -> None:
        """Upwind each axis with speed T > so many deviations sqrt(variance T), or that is driven at a quiet bound."""
        if self.pde.control or not self.pde.slopes_read:
            return
        self._speeds = survey_speeds(self.pde, self._scenarios())
        likely, most = self._speeds.likely.max(axis=1), self._speeds.most.max(axis=1)
        # The optimal control may be 0 at every likely slope, as when no trade pays between a bid and an ask.
        speeds = np.where(likely > LEAST_NOISE * most, likely, most)
        noise = np.maximum(variances, LEAST_NOISE**2 * variances.max())
        deviations = np.where(self._speeds.bounded, _CARRIED_DEVIATIONS, _CENTRAL_DEVIATIONS)
        swamped = speeds**2 * self._maturity > deviations**2 * noise
        self.upwinded = tuple(k for k in range(len(swamped)) if swamped[k] or self._driven_at_quiet_bound(k))

    def _driven_at_quiet_bound(self, k: int) -> bool:
        """Whether the driver moves coordinate k at a bound where its noise vanishes, as from an empty inventory."""
        if k not in self.pde.slopes_read or not self._speeds.bounded[k]:
            return False
        closed = [end for end in self.extents[k].bounds if math.isfinite(end) and self.pde.domain.is_quiet(k, end)]
        if not closed:
            return False
        points = np.tile(self.pde.start, (len(closed), 1))
        points[:, k] = closed
        return bool(survey_speeds(self.pde, points).most[k].max() > LEAST_NOISE * self._speeds.most[k].max())

    def _widen_for_upwinding(self) -> None:
        """Widen each upwinded axis to hold all that the driver can reach, since no noise does it."""
        for k in self.upwinded:
            likely, most = self._speeds.likely[k], self._speeds.most[k]
            self._pushes[k] = -likely[0], likely[1]
            self._path_dependent.discard(k)
            reach = most * self._maturity / (self.pde.start[k] if self._is_price(k) else 1)
            typical = reach.max() * max(likely.max() / most.max(), _LEAST_TYPICAL)
            if events := self._displacements[k]:
                reach = reach + events.furthest
            self._displacements[k] = displacement_by_control(reach, typical, self._is_price(k), 1.0)

    def _typical(self, k: int) -> tuple[float, float]:
        """Coordinate k's variance and size of drift at its start: the larger, with the others unmoved or drifted."""
        carried = [extent.state(extent.stops[:, CARRIED].sum() / 2) for extent in self.extents]
        motion = self._motion(k, self.pde.start[k : k + 1], np.array([self.pde.start, carried]))
        variance, drift = (float(_finite(self.pde.spans @ np.abs(each[..., 0])).max()) for each in motion)
        return variance, drift

    def transported(self) -> tuple[int, ...]:
        """The axes along which a drift swamps the noise. A grid of principal axes moves with its drift instead."""
        if self.pde.uniform or self.pde.control:
            return ()
        axes, scenarios = [], self._scenarios()
        for k in sorted(set(range(len(self.extents))) - set(self.upwinded)):
            variance, drift = self._likely_motion(k, scenarios)
            if not np.abs(drift).max() ** 2 * self._maturity > _CARRIED_DEVIATIONS**2 * variance.max():
                continue
            reversion = np.abs(np.diff(drift)).max() / max(np.diff(self._likely_values(k)).max(), 1e-300)
            if reversion * self._maturity < _MOST_REVERSIONS or not variance.any():
                axes.append(k)
        return tuple(axes)

    def _kinks(self, k: int, formulas: list[Node]) -> Array:
        """The values of coordinate k at which some formulas switch, whatever the other coordinates."""
        if self.pde.rotated or k not in coordinates_in(formulas):
            return np.zeros(0)
        switches = Kinks.switches_in(formulas, "x", "t")
        return self._zeros(k, [switch for switch in switches if coordinates_in([switch]) == {k}])

    def kinked_axes(self) -> set[int]:
        """The axes across which the dates may make a kink or a jump, or along which no noise spreads one."""
        pde, axes = self.pde, set(range(len(self.extents))) - set(self.upwinded)
        dated = [*pde.payoffs[1:], *pde.moves]
        crossed = coordinates_in(Kinks.switches_in(dated, "x", "t"))
        if pde.rotated:
            return axes if crossed or pde.has_sharp_kinks else set()
        at_maturity = coordinates_in(Kinks.switches_in([pde.terminal], "x", "t"))
        return axes & (crossed | at_maturity & self._path_dependent)

    def travel(self, k: int) -> float:
        """How far events carry a path-dependent state, in standard deviations of that distance; 0 for any other."""
        displacement = self._displacements[k]
        if k not in self._path_dependent or displacement is None:
            return 0.0
        return displacement.typical / max(displacement.scatter, _LEAST_SCATTER * displacement.typical)

    def _zeros(self, k: int, found: list[Node]) -> Array:
        """The roots at maturity of some formulas along coordinate k, with any others held at the start."""
        extent, start, moved = self.extents[k], self.pde.start, self.pde.frame.velocity[k] * self._maturity

        def along_axis(node: Node) -> roots.Function:
            return lambda w: evaluate(node, t=self._maturity, x=[*start[:k], w + moved, *start[k + 1 :]]) + 0 * w

        if not found:
            return np.zeros(0)
        scan = even_states(extent, 513, WIDE_EDGE)
        return Kinks(switches=found).points(along_axis, scan, scale=scan[257] - scan[256])

    def anchors(self, k: int) -> Array:
        """The values of coordinate k, within the domain, at which a barrier or a kink of a ceiling needs nodes."""
        pde, (low, high) = self.pde, self.extents[k].ends
        if not pde.standing:
            return np.zeros(0)
        ceilings = [each.ceiling for each in pde.stack if each.ceiling]
        levels = self._kinks(k, ceilings)[:_MOST_FOCI]
        barriers = [each.barrier_distance for each in pde.stack if each.barrier_distance and not each.moving_barrier]
        levels = np.append(levels, self._zeros(k, [each for each in barriers if coordinates_in([each]) == {k}]))
        scale = float(np.ptp(self.extents[k].state(self.extents[k].stops[:, LIKELY])))
        levels, margin = roots.distinct(levels, scale), 20 * roots.precision(np.sort(levels), scale).max(initial=0)
        return levels[(levels > low + margin) & (levels < high - margin)]

    def window(self) -> tuple[Array, Array]:
        ends = np.array([extent.state(extent.stops[:, LIKELY]) for extent in self.extents])
        if not self.pde.rotated:
            return ends.min(axis=1), ends.max(axis=1)
        frame = self.pde.frame
        radius = np.sqrt(frame.rotation**2 @ np.abs(ends).min(axis=1) ** 2)
        low, high = frame.origin - radius, frame.origin + radius
        return (np.exp(low), np.exp(high)) if frame.logarithmic else (low, high)

    def axis(self, k: int, cells: int) -> Axis:
        """The base mesh of coordinate k. Its nodes gather around the start and, unless rotated, the payoffs' kinks."""
        extent = self.extents[k]
        radius, share = extent.deviation / 2, _FOCUS_SHARE
        if k in self.upwinded:
            # The narrowest cell sets the length of a step, so none is narrowed toward the start, a kink or a bound.
            return Axis(extent, self.anchors(k), [], cells, (False, False), _DETAIL)
        if self.pde.rotated:
            # With less detail the mesh's curvature jumps at the ends of base cells. A payoff's jump that runs nearly
            # along one of them then converges irregularly.
            detail = _DETAIL if self.pde.payoff_jumps else 1
            return Axis(
                extent,
                np.zeros(0),
                [Focus(0.0, radius, share), *self.quiet_foci.get(k, [])],
                cells,
                self.quiet_bounds(k),
                detail,
            )
        if self._spread < 1 and k in self._path_dependent and (displacement := self._displacements[k]):
            return self._accumulating_axis(k, cells, displacement)
        # The domain holds the extremes of the other coordinates, and may be far wider than a typical move.
        variance, drift = self._typical(k) if self.pde.coupled[k] else (0.0, 0.0)
        if move := math.sqrt(variance * self._maturity) + drift * self._maturity:
            # The noise that stands for jumps shortens every distance, and is no sign of a heavy tail.
            move *= self._added_noise[k]
            reached = np.abs(extent.distance(np.clip(extent.start + np.array([-move, move]), *extent.ends)))
            radius = min(radius, (reached.min() or reached.max()) / 2)
            # Each further e-fold of distance that the mesh must span gets as many nodes as the last.
            share += math.log(extent.deviation / 2 / radius)
            self.tail_ratio = max(self.tail_ratio, extent.deviation / 2 / radius)
        kinks = extent.distance(self._kinks(k, self.pde.payoffs)[:_MOST_FOCI])
        centres = [0.0, *kinks[np.abs(kinks) > radius / 2]]
        foci = [*(Focus(centre, radius, share / len(centres)) for centre in centres), *self.quiet_foci.get(k, [])]
        if self._spread < 1 and (self.pde.payoff_jumps or self.pde.moves):
            levels = extent.distance(self._kinks(k, [*self.pde.payoffs[1:], *self.pde.moves])[:_MOST_FOCI])
            narrow = min(JUMP_RADIUS * self._spread * extent.deviation, radius)
            foci += [Focus(level, narrow, _FOCUS_SHARE / len(levels)) for level in levels]
        jumps = self._kinks(k, self.pde.coefficients)[: cells // 4] if self.pde.jumps_in_x else np.zeros(0)
        return Axis(extent, np.append(jumps, self.anchors(k)), foci, cells, self.quiet_bounds(k), _DETAIL)

    def _accumulating_axis(self, k: int, cells: int, displacement: Displacement) -> Axis:
        """The base mesh of a path-dependent state with many dates, which carry it away from its start as a drift would.

        No noise spreads a kink along it, so nodes gather at the payoffs' kinks, or else where it typically ends.
        """
        extent, stops = self.extents[k], self.extents[k].stops.copy()
        moves = np.minimum(displacement.typical, displacement.furthest) * [-1, 1]
        ends = extent.start * np.exp(moves) if self._is_price(k) else extent.start + moves
        stops[:, CARRIED] = extent.distance(ends)
        switches = [each for each in Kinks.switches_in(self.pde.payoffs, "x", "t") if k in coordinates_in([each])]
        centres = extent.distance(self._zeros(k, switches)[:_MOST_FOCI]).tolist() or [stops[:, CARRIED].sum()]
        foci = [Focus(centre, extent.deviation / 2, _FOCUS_SHARE / len(centres)) for centre in centres]
        return Axis(extent._replace(stops=stops), self.anchors(k), foci, cells, (False, False), _DETAIL)

"""Paths that follow the drift which the driver implies at a fit, and the fit's defects along them.

Over a step, freeze a = f_z and p = f_grad at the fit. With those as drifts of W and of X, the solution obeys

    Y_i = E[Y_(i+1) + integral of (f - a . Z - p . grad u) dt].

A defect is what the fit leaves of this, by the trapezoidal rule, less the gains z . dW of its hedge. The fit's value at
the start plus its defects, discounted at the rate f_y, is one step of Newton's method. `following.py` takes the same
step by weighing paths, whose variance grows like exp(|a|^2 T); these paths go where the solution lives instead.

With jumps, the defect is the mean of those with and without a jump in the step. No z hedges a jump, and this takes
most of its noise away.
"""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import fault

from ..engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ..engine.bridge import Gauge
from ..engine.jumps import Leaps, PriceJumps, drawn_leaps
from ..engine.philox import BLOCK, Stream
from ..engine.sampling import finite_or_zero
from ..engine.states import States, dots, drawn
from .barrier import Departure
from .fitted import Estimate, Fitted
from .hedging import MOST_SIZES, bounded_hedging

# The most that a drift moves a coordinate of W in one step, in deviations. The identity above holds for any drift, so
# this only keeps a wild fit from throwing paths to infinity.
_MOST_DEVIATIONS = 4.0
# Likewise for f_y dt, so that the growth stays finite.
_MOST_EXPONENT = 50


class Point(NamedTuple):
    """A fit at some states. `payoff` is -inf where stopping is not considered, and `value` is y or the payoff.

    With a contract, the `states` are those after its events, and `payoff` is that of any way to end. What is `paid` on
    the way there is part of `payoff` and `value`, and is -inf where a barrier leaves no choice. A continuous barrier
    has a `gauge`, and gives the step to this point the `survival`, `rebate` and `gains` of `Stopped`. With jumps,
    the `survival` includes the `odds` of `Leaps`.
    """

    states: States
    y: Array
    z: Array
    grad: Array
    extra: Array
    f: Array
    payoff: Array
    stops: NDArray[np.bool_]
    value: Array
    paid: Array | float = 0.0
    gauge: Gauge | None = None
    survival: Array | float = 1.0
    rebate: Array | float = 0.0
    gains: Array | None = None
    odds: Array | float = 1.0


def _own_way(leaps: Leaps, jumped: Point, still: Point) -> Point:
    """Of the points after a jump and after none, that which each path reaches."""

    def chosen(first: Any, second: Any) -> Any:
        if isinstance(first, States):
            return States(first.forward, first.step, chosen(first.raw, second.raw))
        if isinstance(first, Gauge):
            return Gauge._make(map(chosen, first, second))
        return first if first is second else np.where(leaps.taken, first, second)

    point = Point._make(map(chosen, jumped, still))
    return point._replace(survival=point.survival * leaps.odds, odds=leaps.odds)


def _checked(fitted: Fitted, values: Array, states: States, found: Estimate) -> Array:
    if not (finite := np.isfinite(values)).all():
        bad = np.argmin(finite)
        y = found.y[bad] if np.isfinite(found.z[:, bad]).all() else math.inf
        raise fault(fitted.simulation.equation, states.t, states.x[:, bad], y, z=found.z[:, bad])
    return values


def _driven(fitted: Fitted, states: States, found: Estimate) -> tuple[Array, Array]:
    """The driver's `extra`, and the driver."""
    weights, step = fitted.backward.weights, states.step
    extra = f = np.zeros(states.count)
    if fitted.reference:
        reference = fitted.reference.regressor(states).z
        extra = np.sqrt(dots(reference, reference))
    _checked(fitted, found.y, states, found)
    if fitted.driver and (weights[ARRIVING, step] or step < weights.shape[1] - 1):
        f = fitted.driver(states.t, states.x, y=found.y, z=found.z, grad=found.grad, readings=extra)[0]
    return extra, f


def leaving_from(fitted: Fitted, states: States, found: Estimate | None = None, gauge: Gauge | None = None) -> Point:
    """A point of a contract after the conditions of its time. Beyond a continuous barrier, y is the rebate."""
    events, bridge = fitted.simulation.events, fitted.simulation.bridge
    found, outside = found or fitted.regressor(states), np.zeros(states.count, dtype=bool)
    if events and bridge:
        gauge = gauge or bridge.gauge(states)
        outside = ~gauge.inside
        found = Estimate(*(np.where(outside, 0.0, each) for each in found))
        # A level may jump past a path at this time, and the rebate with it.
        found.y[outside] = events.rebate(bridge.just_after(states.t), states.x[:, outside])
    extra, f = _driven(fitted, states, found)
    f = _checked(fitted, np.where(outside, 0.0, f), states, found)
    payoff, paid = np.where(outside, found.y, -np.inf), np.where(outside, -np.inf, 0.0)
    return Point(states, *found, extra, f, payoff, outside, found.y, paid, gauge)


def _settled(fitted: Fitted, states: States, gauge: Gauge | None) -> Point:
    """`assess` for a contract, between time 0 and maturity. `gauge` is that of arriving at the states."""
    events, bridge = fitted.simulation.events, fitted.simulation.bridge
    assert events is not None
    after = events.settle(states.t, states.x, never_at_zero=fitted.backward.never_negative)
    unchanged = after.x is states.x and not (bridge and bridge.jumps)
    point = leaving_from(fitted, events.states_after(states, after.x), gauge=gauge if unchanged else None)
    payoff = np.where(after.open, np.maximum(after.ending, after.paid + point.payoff), after.ending)
    paid = np.where(after.open, after.paid + point.paid, -np.inf)
    waiting = paid + point.y
    return point._replace(payoff=payoff, stops=payoff > waiting, value=np.maximum(payoff, waiting), paid=paid)


def assess(fitted: Fitted, states: States, found: Estimate | None = None, gauge: Gauge | None = None) -> Point:
    """With the regressor's estimate, or a given one. What happens at time 0 is left to the caller."""
    simulation, weights, step = fitted.simulation, fitted.backward.weights, states.step
    at_maturity = step == weights.shape[1] - 1
    if simulation.events and not at_maturity:
        return _settled(fitted, states, gauge) if step else leaving_from(fitted, states, found)
    found = found or fitted.regressor(states)
    extra, f = _driven(fitted, states, found)
    if fitted.driver:
        _checked(fitted, f, states, found)
    payoff = np.full(states.count, -np.inf)
    if at_maturity:
        payoff = _checked(fitted, simulation.terminal(states.t, states.x)[0], states, found)
    elif simulation.payoff and weights[EXERCISABLE, step] and step:
        payoff = _checked(fitted, simulation.payoff(states.t, states.x)[0], states, found)
        if fitted.backward.never_negative:
            payoff[payoff == 0] = -np.inf
    stops = (payoff > found.y) | at_maturity
    return Point(states, *found, extra, f, payoff, stops, np.where(stops, payoff, found.y))


def point_at(fitted: Fitted, states: States) -> Point:
    """At states from which a step leaves, so that a contract's conditions have acted already."""
    return leaving_from(fitted, states) if fitted.simulation.events else assess(fitted, states)


def _finite(values: Array) -> Array | None:
    """With 0 for what is not finite, or None if nothing else is left."""
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, 0.0)
    return values if values.any() else None


class Step:
    """A step from a point. `drift` is that of W and `push` that of the raw state, or None; `growth` is the factor on
    what comes later: the discount, with the driver's slope in y."""

    def __init__(self, fitted: Fitted, point: Point) -> None:
        states, weights, d = point.states, fitted.backward.weights, fitted.simulation.d
        self.fitted, self.states, self.z = fitted, states, point.z
        self.length = float(fitted.forward.times[states.step + 1] - states.t)
        self.discount = weights[DISCOUNT, states.step + 1] / weights[DISCOUNT, states.step]
        self.drift: Array | None = None
        self.push: Array | None = None
        self.by_y = np.zeros(states.count)
        if fitted.slopes:
            slopes = fitted.slopes(states.t, states.x, y=point.y, z=point.z, grad=point.grad, readings=point.extra)
            self.by_y = np.where(np.isfinite(slopes[0]), slopes[0], 0.0)
            if (drift := _finite(slopes[1 : 1 + d])) is not None:
                most = _MOST_DEVIATIONS / math.sqrt(self.length)
                self.drift = drift.clip(-most, most)
            if (push := _finite(slopes[1 + d :])) is not None:
                self.push = states.over_stretch(push)
        self.growth = self.discount * np.exp(np.minimum(self.by_y * self.length, _MOST_EXPONENT))
        self._running, self._y = self.running(point), point.y
        self._leaving = weights[LEAVING, states.step] * self._running - point.y
        self._departure: Departure | None = None
        if (bridge := fitted.simulation.bridge) and point.gauge:
            self._departure = Departure.of(bridge, point.gauge, states, point.z)
        equation = fitted.simulation.equation
        self._jumps = equation.derived(PriceJumps) if equation.jumps else None
        self._slopes = states.times_stretch(point.grad) if self._jumps else None

    def running(self, point: Point) -> Array:
        """f - a . z - p . grad u, at this point or one that the step reaches."""
        found = point.f
        if self.drift is not None:
            found = found - dots(self.drift, point.z)
        if self.push is not None:
            found = found - dots(self.push, point.states.times_stretch(point.grad))
        return found

    def moved(self, normals: Array) -> States:
        raw = self.states.moved(normals if self.drift is None else normals + math.sqrt(self.length) * self.drift)
        if self.push is not None:
            raw += self.length * self.push
        return States(self.states.forward, self.states.step + 1, raw)

    def defect(self, later: Point, normals: Array) -> Array:
        """Of continuing, where these normals have led to that point."""
        reached = later.value
        if self.fitted.driver and (arriving := self.fitted.backward.weights[ARRIVING, later.states.step]):
            reached = reached + arriving * self.running(later)
        return self.discount * reached + self._leaving - math.sqrt(self.length) * dots(self.z, normals)

    def gains_not_held(self, later: Point, normals: Array) -> Array | float:
        """The part of the gains in the defect that `Hedging` does not allow."""
        simulation, root, held = self.fitted.simulation, math.sqrt(self.length), np.array(self.fitted.share)
        most = simulation.equation.derived(bounded_hedging).most_gain
        steps_left = len(self.fitted.forward.times) - 1 - self.states.step
        deviation = root * np.sqrt(steps_left * dots(self.z, self.z))
        if (deviation > most).any():
            paid = finite_or_zero(simulation.terminal(simulation.equation.maturity, self.states.x)[0])
            held = held / np.maximum(deviation / (most + MOST_SIZES * np.abs(paid)), 1)
        if self.states.step == 0 or (held == 1).all():
            return 0.0
        return (1 - held) * (root * dots(self.z, normals) if later.gains is None else later.gains)

    def own_leaps(self, stream: Stream, first_block: int) -> Leaps | None:
        """Those of the paths of a stream."""
        return drawn_leaps(self.fitted.simulation.equation, self.states, stream, first_block)

    def take(self, normals: Array, leaps: Leaps | None = None) -> tuple[Point, Array]:
        """The point that these normals and leaps lead to, and the defect."""
        if leaps is None:
            return self._arrive(self.moved(normals), normals)
        jumped, still, defect = self._both_ways(normals, leaps)
        return _own_way(leaps, jumped, still), defect

    def branch(self, normals: Array, random: np.random.Generator) -> Array:
        """The defect alone, with leaps of its own."""
        if self._jumps is None:
            return self.take(normals)[1]
        return self._both_ways(normals, self._jumps.draw(self.states, random))[2]

    def _both_ways(self, normals: Array, leaps: Leaps) -> tuple[Point, Point, Array]:
        """The points after a jump and after none, and the mean defect."""
        assert self._jumps is not None and self._slopes is not None
        end = self.moved(normals)
        still, without = self._arrive(end, normals)
        jumped, with_jump = self._arrive(end, normals, States(end.forward, end.step, end.raw + leaps.sizes))
        gains = self._jumps.gains(self._slopes, leaps, self.length)
        return jumped, still, without + leaps.weights * (with_jump - without) - gains

    def _arrive(self, end: States, normals: Array, landed: States | None = None) -> tuple[Point, Array]:
        """The diffusion leads to the `end`, from which paths may have jumped and `landed` elsewhere."""
        if self._departure:
            return self._arrive_by_barrier(self._departure, end, normals, landed)
        later = assess(self.fitted, landed or end)
        return later, self.defect(later, normals)

    def _arrive_by_barrier(
        self, departure: Departure, end: States, normals: Array, landed: States | None
    ) -> tuple[Point, Array]:
        """The bridge sees the diffusion alone. Paths that start beyond the barrier have no defect."""
        simulation = self.fitted.simulation
        assert simulation.bridge is not None and simulation.events is not None
        arrival, gains = simulation.bridge.gauge(end, arriving=True), math.sqrt(self.length) * dots(self.z, normals)
        stopped = departure.stopped(simulation.bridge, self.states, end, arrival, simulation.rate, gains)
        if landed:
            arrival, rebates = simulation.bridge.gauge(landed, arriving=True), np.zeros(end.count)
            rebates[~arrival.inside] = simulation.events.rebate(landed.t, landed.x[:, ~arrival.inside])
            stopped = stopped.with_jump_over(~arrival.inside, rebates, self.discount, self.length)
        later = assess(self.fitted, landed or end, gauge=arrival)
        if_surviving = self.defect(later, normals) + gains + self._y
        earned = stopped.survival * if_surviving + stopped.discounted + stopped.lived * self._running
        defect = np.where((departure.rooms > 0).all(axis=0), earned - self._y - stopped.gains, 0.0)
        return later._replace(survival=stopped.survival, rebate=stopped.rebate, gains=stopped.gains), defect

    def repeated(self, copies: int) -> Step:
        """The same step from several copies of all the states, for taking many branches at once."""
        found = copy.copy(self)
        found.states = self.states.repeated(copies)
        for name in ("z", "drift", "push", "_leaving", "_running", "_y", "_slopes"):
            if (array := getattr(self, name)) is not None:
                setattr(found, name, np.tile(array, copies))
        found._departure = self._departure and self._departure.repeated(copies)
        return found


def defects_from(fitted: Fitted, states: States, stream: Stream, first_block: int) -> Array:
    """For fresh paths from these states, the sums of their defects until the fit stops them."""
    point, weight, total = point_at(fitted, states), np.ones(states.count), np.zeros(states.count)
    for index in range(states.step, len(fitted.forward.times) - 1):
        step, normals = Step(fitted, point), drawn(stream, first_block, index, *states.raw.shape)
        point, defect = step.take(normals, step.own_leaps(stream, first_block))
        defect += step.gains_not_held(point, normals)
        # Half of the step's growth, as in the trapezoidal rule.
        total += weight * np.sqrt(step.growth / step.discount) * defect
        weight = weight * step.growth * point.survival * ~point.stops
        if not weight.any():
            break
    return total


def path_values(fitted: Fitted, stream: Stream, blocks: range) -> Array:
    """The same from the start."""
    return defects_from(fitted, States.at_start(fitted.forward, len(blocks) * BLOCK), stream, blocks.start)

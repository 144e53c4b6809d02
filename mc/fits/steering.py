"""Paths that follow the drift which the driver implies at a fit, and the fit's defects along them.

Over a step, freeze a = f_z and p = f_grad at the fit. With those as drifts of W and of X, the solution obeys

    Y_i = E[Y_(i+1) + integral of (f - a . Z - p . grad u) dt].

A defect is what the fit leaves of this, by the trapezoidal rule, less the gains z . dW of its hedge. The fit's value at
the start plus its defects, discounted at the rate f_y, is one step of Newton's method. `following.py` takes the same
step by weighing paths, whose variance grows like exp(|a|^2 T); these paths go where the solution lives instead.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import fault

from ..engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ..engine.philox import BLOCK, Stream
from ..engine.sampling import finite_or_zero
from ..engine.states import States, dots, drawn
from .hedging import MOST_SIZES, bounded_hedging
from .regressor import Estimate, Fitted

# The most that a drift moves a coordinate of W in one step, in deviations. The identity above holds for any drift, so
# this only keeps a wild fit from throwing paths to infinity.
_MOST_DEVIATIONS = 4.0
# Likewise for f_y dt, so that the growth stays finite.
_MOST_EXPONENT = 50


class Point(NamedTuple):
    """A fit at some states. `payoff` is -inf where stopping is not considered, and `value` is y or the payoff."""

    states: States
    y: Array
    z: Array
    grad: Array
    extra: Array
    f: Array
    payoff: Array
    stops: NDArray[np.bool_]
    value: Array


def _checked(fitted: Fitted, values: Array, states: States, found: Estimate) -> Array:
    if not (finite := np.isfinite(values)).all():
        bad = np.argmin(finite)
        y = found.y[bad] if np.isfinite(found.z[:, bad]).all() else math.inf
        raise fault(fitted.simulation.equation, states.t, states.x[:, bad], y, z=found.z[:, bad])
    return values


def assess(fitted: Fitted, states: States, found: Estimate | None = None) -> Point:
    """With the regressor's estimate, or a given one. Exercise at time 0 is left to the caller."""
    simulation, weights, step = fitted.simulation, fitted.backward.weights, states.step
    found = found or fitted.regressor(states)
    extra = f = np.zeros(states.count)
    if fitted.reference:
        reference = fitted.reference.regressor(states).z
        extra = np.sqrt(dots(reference, reference))
    _checked(fitted, found.y, states, found)
    at_maturity = step == weights.shape[1] - 1
    if fitted.driver and (weights[ARRIVING, step] or not at_maturity):
        f = fitted.driver(states.t, states.x, y=found.y, z=found.z, grad=found.grad, extra=extra)[0]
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
            slopes = fitted.slopes(states.t, states.x, y=point.y, z=point.z, grad=point.grad, extra=point.extra)
            self.by_y = np.where(np.isfinite(slopes[0]), slopes[0], 0.0)
            if (drift := _finite(slopes[1 : 1 + d])) is not None:
                most = _MOST_DEVIATIONS / math.sqrt(self.length)
                self.drift = drift.clip(-most, most)
            if (push := _finite(slopes[1 + d :])) is not None:
                self.push = states.over_stretch(push)
        self.growth = self.discount * np.exp(np.minimum(self.by_y * self.length, _MOST_EXPONENT))
        self._leaving = weights[LEAVING, states.step] * self.running(point) - point.y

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

    def gains_not_held(self, normals: Array) -> Array | float:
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
        return (1 - held) * root * dots(self.z, normals)

    def take(self, normals: Array) -> tuple[Point, Array]:
        """The point that these normals lead to, and the defect."""
        later = assess(self.fitted, self.moved(normals))
        return later, self.defect(later, normals)

    def repeated(self, copies: int) -> Step:
        """The same step from several copies of all the states, for taking many branches at once."""
        found = copy.copy(self)
        found.states = self.states.repeated(copies)
        for name in ("z", "drift", "push", "_leaving"):
            if (array := getattr(self, name)) is not None:
                setattr(found, name, np.tile(array, copies))
        return found


def defects_from(fitted: Fitted, states: States, stream: Stream, first_block: int) -> Array:
    """For fresh paths from these states, the sums of their defects until the fit stops them."""
    point, weight, total = assess(fitted, states), np.ones(states.count), np.zeros(states.count)
    for index in range(states.step, len(fitted.forward.times) - 1):
        step, normals = Step(fitted, point), drawn(stream, first_block, index, *states.raw.shape)
        point, defect = step.take(normals)
        defect += step.gains_not_held(normals)
        # Half of the step's growth, as in the trapezoidal rule.
        total += weight * np.sqrt(step.growth / step.discount) * defect
        weight = weight * step.growth * ~point.stops
    return total


def path_values(fitted: Fitted, stream: Stream, blocks: range) -> Array:
    """The same from the start."""
    return defects_from(fitted, States.at_start(fitted.forward, len(blocks) * BLOCK), stream, blocks.start)

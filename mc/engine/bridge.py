"""A barrier that is watched between the times of a grid, by the Brownian bridge.

The barrier is cut into smooth faces. If the room left to a face is a > 0 at the start of a step and b at its end, and
has the variance v over it, the path touched that face with the chance exp(-2 a max(b, 0) / v). Given the touch, it came
after a mean share a M((a + |b|) / sqrt(v)) / sqrt(v) of the step, where M is Mills' ratio.

Both are exact where the room is a Brownian motion with drift, and otherwise of first order in the step. So the room of
a price is taken between logarithms. Faces are taken to be touched independently.
"""

from __future__ import annotations

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import JUMPS, Array, Node, apply, component, evaluate, gradient, value_range, walk
from fdbsde.kernels import Formula
from fdbsde.problem import Domain, Equation

from .breaks import JUST_AFTER, may_jump
from .diffusion import Diffusion
from .events import require_finite
from .forward import forward_scheme
from .jumps import PriceJumps
from .paths import INDEPENDENT
from .sampling import SCALE_PILOT
from .states import States, drawn

# Up to this dimension, the least or the greatest entry of a vector has a face for each. Their cost grows like d^2.
_MOST_SPLIT = 10
_KINKS = ("min", "max", "abs", "smallest", "largest", "where", "call", *JUMPS)
# A touch is left out if its chance is below exp(-this), about 2e-9.
_LARGEST_EXPONENT = 20.0
# Bounds that keep products of rooms and variances finite, as where a price is 0.
_FURTHEST, _LEAST_VARIANCE = 1e50, 1e-200
# Noise counts as proportional to what is watched if it grows at least like this power of it: halfway from a root.
_PROPORTIONAL = 0.75
# Few paths touch a face within a step that leaves it this many deviations away.
_CLEAR = 3.0
# In a corridor of this many deviations of a step, the product of the two chances errs by 2%, and soon by far less.
_CORRIDOR = 2.0
# Empirical: the error falls steadily once the mean square change of a face's noise in a step is this share of its own.
# It is measured on so many paths, from the first number of steps. No first level takes more than the second.
_STEADY_CHANGE, _TRIAL_PATHS = 0.2, 1024
_FIRST_TRIAL, MOST_BRIDGE_STEPS = 16, 128
# Jumps are put at the end of their step, which is of first order once few steps hold two. So many steps for each.
_STEPS_A_JUMP = 4.0
# Newton's method finds the state at a touch in so many iterations. It is then read this many deviations to either side.
_ITERATIONS, _BESIDE = 3, 1e-9


class Gauge(NamedTuple):
    """The `rooms` (faces, n) of some states, and their `gradients` (faces, d, n) in x."""

    rooms: Array
    gradients: Array

    @property
    def inside(self) -> NDArray[np.bool_]:
        return self.rooms.min(axis=0) > 0


class Touches(NamedTuple):
    """Of one step. Paths have a chance of `survival` (n,), which is 1 but for the m that come `near`.

    The others are (faces, m): the `chances` of ending on each face, the mean `shares` of the step until then, and the
    room that the straight line between the step's ends still has at that time, its `chords`.
    """

    survival: Array
    near: NDArray[np.intp]
    chances: Array
    shares: Array
    chords: Array


def touches(before: Array, after: Array, variances: Array) -> Touches:
    """From the rooms and their variances over the step, all (faces, n). Paths that start outside are left alone."""
    from scipy.special import erfcx

    variances = np.maximum(variances, _LEAST_VARIANCE)
    exponents = 2 * before * after / variances
    near = np.flatnonzero(((exponents < _LARGEST_EXPONENT).any(axis=0)) & (before > 0).all(axis=0))
    a, b, deviations = before.take(near, 1), after.take(near, 1), np.sqrt(variances.take(near, 1))
    each = np.exp(-np.clip(exponents.take(near, 1), 0, 2 * _LARGEST_EXPONENT))
    survival = np.ones(before.shape[1])
    survival[near] = staying = (1 - each).prod(axis=0)
    shares = a / deviations * math.sqrt(math.pi / 2) * erfcx((a + np.abs(b)) / (math.sqrt(2) * deviations))
    return Touches(survival, near, each * ((1 - staying) / each.sum(axis=0)), shares, a + shares * (b - a))


def _extremes(node: Node, op: str, d: int) -> list[Node]:
    """Formulas of which this one is the "min" or the "max"."""
    if node.op == op:
        return [part for arg in node.args for part in _extremes(arg, op, d)]
    if node.op == ("smallest" if op == "min" else "largest") and d <= _MOST_SPLIT:
        return [component(node.args[0], k) for k in range(d)]
    return [node.args[0], -node.args[0]] if (node.op, op) == ("abs", "max") else [node]


class Bridge:
    """The continuous knock-out of one equation.

    Attributes
    ----------
    faces : formulas in t and x, all positive just where the contract is alive.
    rough : whether the barrier has corners, is not known to be smooth, or pays what varies along it. The order is then
        1/2 at worst.
    jumps : whether a level may jump in time.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.schedule.knock_out is not None
        self._equation, self._barrier, d = equation, equation.schedule.knock_out, equation.dimension
        self._sides = _extremes(self._barrier.room, "min", d)
        self.faces = [face for side in self._sides for face in self._faces_of(side)]
        self._gradients = [gradient(face, d) for face in self.faces]
        self._formula = Formula([*self.faces, *self._gradients], d)
        kinked = any(node.op in _KINKS and "x" in node.variables for node in walk(self.faces))
        # A touch is paid at the bridge's mean state, which leaves out its noise along the face.
        self.rough = kinked or (d > 1 and self.pays_by_state) or len(self.faces) > min(len(self._sides), 2)
        self.jumps = may_jump(self.faces)

    def _faces_of(self, side: Node) -> list[Node]:
        d = self._equation.dimension
        if side.op != "sub" or all("x" in arg.variables for arg in side.args):
            return [side]
        high, low = side.args
        if "x" in high.variables:
            return [self._difference(part, low, part) for part in _extremes(high, "min", d)]
        return [self._difference(high, part, part) for part in _extremes(low, "max", d)]

    def _difference(self, high: Node, low: Node, watched: Node) -> Node:
        interior = self._equation.derived(Domain).interior
        if all(value_range(node, **interior)[0] > 0 for node in (high, low)) and self._is_price(watched):
            return apply("log", high) - apply("log", low)
        return high - low

    def _is_price(self, watched: Node) -> bool:
        """Whether its noise grows in proportion to it."""
        dynamics = self._equation.dynamics
        if all(dynamics.logarithmic):
            return True
        states = (dynamics.start, 2 * dynamics.start)
        small, large = (evaluate(watched, x=x[:, None]).item() for x in states)
        quiet, loud = (self._noise(watched, 0.0, x) for x in states)
        return 0 < small < large and loud >= quiet * (large / small) ** _PROPORTIONAL > 0

    def _slope(self, node: Node, t: float, x: Array) -> Array:
        return evaluate(gradient(node, len(x)), t=t, x=x[:, None]).ravel() + np.zeros(len(x))

    def _noise(self, node: Node, t: float, x: Array) -> float:
        """The deviation of a formula in a unit of time, at one state."""
        return float(np.linalg.norm(self._slope(node, t, x) @ self._equation.derived(Diffusion).sigma(t, x)))

    @functools.cached_property
    def clear_time(self) -> float:
        """For how long nearly all paths from the start stay clear of the barrier."""
        return self.clear_time_from(self._equation.dynamics.start)

    def clear_time_from(self, x: Array) -> float:
        dynamics, found, start = self._equation.dynamics, math.inf, x[:, None]
        drift = evaluate(dynamics.drift, t=0.0, x=start).ravel()
        for face in self.faces:
            room, noise = evaluate(face, t=0.0, x=start).item(), self._noise(face, 0.0, x)
            toward = -float(np.sum(self._slope(face, 0.0, x) * drift))
            if room <= 0:
                return 0.0
            if noise > 0:
                found = min(found, (room / (_CLEAR * noise)) ** 2)
            if toward > 0:
                found = min(found, room / (_CLEAR * toward))
        return found

    @functools.cached_property
    def resolving_steps(self) -> float:
        """The equal steps from which the bridge converges steadily. Fewer can agree on a wrong value."""
        steps = _FIRST_TRIAL
        while (
            needed := steps * self._change_of_noise(steps) / _STEADY_CHANGE
        ) > 2 * steps and steps < MOST_BRIDGE_STEPS:
            steps = min(math.ceil(needed), MOST_BRIDGE_STEPS)
        for_jumps = _STEPS_A_JUMP * self._equation.derived(PriceJumps).expected if self._equation.jumps else 0.0
        # At a corner the noise changes in any step, which the order allows for.
        return max(min(needed, MOST_BRIDGE_STEPS / 4) if self.rough else needed, self._corridor_steps(), for_jumps)

    def _change_of_noise(self, steps: int) -> float:
        """The mean square of the change of the loadings over a step, as a share of theirs, on paths that touch."""
        d, maturity = self._equation.dimension, self._equation.maturity
        forward = forward_scheme(self._equation, np.linspace(0, maturity, steps + 1), np.zeros(d))
        states, change, size = States.at_start(forward, _TRIAL_PATHS), 0.0, 0.0
        for step in range(steps):
            later = States(forward, step + 1, states.moved(drawn(SCALE_PILOT, 0, step, d, states.count)))
            before, after = self.gauge(states), self.gauge(later, arriving=True)
            first, last = self.loadings(before, states, step), self.loadings(after, later, step)
            squares = np.sum(first**2 + last**2, axis=1) / 2
            found = touches(before.rooms, after.rooms, squares * maturity / steps)
            change += np.sum(found.chances * np.sum((last - first) ** 2, axis=1)[:, found.near])
            size += np.sum(found.chances * squares[:, found.near])
            states = later
        return float(change / size) if 0 < size < math.inf else 0.0

    def _corridor_steps(self) -> float:
        """Those within which paths seldom come near both of two levels; 0 if there is one."""
        if len(self.faces) != 2 or len(self._sides) != 2:
            return 0.0
        maturity, start, found = self._equation.maturity, self._equation.dynamics.start, 0.0
        width = self.faces[0] + self.faces[1]
        for t in maturity * (np.arange(_FIRST_TRIAL) + 0.5) / _FIRST_TRIAL:
            noise = min(self._noise(face, t, start) for face in self.faces)
            if (room := evaluate(width, t=t, x=start[:, None]).item()) > 0:
                found = max(found, maturity * (_CORRIDOR * noise / room) ** 2)
        return found

    def just_after(self, t: float) -> float:
        """The time at which a step from t reads the levels."""
        return t + JUST_AFTER * self._equation.maturity * self.jumps

    def gauge(self, states: States, arriving: bool = False) -> Gauge:
        """With the levels just after this time, or if `arriving` just before. A break is itself just after its jump."""
        nudge = JUST_AFTER * self._equation.maturity * (-3 if arriving else 1) if self.jumps else 0.0
        rows, count = self._formula(states.t + nudge, states.x), len(self.faces)
        if not math.isfinite(rows.sum()):
            rooms = require_finite("barrier.on", np.clip(rows[:count], -_FURTHEST, _FURTHEST), states.t, states.x)
            rows = np.vstack([rooms, np.where(np.isfinite(rows[count:]), rows[count:], 0.0)])
        return Gauge(rows[:count], rows[count:].reshape(count, *states.raw.shape))

    @staticmethod
    def loadings(gauge: Gauge, states: States, step: int) -> Array:
        """(faces, d, n): sigma^T times each gradient, with the coefficients of this step, which the states may end."""
        forward = states.forward
        if forward.general:
            then = copy.copy(states)
            then.step = step
            return np.array([then.hedge(each) for each in gauge.gradients])
        volatilities = forward.scales[step, :, None] / math.sqrt(forward.times[step + 1] - forward.times[step])
        scaled = states.times_stretch(gauge.gradients) * volatilities
        if forward.structure == INDEPENDENT:
            return scaled
        return forward.factors[min(step, len(forward.factors) - 1)].T @ scaled

    def payment(self, face: int, t: Array, raw: Array, across: Array) -> Array:
        """What a touch pays at times (m,), where the raw states (d, m) meet a face if they move along `across` (d, m).

        A holder who may stop at any time does so an instant before, if that pays more.
        """
        equation, rebate = self._equation, self._barrier.rebate
        prices, domain = np.array(equation.dynamics.logarithmic)[:, None], equation.derived(Domain)

        def observed(moved: Array) -> Array:
            return np.where(prices, np.exp(moved), np.clip(moved, domain.lower[:, None], domain.upper[:, None]))

        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS if self.pays_by_state else 0):
                x = observed(raw)
                slope = evaluate(self._gradients[face], t=t, x=x) * np.where(prices, x, 1)
                lengths = evaluate(self.faces[face], t=t, x=x) / np.sum(slope * across, axis=0)
                raw = raw - np.where(np.isfinite(lengths), lengths, 0.0) * across
            beyond, short = observed(raw - _BESIDE * across), observed(raw + _BESIDE * across)
        paid = evaluate(rebate, t=t, x=beyond) + np.zeros(len(t))
        if equation.american and equation.payoff is not None:
            paid = np.maximum(paid, evaluate(equation.payoff, t=t, x=short))
        return require_finite("barrier.rebate", paid[None], float(t[0]), beyond)[0]

    @property
    def pays_by_state(self) -> bool:
        return self._equation.american or "x" in self._barrier.rebate.variables

    @property
    def fixed_payment(self) -> float | None:
        """What every touch pays, if that is one number."""
        rebate = self._barrier.rebate
        return float(rebate.value) if rebate.constant and not self._equation.american else None

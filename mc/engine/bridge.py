"""A barrier that is watched at all times, cut into smooth faces for the Brownian bridge of `valuation/barrier.py`.

The bridge is exact where the distance to a face is a Brownian motion with drift, and otherwise of first order in the
step. So the distance of a price is taken between logarithms.

The barrier's distance is the least of its sides, such as a lower and an upper level, which make a corridor. A side has
several faces if it watches a least or greatest entry. A formula's volatility is |sigma^T gradient|.
"""

from __future__ import annotations

import functools
import math
from itertools import pairwise

import numpy as np

from fdbsde.formulas import Array, Node, apply, component, evaluate, gradient, substitute, tree, value_range
from fdbsde.kernels import Formula, FormulaTable, formula_table
from fdbsde.problem import Domain, Equation

from .breaks import JUST_AFTER, may_jump
from .contract import ContractScheme
from .diffusion import Diffusion
from .forward import forward_scheme
from .jumps import PriceJumps
from .sampling import SCALE_PILOT, finite_or_zero
from .states import States, drawn

# Up to this dimension, the least or the greatest entry of a vector has a face for each. Their cost grows like d^2.
_MOST_SPLIT = 10
_KINKS = ("min", "max", "abs", "smallest", "largest", "where", "call", "table", *tree.JUMPS)
# A touch is left out if its chance is below exp(-this), about 2e-9.
LARGEST_EXPONENT = 20.0
# Bounds that keep products of distances and variances finite, as where a price is 0.
FURTHEST_FACE, LEAST_VARIANCE = 1e50, 1e-200
# A watched formula counts as a price if its volatility grows at least like this power of its value. That is halfway
# between a square root (1/2) and proportion (1).
_PROPORTIONAL = 0.75
# Few paths touch a face within a step that leaves it this many deviations away.
_CLEAR = 3.0
# In a corridor of this many deviations of a step, the product of the two chances errs by 2%, and soon by far less.
_CORRIDOR = 2.0
# Empirical: the error falls steadily once the mean square change of a face's volatility in a step is this share of it.
# It is measured on so many paths, from the first number of steps. No first level takes more than the second.
_STEADY_CHANGE, _TRIAL_PATHS = 0.2, 1024
_FIRST_TRIAL, MOST_BRIDGE_STEPS = 16, 128
# Jumps are put at the end of their step, which is of first order once few steps hold two. So many steps for each.
_STEPS_A_JUMP = 4.0
# Newton's method finds the state at a touch in so many iterations. It is then read this many deviations to either side.
_ITERATIONS, _BESIDE = 3, 1e-9


def _extremes(node: Node, op: str, d: int) -> list[Node]:
    """Formulas of which this one is the "min" or the "max"."""
    if node.op == op:
        return [part for arg in node.args for part in _extremes(arg, op, d)]
    if node.op == ("smallest" if op == "min" else "largest") and d <= _MOST_SPLIT:
        return [component(node.args[0], k) for k in range(d)]
    return [node.args[0], -node.args[0]] if (node.op, op) == ("abs", "max") else [node]


def _touch_chances(before: Array, after: Array, variances: Array) -> Array:
    """The chances (faces, n) that a bridge between two distances reaches 0, scaled to add up to that of any touch."""
    exponents = 2 * before * after / np.maximum(variances, LEAST_VARIANCE)
    chances = np.exp(-exponents.clip(0, LARGEST_EXPONENT))
    alive_and_near = (before > 0).all(axis=0) & (exponents < LARGEST_EXPONENT).any(axis=0)
    any_touch = 1 - (1 - chances).prod(axis=0)
    return chances * (alive_and_near * any_touch / chances.sum(axis=0))


class Bridge:
    """The continuous knock-out of one equation.

    Attributes
    ----------
    faces : formulas in t and x, all positive just where the contract is alive.
    rough : whether the barrier has corners, is not known to be smooth, or pays what varies along it. The order is then
        1/2 at worst.
    formula, rebate : compiled: the faces and then their gradients, and what the barrier pays.
    nudge : how long after a time a step from it reads the levels; 0 unless they may jump in time.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.schedule.knock_out is not None
        self._equation, self._barrier, d = equation, equation.schedule.knock_out, equation.dimension
        self._sides = _extremes(self._barrier.distance, "min", d)
        self.faces = [face for side in self._sides for face in self._faces_of(side)]
        self._gradients = [gradient(face, d) for face in self.faces]
        self.formula, self.rebate = Formula([*self.faces, *self._gradients], d), Formula([self._barrier.rebate], d)
        kinked = any(node.op in _KINKS and "x" in node.variables for node in tree.walk(self.faces))
        has_corners = len(self.faces) > min(len(self._sides), 2)
        # A touch is paid at the bridge's mean state, which leaves out its noise along the face.
        self.rough = kinked or has_corners or (d > 1 and self.pays_by_state)
        self.nudge = JUST_AFTER * equation.maturity * may_jump(self.faces)

    def scheme(self, conditions: FormulaTable) -> ContractScheme:
        """The barrier as kernels hold it, beside the `conditions` of a grid's times."""
        payments, faces, rebate = formula_table(self.payments), self.formula.handle, self.rebate.handle
        return ContractScheme(conditions, payments, faces, rebate, self.pays_by_state, self.nudge)

    def _faces_of(self, side: Node) -> list[Node]:
        """Split a side "watched - level" or "level - watched" into a face for each term of a min or max in it."""
        d = self._equation.dimension
        if side.op != "sub" or all("x" in arg.variables for arg in side.args):
            return [side]
        high, low = side.args
        if "x" in high.variables:
            return [self._difference(part, low, part) for part in _extremes(high, "min", d)]
        return [self._difference(high, part, part) for part in _extremes(low, "max", d)]

    def _difference(self, high: Node, low: Node, watched: Node) -> Node:
        """The distance high - low, or log high - log low if both are positive and `watched` moves like a price."""
        interior = self._equation.derived(Domain).interior
        if all(value_range(node, **interior)[0] > 0 for node in (high, low)) and self._is_price(watched):
            return apply("log", high) - apply("log", low)
        return high - low

    def _is_price(self, watched: Node) -> bool:
        """Whether the watched formula's volatility grows in proportion to its value."""
        dynamics = self._equation.dynamics
        if all(dynamics.logarithmic):
            return True
        states = (dynamics.start, 2 * dynamics.start)
        small, large = (evaluate(watched, x=x[:, None]).item() for x in states)
        at_small, at_large = (self._volatility(watched, 0.0, x) for x in states)
        return 0 < small < large and at_large >= at_small * (large / small) ** _PROPORTIONAL > 0

    def _slope(self, node: Node, t: float, x: Array) -> Array:
        return evaluate(gradient(node, len(x)), t=t, x=x[:, None]).ravel() + np.zeros(len(x))

    def _volatility(self, node: Node, t: float, x: Array) -> float:
        return float(np.linalg.norm(self._slope(node, t, x) @ self._equation.derived(Diffusion).sigma(t, x)))

    @functools.cached_property
    def clear_time(self) -> float:
        """For how long nearly all paths from the start stay clear of the barrier."""
        return self.clear_time_from(self._equation.dynamics.start)

    def clear_time_from(self, x: Array) -> float:
        """The least time t at which `_CLEAR` volatility sqrt(t), or `_CLEAR` drift t, covers the distance to a face."""
        dynamics, least_time, start = self._equation.dynamics, math.inf, x[:, None]
        drift = evaluate(dynamics.drift, t=0.0, x=start).ravel()
        for face in self.faces:
            distance, volatility = evaluate(face, t=0.0, x=start).item(), self._volatility(face, 0.0, x)
            toward = -float(np.sum(self._slope(face, 0.0, x) * drift))
            if distance <= 0:
                return 0.0
            if volatility > 0:
                least_time = min(least_time, (distance / (_CLEAR * volatility)) ** 2)
            if toward > 0:
                least_time = min(least_time, distance / (_CLEAR * toward))
        return least_time

    @functools.cached_property
    def resolving_steps(self) -> float:
        """The equal steps from which the bridge converges steadily. Fewer can agree on a wrong value.

        It is the greatest of three needs: that a face's volatility changes little within a step, that a step seldom
        spans a corridor, and that a step seldom holds two jumps of prices.
        """
        for_jumps = _STEPS_A_JUMP * self._equation.derived(PriceJumps).expected if self._equation.jumps else 0.0
        return max(self._steady_volatility_steps(), self._corridor_steps(), for_jumps)

    def _steady_volatility_steps(self) -> float:
        """The steps that bring `_volatility_change` down to `_STEADY_CHANGE`, as it is proportional to their length."""
        trial = _FIRST_TRIAL
        while True:
            needed = trial * self._volatility_change(trial) / _STEADY_CHANGE
            if not (needed > 2 * trial and trial < MOST_BRIDGE_STEPS):
                # At a corner the volatility changes in any step, which the order allows for.
                return min(needed, MOST_BRIDGE_STEPS / 4) if self.rough else needed
            trial = min(math.ceil(needed), MOST_BRIDGE_STEPS)

    def _distances_and_loadings(self, t: float, states: States) -> tuple[Array, Array]:
        """The distances (faces, n) at a time, and sigma^T times their gradients (faces, d, n) at the states' time."""
        distances, gradients = np.split(self.formula(t, states.x), [len(self.faces)])
        gradients = finite_or_zero(gradients).reshape(len(self.faces), *states.raw.shape)
        return distances.clip(-FURTHEST_FACE, FURTHEST_FACE), np.array([states.hedge(each) for each in gradients])

    def _volatility_change(self, steps: int) -> float:
        """E|l_end - l_start|^2 / E|l|^2 over trial paths and steps, where l = sigma^T times a face's gradient.

        Each path, step and face is weighted by its chance of a touch. The bridge takes l as constant over a step, so
        this measures its error.
        """
        d, maturity = self._equation.dimension, self._equation.maturity
        forward = forward_scheme(self._equation, np.linspace(0, maturity, steps + 1), np.zeros(d))
        raw, change, size = States.at_start(forward, _TRIAL_PATHS).raw, 0.0, 0.0
        for step, (begin, end) in enumerate(pairwise(forward.times)):
            states = States(forward, step, raw)
            before, l_start = self._distances_and_loadings(begin + self.nudge, states)
            raw = states.moved(drawn(SCALE_PILOT, 0, step, d, states.count))
            # A grid time lies just after any jump of the level, so 3 nudges earlier is before that jump.
            after, l_end = self._distances_and_loadings(end - 3 * self.nudge, States(forward, step, raw))
            variance_rates = np.sum(l_start**2 + l_end**2, axis=1) / 2
            chances = _touch_chances(before, after, variance_rates * (end - begin))
            change += np.sum(chances * np.sum((l_end - l_start) ** 2, axis=1))
            size += np.sum(chances * variance_rates)
        return float(change / size) if 0 < size < math.inf else 0.0

    def _corridor_steps(self) -> float:
        """The steps within which paths seldom come near both of two levels; 0 if there is one level."""
        if len(self.faces) != 2 or len(self._sides) != 2:
            return 0.0
        maturity, start, steps = self._equation.maturity, self._equation.dynamics.start, 0.0
        width = self.faces[0] + self.faces[1]
        for t in maturity * (np.arange(_FIRST_TRIAL) + 0.5) / _FIRST_TRIAL:
            volatility = min(self._volatility(face, t, start) for face in self.faces)
            if (distance := evaluate(width, t=t, x=start[:, None]).item()) > 0:
                steps = max(steps, maturity * (_CORRIDOR * volatility / distance) ** 2)
        return steps

    @property
    def pays_by_state(self) -> bool:
        return self._equation.american or "x" in self._barrier.rebate.variables

    @functools.cached_property
    def payments(self) -> list[Formula | None]:
        """For each face its `_payment`, or None if a touch pays nothing."""
        rebate, d = self._barrier.rebate, self._equation.dimension
        if rebate.constant and not rebate.value and not self._equation.american:
            return [None] * len(self.faces)
        return [Formula([self._payment(*each)], d) for each in zip(self.faces, self._gradients, strict=True)]

    def _payment(self, face: Node, slope: Node) -> Node:
        """What a touch pays. Newton's method finds where the raw state meets the face, along a given direction.

        A holder who may stop at any time does so an instant before the touch, if that pays more.
        """
        # Compiled formulas have fixed inputs, and the stepper passes these in them.
        touch_time, inward, raw_before, raw_after, share_of_step = tree.Y, tree.Z, tree.X, tree.GRAD, tree.reading(0)
        equation, domain = self._equation, self._equation.derived(Domain)
        is_price = tree.number(equation.dynamics.logarithmic)

        def at(node: Node, raw: Node) -> Node:
            clipped = apply("min", apply("max", raw, tree.number(domain.lower)), tree.number(domain.upper))
            return substitute(node, {"t": touch_time, "x": apply("where", is_price, apply("exp", raw), clipped)})

        touch = raw_before + share_of_step * (raw_after - raw_before)
        raw_slope = slope * apply("where", is_price, tree.X, 1)
        for _ in range(_ITERATIONS if self.pays_by_state else 0):
            length = at(face, touch) / tree.reduce("sum", at(raw_slope, touch) * inward)
            touch = touch - apply("where", apply("finite", length), length, 0) * inward
        rebate = at(self._barrier.rebate, touch - _BESIDE * inward)
        if equation.american and equation.payoff is not None:
            return apply("max", rebate, at(equation.payoff, touch + _BESIDE * inward))
        return rebate

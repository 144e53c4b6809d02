"""Grids of times that pass through the dates of the schedule, and through the times where formulas switch."""

from __future__ import annotations

import functools
import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array, Node, evaluate, gradient, growth
from fdbsde.problem import Equation, GaussianDynamics, HestonDynamics, surveyed_times

from .breaks import JUST_AFTER, may_jump, model_breaks, model_formulas
from .bridge import MOST_BRIDGE_STEPS, Bridge
from .events import has_contract
from .quadrature import at_times
from .roughness import contract_formulas, steep_coordinates
from .square_roots import SquareRoots

_POLYNOMIAL = ("variable", "add", "sub", "neg", "mul", "div", "pow", "sum", "stack", "spread")
_MOST_STABLE_STEPS = 512
# How close two fixed times may be, as a share of the maturity.
_CLOSEST = 1e-10
# Steps that have no bias pass through up to this many breaks of the model, which serves the hedge and Z.
_FEW_BREAKS = 16
# Empirical: Heston's steps converge steadily once xi^2 dt is below this many variances. They are never unstable,
# so no more than the second number are needed at first.
_HESTON_NOISE, _MOST_HESTON_STEPS = 8.0, 64
# Empirical: the same for a square-root coordinate of an `sde`, whose own law a payoff may read. Its steps come near its
# bound once xi^2 times the maturity is the second share of its distance from there.
_ROOT_NOISE, _WITHIN_REACH = 2.0, 0.3
# Z is read from the first step. It is right to about 1% if xi^2 dt is this share of the variance at the start.
# That step is cut by at most the second number, since the noise of Z grows as it shrinks.
_FIRST_NOISE, _MOST_FIRST_CUT = 0.1, 16
# On a graded grid, the time left to a date falls as this power of the steps left. Empirical. The second is for a payoff
# that is steep beside the bound of a square-root coordinate, whose law there is made by the last few steps.
_GRADING, _STEEP_GRADING = 1.5, 2.5
# An American right is long if its rate times its maturity is above the first number; above the second, that counts as
# the second. Its first step then has at most the third number as its rate times its length.
_LEAST_DISCOUNT, _MOST_DISCOUNT, _DISCOUNT_A_STEP = 0.5, 16.0, 0.125
# From a start near a barrier, fixed times grow by this factor, between these two shares of the maturity. Empirical.
_EARLY_GROWTH, _EARLIEST, _LATEST_EARLY = 4.0, 1e-9, 0.2


def _shares_left(shares: Array, decay: float) -> Array:
    """The shares of an interval that are left, when these shares of the integral of exp(-decay s) over it are."""
    return np.log1p(shares * math.expm1(decay)) / decay if decay else shares


class PathGrids:
    """The grids of one equation. `remainder` is what steps sample of its driver.

    Attributes
    ----------
    dates, periods : the dates of the schedule, with 0 and maturity, and the number of intervals between them.
    switches : the times just after a formula jumps or kinks in t, so that a step from there sees its new values.
    breaks : the `switches`, and early times that keep the first step clear of a continuous barrier.
    jumps : the times at which a formula may be discontinuous in t: the `switches`, and the dates that coincide with a
        switch. It is empty if no formula can jump.
    """

    def __init__(self, equation: Equation, remainder: Node, *, exact_in_time: bool) -> None:
        self.equation, self._remainder, maturity = equation, remainder, equation.maturity
        self.dates = np.union1d(equation.schedule.dates, [0, maturity])
        self.periods = 1 + sum(date > 0 for date in equation.schedule.dates)

        barrier = equation.schedule.knock_out
        self._bridge = equation.derived(Bridge) if barrier else None
        barrier_formulas = [barrier.distance, barrier.rebate] if barrier else []
        american_payoff = [equation.payoff] if equation.payoff and equation.american else []
        kinks = surveyed_times([remainder, *american_payoff, *barrier_formulas], equation.dynamics, maturity)
        # Steps that are exact need not stop at the breaks of the model, and do so only if those are few.
        if len(of_model := equation.derived(model_breaks)) <= _FEW_BREAKS or not exact_in_time:
            kinks = np.union1d(kinks, of_model)
        clear_of_next = np.diff(kinks, append=math.inf) > _CLOSEST * maturity
        self.switches = kinks[clear_of_next & ~self._beside(kinks, self.dates)] + JUST_AFTER * maturity
        self.breaks = np.union1d(self.switches, self._early_times(self._bridge)) if self._bridge else self.switches
        self.jumps = np.zeros(0)
        if may_jump([remainder, *barrier_formulas, *equation.derived(model_formulas)]):
            self.jumps = np.union1d(self.switches, self.dates[self._beside(self.dates, kinks)])

    def _early_times(self, bridge: Bridge) -> Array:
        """Times that grow geometrically, from that until which the paths stay clear of the barrier."""
        first_share = max(bridge.clear_time / self.equation.maturity, _EARLIEST)
        count = math.ceil(math.log(_LATEST_EARLY / min(first_share, _LATEST_EARLY), _EARLY_GROWTH))
        early = self.equation.maturity * first_share * _EARLY_GROWTH ** np.arange(count)
        return early[~self._beside(early, np.union1d(self.dates, self.switches))]

    def _beside(self, times: Array, fixed: Array) -> NDArray[np.bool_]:
        """Which times are too close to one of some increasing `fixed` times to be fixed themselves."""
        closest = _CLOSEST * self.equation.maturity
        return np.searchsorted(fixed, times + closest, side="right") > np.searchsorted(fixed, times - closest)

    @functools.cached_property
    def stable_steps(self) -> int:
        """The steps from which a general model's scheme, and a barrier's bridge, converge steadily."""
        for_bridge = math.ceil(min(self._bridge.resolving_steps, MOST_BRIDGE_STEPS)) if self._bridge else 1
        return max(self._steps_for_model(), for_bridge)

    @property
    def steps_without_roots(self) -> int:
        """The `stable_steps` but for those of square-root coordinates, whose steps are stable at any length."""
        if self._bridge or isinstance(self.equation.dynamics, GaussianDynamics | HestonDynamics):
            return self.stable_steps
        return self._steps_for_drift()

    @functools.cached_property
    def _decay(self) -> float:
        """The rate at which the steps of a long American right thin out, or 0.

        Each step loses its length squared, discounted. That sum is least if steps grow at half the rate of discount.
        """
        equation, maturity = self.equation, self.equation.maturity
        if not equation.american:
            return 0.0
        start, slope = equation.dynamics.start[:, None], gradient(equation.driver, equation.dimension, "y")
        t, y = maturity * np.linspace(0.05, 0.95, 10), evaluate(equation.payoff or equation.terminal, t=0.0, x=start)
        rates = -evaluate(equation.with_own_readings(slope), t=t, x=start, y=y, z=0 * start, grad=0 * start)
        discount = min(float(np.nan_to_num(rates).min()) * maturity, _MOST_DISCOUNT)
        return discount / (2 * maturity) if discount > _LEAST_DISCOUNT else 0.0

    @property
    def steps_for_exercise(self) -> int:
        """The steps with which a long American right loses only a small share of its value between them."""
        return math.ceil(-2 * math.expm1(-self._decay * self.equation.maturity) / _DISCOUNT_A_STEP)

    def _steps_for_model(self) -> int:
        dynamics = self.equation.dynamics
        if isinstance(dynamics, HestonDynamics):
            return min(max(self._steps_for_drift(), self._steps_for_variance(dynamics)), _MOST_HESTON_STEPS)
        return 1 if isinstance(dynamics, GaussianDynamics) else max(self._steps_for_drift(), self._steps_for_roots())

    def _steps_for_roots(self) -> int:
        """The steps with xi^2 dt <= `_ROOT_NOISE` times the typical distance of each square-root coordinate."""
        ratio = self.equation.derived(SquareRoots).survey.noise.max(initial=0.0)
        return math.ceil(min(ratio / _ROOT_NOISE, _MOST_HESTON_STEPS))

    @functools.cached_property
    def _grading(self) -> float:
        roots = self.equation.derived(SquareRoots)
        reached = np.compress(roots.survey.beyond_feller & (roots.survey.noise > _WITHIN_REACH), roots.coordinates)
        is_steep = len(reached) and steep_coordinates(self.equation, contract_formulas(self.equation)) & {*reached}
        return _STEEP_GRADING if is_steep else _GRADING

    def _steps_for_variance(self, dynamics: HestonDynamics) -> int:
        """The steps with xi^2 dt <= `_HESTON_NOISE` v, where xi is the volatility of variance and v the greater of
        the initial and the long-run variance.
        """
        maturity = self.equation.maturity
        t = np.linspace(0, maturity, 9)
        variance = max(dynamics.start[1], float(np.median(at_times(dynamics.long_variance, t))))
        xi = float(np.median(at_times(dynamics.vol_of_variance, t)))
        return math.ceil(xi**2 * maturity / (_HESTON_NOISE * variance)) if variance else 1

    def _steps_for_drift(self) -> int:
        """The steps with dt |eigenvalue| <= 1 for the drift's Jacobian at the start. Half as many are unstable."""
        dynamics, maturity = self.equation.dynamics, self.equation.maturity
        if "x" not in dynamics.drift.variables:
            return 1
        start, rate = dynamics.start[:, None], 0.0
        # Forward differences, with a step of 1e-4 relative to each coordinate, or absolute near 0.
        moves = np.diag(1e-4 * (1 + np.abs(dynamics.start)))
        for t in (0.0, maturity / 2, maturity):
            changes = evaluate(dynamics.drift, t=t, x=start + moves) - evaluate(dynamics.drift, t=t, x=start)
            jacobian = np.nan_to_num(changes / np.diag(moves), nan=0.0, posinf=0.0, neginf=0.0)
            # A short stretch between breaks has steps of its own.
            rate = max(rate, float(np.abs(np.linalg.eigvals(jacobian)).max()) * self._share_around(t))
        return min(math.ceil(rate * maturity) or 1, _MOST_STABLE_STEPS)

    def _share_around(self, t: float) -> float:
        """The weight of the drift at time t in the count of stable steps.

        It is 1, unless t lies between two breaks that are closer than the shortest step. Then it is their distance
        as a share of the maturity.
        """
        maturity = self.equation.maturity
        fixed = np.array([0, *self.breaks, maturity])
        stretch = np.searchsorted(self.breaks, t + 2 * JUST_AFTER * maturity)
        share = float(np.diff(fixed)[stretch]) / maturity
        return share if share < 1 / _MOST_STABLE_STEPS else 1.0

    @functools.cached_property
    def sharp_in_x(self) -> bool:
        """Whether the driver may have a narrow feature in x: a part that is a Python function or not a polynomial.

        Paths spread from the start like sqrt(t), so the driver's mean over them may then change like 1 / sqrt(t).
        """
        parts = (node for node in self._remainder.walk() if "x" in node.variables)
        parts_in_x = (node for node in parts if node.op == "call" or node.variables <= {"t", "x"})
        return any(growth(node, frozenset("x")) == math.inf or node.op not in _POLYNOMIAL for node in parts_in_x)

    def times(self, steps: int, graded: bool, least: int = 0, from_start: bool = False) -> Array:
        """A grid of about so many steps through the dates. If `graded`, steps shrink toward each date and maturity.

        With `least` it also passes through the `breaks`, and then has at least so many steps between any two of those.
        They then also grow with time, if `graded` for a long American right.
        With `from_start`, they shrink toward time 0 too if the driver is `sharp_in_x`, and a root's first is short.
        """
        if steps < self.periods:
            raise InputError(f"steps = {steps} is too few for the contract's dates; use at least {self.periods}")
        decay = self._decay if graded and least else 0.0
        fixed, counts = self._intervals(steps, least, decay)
        power = self._grading if graded and not self.equation.american else 1.0
        pieces = [
            end - (end - begin) * _shares_left(np.linspace(1, 0, count + 1)[1:] ** power, decay * (end - begin))
            for (begin, end), count in zip(pairwise(fixed), counts, strict=True)
        ]
        if from_start and self.sharp_in_x:
            pieces[0] = fixed[1] * (pieces[0] / fixed[1]) ** 2
        early = self._early_time(first=pieces[0][0]) if from_start else []
        return np.concatenate([[0.0], early, *pieces])

    def _intervals(self, steps: int, least: int, decay: float) -> tuple[Array, NDArray[np.int64]]:
        """The times that a grid passes through, and the number of steps between each two of them."""
        maturity, contract = self.equation.maturity, has_contract(self.equation)
        if not least or not (contract or len(self.breaks) or decay):
            # Each period gets one step, and the rest are shared in proportion to length.
            return self.dates, 1 + np.diff(np.floor(self.dates / maturity * (steps - self.periods) + 0.5)).astype(int)
        # Each interval gets its share of the steps, rounded up to a multiple of `least`.
        fixed = np.union1d(self.dates, self.breaks)
        clock = -np.expm1(-decay * fixed) if decay else fixed
        multiples = np.diff(clock) / clock[-1] * steps / least
        if contract or decay:
            multiples *= 1 - _CLOSEST  # A rounding error must not add a multiple.
        if contract:
            multiples[0] = max(multiples[0], 2)  # The fit at time 0 is shaped by the next, so no date may be there.
        return fixed, least * np.ceil(multiples).astype(int)

    def _early_time(self, first: float) -> list[float]:
        """For Heston's variance or a square-root coordinate, an extra time before the `first` after 0, or none.

        Z is estimated from the first step's normals, which needs xi^2 dt to be small beside the distance from 0.
        """
        dynamics, rate = self.equation.dynamics, self.equation.derived(SquareRoots).survey.first_rate
        if isinstance(dynamics, HestonDynamics) and dynamics.start[1]:
            rate = evaluate(dynamics.vol_of_variance, t=first / 2).item() ** 2 / dynamics.start[1]
        cut = min(rate * first / _FIRST_NOISE, _MOST_FIRST_CUT)
        return [first / cut] if cut > 2 else []

    def equal_times(self, steps: int) -> Array:
        """Equal steps, cut at the breaks, so that no short window is taken to last for a whole step."""
        return np.union1d(np.linspace(0, self.equation.maturity, steps + 1), self.breaks)

"""The Black-Scholes implied volatility of a call or a put: European, Bermudan or American."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

from ..errors import InputError, ToleranceError
from ..formulas.calculus import substitute, unroll
from ..formulas.proofs import are_equal, restricted
from ..formulas.tree import ZERO, Array, Node, X, component, evaluate, number
from ..problem.breaks import break_times
from ..problem.drivers import Linear
from ..problem.equation import Equation
from ..problem.exercise import Exercise
from ..problem.misreadings import warn_of_input, without_input_warnings
from ..problem.models import BlackScholes
from ..problem.statement import Problem

# Early exercise takes further solves. `solve` is handed in, since it depends on this module through `Solution`.
Solve = Callable[..., Any]
_ROUNDING = 1e-9
# What rounding and quadrature leave in a price, as a share of the spot and the strike.
_PRICE_ROUNDING = 1e-14
# If volatilities that differ by these shares fit the value within its error, there is a warning, or no answer.
_LOOSE, _UNFIXED = 0.01, 0.1
# The least and the most deviation of the log price that is tried: by the formula, and by `fd`.
_BY_FORMULA, _BY_GRIDS = (1e-12, 50.0), (1e-4, 8.0)
# `fd` aims at the value's own error, kept between these shares of what the volatility adds, for up to a second a solve.
_FINEST, _COARSEST, _BUDGET = 1e-6, 1e-4, 3e7
# The bounds of an American option are sought among so many times, and those where a curve bends.
_TIMES = 65


def implied_volatility(
    problem: Problem, value: float, rate: float | None, error: float = 0.0, solve: Solve | None = None
) -> float:
    """The constant volatility at which the problem's call or put is worth `value` under Black-Scholes.

    `error` is the error of the value; NaN (not estimated) counts as 0. If it leaves the volatility open by over 1% of
    itself there is a warning, and by over 10% an InputError. `rate` None means the driver's own discount rate.
    """
    if problem.equation.system:
        raise InputError(
            "a problem with modes, choices or further equations has no implied volatility; "
            "use fdbsde.implied on a plain option, with this value as its price"
        )
    error = 0.0 if math.isnan(error) else error
    option = _Option(problem.equation, rate, value, error, solve)
    error += _PRICE_ROUNDING * (option.spot + option.strike)
    least_price, most_price = option.bounds
    if not least_price - error <= value <= most_price + error:
        bounds = f"the option's no-arbitrage bounds, {least_price:.6g} to {most_price:.6g}"
        raise InputError(f"no volatility gives the value {value:.6g}: it is outside {bounds}")
    implied = option.volatility(value) if least_price + error < value < most_price - error else math.nan
    if 0 < implied < math.inf and option.is_fixed(implied, _LOOSE, value, error):
        return implied
    low, high = option.volatility(value - error), option.volatility(value + error)
    fitting = f"the value {value:.6g}, with its error {error:.2g}, fits any volatility from {low:.3g} to {high:.3g}"
    if 0 < implied < math.inf and option.is_fixed(implied, _UNFIXED, value, error):
        warn_of_input(f"{fitting}; solve with a smaller tol for a closer one", stacklevel=3)
        return implied
    advice = "take a strike nearer to the forward price"
    if error > _ROUNDING * option.strike:
        advice = f"solve with a smaller tol, or {advice}"
    raise InputError(f"the implied volatility is not fixed: {fitting}; {advice}")


class _Option:
    """The problem's call or put under Black-Scholes, with the rate and the dividend yield as formulas in t."""

    def __init__(self, equation: Equation, rate: float | None, value: float, error: float, solve: Solve | None) -> None:
        self._solve = solve
        schedule, self._maturity = equation.schedule, equation.maturity
        has_no_other_terms = not equation.knock_in and all(each is schedule.obstacle for each in schedule.conditions)
        if not (equation.dynamics.logarithmic[0] and has_no_other_terms and self._maturity):
            raise InputError(
                "implied volatility needs a European, Bermudan or American option with no other terms, "
                "before maturity, under black-scholes or heston"
            )
        self._sign, self.strike = _option_of(equation)
        self.spot = float(equation.dynamics.start[0])
        # A driver that discounts is -r y, so at y = 1 and z = 0 it is -r.
        self._rate = -_at_start(equation, equation.driver) if rate is None else number(rate)
        self._dividend = _at_start(equation, component(equation.dynamics.dividend, 0))
        self._american, self._dates = equation.american, (*equation.exercise_dates, self._maturity)
        self._has_formula = not (equation.american or equation.exercise_dates)
        times = np.linspace(0, self._maturity, _TIMES) if self._american else np.array(self._dates)
        cuts = np.union1d(break_times([self._rate, self._dividend], self._maturity), [0, *times])
        can_exercise = np.full(len(cuts), True) if self._american else np.isin(cuts, times)
        # Today's worth of the asset and of the strike, at each time at which they may be exchanged.
        self._assets = self.spot * np.exp(-_integrals(self._dividend, cuts)[can_exercise])
        self._cash = self.strike * np.exp(-_integrals(self._rate, cuts)[can_exercise])
        # What volatility adds to the price. It sets the tolerance of the solves by `fd` (finite differences).
        time_value = max(value - self.bounds[0], error, _ROUNDING * self.strike)
        self._tol = float(np.clip(error, _FINEST * time_value, _COARSEST * time_value))
        self.price = functools.cache(self._by_formula if self._has_formula else self._by_grids)

    @property
    def bounds(self) -> tuple[float, float]:
        """The no-arbitrage bounds: the prices at volatility 0 and as the volatility tends to infinity.

        The first is the best discounted gain over the exercise times, or 0. The second is the largest discounted worth
        of what the holder receives (the asset for a call, the strike for a put) after time 0, or the gain at the first
        exercise time if that is more.
        """
        gains = self._sign * (self._assets - self._cash)
        received = (self._assets if self._sign > 0 else self._cash)[int(self._dates[0] == 0) :]
        return max(float(gains.max()), 0.0), float(max(received.max(), gains[0]))

    def _by_formula(self, volatility: float) -> tuple[float, float]:
        """The Black-Scholes price of the European call (sign 1) or put (sign -1), and its error, which is 0."""
        sign, asset, cash = self._sign, self._assets[-1], self._cash[-1]
        deviation = volatility * math.sqrt(self._maturity)
        d1 = math.log(asset / cash) / deviation + deviation / 2
        return sign * (asset * ndtr(sign * d1) - cash * ndtr(sign * (d1 - deviation))), 0.0

    def _by_grids(self, volatility: float) -> tuple[float, float]:
        """The price with early exercise, and its error, by finite differences. A missed tolerance is accepted."""
        if self._solve is None:
            raise InputError("implied volatility with early exercise needs a solution that came from solve")
        with without_input_warnings():
            problem = Problem(
                model=BlackScholes(spot=self.spot, volatility=volatility, drift=self._rate, dividend=self._dividend),
                maturity=self._maturity,
                terminal="max(x - K, 0)" if self._sign > 0 else "max(K - x, 0)",
                driver=Linear(rate=self._rate),
                exercise=Exercise("american" if self._american else self._dates),
                parameters={"K": self.strike},
            )
        try:
            solution = self._solve(problem, "fd", tol=self._tol, budget=_BUDGET)
        except ToleranceError as missed:
            solution = missed.solution
        return solution.value, solution.error

    def volatility(self, price: float) -> float:
        """The volatility that gives a price; 0 or inf if it is beyond all that are tried."""
        if not self.bounds[0] < price < self.bounds[1]:
            return 0.0 if price <= self.bounds[0] else math.inf
        least, most = np.array(_BY_FORMULA if self._has_formula else _BY_GRIDS) / math.sqrt(self._maturity)

        def excess(volatility: float) -> float:
            """The model's price less the target. It is 0 once well within the grid's error, which ends the search."""
            model_price, error = self.price(volatility)
            return model_price - price if abs(model_price - price) > min(error, self._tol) / 10 else 0.0

        # Bracket the root by halving or doubling a first guess, and then find it by Brent's method.
        low = high = float(most / 32)
        while excess(low) > 0:
            if (low := (high := low) / 2) < least:
                return 0.0
        while excess(high) < 0:
            if (high := 2 * (low := high)) > most:
                return math.inf
        return low if low == high else float(brentq(excess, low, high, xtol=1e-14 if self._has_formula else 1e-8 * low))

    def is_fixed(self, volatility: float, share: float, value: float, error: float) -> bool:
        """Whether the prices at volatility * (1 - share) and * (1 + share) enclose `value`, allowing for all errors."""
        (below, below_error), (above, above_error) = (self.price(volatility * (1 + side * share)) for side in (-1, 1))
        return below + below_error < value - error and value + error < above - above_error


def _at_start(equation: Equation, node: Node) -> Node:
    """A formula at the starting state and for a sure payment of 1, as one in t."""
    start = equation.dynamics.start
    variables = {"x": number(start), "y": number(1.0), "z": number(0 * start), "grad": number(0 * start)}
    return substitute(unroll(equation.with_own_readings(node), equation.dimension), variables)


def _integrals(node: Node, times: Array) -> Array:
    """The integrals of a formula in t from the first of the times, which is 0, to each."""
    if node.constant:
        return evaluate(node).item() * times

    def value(t: float) -> float:
        return evaluate(node, t=t).item()

    # A sliver between a date and a jump that rounding has put beside it would trouble the quadrature.
    parts = (
        quad(value, a, b, limit=200)[0] if b - a > _ROUNDING * b else value(a) * (b - a) for a, b in pairwise(times)
    )
    return np.cumsum([0.0, *parts])


def _option_of(equation: Equation) -> tuple[int, float]:
    """The sign (1 for a call, -1 for a put) and the strike. Raises unless early exercise has the same payoff."""
    sign, strike = _call_or_put(equation, equation.terminal)
    if (payoff := equation.payoff) is not None and payoff is not equation.terminal:
        early = None if "t" in payoff.variables else _call_or_put(equation, payoff)
        if early is None or early[0] != sign or not math.isclose(early[1], strike, rel_tol=_ROUNDING):
            raise InputError("implied volatility needs exercise to pay the terminal function")
    return sign, strike


def _call_or_put(equation: Equation, paid: Node) -> tuple[int, float]:
    """The sign and the strike K for which the formula `paid` is max(sign * (x[0] - K), 0), or an InputError.

    K is read from the payoff at 1000 times the spot for a call, and at 1/1000 of it for a put. The guess is checked at
    2001 states, and then proved from the formula.
    """
    x = equation.dynamics.start[:, None] * np.geomspace(1e-3, 1e3, 2001)
    x[1:] = x[1:, ::-1]  # A function that uses another coordinate then fails the test below.
    payoff = np.broadcast_to(evaluate(paid, t=equation.maturity, x=x), x.shape[1:])
    opaque = any(node.op == "call" for node in paid.walk())
    for sign, strike in ((1, x[0, -1] - payoff[-1]), (-1, x[0, 0] + payoff[0])):
        fits = strike > 0 and np.allclose(payoff, np.maximum(sign * (x[0] - strike), 0), _ROUNDING, _ROUNDING * strike)
        # A Python function has no tree, and only its values to go by.
        if fits and (opaque or _is_option(equation, paid, sign, strike)):
            return sign, float(strike)
    raise InputError("implied volatility needs the terminal function max(x - K, 0) or max(K - x, 0)")


def _is_option(equation: Equation, paid: Node, sign: int, strike: float) -> bool:
    """Whether `paid` is proved to be sign * (x[0] - strike) on the paying side of the strike, and 0 on the other."""
    d, gain = equation.dimension, sign * (component(X, 0) - number(strike))
    sides = (0, strike * (1 - _ROUNDING)), (strike * (1 + _ROUNDING), math.inf)
    for (low, high), expected in zip(sides, (ZERO, gain)[::sign], strict=True):
        box = np.array([low, *[0] * (d - 1)]), np.array([high, *[math.inf] * (d - 1)])
        if not are_equal(restricted(paid, x=box), expected, d, _ROUNDING):
            return False
    return True

"""The Black-Scholes implied volatility of a European call or put."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

from ..errors import InputError
from ..formulas.proofs import are_equal, restricted
from ..formulas.tree import ZERO, Node, X, component, evaluate, number
from ..problem.equation import Equation
from ..problem.statement import Problem

_ROUNDING = 1e-9


def implied_volatility(problem: Problem, value: float, rate: float | None) -> float:
    equation = problem.equation
    if not equation.dynamics.logarithmic[0] or equation.schedule.conditions or not equation.maturity:
        raise InputError("implied volatility needs a European option, before maturity, under black-scholes or heston")
    sign, strike = _call_or_put(equation)
    discounting = -_integral(equation, equation.driver) if rate is None else rate * equation.maturity
    asset = equation.dynamics.start[0] * math.exp(-_integral(equation, component(equation.dynamics.dividend, 0)))
    cash = strike * math.exp(-discounting)

    def excess(deviation: float) -> float:
        d1 = math.log(asset / cash) / deviation + deviation / 2
        return sign * (asset * ndtr(sign * d1) - cash * ndtr(sign * (d1 - deviation))) - value

    if not excess(1e-12) < 0 < excess(50):
        raise InputError(f"no volatility gives the value {value:.6g}: it is outside the option's no-arbitrage bounds")
    return brentq(excess, 1e-12, 50, xtol=1e-14) / math.sqrt(equation.maturity)


def _integral(equation: Equation, node: Node) -> float:
    """The integral over time of a formula, at the starting state and for a sure payment of 1."""
    x = equation.dynamics.start[:, None]
    # extra = -1 is the CVaR of minus that payment, which needs no margin.
    extra = (1.0 if equation.buyer else -1.0) if equation.margin and equation.margin.reference == "cvar" else 0.0
    variables: dict[str, Any] = {"x": x, "y": 1.0, "z": 0 * x, "grad": 0 * x, "extra": extra}
    return quad(lambda t: evaluate(node, t=t, **variables).item(), 0, equation.maturity, limit=200)[0]


def _call_or_put(equation: Equation) -> tuple[int, float]:
    """+1 or -1, and the strike. Far values of the terminal function suggest them, and its tree must bear them out."""
    x = equation.dynamics.start[:, None] * np.geomspace(1e-3, 1e3, 2001)
    x[1:] = x[1:, ::-1]  # A function that uses another coordinate then fails the test below.
    payoff = np.broadcast_to(evaluate(equation.terminal, x=x), x.shape[1:])
    opaque = any(node.op == "call" for node in equation.terminal.walk())
    for sign, strike in ((1, x[0, -1] - payoff[-1]), (-1, x[0, 0] + payoff[0])):
        fits = strike > 0 and np.allclose(payoff, np.maximum(sign * (x[0] - strike), 0), _ROUNDING, _ROUNDING * strike)
        # A Python function has no tree, and only its values to go by.
        if fits and (opaque or _is_option(equation, sign, strike)):
            return sign, strike
    raise InputError("implied volatility needs the terminal function max(x - K, 0) or max(K - x, 0)")


def _is_option(equation: Equation, sign: int, strike: float) -> bool:
    d, gain = equation.dimension, sign * (component(X, 0) - number(strike))
    sides = (0, strike * (1 - _ROUNDING)), (strike * (1 + _ROUNDING), math.inf)
    for (low, high), expected in zip(sides, (ZERO, gain)[::sign], strict=True):
        box = np.array([low, *[0] * (d - 1)]), np.array([high, *[math.inf] * (d - 1)])
        if not are_equal(restricted(equation.terminal, x=box), expected, d, _ROUNDING):
            return False
    return True

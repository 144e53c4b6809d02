"""Bounds on the value that follow from the payoffs and the driver alone, by the comparison theorem for BSDEs.

A function of t alone has Z = 0. So u lies below the solution of the ODE U' = -sup over x of f(t, x, U, 0) that ends at
the largest payoff, and above the like ODE with the infimum and the smallest payoff. Interval arithmetic bounds f(t, x,
y, 0) by lines in y, for which the ODEs have closed forms. Where no line bounds it, a constant may still do.
"""

from __future__ import annotations

import math

import numpy as np

from ..formulas import tree
from ..formulas.calculus import gradient
from ..formulas.proofs import Box, value_range
from ..formulas.tree import Node
from .conditions import Role
from .domain import Domain
from .equation import Equation

_UNBOUNDED = (-math.inf, math.inf)
# The constants that are tried as bounds; and the share of one within which the driver's slope must be finite.
_ROUND_NUMBERS, _NEAR = (-1.0, 0.0, 1.0, 2.0, 10.0, 100.0), 1e-6
_WITHOUT_SLOPE = (*tree.JUMPS, "eq", "where", "call")


def comparison_bounds(equation: Equation) -> tuple[float, float]:
    """The least and the greatest value that the problem can have. What cannot be proved is infinite."""
    other_conditions = any(condition.role is not Role.EXERCISE for condition in equation.schedule.conditions)
    if equation.system or other_conditions or equation.knock_in or any(each.cvar for each in equation.readings):
        return _UNBOUNDED
    zero = np.zeros(equation.dimension)
    boxes: dict[str, Box] = equation.derived(Domain).boxes | {"z": (zero, zero), "grad": (zero, zero)}
    boxes["readings"] = equation.reading_range
    least, most = value_range(equation.terminal, **boxes)
    if equation.payoff is not None and equation.payoff is not equation.terminal:
        most = max(most, value_range(equation.payoff, **boxes)[1])
    if (least, most) == _UNBOUNDED:
        return _UNBOUNDED
    driver = equation.controlled_noise.driver if equation.controlled_noise else equation.driver
    source = value_range(driver, **boxes, y=(0, 0))
    if any(node.op in _WITHOUT_SLOPE and "y" in node.variables for node in driver.walk()):
        return _UNBOUNDED
    slopes = value_range(gradient(driver, equation.dimension, "y"), **boxes) if "y" in driver.variables else (0.0, 0.0)
    maturity = equation.maturity
    low, high = (
        -_ode_upper_bound(-least, -source[0], slopes, maturity),
        _ode_upper_bound(most, source[1], slopes, maturity),
    )
    if not math.isfinite(slopes[1] - slopes[0]):
        slope = gradient(driver, equation.dimension, "y")
        low = max(low, _constant_bound(driver, slope, boxes, least, sign=-1))
        high = min(high, _constant_bound(driver, slope, boxes, most, sign=1))
    return low, high


def _constant_bound(driver: Node, slope: Node, boxes: dict[str, Box], payoff: float, sign: int) -> float:
    """A constant beyond the extreme `payoff` that the solution cannot cross: above it for the sign 1, else below.

    The driver must point back at that constant, and have a finite slope beside it. The payoff and some round numbers
    are tried.
    """
    for level in sorted(each for each in (sign * payoff, *_ROUND_NUMBERS) if sign * payoff <= each < math.inf):
        y, near = sign * level, _NEAR * (1 + abs(level))
        points_back = value_range(sign * driver, **boxes, y=(y, y))[1] <= 0
        if points_back and value_range(slope, **boxes, y=(y - near, y + near))[1] < math.inf:
            return y
    return sign * math.inf


def keeps_sign(equation: Equation, component: int, sign: int) -> bool:
    """Whether a component of a system is proved never to be negative (`sign` 1), or never positive (-1).

    That is so if all that it can pay or be stopped at has the sign, and so has its driver at y = z = 0.
    """
    system, zero = equation.system, np.zeros(equation.dimension)
    assert system is not None
    formulas = [regime.drivers[component].driver for regime in system.regimes]
    for action in (action for each in system.components for action in each.actions):
        formulas += [each.value for each in action.followers if each.component == component]
        if action.component == component:
            formulas.append(action.condition.update)
    boxes: dict[str, Box] = equation.derived(Domain).boxes | {"t": (0.0, system.horizon), "y": (0.0, 0.0)}
    boxes |= {"z": (zero, zero), "grad": (zero, zero)}
    boxes["modes"] = system.modes.values.min(initial=0), system.modes.values.max(initial=0)
    return all(value_range(sign * formula, **boxes)[0] >= 0 for formula in formulas)


def _ode_upper_bound(terminal: float, source: float, slopes: tuple[float, float], maturity: float) -> float:
    """An upper bound on U(0), given U(T) <= terminal and -U' <= source + slope U for a slope within `slopes`."""
    with np.errstate(over="ignore"):
        fastest, slowest = np.exp(max(slopes[1], 0) * maturity), np.exp(min(slopes[0], 0) * maturity)
    if terminal <= 0 and source <= 0:
        # At an infinite slope, as of a root of y, the solution may leave 0.
        return float(terminal * slowest) if slopes[1] < math.inf else math.inf
    return float((max(terminal, 0) + max(source, 0) * maturity) * fastest)

"""The constant linear part of a driver, rate y + tilt . z, which is exact as a discount factor and a drift of W."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, are_equal, evaluate, split_affine, tree
from fdbsde.problem import Equation, GaussianDynamics

from .diffusion import Diffusion

# Times as shares of the maturity. The outer two are no round numbers, at which a window would be likely.
_SHARES_OF_TIME = (0.2871, 0.5, 0.7193)


class DriverParts(NamedTuple):
    """driver = rate y + tilt . z + remainder. A general model has no tilt.

    If `linear_but_for_readings`, the remainder is proved to hold nothing but multiples of the readings.
    """

    rate: float
    tilt: Array
    remainder: Node
    linear_but_for_readings: bool


def split_driver(equation: Equation) -> DriverParts:
    free, linear, rest = split_affine(equation.driver, tree.UNKNOWNS)
    rate, tilt, constant = _coefficients(equation, split_affine(linear, frozenset({"readings"}))[0])
    remainder = equation.driver - tree.number(rate) * tree.Y
    # A sum over the coordinates is too dear to take a tilt of 0 from a driver whose terms in z are all nonlinear.
    only_nonlinear = "z" in rest.variables and not linear.variables & {"z", "grad"}
    if isinstance(equation.dynamics, GaussianDynamics) and not only_nonlinear:
        remainder = remainder - tree.reduce("sum", tree.number(tilt) * tree.Z)
    return DriverParts(rate, tilt, remainder, constant and rest.is_literal(0) and free.constant and not free.value)


def _slopes(equation: Equation, linear: Node, t: float) -> Array:
    """The slopes (3, d) of a linear formula at the start, in y, in z and in grad u."""
    d, start = equation.dimension, equation.dynamics.start[:, None]
    units, none = np.eye(d), np.zeros((d, 1))
    probes = ((1.0, none, none), (0.0, units, none), (0.0, none, units))
    return np.array([evaluate(linear, t=t, x=start, y=y, z=z, grad=grad) + np.zeros(d) for y, z, grad in probes])


def _usual_time(equation: Equation, linear: Node) -> float:
    """A time at which the slopes are of middling size, so that a short window is not taken for all times."""
    times = [share * equation.maturity for share in _SHARES_OF_TIME]
    if "t" not in linear.variables:
        return times[1]
    return sorted(times, key=lambda t: np.abs(_slopes(equation, linear, t)).sum())[1]


def _coefficients(equation: Equation, linear: Node) -> tuple[float, Array, bool]:
    """The rate and the tilt of a linear formula at the start, and whether they are proved to hold everywhere.

    A term p . grad u equals (sigma^-1 p) . z, so tilt = f_z + sigma^-1 f_grad.
    Any coefficients would do, since what they miss stays in the remainder.
    """
    dynamics, d = equation.dynamics, equation.dimension
    middle = _usual_time(equation, linear)
    by_y, by_z, by_grad = _slopes(equation, linear, middle)
    if not np.isfinite([by_y, by_z, by_grad]).all():
        return 0.0, np.zeros(d), False
    rate = float(by_y[0])
    absorbed = tree.number(rate) * tree.Y
    if not isinstance(dynamics, GaussianDynamics):
        return rate, np.zeros(d), are_equal(linear, absorbed, d)
    price_of_risk: Array = np.zeros(d)
    if by_grad.any():
        sigma = equation.derived(Diffusion).sigma(middle, dynamics.start)
        price_of_risk = np.linalg.lstsq(sigma, by_grad, rcond=1e-7)[0].astype(float)
    tilt = by_z + price_of_risk
    if not dynamics.correlation.constant and np.abs(tilt).max() > 1e-13:
        return rate, tilt, False  # The drift of a step is then right only for short steps.
    held = tree.X * tree.GRAD if dynamics.logarithmic[0] else tree.GRAD
    pushes = dynamics.volatility * tree.number(dynamics.correlation.factor(middle) @ price_of_risk)
    absorbed = absorbed + tree.reduce("sum", tree.number(by_z) * tree.Z + pushes * held)
    # On both sides, so that a drift which is rounding alone is judged against the volatility and not against 0.
    scale = tree.reduce("sum", 1e-3 * (1 + dynamics.volatility) * held)
    return rate, tilt, are_equal(linear + scale, absorbed + scale, d, 1e-10)

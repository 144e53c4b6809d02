"""The constant linear part of a driver, rate y + tilt . z, which is exact as a discount factor and a drift of W."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, are_equal, evaluate, split_affine, tree
from fdbsde.problem import Equation, GaussianDynamics

from .diffusion import Diffusion
from .inverses import pseudo_inverse

# The times, as shares of the maturity, at which the slopes are sampled. The outer two are not round numbers, so that
# they are unlikely to fall in a short window of time that a user wrote into the driver.
_SHARES_OF_TIME = (0.2871, 0.5, 0.7193)


class DriverParts(NamedTuple):
    """driver = rate y + tilt . z + remainder. Only a Gaussian model (`GaussianDynamics`) has a nonzero tilt.

    A reading is a number that the driver takes from another component's solution. If `linear_but_for_readings`, the
    remainder is proved to hold nothing but multiples of the readings.
    """

    rate: float
    tilt: Array
    remainder: Node
    linear_but_for_readings: bool


def split_driver(equation: Equation) -> DriverParts:
    """Write the driver as rate y + tilt . z + remainder, with a constant rate and a constant tilt (d,).

    They are the slopes of the driver's linear terms at the starting state. The remainder is the driver minus
    rate y + tilt . z, so the split is exact even where those slopes vary.
    """
    source_terms, linear_terms, nonlinear_terms = split_affine(equation.driver, tree.UNKNOWNS)
    linear_without_readings = split_affine(linear_terms, frozenset({"readings"})).free
    rate, tilt, slopes_are_constant = _coefficients(equation, linear_without_readings)
    remainder = equation.driver - tree.number(rate) * tree.Y
    # If z appears only in nonlinear terms, the tilt is 0. Subtracting tilt . z would then change nothing, but would
    # cost a sum over d coordinates at every evaluation, so it is skipped.
    only_nonlinear = "z" in nonlinear_terms.variables and not linear_terms.variables & {"z", "grad"}
    if isinstance(equation.dynamics, GaussianDynamics) and not only_nonlinear:
        remainder = remainder - tree.reduce("sum", tree.number(tilt) * tree.Z)
    no_other_terms = nonlinear_terms.is_literal(0) and source_terms.constant and not source_terms.value
    return DriverParts(rate, tilt, remainder, linear_but_for_readings=slopes_are_constant and no_other_terms)


def _slopes(equation: Equation, linear: Node, t: float) -> Array:
    """The slopes (3, d) of a linear formula in y (repeated), z and grad u, at time t and the starting state."""
    d, start = equation.dimension, equation.dynamics.start[:, None]
    units, zeros = np.eye(d), np.zeros((d, 1))
    # A linear formula, evaluated with one unknown at a unit vector and the others at 0, gives its slope in that one.
    probes = ((1.0, zeros, zeros), (0.0, units, zeros), (0.0, zeros, units))
    return np.array([evaluate(linear, t=t, x=start, y=y, z=z, grad=grad) + np.zeros(d) for y, z, grad in probes])


def _usual_time(equation: Equation, linear: Node) -> float:
    """The time at which to read the slopes: of three sampled times, the one where their total size is the median.

    So a slope that holds only in a short window of time is not taken as the constant for all times.
    """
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
    usual_time = _usual_time(equation, linear)
    by_y, by_z, by_grad = _slopes(equation, linear, usual_time)
    if not np.isfinite([by_y, by_z, by_grad]).all():
        return 0.0, np.zeros(d), False
    rate = float(by_y[0])
    absorbed = tree.number(rate) * tree.Y
    if not isinstance(dynamics, GaussianDynamics):
        return rate, np.zeros(d), are_equal(linear, absorbed, d)
    price_of_risk: Array = np.zeros(d)
    if by_grad.any():
        sigma = equation.derived(Diffusion).sigma(usual_time, dynamics.start)
        # Least squares, since sigma may be singular. Singular values below 1e-7 of the largest count as 0.
        price_of_risk = pseudo_inverse(sigma) @ by_grad
    tilt = by_z + price_of_risk
    # A tilt below 1e-13 is rounding. Any other tilt is not exact under a correlation that changes in time, because a
    # step converts it to a drift of the state with the correlation of a single time.
    if not dynamics.correlation.constant and np.abs(tilt).max() > 1e-13:
        return rate, tilt, False
    # Rebuild the terms that rate and tilt account for, to compare them with the linear formula.
    # As z = sigma^T grad u, the term price_of_risk . z equals (sigma price_of_risk) . grad u. Here sigma is
    # diag(volatility) L, with L the root of the correlation. For prices, row k of sigma also has the factor x_k, which
    # is put into `raw_gradient`.
    raw_gradient = tree.X * tree.GRAD if dynamics.logarithmic[0] else tree.GRAD
    grad_coefficients = dynamics.volatility * tree.number(dynamics.correlation.factor(usual_time) @ price_of_risk)
    absorbed = absorbed + tree.reduce("sum", tree.number(by_z) * tree.Z + grad_coefficients * raw_gradient)
    # The formulas must agree to a relative 1e-10, which allows for rounding in the solve above. A coefficient of
    # grad u that is 0 on one side and a rounding error on the other would fail a relative test. So both sides get
    # the same extra term, of 1e-3 (1 + volatility) in each coefficient, against which such an error is negligible.
    padding = tree.reduce("sum", 1e-3 * (1 + dynamics.volatility) * raw_gradient)
    return rate, tilt, are_equal(linear + padding, absorbed + padding, d, 1e-10)

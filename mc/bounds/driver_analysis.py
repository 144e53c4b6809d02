"""Finding the envelopes of a problem's driver f(t, x, y, z), and bounds on its slopes, for the options of `bounds`.

An `Envelope` has a convex function above the driver and a concave one below it, which both touch it at the approximate
solution. It also has the ranges of f_y and f_z, and a `radius` that bounds the length of f_z.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fdbsde.formulas import Array, Node, apply, cancel_x, derivative, substitute, tree, unroll
from fdbsde.problem import DefaultRisk, Equation, GaussianDynamics, Problem

from ..engine.simulation import Simulation
from . import envelopes
from .affine import AffinePart, gathered
from .envelopes import Envelope, Range, Unproved, largest_size, symmetric

# A slope is read this far beside a kink, relative to the largest kink, and then widened by what it may have missed.
_BESIDE_KINK, _SLOPE_MARGIN = 1e-9, 1e-7


def driver_envelope(problem: Problem, envelope: Any, lipschitz: tuple[float, float] | None) -> Envelope:
    """The envelope that these options of `Bounds` ask for. Its slopes and its radius are formulas in t alone.

    Raises `Unproved`, naming the part of the driver whose slopes cannot be bounded.
    """
    found = _envelope_in_x(problem, envelope, lipschitz)
    state = _nonzero_state(problem.equation)
    in_y, in_z = (Range(cancel_x(low, state), cancel_x(high, state)) for low, high in (found.in_y, found.in_z))
    if any("x" in slope.variables for slope in (*in_y, *in_z)):
        raise Unproved("slopes that depend on x")
    radius = envelopes.box_radius(in_z) if "x" in found.radius.variables else found.radius
    if envelope != "generic":
        return found._replace(in_y=in_y, in_z=in_z, radius=radius)
    driver, _ = problem.equation.derived(_driver_in_y_and_z)
    generic = envelopes.from_slopes(driver, symmetric(largest_size(in_y)), symmetric(largest_size(in_z)))
    return generic._replace(radius=radius)


def _envelope_in_x(problem: Problem, envelope: Any, lipschitz: tuple[float, float] | None) -> Envelope:
    """The envelope from the user's formulas, the user's slopes, or the driver itself. Its slopes may still read x."""
    equation, d = problem.equation, problem.dimension
    driver, affine = equation.derived(_driver_in_y_and_z)
    if isinstance(envelope, tuple):
        given = [unroll(equation.scope.scalar("envelope", each, "t x y z"), d) for each in envelope]
        lower, upper = (envelopes.at_approximation(driver) + substitute(each, envelopes.GAPS) for each in given)
        derived = [envelopes.derive(*gathered(each, _nonzero_state(equation))) for each in given]
        return envelopes.with_slopes_of_both(upper, lower, *derived)
    if lipschitz is not None:
        in_y, in_z = lipschitz
        return envelopes.from_slopes(driver, symmetric(tree.number(in_y)), symmetric(tree.number(np.full(d, in_z))))
    if isinstance(problem.driver, DefaultRisk) and problem.control is None:
        return envelopes.from_slopes(driver, _default_risk_slopes(problem, driver), Range(tree.ZERO, tree.ZERO))
    return envelopes.derive(driver, affine)


def _nonzero_state(equation: Equation) -> Array:
    """A state (d,) at which to evaluate formulas from which x cancels."""
    return np.where(equation.dynamics.start == 0, 1, equation.dynamics.start)


def _driver_in_y_and_z(equation: Equation) -> tuple[Node, dict[Node, AffinePart]]:
    """The driver without grad u, and its affine parts."""
    driver = unroll(equation.driver, equation.dimension)
    if "grad" in driver.variables:
        driver = substitute(driver, {"grad": _gradient_in_z(equation)})
    return gathered(driver, _nonzero_state(equation))


def _gradient_in_z(equation: Equation) -> Node:
    """grad u = sigma^-T z, as a formula."""
    dynamics, d = equation.dynamics, equation.dimension
    if (gradient := equation.derived(Simulation).gradient_from_z()) is None:
        raise Unproved("grad u, which a singular or full diffusion matrix does not give")
    if not (isinstance(dynamics, GaussianDynamics) and dynamics.correlation.constant):
        return gradient
    if not np.tril(factor := dynamics.correlation.factor(0.0), -1).any():
        return gradient
    # With the factor inverted here, a volatility that changes in time enters d of the terms and not d^2.
    inverse, z = np.linalg.inv(factor), [tree.component(tree.Z, k) for k in range(d)]
    mixed = tree.stack(sum((tree.number(inverse[k, j]) * z[k] for k in range(j, d)), tree.ZERO) for j in range(d))
    return mixed / (dynamics.volatility * tree.X if dynamics.logarithmic[0] else dynamics.volatility)


def _default_risk_slopes(problem: Problem, driver: Node) -> Range:
    """The least and the greatest slope in y of a driver of default risk.

    Its intensity Q(y) is piecewise linear, so the slope of Q(y) y is linear between the thresholds and has its
    extremes just beside them.
    """
    assert isinstance(problem.driver, DefaultRisk)
    thresholds = np.atleast_1d(problem.equation.scope.tree("driver.thresholds", problem.driver.thresholds).value)
    offset = _BESIDE_KINK * (1 + np.abs(thresholds).max())
    beside = np.concatenate([thresholds, -thresholds])[:, None] + [-offset, offset]
    slope = derivative(driver, ("y", None))
    slopes = [substitute(slope, {"y": tree.number(y)}) for y in beside.ravel()]
    least, most = (functools.reduce(functools.partial(apply, op), slopes) for op in ("min", "max"))
    return Range(least - _SLOPE_MARGIN, most + _SLOPE_MARGIN)

"""The bias that a fit leaves through a driver that is not linear: the Bregman gap, by which the driver's tangent at the
fit misses it at the solution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fdbsde.formulas import curvature_in_z, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..engine.philox import Stream
from ..engine.sampling import AUDIT, DIRECTIONS
from ..engine.simulation import Simulation
from ..engine.states import States
from ..valuation.arrays import point_at
from ..valuation.fitted import Fitted, FitValues
from .directions import aligned_gap, curved_direction, measured_share
from .findings import Audit, Effort
from .gaps import Gap, SamplePoints, drift_distance, driver_gap, located_gap
from .moments import covariance, odd_variance, path_residuals, residual_deviation
from .residuals import TINY, Residuals

# The number of times at which the error of z is measured along the driver's curvature.
_CURVATURE_TIMES = 4
# A discount counts as near 1 while its logarithm is within this. Empirical.
_SMALL_DISCOUNT = 0.3
# The gap is a mean over errors of both signs, and the true error may always have the worse sign.
_SAFETY = 2.0
# The share of a located gap that is added to the value, under a smooth driver. The trapezoidal rule already holds a
# part of the gap, and at a kink about all of it, because the fit's errors at the two ends of a step differ.
_SMOOTH_SHARE = 0.5
_SMOOTH = (
    "variable",
    "add",
    "sub",
    "neg",
    "mul",
    "div",
    "pow",
    "sum",
    "stack",
    "spread",
    "exp",
    "log",
    "sin",
    "cos",
    "tanh",
)
# Under a quadratic driver: the least share of its gap that stays in the error, which is empirical; and the c^2 variance
# from which the fit is not trusted.
_LEAST_SHARE, _MOST_EXPONENT = 0.25, 4.0
# The most `drift_distance` that enters the error. A fit is not trusted from 1 on.
_MOST_DISTANCE = 10


def _sample_points(fitted: Fitted, found: Residuals, variance: float, kept_at: list[States]) -> Iterator[SamplePoints]:
    """Yield the fit and its errors on the kept paths. The `variance` of the residuals is spread evenly over time."""
    lengths, y_errors = np.diff(fitted.forward.times), found.y_errors()
    discounts, ratios = found.discounts(), found.likelihood_ratios()
    variance_rate = variance / float(lengths @ np.mean(ratios * discounts**2, axis=1))
    for states in kept_at:
        point, step, paths = point_at(fitted, states), states.step, slice(states.count)
        yield SamplePoints(
            *(states.t, states.x, point.y, point.z, point.grad, point.readings),
            weight=lengths[step] * discounts[step, paths] * ratios[paths],
            y_error=y_errors[step, paths],
            z_variance=variance_rate + found.odd[step, paths] ** 2 / lengths[step],
            hedge=states.hedge,
            unit=states.over_stretch(np.ones_like(point.z)),
        )


def _along_curvature(
    fitted: Fitted, found: Residuals, variance: float, stream: Stream, effort: Effort, enough: float
) -> tuple[float, float]:
    """The Bregman gap from the error of z along the driver's curvature, with its noise included; and that noise.

    The share of the error that lies along it is measured at a few times, unless even a share of 1 is below `enough`.
    """
    assert fitted.driver is not None and fitted.slopes is not None
    times, random = fitted.forward.times, np.random.default_rng([stream.seed, stream.purpose, 0, 1])
    middles = times[-1] * (np.arange(_CURVATURE_TIMES) + 0.5) / _CURVATURE_TIMES
    steps = np.unique(np.searchsorted(times, middles, side="right") - 1)
    chosen, curved = [found.kept[step] for step in steps], []
    for states, points in zip(chosen, _sample_points(fitted, found, variance, chosen), strict=True):
        # Each chosen step stands for an equal part of the whole life.
        time_scale = times[-1] / len(steps) / (times[states.step + 1] - states.t)
        points = points._replace(weight=time_scale * points.weight)
        curved.append(curved_direction(fitted, fitted.slopes, states, points, random))
    # In more than three dimensions, a driver curved in over a third of them is left to the trials of `gaps`.
    if np.mean([each.rank for each in curved]) > fitted.simulation.d / 3 > 1:
        return 0.0, 0.0
    worst = aligned_gap(fitted.driver, curved, np.ones(len(curved)))
    if worst <= enough or not fitted.regressor.has_gradient:
        return worst, 0.0
    stream = stream._replace(purpose=stream.purpose - AUDIT + DIRECTIONS)
    blocks = effort.blocks * effort.pairs // 2
    shares, noises = np.transpose([measured_share(fitted, each, stream, blocks) for each in curved])
    gap, upper_gap = (aligned_gap(fitted.driver, curved, np.minimum(each, 1)) for each in (shares, shares + noises))
    return upper_gap, upper_gap - gap


def _is_smooth(equation: Equation) -> bool:
    """Whether the driver is built of operations that have no kink in y or z."""
    nodes = equation.derived(Simulation).remainder.walk()
    return all(node.op in _SMOOTH for node in nodes if node.variables & tree.UNKNOWNS)


def _coarser_values(coarser: Fitted, states: States) -> FitValues:
    """A coarser fit at some states, linear in time between its steps. Its time 0 holds the start alone."""
    times = coarser.forward.times
    before = min(int(times.searchsorted(states.t, side="right")) - 1, len(times) - 2)
    share = (states.t - times[before]) / (times[before + 1] - times[before])
    steps = (before if before or not states.step else 1, min(before + 1, max(len(times) - 2, 1)))
    early, late = (coarser.regressor(States(coarser.forward, step, states.raw)) for step in steps)
    return FitValues._make((1 - share) * each + share * other for each, other in zip(early, late, strict=True))


def _located(fitted: Fitted, coarser: Fitted, driver: Formula, found: Residuals) -> Audit | None:
    """The Bregman gap where the change from a `coarser` fit shows the error to lie; None if the two are the same.

    That needs a family which has the solution's form, so that its levels share no blind spot.
    """
    variance, noise = covariance(found, *found.sums_from_start())
    before = [_coarser_values(coarser, states) for states in found.kept]

    def gap(*, at_most: bool) -> Gap | None:
        scaled, spread = found.with_linear_odd(at_most=at_most), max(variance, 0.0) + at_most * noise
        return located_gap(driver, list(_sample_points(fitted, scaled, spread, found.kept)), before)

    likely, most = gap(at_most=False), gap(at_most=True)
    if likely is None or most is None:
        return None
    distance = drift_distance(most.size, residual_deviation(found, max(variance, 0.0) + noise))
    factor = 1 + min(distance, _MOST_DISTANCE)
    correction = _SMOOTH_SHARE * likely.signed if fitted.simulation.equation.derived(_is_smooth) else 0.0
    noise = factor * (most.size - likely.size)
    return Audit(correction=correction, error=factor * most.size, branch_noise=noise, trusted=distance < 1)


def guessed_gap(
    fitted: Fitted, driver: Formula, found: Residuals, stream: Stream, effort: Effort, negligible: float
) -> Audit:
    """The error `_SAFETY` gap (1 + distance), from the Bregman gap of a driver of which nothing else is known.

    The integral of |Z - z|^2 is `variance` + `of_odd`. The distance is the gap in units of the residual.
    """
    variance, noise = covariance(found, *found.sums_from_start())
    variance, likely_odd = max(variance, 0.0) + noise, odd_variance(found.with_linear_odd(at_most=False))
    found = found.with_linear_odd(at_most=True)
    of_odd = odd_variance(found)
    gap = driver_gap(driver, _sample_points(fitted, found, variance, found.kept), stream.seed)
    noise_share = (noise + of_odd - likely_odd) / (variance + of_odd + TINY)
    if fitted.slopes and fitted.simulation.d > 1 and driver.variables & {"z", "grad"}:
        enough = max(2 * gap, negligible / 2)
        aligned, aligned_noise = _along_curvature(fitted, found, variance, stream, effort, enough)
        if aligned > gap:
            gap, noise_share = aligned, max(noise_share, aligned_noise / aligned)
    distance = drift_distance(gap, residual_deviation(found, variance))
    error = _SAFETY * gap * (1 + min(distance, _MOST_DISTANCE))
    return Audit(error=error, branch_noise=error * noise_share, trusted=distance < 1)


def _log_discount(found: Residuals) -> float:
    """The furthest that the logarithm of a path's discount is from 0."""
    return float(np.abs(np.log(found.discounts() + TINY)).max())


def _quadratic_driver(curvature: float, found: Residuals) -> Audit:
    """For f = c |z|^2 / 2 the gap is c / 2 times the variance, in any direction.

    A share of it stays in the error, for the steps and the discount. The higher cumulants add a share that grows with
    the chi-squared distance exp(c^2 variance) - 1 between the laws of the paths under the fit and under the solution.
    """
    likely, most = (found.with_linear_odd(at_most=each) for each in (False, True))
    variance, noise = covariance(found, *path_residuals(likely))
    variance, noise = max(variance, 0.0), math.hypot(noise, odd_variance(most) - odd_variance(likely))
    gap, gap_noise = curvature / 2 * variance, abs(curvature) / 2 * noise
    exponent = min(curvature**2 * variance, _MOST_EXPONENT)
    share = _LEAST_SHARE + _log_discount(found) + math.expm1(exponent) / 2
    error = share * abs(gap) + gap_noise
    return Audit(correction=gap, error=error, branch_noise=gap_noise, trusted=exponent < _MOST_EXPONENT)


def _curvature(equation: Equation) -> float | None:
    """The constant c of a driver c |z|^2 / 2 plus linear terms, if the variance can correct the value; or None.

    With jumps the variance also holds what the fit misses of them, so it only bounds the gap.
    """
    if equation.payoff or equation.readings or equation.jumps:
        return None
    return curvature_in_z(equation.driver, equation.dimension)


def driver_audit(
    fitted: Fitted, coarser: Fitted | None, found: Residuals, stream: Stream, effort: Effort, negligible: float
) -> Audit:
    """The audit of a fit's driver. A `coarser` fit is given only if its family has the solution's form."""
    assert fitted.driver is not None
    curvature = fitted.simulation.equation.derived(_curvature)
    # The variance is discounted twice and the gap once, so they agree only while the discount is near 1.
    if curvature and _log_discount(found) < _SMALL_DISCOUNT:
        return _quadratic_driver(curvature, found)
    located = _located(fitted, coarser, fitted.driver, found) if coarser else None
    return located or guessed_gap(fitted, fitted.driver, found, stream, effort, negligible)

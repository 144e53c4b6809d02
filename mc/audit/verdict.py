"""Turning the residuals of a fit into a correction of the value and an error, with a term for each source of bias.

The fit (y, z) misses the solution (Y, Z). It biases the value through the driver's Bregman gap, which is what the
driver's tangent at the fit misses at the solution; and through its stopping rule, which loses at most the dual gap.

A step's residual is the conditional mean of the amount by which the fit fails the BSDE over it. It is estimated twice,
from two independent halves of the state's successors (its branches), whose covariance is free of the branches' noise.
The part of that amount that is `odd` in the step's normals is (Z - z) . dW. A noise is two standard errors.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, curvature_in_z, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..engine.philox import Stream, purpose
from ..engine.sampling import AUDIT, DIRECTIONS
from ..engine.simulation import Simulation
from ..engine.states import States
from ..valuation.arrays import point_at
from ..valuation.fitted import Fitted, FitValues
from .directions import aligned_gap, curved_direction, measured_share
from .gaps import Gap, ReadingTerm, SamplePoints, drift_distance, driver_gap, located_gap, reading_terms
from .residuals import TINY, Residuals, residuals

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
# A ridge is not proved, so it is taken to be the solution's form only if its fit misses less than this share of |Z|^2.
_NEARLY_EXACT = 0.1
# The most `drift_distance` that enters the error. A fit is not trusted from 1 on.
_MOST_DISTANCE = 10


class Effort(NamedTuple):
    """The size of an audit: blocks of paths, and pairs of branches in each half at each of their steps."""

    blocks: int
    pairs: int

    @property
    def evaluations(self) -> int:
        """How many times the fit is evaluated on a block at each step."""
        return self.blocks * (4 * self.pairs + 2)


class Audit(NamedTuple):
    """Add `correction` and half of `dual_gap` to the value, and `error` to its error.

    More branches would remove `branch_noise` from that error, and more paths `path_noise`. `unexplained` is the share
    of the mean of |Z|^2 that the fit misses. Unless `trusted`, the fit is too poor for the error to hold.
    """

    correction: float = 0.0
    dual_gap: float = 0.0
    error: float = 0.0
    branch_noise: float = 0.0
    path_noise: float = 0.0
    unexplained: float = 0.0
    trusted: bool = True

    def plus(self, other: Audit) -> Audit:
        """Combine two audits: the corrections, errors and noises add, and the worse of the other fields counts."""
        return Audit(
            correction=self.correction + other.correction,
            dual_gap=self.dual_gap + other.dual_gap,
            error=self.error + other.error,
            branch_noise=self.branch_noise + other.branch_noise,
            path_noise=self.path_noise + other.path_noise,
            unexplained=max(self.unexplained, other.unexplained),
            trusted=self.trusted and other.trusted,
        )


def _mean(found: Residuals, samples: Array) -> tuple[float, float]:
    """The mean over the paths, and two of its standard errors."""
    samples = found.likelihood_ratios() * samples
    return float(samples.mean()), 2 * float(samples.std()) / math.sqrt(len(samples))


def _covariance(found: Residuals, a: Array, b: Array) -> tuple[float, float]:
    """The covariance over the paths, and two of its standard errors."""
    centre_a, centre_b = (np.average(each, weights=found.likelihood_ratios()) for each in (a, b))
    return _mean(found, (a - centre_a) * (b - centre_b))


def _path_residuals(found: Residuals) -> Array:
    """Each half's residual (2, n) of a whole path. Their covariance is the integral of |Z - z|^2."""
    return found.sums_from_start() + (found.discounts() * found.odd).sum(axis=0)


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


def _odd_variance(found: Residuals) -> float:
    return _mean(found, np.sum((found.discounts() * found.odd) ** 2, axis=0))[0]


def _residual_deviation(found: Residuals, variance: float) -> float:
    """The root mean square of a path's residual, given the `variance` of its conditional means."""
    return math.sqrt(variance + _odd_variance(found) + _mean(found, found.sums_from_start().mean(axis=0))[0] ** 2)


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
    variance, noise = _covariance(found, *found.sums_from_start())
    before = [_coarser_values(coarser, states) for states in found.kept]

    def gap(*, at_most: bool) -> Gap | None:
        scaled, spread = found.with_linear_odd(at_most=at_most), max(variance, 0.0) + at_most * noise
        return located_gap(driver, list(_sample_points(fitted, scaled, spread, found.kept)), before)

    likely, most = gap(at_most=False), gap(at_most=True)
    if likely is None or most is None:
        return None
    distance = drift_distance(most.size, _residual_deviation(found, max(variance, 0.0) + noise))
    factor = 1 + min(distance, _MOST_DISTANCE)
    correction = _SMOOTH_SHARE * likely.signed if fitted.simulation.equation.derived(_is_smooth) else 0.0
    noise = factor * (most.size - likely.size)
    return Audit(correction=correction, error=factor * most.size, branch_noise=noise, trusted=distance < 1)


def _any_driver(
    fitted: Fitted, driver: Formula, found: Residuals, stream: Stream, effort: Effort, negligible: float
) -> Audit:
    """The error `_SAFETY` gap (1 + distance), from the Bregman gap of a driver of which nothing else is known.

    The integral of |Z - z|^2 is `variance` + `odd_variance`. The distance is the gap in units of the residual.
    """
    variance, noise = _covariance(found, *found.sums_from_start())
    variance, likely_odd = max(variance, 0.0) + noise, _odd_variance(found.with_linear_odd(at_most=False))
    found = found.with_linear_odd(at_most=True)
    odd_variance = _odd_variance(found)
    gap = driver_gap(driver, _sample_points(fitted, found, variance, found.kept), stream.seed)
    noise_share = (noise + odd_variance - likely_odd) / (variance + odd_variance + TINY)
    if fitted.slopes and fitted.simulation.d > 1 and driver.variables & {"z", "grad"}:
        enough = max(2 * gap, negligible / 2)
        aligned, aligned_noise = _along_curvature(fitted, found, variance, stream, effort, enough)
        if aligned > gap:
            gap, noise_share = aligned, max(noise_share, aligned_noise / aligned)
    distance = drift_distance(gap, _residual_deviation(found, variance))
    error = _SAFETY * gap * (1 + min(distance, _MOST_DISTANCE))
    return Audit(error=error, branch_noise=error * noise_share, trusted=distance < 1)


def _quadratic_driver(curvature: float, found: Residuals) -> Audit:
    """For f = c |z|^2 / 2 the gap is c / 2 times the variance, in any direction.

    Half of it stays in the error, for the differences between replications and the discount. The next term, the
    third cumulant, is smaller by about c times the deviation, so the result is not trusted where that is large.
    """
    likely, most = (found.with_linear_odd(at_most=each) for each in (False, True))
    variance, noise = _covariance(found, *_path_residuals(likely))
    variance, noise = max(variance, 0.0), math.hypot(noise, _odd_variance(most) - _odd_variance(likely))
    gap, gap_noise = curvature / 2 * variance, abs(curvature) / 2 * noise
    trusted = abs(curvature) * math.sqrt(variance) < 2
    return Audit(correction=gap, error=abs(gap) / 2 + gap_noise, branch_noise=gap_noise, trusted=trusted)


def _stopping_rule(found: Residuals) -> Audit:
    """The audit of the exercise policy, which loses between 0 and the dual gap.

    Noise in the branches raises a maximum over stopping times. So the gap from one half of the branches exceeds that
    from both, and the excess shows how much more branches would remove.
    """
    by_rule = found.sums_from_start()
    gap, noise = _mean(found, found.with_hindsight(found.means.mean(axis=0)) - by_rule.mean(axis=0))
    gap = max(gap, 0.0)  # Only rounding can make it negative.
    gains_by_half = [found.with_hindsight(means) for means in found.means] - by_rule
    gap_of_one_half = float(np.mean(found.likelihood_ratios() * gains_by_half))
    branch_noise = min(0.75 * max(gap_of_one_half - gap, 0), gap / 2)
    return Audit(dual_gap=gap, error=gap / 2 + noise, branch_noise=branch_noise, path_noise=noise)


def _source_fit(source: Fitted, term: ReadingTerm, stream: Stream, effort: Effort) -> Audit:
    """Audit the fit of a component that the driver reads.

    Its error in z enters the value to first order, through the term's gradient in z. By Ito's isometry that part is
    the covariance of its residual with the gains of holding that gradient.
    """
    found = residuals(source, stream, effort.blocks, effort.pairs, holding=term.by_z)
    bias, noise = _covariance(found, _path_residuals(found).mean(axis=0), found.gains.sum(axis=0))
    without_slopes = dataclasses.replace(source, slopes=None)  # They are of its own driver, not of this term.
    second_order = _any_driver(without_slopes, term.value, found, stream, effort, negligible=0.0)
    first_order = Audit(error=abs(bias) + noise, path_noise=noise, unexplained=unexplained(source, found))
    return first_order.plus(second_order)


def unexplained(fitted: Fitted, found: Residuals) -> float:
    """The share of the integral of |Z|^2 that the fit misses.

    It is variance / (variance + the integral of |z|^2), where the variance is the integral of |Z - z|^2.
    """
    variance = max(_covariance(found, *_path_residuals(found))[0], 0.0)
    lengths, discounts, ratios = np.diff(fitted.forward.times), found.discounts(), found.likelihood_ratios()
    hedged = 0.0
    # The integral of |z|^2 is taken on every second step, hence the factor 2.
    for states in found.kept[1::2] or found.kept:
        squares = np.sum(fitted.regressor(states).z ** 2, axis=0) * discounts[states.step, : states.count] ** 2
        hedged += 2 * lengths[states.step] * float(np.mean(squares * ratios[: states.count]))
    return variance / (variance + hedged + TINY)


def _curvature(equation: Equation) -> float | None:
    """The constant c of a driver c |z|^2 / 2 plus linear terms, if the variance can correct the value; or None.

    With jumps the variance also holds what the fit misses of them, so it only bounds the gap.
    """
    if equation.payoff or equation.readings or equation.jumps:
        return None
    return curvature_in_z(equation.driver, equation.dimension)


def audit(
    fitted: Fitted,
    seed: int,
    level: int,
    effort: Effort,
    *,
    to_maturity: bool = True,
    negligible: float = 0.0,
    coarser: Fitted | None = None,
) -> tuple[Audit, Array]:
    """Audit a fit. Also returns the squared Girsanov drift (steps, n) of its paths while they are alive.

    Fresh paths that do not run `to_maturity` take the fit's own value after one step, so the mean residual from there
    is an error too. An error below `negligible` may be given as its worst case. A `coarser` fit is given only if its
    family has the solution's form.
    """
    equation = fitted.simulation.equation
    stream = Stream(seed, purpose(AUDIT, level))
    found = residuals(fitted, stream, *effort)
    with np.errstate(over="ignore", invalid="ignore"):
        verdict = Audit(unexplained=unexplained(fitted, found))
        curvature = equation.derived(_curvature)
        # The variance is discounted twice and the gap once, so they agree only while the discount is near 1.
        if curvature and np.abs(np.log(found.discounts() + TINY)).max() < _SMALL_DISCOUNT:
            verdict = verdict.plus(_quadratic_driver(curvature, found))
        elif fitted.driver:
            has_form = fitted.regressor.ridge is None or verdict.unexplained < _NEARLY_EXACT
            located = _located(fitted, coarser, fitted.driver, found) if coarser and has_form else None
            verdict = verdict.plus(located or _any_driver(fitted, fitted.driver, found, stream, effort, negligible))
        if equation.payoff is not None:
            verdict = verdict.plus(_stopping_rule(found))
        for source, term in zip(fitted.sources, equation.derived(reading_terms), strict=True):
            verdict = verdict.plus(_source_fit(source, term, stream, effort))
        if not to_maturity and found.means.shape[1] > 1:
            bias, noise = _mean(found, found.sums_until_stop()[:, 1].mean(axis=0))
            verdict = verdict.plus(Audit(error=abs(bias) + noise, path_noise=noise))
    if not math.isfinite(verdict.error):
        verdict = Audit(error=math.inf, unexplained=1.0, trusted=False)
    return verdict, np.where(found.discounts() > 0, found.energy, 0.0)

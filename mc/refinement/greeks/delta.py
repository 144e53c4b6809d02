"""Delta and its error, each entry by the best of three estimators.

The likelihood ratio of the first step comes free with the value. It is noisy in many dimensions, where the pathwise
derivative takes over. It says nothing of a direction without noise, and little under Heston's steps: there the start
is bumped and the value differenced. The raw state is log x for a price and x otherwise; `stretch` is dx / d raw.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import HestonDynamics

from ...engine.first_step import FirstStep
from ...engine.paths import LOGARITHMIC, LOWER, UPPER
from ...engine.philox import BLOCK
from ...engine.sampling import SCALE_PILOT, pilot
from ...engine.states import States
from ...fits.subspace import is_readable, relevant_directions
from ...valuation.fitted import Fitted
from ..levels import SampledLevel
from .differences import Moved, blocks_within, double_step, noisy, values
from .pathwise import is_pathwise, pathwise
from .plan import COARSE_SHARE, DELTA_PATHS, Noisy, Plan

# The share of a solve's work that delta may add.
_WORK_SHARE = 0.12
# Sobol points may give the value for very little work, and help delta less. It then gets at least this much.
_LEAST_WORK_BESIDE_SOBOL = 5e7
# A delta whose errors are within this share of its largest entry needs no second estimator.
_GOOD = 0.01
# Up to this dimension the likelihood ratio is about as good as the pathwise derivative.
_FEW_DIMENSIONS = 3
# The most coordinates whose start is moved, since each takes paths of its own.
_MOST_MOVED = 8
# The largest double step of a start, as a share of its size or its deviation.
_LARGEST_MOVE = 0.2
# In units of `Bridge.clear_time`. Some 3% of the paths touch the barrier within it.
_LONGEST_FIRST_STEP = 2.0


def _directions(level: SampledLevel) -> Array | None:
    """The few directions (d, r) of the raw state that span its gradient, if the formulas show them."""
    equation = level.simulation.equation
    return equation.derived(relevant_directions) if equation.dimension > 1 and is_readable(equation) else None


def _likelihood_ratio(level: SampledLevel) -> tuple[FirstStep, Noisy]:
    """A level's first step, and the delta and sampling error that it converts from those of Z."""
    first_step = FirstStep(level.simulation, level.fits.first().forward, _directions(level))
    return first_step, Noisy(first_step.delta(level.sampled_z), first_step.error(level.z_noise))


def _by_likelihood_ratio(plan: Plan) -> tuple[Array, Array]:
    """Delta from the first step of the last levels, and its error."""
    first_step, fine = _likelihood_ratio(plan.fine)
    _, coarse = _likelihood_ratio(plan.coarse) if plan.coarse else (None, None)
    delta, error = plan.extrapolated(fine, coarse)
    return delta, np.hypot(error, first_step.from_value(plan.fit_bias, plan.unseen(plan.fine.draws)))


def _started_at(fitted: Fitted, coordinate: int, offset: float) -> Fitted:
    start = fitted.forward.start.copy()
    start[coordinate] += offset
    return dataclasses.replace(fitted, forward=fitted.forward._replace(start=start))


def _move(fitted: Fitted, coordinate: int, step: float) -> Moved | None:
    """Bump the raw start, to both sides or away from a bound."""
    logarithmic, lower, upper = fitted.forward.coordinates[[LOGARITHMIC, LOWER, UPPER], coordinate]
    start = fitted.forward.start[coordinate]
    for offsets in ((-step, step), (step / 2, step), (-step / 2, -step)):
        if logarithmic or all(lower <= start + offset <= upper for offset in offsets):
            return Moved(offsets, [_started_at(fitted, coordinate, offset) for offset in offsets])
    return None


def _slopes(plan: Plan, level: SampledLevel, coordinate: int, offsets: Array, work: float) -> tuple[Array, int]:
    """Samples of the value's finite difference in one raw start coordinate, and the number of paths behind them."""
    fitted, stream = level.hedged_fit(0), plan.stream(level, DELTA_PATHS)
    moved = Moved((offsets[0], offsets[1]), [_started_at(fitted, coordinate, offset) for offset in offsets])
    blocks = blocks_within(work / (2 if moved.central else 3), level)
    unmoved = 0.0 if moved.central else values(level, fitted, stream, blocks)
    return moved.slope(unmoved, *(values(level, each, stream, blocks) for each in moved.fits)), blocks * BLOCK


def _by_moving(plan: Plan, coordinate: int, size: float, work: float) -> tuple[float, float]:
    """The derivative in the raw start, and its error.

    The fine level takes half of the chosen bump. The check takes the whole bump, on the coarse level if there is one,
    so that their distance shows the bias of both the bump and the level. `size` is the coordinate's scale.
    """
    fitted = plan.fine.fits.first()
    chosen = double_step(fitted, lambda step: _move(fitted, coordinate, step), _LARGEST_MOVE * size)
    if chosen is None:
        return math.nan, math.inf
    step, offsets = chosen.size, np.array(chosen.moved.offsets)
    samples, paths = _slopes(plan, plan.fine, coordinate, offsets / 2, work * (1 - COARSE_SHARE))
    check, _ = _slopes(plan, plan.coarse or plan.fine, coordinate, offsets, work * COARSE_SHARE)
    # The fit's loss changes over a deviation of the start, which is some ten steps. A fit that has seen no spread of
    # this coordinate may also be wrong at once beside it.
    by_fit = plan.fit_bias / step
    if not _spreads(fitted, coordinate):
        path_deviation = float(samples.std()) * math.sqrt(paths / len(samples))
        by_fit += path_deviation * plan.control_bias()
    return float(samples.mean()), float(plan.error(noisy(samples), noisy(check))) + by_fit + plan.unseen(paths) / step


def _deviations(fitted: Fitted) -> Array:
    """The deviations of the raw state at maturity."""
    *_, raw = pilot(fitted.forward, SCALE_PILOT, 1)
    return np.asarray(raw[0].std(axis=1))


def _spreads(fitted: Fitted, coordinate: int) -> bool:
    """Whether the coordinate varies between paths, so that the fit has seen more than one value of it."""
    return bool(_deviations(fitted)[coordinate] > 1e-9 * abs(fitted.forward.start[coordinate]))


def _moved_coordinates(plan: Plan, delta: Array) -> list[int]:
    """The coordinates whose start is bumped, because the likelihood ratio gives them no usable delta."""
    fitted = plan.fine.fits.first()
    heston = isinstance(plan.simulation.equation.dynamics, HestonDynamics)
    wanted = np.flatnonzero(np.isnan(delta) | heston | (not plan.fine.design.to_maturity))
    # A reading follows a fit that has never been beside such a start.
    return [int(k) for k in wanted if not fitted.sources or _spreads(fitted, int(k))]


def delta_of(plan: Plan) -> tuple[Array, Array]:
    """Delta of the continuation value, and its error. What cannot be estimated is NaN, with an infinite error."""
    fine, simulation = plan.fine, plan.simulation
    work = max(_WORK_SHARE * plan.work, _LEAST_WORK_BESIDE_SOBOL * fine.is_sobol)
    fitted, d = fine.fits.first(), simulation.d
    # One step says little of delta if paths often end within it.
    if simulation.bridge and fine.design.times[1] > _LONGEST_FIRST_STEP * simulation.bridge.clear_time:
        return np.full(d, np.nan), np.full(d, np.inf)
    if math.isnan(plan.value_error):  # No error was asked for, and so no work beyond the value's.
        return FirstStep(simulation, fitted.forward).delta(fine.z), np.full(d, np.nan)
    delta, error = _by_likelihood_ratio(plan)
    # Fresh paths of one step leave the fit's whole error in Z.
    error = np.where(np.isnan(delta) | (not fine.design.to_maturity), np.inf, error)
    start = States.at_start(fitted.forward, BLOCK)
    stretch = start.times_stretch(np.ones_like(start.raw))[:, 0]
    ratio_is_poor = np.isinf(error).any() or (d > _FEW_DIMENSIONS and error.max() > _GOOD * np.abs(delta).max())
    if ratio_is_poor and is_pathwise(fitted) and not plan.payments_are_rare:
        slopes, errors = pathwise(plan, changes=None, work=work)
        better = errors / stretch < error
        # Both errors are noisy, so taking the smaller for each entry would understate it.
        taken = np.isinf(error) | (better.mean() > 0.5)
        delta, error = np.where(taken, slopes / stretch, delta), np.where(taken, errors / stretch, error)
    elif 0 < len(moved := _moved_coordinates(plan, delta)) <= _MOST_MOVED:
        sizes = np.fmax(_deviations(fitted), np.abs(start.x[:, 0] / stretch))
        for k in moved:
            raw_slope, raw_error = _by_moving(plan, k, sizes[k] or 1.0, work / len(moved))
            delta[k], error[k] = raw_slope / stretch[k], raw_error / stretch[k]
    return delta, np.where(np.isnan(error), np.inf, error)

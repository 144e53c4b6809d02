"""Z and delta at the start, and the error of delta.

The residuals along the outer paths correct the learned slope, as they do the value. The error of each entry is

    withheld + noise + of_rare_events + of_steps + of_value + rounding.

`withheld` is the part of that correction which is not applied, and `noise` is the 95% sampling error. `of_rare_events`
allows for payments that no path has met. `of_steps` is a multiple of the distance from the rough plan, which is the run
with about half the steps. `of_value` is what the value's errors imply for its slope. To wait is not to exercise at 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.simulation import Simulation
from ..engine.unseen import unseen_error
from ..refinement.biases import biases_of, time_factor
from ..refinement.confidence import half_widths, james_stein_share, rounding_allowance
from ..refinement.error_parts import TIME_STEPS
from .estimates import PathEstimates
from .outer import OuterPaths

# An event that no path has met is about so many deviations away. That is also the slope, for each deviation of the
# start, of the logarithm of its chance.
_RARE_SCORE = 4.0
# Near an exercise boundary the slope converges at order 1/2, which asks for this factor.
_NEAR_BOUNDARY = 4.0
# Empirical: the steps are too long to show any order, if halving them changes the slope by this share.
_UNSETTLED = 0.25
# The slope is not extrapolated in the steps as the value is, so it has up to this many times the value's error of them.
_STEP_BIAS = 3.0


class StartHedge(NamedTuple):
    """The value and hedge after any exercise at t = 0. `delta_error` is None unless the noise shows all of delta."""

    value: float
    z: Array
    delta: Array
    delta_error: Array | None


def _learned_z(simulation: Simulation, outer: OuterPaths) -> tuple[Array, Array]:
    """Z at the start, and samples (n, d) of it whose mean is free of the fit's error to first order."""
    learned, change = outer.main.z, outer.main.z_change
    # Without a bias, and with no principal component dropped from the regression, the learned Z has the right mean.
    if not biases_of(simulation) and outer.plan.explained == 1:
        return learned.mean(axis=0), learned
    size, noise = change.mean(axis=0), half_widths(change.T)
    share = james_stein_share(float(np.sum(size**2)), float(np.sum(noise**2)))
    return learned.mean(axis=0) + share * size, learned + change


def _error_of_steps(simulation: Simulation, main: PathEstimates, rough: PathEstimates, to_delta: Array) -> Array:
    """The error of delta from the steps, by its distance from the rough plan's.

    The distance is the larger of two: that of the learned slopes, which have little noise, and that of the corrected
    slopes less its sampling error. `to_delta` is the inverse of sigma.
    """
    learned = np.einsum("nk,kj->nj", main.z - rough.z, to_delta)
    corrected = learned + np.einsum("nk,kj->nj", main.z_change - rough.z_change, to_delta)
    gap = np.maximum(np.abs(learned.mean(axis=0)), np.abs(corrected.mean(axis=0)) - half_widths(corrected.T))
    if not simulation.equation.american:
        return time_factor(simulation) * gap
    # Steps that are longer than the way to the exercise boundary show no order at all.
    if math.hypot(*(main.z - rough.z).mean(axis=0)) > _UNSETTLED * math.hypot(*main.z.mean(axis=0)):
        return np.full_like(gap, math.inf)
    return max(time_factor(simulation), _NEAR_BOUNDARY) * gap


def _z_error_from_value(simulation: Simulation, outer: OuterPaths) -> float:
    """The error of |Z|, if each error of the value changes by its own size over one standard deviation of W.

    For the fit's error that deviation is sqrt(T). With American exercise, the steps' bias counts too on the paths that
    stop after the first step, and there it is sqrt(dt):

        fit's error / sqrt(T) + (share of paths that stop then) steps' bias / sqrt(dt).
    """
    error = outer.result.of_fit / math.sqrt(simulation.equation.maturity)
    if simulation.equation.american:
        step_bias = _STEP_BIAS * (outer.result.parts[TIME_STEPS] + outer.result.step_noise)
        error += outer.main.stops_next.mean() * step_bias / math.sqrt(outer.plan.times[1])
    return error


def _error_of_waiting(simulation: Simulation, outer: OuterPaths, z: Array, samples: Array) -> Array:
    """The error of the delta that holds if there is no exercise at the start."""
    equation = simulation.equation
    sigma = simulation.sigma(0.0, equation.dynamics.start)
    to_delta, root_maturity = np.linalg.inv(sigma).astype(float), math.sqrt(equation.maturity)
    delta, deltas = np.einsum("k,kj->j", z, to_delta), np.einsum("nk,kj->nj", samples, to_delta)
    withheld, noise = np.abs(delta - deltas.mean(axis=0)), half_widths(deltas.T)
    # Without a bias, each inner path is a fair sample of the payments. With one, only the outer paths check the fit.
    paths = len(samples) * (1 if biases_of(simulation) else outer.plan.choices.inner)
    state_deviations = root_maturity * np.linalg.norm(sigma, axis=1)
    of_rare_events = _RARE_SCORE * unseen_error(equation, paths) / state_deviations
    of_steps = of_value = np.zeros_like(delta)
    if outer.rough is not None:
        of_steps = _error_of_steps(simulation, outer.main, outer.rough, to_delta)
    if outer.measures:
        z_size = math.hypot(*z) + math.hypot(*half_widths(samples.T))
        if z_size > 0:  # Each entry of delta is given the relative error of Z.
            of_value = _z_error_from_value(simulation, outer) * (np.abs(delta) + noise) / z_size
    rounding = rounding_allowance(outer.result.value) / root_maturity * np.linalg.norm(to_delta, axis=0)
    return withheld + noise + of_rare_events + of_steps + of_value + rounding


def hedge_at_start(simulation: Simulation, outer: OuterPaths, value_error: float) -> StartHedge:
    """The value, Z and delta at t = 0, with delta's error. `value_error` is the error of the value of waiting."""
    waiting, (waiting_z, samples) = outer.result.value, _learned_z(simulation, outer)
    value, z, delta = simulation.at_least_payoff(waiting, waiting_z)
    if not np.isfinite(simulation.delta(waiting_z)).all():
        return StartHedge(value, z, delta, None)
    error = _error_of_waiting(simulation, outer, waiting_z, samples)
    # The error of the value can leave it open whether the holder stops at once, and so which slope is delta.
    # A payoff clearly above the value of waiting settles that, except with American exercise: there, waiting for an
    # instant may beat stopping even though waiting for a whole step does not.
    if value > waiting + value_error and not simulation.equation.american:
        return StartHedge(value, z, delta, np.zeros_like(error))
    _, _, if_stopping = simulation.at_least_payoff(waiting - value_error, waiting_z)
    return StartHedge(value, z, delta, error + np.abs(if_stopping - simulation.delta(waiting_z)))

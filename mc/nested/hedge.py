"""Z and delta at the start, and the error of delta.

The residuals along the outer paths correct the learned slope, as they do the value. The error of each entry is

    the correction that is withheld + noise + a multiple of the distance from the rough plan + the audit's part.

The rough plan is the run with about half the steps (`plan.rough_plan`). The audit's part comes from the driver's gap
and the dual gap of `error`. To wait is not to exercise at t = 0.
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
from .error import OuterPaths
from .estimates import PathEstimates
from .plan import NestedPlan

# An event that no path has met is about so many deviations away. That is also the slope, for each deviation of the
# start, of the logarithm of its chance.
_RARE_SCORE = 4.0
# Near an exercise boundary the slope converges at order 1/2, which asks for this factor.
_NEAR_BOUNDARY = 4.0
# Empirical: the steps are too long to show any order, if halving them changes the slope by this share.
_UNSETTLED = 0.25


class StartHedge(NamedTuple):
    """The value and hedge after any exercise at t = 0. `delta_error` is None unless the noise shows all of delta."""

    value: float
    z: Array
    delta: Array
    delta_error: Array | None


def _learned_z(simulation: Simulation, plan: NestedPlan, outer: OuterPaths) -> tuple[Array, Array]:
    """Z at the start, and samples (n, d) of it whose mean is free of the fit's error to first order."""
    learned, change = outer.main.z, outer.main.z_change
    if not biases_of(simulation) and plan.explained == 1:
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


def _error_of_waiting(simulation: Simulation, plan: NestedPlan, outer: OuterPaths, z: Array, samples: Array) -> Array:
    """The error of the delta that holds if there is no exercise at the start."""
    equation = simulation.equation
    sigma = simulation.sigma(0.0, equation.dynamics.start)
    to_delta, root = np.linalg.inv(sigma).astype(float), math.sqrt(equation.maturity)
    delta, deltas = np.einsum("k,kj->j", z, to_delta), np.einsum("nk,kj->nj", samples, to_delta)
    error = np.abs(delta - deltas.mean(axis=0)) + half_widths(deltas.T)
    paths = len(samples) * (1 if biases_of(simulation) else plan.choices.inner)
    error += _RARE_SCORE * unseen_error(equation, paths) / (root * np.linalg.norm(sigma, axis=1))
    if outer.rough is not None:
        error += _error_of_steps(simulation, outer.main, outer.rough, to_delta)
        # The value's error from the fit may change by its own size over one deviation of W, which is sqrt(T).
        # That gives an error of Z, which is shared among the entries of delta in proportion to their sizes.
        z_error = outer.result.of_fit / root
        if equation.american:  # On paths that stop after one step, the steps' bias changes over sqrt(dt).
            z_error += outer.main.stops_next.mean() * outer.result.plan_bias / math.sqrt(plan.times[1])
        size = math.hypot(*z) + math.hypot(*half_widths(samples.T))
        if size > 0:
            error += z_error * (np.abs(delta) + half_widths(deltas.T)) / size
    return error + rounding_allowance(outer.result.value) / root * np.linalg.norm(to_delta, axis=0)


def hedge_at_start(simulation: Simulation, plan: NestedPlan, outer: OuterPaths, value_error: float) -> StartHedge:
    """The value, Z and delta at t = 0, with delta's error. `value_error` is the error of the value of waiting."""
    waiting, (waiting_z, samples) = outer.result.value, _learned_z(simulation, plan, outer)
    value, z, delta = simulation.at_least_payoff(waiting, waiting_z)
    if not np.isfinite(simulation.delta(waiting_z)).all():
        return StartHedge(value, z, delta, None)
    error = _error_of_waiting(simulation, plan, outer, waiting_z, samples)
    # The error of the value can leave it open whether the holder stops at once, and so which slope is delta.
    # A payoff clearly above the value of waiting settles that, except with American exercise: there, waiting for an
    # instant may beat stopping even though waiting for a whole step does not.
    if value > waiting + value_error and not simulation.equation.american:
        return StartHedge(value, z, delta, np.zeros_like(error))
    _, _, if_stopping = simulation.at_least_payoff(waiting - value_error, waiting_z)
    return StartHedge(value, z, delta, error + np.abs(if_stopping - simulation.delta(waiting_z)))

"""How much of a fitted hedge is held as a control variate, so that it does not add the variance that it should remove.

Any share that is known before a step leaves the gains a mean of 0. Two things lower it. A bound on one step's gains
stops a fit that is wild on a few paths, as beyond its training range. A coefficient from paths of their own shrinks a
fit that is poor on many.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import evaluate
from fdbsde.problem import Equation

from ..engine.sampling import SCALE_PILOT, finite_or_zero
from ..engine.simulation import Simulation
from ..engine.taming import payments

# A sound hedge gains about one deviation of the payments over all its steps together. The steps that are left may
# gain this many, in equal shares of the variance.
_MOST_DEVIATIONS = 8.0
# They may also gain this many times the size of the payments, and of the terminal function at the path's own state.
# So a payoff that grows is still hedged far out in a heavy tail.
MOST_SIZES = 2.0
# The steps of the pilot for an exercise payoff, which only has to give an order of size.
_STEPS = 8


class Hedging(NamedTuple):
    """After the first step, a path holds this `share` of the hedge, cut so that the deviation of a step's gains is
    within (`most_gain` + `MOST_SIZES` |terminal function|) / sqrt(steps left)."""

    share: float
    most_gain: float


def bounded_hedging(equation: Equation) -> Hedging:
    """The whole hedge, within its bound. Where the pilot's paths pay nothing, there is no size to go by."""
    simulation, (mean, deviation) = equation.derived(Simulation), equation.derived(payments)
    if equation.payoff is not None:
        forward = simulation.forward(simulation.equal_times(max(_STEPS, simulation.stable_steps)))
        for t, x in zip(forward.times, simulation.pilot_states(forward, SCALE_PILOT), strict=True):
            deviation = max(deviation, float(np.std(finite_or_zero(evaluate(equation.payoff, t=t, x=x)))))
    with np.errstate(over="ignore"):
        growth = float(np.exp(max(simulation.rate, 0) * equation.maturity))
    most = (_MOST_DEVIATIONS * deviation + MOST_SIZES * abs(mean)) * growth
    return Hedging(1.0, most if most > 0 else math.inf)


def best_share(variance_with: Callable[[float], float]) -> float:
    """The share between 0 and 1 of least variance, which is a parabola in it. From 3/4 on, the whole hedge is kept."""
    at_one, at_half = variance_with(1.0), variance_with(0.5)
    if at_one <= at_half:
        return 1.0
    at_zero = variance_with(0.0)
    # The variance at the share s is at_zero + (at_one - at_zero - curvature) s + curvature s^2.
    curvature = 2 * (at_one + at_zero - 2 * at_half)
    if not 0 < curvature < math.inf:
        return 0.0
    return max((curvature + at_zero - at_one) / (2 * curvature), 0.0)

"""The times of the scheme, and what the driver's slopes come to on each step.

With a the driver's slope in z, a step weighs the later value by 1 + a . dW. The scheme is monotone if that weight is
never negative, which truncating the normals at a `cut` can ensure (condition (2) of Bender, Schweizer and Zhuo, 2014).
An `Envelope` supplies the ranges of the slopes. It is None for a linear driver that is treated exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, UnsupportedError
from fdbsde.formulas import Array, evaluate

from ..engine.simulation import Simulation
from .envelopes import Envelope, largest_size

DEFAULT_STEPS, MOST_DEFAULT_STEPS = 40, 200
# For so many default steps, each stretch between breaks has one more at the least.
_STEPS_PER_LEAST = 10
# The Brownian weights are cut between these many deviations. Below the first, the scheme would not be the usual one.
_LEAST_CUT, _MOST_CUT = 3.0, 8.0
# Without monotonicity, a step's weight 1 + a . dW may be negative beyond these many deviations: at the least, and by
# default, where that costs the interval almost nothing.
_LEAST_REACH, _DEFAULT_REACH = 3.0, 5.0
# Keeps rounding from failing a grid that meets its limit exactly.
_ROUNDING = 1 - 1e-12
# The implicit step must contract by this factor.
_CONTRACTION = 0.8


class StepSlopes(NamedTuple):
    """Bounds on the driver's slopes over each step. `by_y` has rows of the least and the greatest f_y dt.

    With a the slope in z, `totals` bounds sum |a_k| sqrt(dt), and `deviations` the standard deviation of a . dW.
    """

    by_y: Array
    totals: Array
    deviations: Array

    def _excess(self, by_z: Array, reach: float) -> float:
        """How many times more steps would bring `by_z` down to 1 / `reach`, and make the implicit step contract."""
        return _ROUNDING * max((reach * by_z.max()) ** 2, np.abs(self.by_y).max() / _CONTRACTION)

    def excess_for_monotone(self) -> float:
        """How many times more steps would let a cut meet the paper's condition (2)."""
        return self._excess(self.totals, _LEAST_CUT)

    def excess_for_reach(self, reach: float) -> float:
        """How many times more steps would keep 1 + a . dW from being negative within `reach` of its deviations."""
        return self._excess(self.deviations, reach)

    @property
    def monotone(self) -> bool:
        return self.excess_for_monotone() <= 1

    @property
    def cuts(self) -> Array:
        """Where each step's normals are truncated, in standard deviations."""
        limits = self.totals if self.monotone else np.zeros_like(self.totals)
        return 1 / np.maximum(limits, 1 / _MOST_CUT)

    @property
    def steepness(self) -> float:
        """L^2 T, where L bounds the Euclidean length of the slope in z."""
        return float(self.deviations @ self.deviations)


def slopes_on(envelope: Envelope | None, times: Array) -> StepSlopes:
    """Evaluate the envelope's bounds on the slopes at the start of each step, and scale them by its length."""
    lengths, t = np.diff(times), times[:-1]
    if envelope is None:
        return StepSlopes(np.zeros((2, len(t))), np.zeros_like(t), np.zeros_like(t))
    by_y = np.array([evaluate(slope, t=t) * lengths for slope in envelope.in_y])
    totals = np.atleast_2d(evaluate(largest_size(envelope.in_z), t=t)).sum(axis=0) * np.sqrt(lengths)
    slopes = StepSlopes(by_y, totals, evaluate(envelope.radius, t=t) * np.sqrt(lengths))
    if not all(np.isfinite(each).all() for each in slopes):
        raise UnsupportedError("bounds needs a driver whose slopes are finite at all times")
    return slopes


def _default_times(simulation: Simulation, steps: int) -> Array:
    """Steps that the method chooses also pass through the breaks, and refine each stretch between them."""
    return simulation.times(steps, graded=False, least=math.ceil(steps / _STEPS_PER_LEAST))


def _fewest_steps(steps: int, periods: int, excess_at: Callable[[int], float]) -> int:
    """Grow `steps` by multiples of `periods`, until their excess is at most 1 or they pass `MOST_DEFAULT_STEPS`."""
    while (excess := excess_at(steps)) > 1:
        steps = periods * math.ceil(steps * excess / periods)
        if steps > MOST_DEFAULT_STEPS:
            break
    return steps


def _default_steps(simulation: Simulation, envelope: Envelope | None) -> int:
    """Steps that make the scheme monotone if few enough do, and otherwise make a negative weight rare."""
    periods = simulation.periods
    usual = periods * math.ceil(DEFAULT_STEPS / periods)
    if envelope is None:
        return periods if simulation.exact_in_time else usual
    most = max(usual, MOST_DEFAULT_STEPS // periods * periods)

    def fewest(excess: Callable[[StepSlopes], float]) -> int:
        return _fewest_steps(
            usual, periods, lambda steps: excess(slopes_on(envelope, _default_times(simulation, steps)))
        )

    if (steps := fewest(StepSlopes.excess_for_monotone)) <= most:
        return steps
    if (steps := fewest(lambda slopes: slopes.excess_for_reach(_LEAST_REACH))) > most:
        raise UnsupportedError(
            f"bounds needs {steps} steps for this driver, which is slow; give them as the option steps"
        )
    return min(fewest(lambda slopes: slopes.excess_for_reach(_DEFAULT_REACH)), most)


def times_for(simulation: Simulation, envelope: Envelope | None, steps: int | None) -> Array:
    """Times on which at least one of the bounds holds. By default they make the scheme monotone, if few enough do."""
    if steps is None:
        return _default_times(simulation, _default_steps(simulation, envelope))

    def excess_at(count: int) -> float:
        return slopes_on(envelope, simulation.times(count, graded=False, least=0)).excess_for_reach(_LEAST_REACH)

    if envelope and (needed := _fewest_steps(steps, simulation.periods, excess_at)) > steps:
        raise InputError(f"steps = {steps} is too coarse for this driver's slopes; use at least {needed}")
    return simulation.times(steps, graded=False, least=0)

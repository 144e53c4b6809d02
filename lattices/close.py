"""Binomial lattices whose steps grow by about a quarter, and the limit of their values.

In five dimensions twice the steps cost 64 times the work, so that four doubling lattices would start too coarse to
say anything, or end too dear. Here the last four span a factor of about two. That is too short to observe an order of
convergence, so the values are extrapolated at first order in the step, and the error is what other curves through
them would give instead.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import polynomial

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.problem import Equation
from fdbsde.solving import LEVELS_NEEDED, Level, Limit

from .binomial import BinomialHierarchy
from .errors.overlap import Overlap
from .failures import TooFewSteps
from .greeks.sensitivities import has_jumps
from .walks.gaussian import date_multiple

# An error rests on lattices of which the finest has at least so many steps.
_LEAST_FINEST = 16
_LEVELS_TO_DOUBLE = 3
# The factors on what a quadratic in the step adds to the extrapolation, on what a cubic adds to that, and on
# (what extrapolation adds) / sqrt(steps). The second shows erratic values, and the third stands for a term of order
# 3/2 that others cancel for a while. Empirical, from `validation/lattice_dimensions.py`.
_QUADRATIC_SAFETY, _CUBIC_SAFETY, _HIDDEN_SAFETY = 2.0, 0.3, 1.5
# With this factor, the error also covers values that converge only like the size of a move.
_UNSMOOTH_CAUTION = 2.0


def _step_counts(equation: Equation) -> Iterator[int]:
    """The counts of steps: 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20 and so on times 2, or times what the dates need."""
    unit = max(equation.derived(date_multiple), 2)
    yield from (unit * k for k in (1, 2, 3))
    yield from (unit * k << doublings for doublings in itertools.count() for k in (4, 5, 6))


def first_close_steps(equation: Equation) -> int:
    """The steps of the coarsest lattice that an error can rest on."""
    finest = itertools.islice(_step_counts(equation), LEVELS_NEEDED - 1, None)
    return next(first for first, last in zip(_step_counts(equation), finest, strict=False) if last >= _LEAST_FINEST)


def coarsest_close_steps(equation: Equation, steps: int, levels: int) -> int:
    """The steps of the first of so many lattices, of which the last has `steps`."""
    below = list(itertools.takewhile(lambda count: count < steps, _step_counts(equation)))
    following = next(itertools.islice(_step_counts(equation), max(len(below), levels - 1), None))
    if levels > 1 and following != steps:
        raise InputError(f'levels = {levels} with spacing = "close" cannot end at steps = {steps}; use {following}')
    return [*below, steps][-levels]


class CloseHierarchy(BinomialHierarchy):
    """Each level after the first has the next count of steps that `_step_counts` gives."""

    # The changes to come at order 1/2, when the steps grow by a fifth.
    changes_to_come = 11.0
    levels_to_afford = LEVELS_NEEDED

    def steps(self, level: int) -> int:
        finer = (count for count in _step_counts(self.equation) if count > self._coarsest_steps)
        return next(itertools.islice(finer, level - 1, None)) if level else self._coarsest_steps

    @property
    def caution(self) -> float:  # type: ignore[override]
        # A jump is smoothed, but not the larger of it and another value, nor one in the driver.
        return 1.0 if self.smooth and not has_jumps(self.equation) else _UNSMOOTH_CAUTION

    def solve(self, level: int) -> Level:
        try:
            solved = super().solve(level)
        except TooFewSteps as failure:
            failure.levels = next(k for k in itertools.count(1) if self.steps(level + k) >= failure.needed)
            raise
        if level < LEVELS_NEEDED - 1 or not (self._judged and self.scheme.smooth):
            return solved
        weighted = zip(self.equation.error_weights, self.equation.stack, strict=True)
        steps = self.steps(level - 2), self.steps(level)
        overlap = sum(weight * each.derived(Overlap).error(*steps) for weight, each in weighted if weight)
        return solved._replace(unseen={**solved.unseen, "overlapping kinks": overlap})

    def limit(self, values: Sequence[float], resolutions: Sequence[float], noise: float) -> Limit:
        """The limit of the last four values; or that of every third one, if those double and give a smaller error."""
        steps = np.rint(np.square(resolutions))
        if len(values) < LEVELS_NEEDED or steps[-1] < _LEAST_FINEST:
            return Limit(values[-1], math.inf, 0.0, math.nan)
        found = _close_limit(np.array(values[-LEVELS_NEEDED:]), steps[-LEVELS_NEEDED:])
        thirds = range(len(values) - 1, -1, -_LEVELS_TO_DOUBLE)
        doubling = [k for halvings, k in enumerate(thirds) if steps[k] * 2**halvings == steps[-1]][::-1]
        if len(doubling) < LEVELS_NEEDED:
            return found
        other = super().limit([values[k] for k in doubling], [resolutions[k] for k in doubling], noise)
        # Greeks are extrapolated like the value, and only the last four levels keep them.
        is_better = other.error < found.error and other.back == 1
        return other._replace(back=_LEVELS_TO_DOUBLE) if is_better else found


def _close_limit(values: Array, steps: Array) -> Limit:
    """Extrapolate four values across two levels, which amplifies erratic ones less than the last two would."""
    gain, offsets = steps[-3] / (steps[-1] - steps[-3]), values - values[-1]
    linear = -gain * offsets[-3]
    quadratic, cubic = (polynomial.polyfit(steps[-1] / steps, offsets, degree)[0] for degree in (2, 3))
    error = _QUADRATIC_SAFETY * abs(quadratic - linear) + _CUBIC_SAFETY * abs(cubic - quadratic)
    error += _HIDDEN_SAFETY * abs(linear) / math.sqrt(steps[-1])
    return Limit(float(values[-1] + linear), float(error), float(gain), _observed_order(values, steps), back=2)


def _observed_order(values: Array, steps: Array) -> float:
    """The order in the size of a move at which the last change is smaller than the first, for messages; or NaN."""
    logarithms = np.log(steps)
    slopes, middles = np.diff(values) / np.diff(logarithms), (logarithms[1:] + logarithms[:-1]) / 2
    if not slopes[0] * slopes[-1] > 0:
        return math.nan
    return float(2 * math.log(slopes[0] / slopes[-1]) / (middles[-1] - middles[0]))

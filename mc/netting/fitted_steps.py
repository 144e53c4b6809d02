"""A fit of `regression` as a value at any time: linear in time within each of its steps.

A step that ends on a date heads for the value just before that date's conditions, whose kinks and jumps are exact.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import DATE_ROUNDING

from ..engine.philox import BLOCK
from ..engine.sampling import blocks_for
from ..engine.states import States, chunk_blocks
from ..valuation.arrays import point_at
from ..valuation.fitted import Fitted

# A fit that NumPy evaluates always gets so many states at once, since the last bits of BLAS depend on the shape.
_NUMPY_CHUNK = 4 * BLOCK
# Just before a jump of the payoff, the mean error of interpolating is about 1.3 times the distance in `time_errors`.
_MARGIN = 1.5


class Interpolated(NamedTuple):
    """The `values` (n,) at one time, which is a `share` of the way through a `step`, and their `changes` over it."""

    step: int
    share: float
    values: Array
    changes: Array


class FittedSteps:
    """The value of continuing. Nothing in it changes once it is made, so threads may share it.

    Attributes
    ----------
    times : the fit's grid.
    next_date : for each step, the index in `times` of the date or the maturity that it leads to.
    ends_on_date : for each step, whether it is the last before that.
    """

    def __init__(self, fitted: Fitted) -> None:
        fitted = dataclasses.replace(fitted.without_driver(), regressor=fitted.regressor.in_double_precision())
        self._fitted, self.times = fitted, fitted.forward.times
        dates = np.flatnonzero(np.isin(self.times, fitted.simulation.grids.dates))
        self.next_date = dates[np.searchsorted(dates, np.arange(len(self.times) - 1), side="right")]
        self.ends_on_date = self.next_date == np.arange(1, len(self.times))
        # At time 0 a fit knows only the start. Other states take the shape that the first step ends with.
        start = States.at_start(fitted.forward, BLOCK)
        self._first_change = self._at_end(0, start.raw)[0] - fitted.regressor.value(start)[0]

    def _at_start(self, step: int, raw: Array) -> Array:
        fitted, states = self._fitted, States(self._fitted.forward, step, raw)
        # Only the stepper knows the rebate beyond a continuous barrier. The regressor alone is faster.
        return point_at(fitted, states).y if fitted.simulation.bridge else fitted.regressor.value(states)

    def _at_end(self, step: int, raw: Array) -> Array:
        if not self.ends_on_date[step]:
            return self._at_start(step + 1, raw)
        return point_at(self._fitted, States(self._fitted.forward, step + 1, raw), acts=True).value

    def _at_both_ends(self, step: int, x: Array) -> Array:
        """The values (2, n) at the start and the end of a step, for one chunk of states."""
        count = x.shape[1]
        padded = np.empty((len(x), BLOCK * blocks_for(count) if self._fitted.compiled else _NUMPY_CHUNK))
        padded[:, :count], padded[:, count:] = x, x[:, :1]
        raw = self._fitted.simulation.raw(padded.T).T
        late = self._at_end(step, raw)
        early = self._at_start(step, raw) if step else late - self._first_change
        return np.array([early[:count], late[:count]])

    def __call__(self, t: float, x: Array) -> Interpolated:
        """The fit at the states (d, n), after the conditions of the time t."""
        times, size = self.times, chunk_blocks(len(x)) * BLOCK if self._fitted.compiled else _NUMPY_CHUNK
        step = int(np.searchsorted(times[:-1], t + DATE_ROUNDING * times[-1], side="right")) - 1
        share = max(float((t - times[step]) / (times[step + 1] - times[step])), 0.0)
        early, late = np.hstack([self._at_both_ends(step, x[:, k : k + size]) for k in range(0, x.shape[1], size)])
        return Interpolated(step, share, early + share * (late - early), late - early)

    def floored(self, values: Array) -> Array:
        """The values, raised to 0 if the true ones are proved never negative."""
        return np.maximum(values, 0.0) if self._fitted.backward.never_negative else values

    def time_errors(self, found: Interpolated) -> Array:
        """The distance from an interpolation in the root of the time left to the next date, as a kink would need."""
        date = self.times[self.next_date[found.step]]
        first, last = date - self.times[found.step : found.step + 2]
        root_left = math.sqrt(max(first + found.share * (last - first), 0.0))
        share_by_root = (math.sqrt(first) - root_left) / (math.sqrt(first) - math.sqrt(last))
        return _MARGIN * abs(found.share - share_by_root) * np.abs(found.changes)

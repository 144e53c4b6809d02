"""What a finished solve leaves to its derivatives, and how their errors are put together."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ...engine.philox import Stream, purpose
from ...engine.sampling import GREEKS
from ...engine.simulation import Simulation
from ...engine.taming import payments
from ...engine.unseen import unseen_error
from ..extrapolation import from_two
from ..levels import SampledLevel

# A derivative is of first order in the step, even where the value is of second. This is 1 / (2 - 1) with a margin.
_FIRST_ORDER_FACTOR = 1.5
# Steps move the boundary of an American right by the root of their length, and near it the slope follows.
_AMERICAN_FACTOR = 2.5
# With one level, the check only doubles the step of a difference. This is 1 / (4 - 1) with the same margin.
_DIFFERENCE_FACTOR = 0.5
# The share of a solve's work that the coarse level gets, of what both get.
COARSE_SHARE = 0.35
# The independent streams of random numbers of a level's derivatives.
PATHWISE_PATHS, DELTA_PATHS, SENSITIVITY_PATHS = range(3)


class Noisy(NamedTuple):
    """Means over paths, and their 95% sampling errors."""

    mean: Array
    noise: Array


class Plan(NamedTuple):
    """The result of a finished solve, from which its derivatives are planned.

    Attributes
    ----------
    fine, coarse : the last level; and the one before it, or None if their difference is no part of the error.
    value : the extrapolation of the levels.
    bias_per_gap : the greatest bias of the last level, as a multiple of that difference.
    work, value_error : the work and the error of the whole solve.
    """

    fine: SampledLevel
    coarse: SampledLevel | None
    value: float
    bias_per_gap: float
    work: float
    value_error: float

    @property
    def simulation(self) -> Simulation:
        return self.fine.simulation

    @property
    def waiting(self) -> float:
        """The continuation value at t = 0, without any exercise or payment then.

        The fit's stopping rule loses between 0 and the audit's dual gap, so this takes the middle of that range.
        """
        return self.value + self.fine.audit.dual_gap / 2

    @property
    def start_is_undecided(self) -> bool:
        return self.simulation.start_is_undecided(self.waiting, self.value_error)

    @property
    def fit_bias(self) -> float:
        """The most by which fresh paths miss the value, through the fit."""
        audit = self.fine.audit
        return audit.error + abs(audit.correction) + audit.dual_gap / 2

    @property
    def step_bias(self) -> float:
        """The bias of the value from the steps, as the two levels show it."""
        return self.bias_per_gap * abs(self.fine.value - self.coarse.value) if self.coarse else 0.0

    def stream(self, level: SampledLevel, index: int) -> Stream:
        return Stream(level.request.seed, purpose(GREEKS, level.request.level, index))

    def unseen(self, paths: int) -> float:
        """The allowance for rare events that so many paths may all have missed."""
        return unseen_error(self.simulation.equation, paths)

    @property
    def payments_are_rare(self) -> bool:
        """Whether nearly all paths pay the same."""
        return bool(self.unseen(paths=1))

    def error(self, fine: Noisy, check: Noisy | None) -> Array:
        """The noise, and the bias that the distance from a coarser estimate shows."""
        if check is None:
            return fine.noise
        if self.coarse is None:
            return fine.noise + _DIFFERENCE_FACTOR * np.hypot(fine.mean - check.mean, check.noise)
        factor = max(self.bias_per_gap, _FIRST_ORDER_FACTOR)
        return fine.noise + np.hypot(factor * (fine.mean - check.mean), check.noise)

    def extrapolated(self, fine: Noisy, coarse: Noisy | None) -> tuple[Array, Array]:
        """Derivatives and their errors, from one estimator on the last two levels."""
        if coarse is None:
            return fine.mean, fine.noise
        factor = max(self.bias_per_gap, _AMERICAN_FACTOR if self.simulation.equation.american else _FIRST_ORDER_FACTOR)
        return from_two(fine.mean, coarse.mean, (fine.noise, coarse.noise), factor)

    def control_bias(self, control_size: float = 1.0) -> float:
        """The bias of a derivative under the fit's frozen control, for each unit of its deviation over the paths.

        The control is the drift, the rate and the stopping rule that the fit implies; it stays put as a number moves.
        The value's loss is a square of the control's error, and a derivative's bias is that error times the
        derivative's own martingale. So Cauchy-Schwarz bounds it by a root of the loss. `control_size` is in
        deviations of W over the whole life.
        """
        loss, deviation = 2 * control_size * self.fit_bias, self.simulation.equation.derived(payments).deviation
        return math.sqrt(loss / max(deviation, loss)) if 0 < loss < math.inf else loss

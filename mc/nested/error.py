"""The value of `nested` and its error, from what the outer paths contribute.

Each bias is measured and subtracted, and the error is what remains:

    part             added to the value                           error
    sampling                                                      the noise of the whole sum
    time steps       the middle of the multiples of D that the    half the range of those multiples
                     order of convergence allows
    inner paths      the opposite of their noise's effect         what its extrapolation leaves open
    fit              Newton's step                                the driver's gap, and what Newton's weights cut off
    exercise policy  half the dual gap                            the other half

D is the distance from a rough plan, which has half the steps on the same outer paths.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..audit.gaps import drift_distance
from ..engine.simulation import Simulation
from ..engine.unseen import unseen_error
from ..refinement.biases import FIRST_ORDER_FACTOR, time_factor
from ..refinement.confidence import half_width, james_stein_share, rounding_allowance
from ..refinement.error_parts import EXERCISE_POLICY, FIT, INNER_PATHS, RARE_EVENTS, SAMPLING, TIME_STEPS, ErrorParts
from .estimates import PathEstimates
from .gaps import noise_bias

# Keeps 0 / 0 out of the coefficient of a control that is constant.
_TINY = 1e-300
# Dates for an American right converge at first order or below, so their bias is at least this share of its bound.
_LEAST_AMERICAN_SHARE = 0.25


class CorrectedValue(NamedTuple):
    """A value and the parts of its error."""

    value: float
    parts: ErrorParts
    step_noise: float = 0.0  # The standard deviation of the part for the time steps.
    trusted: bool = True  # Whether the fit is good enough for its gaps to hold.

    @property
    def noise(self) -> float:
        """The error that more outer paths lessen."""
        return self.parts[SAMPLING] + self.parts[RARE_EVENTS]

    @property
    def of_fit(self) -> float:
        """The error that the regressions leave."""
        return sum(self.parts.get(part, 0.0) for part in (FIT, INNER_PATHS, EXERCISE_POLICY))


def _controlled(samples: Array, control: Array) -> Array:
    """Samples with the same mean and less variance, given a control of mean 0."""
    centred = control - control.mean()
    return samples - control * (samples * centred).sum() / ((centred**2).sum() + _TINY)


def _share_to_apply(corrections: Array) -> float:
    """The James-Stein share of the mean correction: near 1 if it is well beyond its noise, and 0 if within it."""
    return james_stein_share(float(corrections.mean()) ** 2, half_width(corrections) ** 2)


def _withheld(changes: Array) -> float:
    """The part of a mean change of the learned value that is lost in its noise. It counts as error instead."""
    return (1 - _share_to_apply(changes)) * float(changes.mean())


def _sampled_parts(simulation: Simulation, value: float, sampling: float, paths: int) -> ErrorParts:
    return {SAMPLING: sampling + rounding_allowance(value), RARE_EVENTS: unseen_error(simulation.equation, paths)}


def sampled_value(simulation: Simulation, main: PathEstimates) -> CorrectedValue:
    """The learned value, corrected by its residuals and by Newton's step, with an error for its noise alone.

    A correction is applied by its James-Stein share, which is near 0 if it is mostly noise.
    """
    newton = _controlled(main.corrected - main.summed, main.control)
    values = _controlled(main.summed, main.control) + _share_to_apply(newton) * newton
    withheld = _withheld(values - main.plain)
    value = float(values.mean()) - withheld
    return CorrectedValue(value, _sampled_parts(simulation, value, half_width(values) + abs(withheld), len(values)))


def _step_multiples(simulation: Simulation) -> tuple[float, float]:
    """The least and the greatest bias of the steps, as multiples of the change from half as many."""
    most = time_factor(simulation)
    if simulation.payoff is not None:  # Z jumps on a date of exercise, which leaves the first order.
        most = max(most, FIRST_ORDER_FACTOR)
    return _LEAST_AMERICAN_SHARE * most if simulation.equation.american else 0.0, most


def _without_inner_noise(found: PathEstimates) -> Array:
    """The value of each outer path, less the effect of the noise in its terminal regressions."""
    effects = noise_bias(found.noise_effects).multiple * found.noise_effects[:, 0]
    return _controlled(found.corrected - effects, found.control)


def measured_value(simulation: Simulation, main: PathEstimates, rough: PathEstimates | None) -> CorrectedValue:
    """The value less its measured biases, as in the table above. Without `rough`, the steps are left as they are."""
    values = _without_inner_noise(main)
    distances = np.zeros_like(values) if rough is None else values - _without_inner_noise(rough)
    least, most = _step_multiples(simulation)
    values = values + (least + most) / 2 * distances + main.dual_gap / 2
    # Under slopes too steep for Newton's weights, the correction can be far noisier than the learned value is wrong.
    withheld = _withheld(values - main.plain) if main.of_steep_slopes.any() else 0.0
    value, driver_gap, open_multiple = (
        float(values.mean()) - withheld,
        float(main.driver_gap.mean()),
        (most - least) / 2,
    )
    parts = _sampled_parts(simulation, value, half_width(values) + abs(withheld), len(values)) | {
        TIME_STEPS: open_multiple * abs(float(distances.mean())),
        INNER_PATHS: noise_bias(main.noise_effects).error,
        FIT: driver_gap + abs(float(main.of_steep_slopes.mean())),
        EXERCISE_POLICY: max(float(main.dual_gap.mean()), 0.0) / 2,
    }
    step_noise = open_multiple * float(distances.std()) / math.sqrt(len(values))
    trusted = drift_distance(driver_gap, math.sqrt(np.mean((main.summed - main.plain) ** 2))) < 1
    return CorrectedValue(value, parts, step_noise, trusted)

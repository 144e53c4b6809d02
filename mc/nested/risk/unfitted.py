"""How far the value moves over a period in ways that a fit does not, as when it lacks a coordinate.

Losses that the fit has ranked cannot show that, so this takes random pairs of states from the end of each scenario's
period. Both states of a pair are revalued on the same paths, and so the noise shrinks with their distance. That is done
twice. The two samples share the difference of the fit's errors and not their noise, so the mean of their product is
twice the variance of the fit's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fdbsde.formulas import Array

from ...engine.philox import Stream
from ...refinement.confidence import half_width
from .revaluation import LivingPaths, Revaluation

# The pairs in each scenario.
_PAIRS = 32
# An error with under this share of the fit's variance raises a normal tail by under half a percent.
_LEAST_VARIANCE = 0.01
# A fit is no guide to the tail if the value has over this multiple of its variance.
_MOST_VARIANCE = 2.0
# An allowance is this multiple of what it would be for normal losses, since tails are often heavier.
_MARGIN = 1.25
# A move of under this share of the value is rounding.
_ROUNDING = 1e-9
# At most so many coordinates are named, and none with under this share of the greatest score.
_MOST_NAMED, _LEAST_SCORE = 4, 0.5


class Pairs(NamedTuple):
    """Pairs of paths at a period's end, with `raw` (d, 2, pairs) and the next three (2, pairs).

    `variances` are those of the worth on all the paths of each scenario that the pairs are from.
    """

    raw: Array
    fits: Array
    worth: Array
    going: NDArray[np.bool_]
    variances: Array

    @classmethod
    def of(cls, paths: LivingPaths) -> Pairs:
        """The first paths of one scenario, in pairs."""
        chosen, point, worth = np.arange(2 * _PAIRS).reshape(2, _PAIRS), paths.point, paths.worth
        variances = worth.var(keepdims=True)
        return cls(point.states.raw[:, chosen], point.y[chosen], worth[chosen], paths.going[chosen], variances)


class Unfitted(NamedTuple):
    """The `shift` that the fit's errors may hide in each scenario's tail. If they are too large for that to hold, the
    `coordinates` along which they lie."""

    shift: Array
    coordinates: tuple[int, ...] = ()


def _differences_of_errors(revaluation: Revaluation, t: float, pairs: Pairs, stream: Stream) -> Array:
    """Two samples (pairs, 2) of the fit's error at the first state of each pair, less that at the second."""
    errors, either = np.zeros((*pairs.going.shape, 2)), pairs.going.any(axis=0)
    # A path that has ended has no error. It takes its partner's state, so that both sides keep the same random numbers.
    raw = np.where(pairs.going, pairs.raw, pairs.raw[:, ::-1])
    for side in range(2):
        errors[side, either] = revaluation.values(t, raw[:, side, either], 2, stream) - pairs.fits[side, either, None]
    errors[~pairs.going] = 0
    return errors[0] - errors[1]


def _coordinates_behind(variances: Array, distances: Array) -> tuple[int, ...]:
    """The coordinates whose squared `distances` (d, scenarios, pairs) go most with the `variances` of the pairs."""
    squares = distances**2 - np.mean(distances**2, axis=2, keepdims=True)
    sizes = np.mean(distances**2, axis=2, keepdims=True)
    scores = np.sum(variances * squares / np.where(sizes > 0, sizes, np.inf), axis=(1, 2))
    best, *others = np.argsort(-scores, kind="stable")[:_MOST_NAMED].tolist()
    return best, *(k for k in others if scores[k] > _LEAST_SCORE * abs(scores[best]))


def unfitted(
    revaluation: Revaluation, t: float, scenarios: Sequence[Pairs], weights: Array, level: float, stream: Stream
) -> Unfitted:
    """Measure the fit's errors at the time t, in scenarios that have these `weights` in a mean."""
    pairs = Pairs(*(np.concatenate(each, axis=-1) for each in zip(*scenarios, strict=True)))
    worth, fit_variances, shape = pairs.worth, pairs.variances, (len(scenarios), _PAIRS)
    errors = _differences_of_errors(revaluation, t, pairs, stream)

    def variances(differences: Array) -> Array:
        return differences.prod(axis=1).reshape(shape) / 2

    def least_mean(samples: Array) -> float:
        weighted = (weights[:, None] * samples).ravel()
        return float(weighted.mean()) - half_width(weighted)

    of_errors, of_values = variances(errors), variances(errors + (worth[0] - worth[1])[:, None])
    if not least_mean(of_errors - _LEAST_VARIANCE * fit_variances[:, None]) > (_ROUNDING * np.abs(worth).max()) ** 2:
        return Unfitted(np.zeros(len(scenarios)))
    # The expected shortfall of a normal loss is this multiple of its deviation.
    multiple = np.exp(-(ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi) / (1 - level)
    deviations = np.sqrt(fit_variances + np.maximum(of_errors.mean(axis=1), 0))
    shift = _MARGIN * multiple * (deviations - np.sqrt(fit_variances))
    if least_mean(of_values - _MOST_VARIANCE * fit_variances[:, None]) <= 0:
        return Unfitted(shift)
    distances = (pairs.raw[:, 0] - pairs.raw[:, 1]).reshape(-1, *shape)
    return Unfitted(shift, _coordinates_behind(weights[:, None] * of_errors, distances))

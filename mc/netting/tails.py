"""The value at risk and the expected shortfall of weighted losses. Bisection needs no sorting, and vectorises."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, kernel, summing

# The columns of the result: the two measures, and the mean error of the losses in the tail.
AT_RISK, SHORTFALL, ERROR = range(3)
# The range of the losses is halved so often on all of them, and then on the few that are left within it.
_ON_ALL, _ON_FEW = 6, 18


class Chances(NamedTuple):
    """For each row, the weight of the tail beyond the value at risk, and that over which the shortfall is a mean."""

    at_risk: Array
    shortfall: Array


@summing
def _weight_above(n: int, losses: Pointer, weights: Pointer, level: float) -> float:
    total = 0.0
    for m in range(n):
        total += weights[m] if losses[m] > level else 0.0
    return total


@summing
def _sum_above(n: int, losses: Pointer, weights: Pointer, level: float, terms: Pointer, offset: float) -> float:
    """The weighted sum of some terms less an offset, over the losses above a level."""
    total = 0.0
    for m in range(n):
        total += weights[m] * (terms[m] - offset) if losses[m] > level else 0.0
    return total


@bare
def _bisected(
    n: int, losses: Pointer, weights: Pointer, tail: float, low: float, high: float, times: int
) -> tuple[float, float]:
    """A narrower range of levels, at whose low end the losses above weigh more than the `tail`."""
    for _ in range(times):
        middle = (low + high) / 2
        low, high = (middle, high) if _weight_above(n, losses, weights, middle) > tail else (low, middle)
    return low, high


@kernel
def tails(
    changes: Array, sign: float, errors: Array, weights: Array, sample: tuple[int, int], chances: Chances
) -> Array:
    """The measures (rows, 3) of the losses `sign` times the changes, whose tails have these `chances`.

    They are over the columns in the range `sample`. The `weights` are likelihood ratios, whose mean is about 1.
    """
    first, n = sample[0], sample[1] - sample[0]
    found, space = np.empty((len(changes), 3)), np.empty(3 * n)
    losses, near, near_weights = at(space, 0), at(space, n), at(space, 2 * n)
    for row in range(len(changes)):
        given, weight = at(changes, row * changes.shape[1] + first), at(weights, row * weights.shape[1] + first)
        low, high, tail = sign * given[0], sign * given[0], n * chances.at_risk[row]
        for m in range(n):
            losses[m] = sign * given[m]
            low, high = min(low, losses[m]), max(high, losses[m])
        low -= 1e-12 * abs(low) + 1e-300
        low, high = _bisected(n, losses, weight, tail, low, high, _ON_ALL)
        count = 0
        for m in range(n):
            near[count], near_weights[count] = losses[m], weight[m]
            count += (low < losses[m]) & (losses[m] <= high)
        rest = tail - _weight_above(n, losses, weight, high)
        low, high = _bisected(count, near, near_weights, rest, low, high, _ON_FEW)
        found[row, AT_RISK] = high
        excess = _sum_above(n, losses, weight, high, losses, high)
        found[row, SHORTFALL] = high + excess / (n * chances.shortfall[row])
        doubt = _sum_above(n, losses, weight, low, at(errors, row * errors.shape[1] + first), 0.0)
        found[row, ERROR] = doubt / _weight_above(n, losses, weight, low) + (high - low)
    return found

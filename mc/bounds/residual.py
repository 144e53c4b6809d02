"""A bound from the approximation's one-step defects, which stays narrow for a driver that is steep in z.

A defect is one step of the scheme from the approximation, less the approximation. Subtracting that step from the
scheme's own leaves a linear recursion for the error, whose solution at time 0 is E[rho S]. Here S is the discounted sum
of the defects up to the best stopping time, and rho is the product of the weights w = 1 + a . dW, where a is a slope of
the driver in z. The discounts, the stopping time and a are unknown, but adapted and of known range.

`summed` encloses S, or below it the sum for the approximation's own stopping rule. Its upper sum is convex in the inner
averages and its lower ones are concave, so their noise errs on the safe side. `weighted` then takes the worst rho, by
Hölder's inequality: E[rho S] <= m + |rho|_q |(S - m)^+|_p for every m, since rho has mean 1.

If a weight can be negative, all of this holds on the paths where none is. (Follow the approximation's stopping rule
until the first negative weight, and the best one after it: that is worth no more than the solution.) On the other paths
S lies between the worst sum and the upper one, and Cauchy-Schwarz bounds E |rho (S - m)| there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

# From this L^2 T on, p = 4 serves better than p = 2: |rho|_q grows as exp(L^2 T / (2 (p - 1))). L bounds |a|.
_STEEP = 1.0
# The values of m that are tried, in deviations inward from the mean. Outward, a few paths would decide the bound.
_LEVELS = np.concatenate([[0.0], np.geomspace(0.25, 1024, 25)])


class StepDefect(NamedTuple):
    """One step of the scheme with the `low` and the `high` envelope, and the `payoff` or -inf, each less the
    approximation. `stops` is the approximation's exercise policy."""

    low: Array
    high: Array
    payoff: Array
    stops: Array


def summed(defects: list[StepDefect], discount_ranges: Array) -> tuple[Array, Array]:
    """Sum the defects backward. `discount_ranges` has rows of each step's least and greatest discount.

    Returns rows of the lower, the upper and the worst-stopping sum; and the middle of the first two at the second time.
    """
    lower = upper = worst = np.zeros_like(defects[0].low)
    for now, (least, most) in zip(defects[::-1], discount_ranges.T[::-1], strict=True):
        middle = (lower + upper) / 2
        lower = np.where(now.stops, now.payoff, now.low + np.minimum(least * lower, most * lower))
        upper = np.maximum(now.payoff, now.high + np.maximum(least * upper, most * upper))
        worst = now.low + np.minimum(least * worst, most * worst)
        worst = np.where(now.payoff > -np.inf, np.minimum(now.payoff, worst), worst)
    return np.array([lower, upper, worst]), middle


def _log_moment(deviations: Array, power: float, negative: bool = False) -> Array:
    """log E |w|^power for each step's Gaussian weight, or that of its negative part.

    These are convex functions of w, so a shorter slope and a cut of the normals can only lower them.
    """
    # The expectation is a sum over a fine grid of the standard normal, out to 12 deviations.
    scores = np.linspace(-12, 12, 1201)
    chances = np.exp(-(scores**2) / 2)
    distinct, index = np.unique(deviations, return_inverse=True)
    weights = (1 + deviation * scores for deviation in distinct)
    moments = [np.average((np.maximum(-w, 0) if negative else np.abs(w)) ** power, weights=chances) for w in weights]
    return np.log(np.maximum(moments, 1e-300))[index]


def _norm_by_path(values: Array, power: float) -> Array:
    """Numbers whose mean is the norm of these, which are not negative, and whose standard error is that of the norm.

    They are the delta method's linearisation of (E v^power)^(1 / power) about the sample's mean.
    """
    if not (largest := values.max()) > 0:
        return np.zeros_like(values)
    norm = largest * np.mean((values / largest) ** power) ** (1 / power)
    return norm * (1 + ((values / norm) ** power - 1) / power)


def _exp(exponent: float) -> float:
    """The exponential, capped where its square is still finite. No sample could reach the mass of so large a rho."""
    return math.exp(min(exponent, 200))


def _negative_weight_norm(deviations: Array) -> float:
    """A bound on the 2-norm of rho on the paths with a negative weight, as a sum over the steps where it can be."""
    squares = _log_moment(deviations, 2)
    shares = _log_moment(deviations, 2, negative=True) - squares
    return _exp((squares.sum() + np.logaddexp.reduce(shares)) / 2)


def weighted(sums: Array, deviations: Array, monotone: bool) -> tuple[Array, Array]:
    """Numbers by path whose means are a lower and an upper bound, from the rows of `summed`. `deviations` bounds that
    of each step's a . dW.

    For a level m, the upper bound is m + |rho|_q |(upper sum - m)^+|_p, plus a term for negative weights unless the
    scheme is `monotone`. The lower bound mirrors it. Each takes the best of several levels.
    """
    lower, upper, worst = sums
    if not deviations.any():
        return lower, upper
    power = 2 if deviations @ deviations < _STEEP else 4
    conjugate = power / (power - 1)
    norm = _exp(_log_moment(deviations, conjugate).sum() / conjugate)
    negative = 0.0 if monotone else _negative_weight_norm(deviations)

    def bound(values: Array, sign: int, level: float) -> Array:
        beyond = norm * _norm_by_path(np.maximum(sign * (values - level), 0), power)
        if negative:
            beyond += negative * _norm_by_path(np.maximum(upper - level, level - worst), 2)
        return level + sign * beyond

    # The bounds are convex in the level, so taking the best on the same paths changes them only to second order.
    lows = (bound(lower, -1, level) for level in lower.mean() + lower.std() * _LEVELS)
    highs = (bound(upper, 1, level) for level in upper.mean() - upper.std() * _LEVELS)
    return max(lows, key=np.mean), min(highs, key=np.mean)

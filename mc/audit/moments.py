"""Means over the paths of an audit, each with its noise, which is two standard errors.

A step's residual is estimated twice, from independent halves of its branches, whose covariance is free of their noise.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array

from .residuals import Residuals


def mean(found: Residuals, samples: Array) -> tuple[float, float]:
    """The mean over the paths, and two of its standard errors."""
    samples = found.likelihood_ratios() * samples
    return float(samples.mean()), 2 * float(samples.std()) / math.sqrt(len(samples))


def covariance(found: Residuals, a: Array, b: Array) -> tuple[float, float]:
    """The covariance over the paths, and two of its standard errors."""
    centre_a, centre_b = (np.average(each, weights=found.likelihood_ratios()) for each in (a, b))
    return mean(found, (a - centre_a) * (b - centre_b))


def path_residuals(found: Residuals) -> Array:
    """Each half's residual (2, n) of a whole path. Their covariance is the integral of |Z - z|^2."""
    return found.sums_from_start() + (found.discounts() * found.odd).sum(axis=0)


def odd_variance(found: Residuals) -> float:
    return mean(found, np.sum((found.discounts() * found.odd) ** 2, axis=0))[0]


def residual_deviation(found: Residuals, variance: float) -> float:
    """The root mean square of a path's residual, given the `variance` of its conditional means."""
    return math.sqrt(variance + odd_variance(found) + mean(found, found.sums_from_start().mean(axis=0))[0] ** 2)

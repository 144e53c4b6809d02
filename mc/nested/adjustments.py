"""Changes to a coarse approximation after its regression: the anchor, the variance adjustment, and limits on its range.

The function is the continuation value at time k, on the cloud from time j (Abbas-Turki, Diallo and Pages, 2020).
It is level + gain (slope . (raw - centre) + curvature . Hermite terms of variance 1), with a row for each outer path.
A cloud is the inner paths from one outer state, and `raw` is the state with the logarithm of each price.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Formula

from .clouds import Cloud, stabilised_inverse
from .coarse import Coarse, dot, value_at
from .regressions import Regressed, Regressions

# Up to this share of the maturity from the start, the variance of a value is taken to grow linearly: epsilon_3.
_LINEAR_GROWTH = 0.3
# Empirical: the inner paths on which the terminal function's range is found.
_RANGE_SAMPLES = 256


def bins_of(values: Array, count: int) -> NDArray[np.intp]:
    """Split the values into so many quantile bins, and return the bin of each."""
    return np.argsort(np.argsort(values, kind="stable")) * count // len(values)


def _variance(cloud: Cloud, coarse: Coarse, covariance: Array | None) -> Array:
    """The variance (n,) of each function on its cloud, without the gain."""
    spread = cloud.times_covariance(coarse.slope) if covariance is None else dot(covariance, coarse.slope[:, None])
    return np.maximum(dot(coarse.slope, spread), 0) + dot(coarse.curvature, coarse.curvature)


def anchored(regressions: Regressions, j: int, k: int, found: Regressed, anchors: Array) -> Coarse:
    """The nearest function that has the value `anchors` (n,) on its outer path, as (2.15) does.

    Nearest is in mean square on the cloud. With S its covariance and o the outer state less its centre, the level
    changes by c = (anchor - value) / (1 + o . S^-1 o), and the slope by c S^-1 o.
    """
    coarse, raw = found.coarse, regressions.scenarios.raw[k]
    offset = raw - coarse.centre
    if found.covariance is None:
        slope_per_level = regressions.clouds(j, k).over_covariance(offset)
    else:
        slope_per_level = dot(stabilised_inverse(found.covariance, regressions.clouds.explained), offset[:, None])
    change = (anchors - value_at(coarse, raw)) / (1 + dot(slope_per_level, offset))
    return coarse._replace(level=coarse.level + change, slope=coarse.slope + change[:, None] * slope_per_level)


def variance_adjusted(regressions: Regressions, j: int, k: int, found: Regressed, y: Array, later_y: Array) -> Coarse:
    """Set the gain (2.32) or (2.34), which gives the function back the variance that the regression took from it.

    The gain is sqrt(share * the response's variance at k + 1 / the function's own variance). The share estimates the
    ratio of the value's variances at k and k + 1: near the start by the ratio of the elapsed times, and later from
    the outer paths' values `y` at k and `later_y` at k + 1, in bins of similar variance.
    """
    coarse, later_variance, times = found.coarse, found.response_variance, regressions.times
    elapsed, later_elapsed = times[[k, k + 1]] - times[j]
    if later_elapsed < _LINEAR_GROWTH * times[-1]:
        share = np.full(regressions.n, elapsed / later_elapsed)
    else:
        bins = bins_of(later_variance, regressions.choices.variance_bins)
        squares_now = np.bincount(bins, (y - coarse.level) ** 2)
        squares_later = np.bincount(bins, (later_y - coarse.level / regressions.discount(k)) ** 2)
        share = (squares_now / np.where(squares_later > 0, squares_later, np.inf))[bins]
    fit_variance = _variance(regressions.clouds(j, k), coarse, found.covariance)
    return coarse._replace(gain=np.sqrt(share * later_variance / np.where(fit_variance > 0, fit_variance, np.inf)))


def value_limits(regressions: Regressions, j: int, driver: Formula | None) -> dict[int, Array]:
    """The least and the greatest value (2, n) on the cloud of each time, if the comparison theorem gives them.

    A polynomial leaves that range in its tails, and a steep driver would feed on the excess.
    """
    simulation, times, last = regressions.simulation, regressions.times, regressions.last
    if not driver or simulation.payoff or not simulation.gaussian or not driver.variables <= {"t", "y", "z"}:
        return {}
    values = regressions.terminal_samples(regressions.clouds(j, last), j, _RANGE_SAMPLES)
    limits, zero = np.array([values.min(axis=1), values.max(axis=1)]), np.zeros((simulation.d, 2 * regressions.n))
    by_time = {}
    for k in range(last - 1, j, -1):
        # Each end of the range takes an explicit step back with z = 0. This driver does not read x.
        change = driver(times[k], zero, y=limits, z=zero).reshape(2, -1) * (times[k + 1] - times[k])
        by_time[k] = limits = np.sort(regressions.discount(k) * limits + change, axis=0)
    return by_time if np.isfinite(limits).all() else {}


def limited(cloud: Cloud, coarse: Coarse, limits: Array) -> Coarse:
    """Shrink each function to the most variance that its mean and range allow (Bhatia and Davis, 2000)."""
    (least, most), variance = limits, _variance(cloud, coarse, covariance=None)
    most_variance = np.maximum((most - coarse.level) * (coarse.level - least), 0)
    share = np.sqrt(np.where(variance > most_variance, most_variance / np.where(variance > 0, variance, 1), 1))[:, None]
    return coarse._replace(slope=share * coarse.slope, curvature=share * coarse.curvature)

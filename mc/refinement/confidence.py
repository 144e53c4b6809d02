"""The 95% sampling error of a mean, the allowance for rounding, and the shrinkage of a noisy correction."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array

CONFIDENCE = 0.95
# Student's quantile for that confidence tends to the normal one. With the second term over n added, it is not below
# Student's for n >= 7 samples.
_NORMAL_QUANTILE, _SMALL_SAMPLE_TERM = 1.96, 3.5
# Empirical: some hundreds of rounding errors of a double.
_RELATIVE_ROUNDING = 1e-13
# Empirical: a sample grows by a factor between these, since its noise is itself an estimate.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4


def half_widths(samples: Array, axis: int = -1) -> Array:
    """The half widths of the 95% intervals for the means of independent samples along an axis, by Student's law."""
    from scipy.special import stdtrit

    count = np.shape(samples)[axis]
    return np.asarray(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(samples, axis, ddof=1) / math.sqrt(count))


def half_width(samples: Array) -> float:
    """The `half_widths` of one sample (n,)."""
    return float(half_widths(samples))


def half_width_from_variance(variance: float, count: int) -> float:
    """The half width of the 95% interval for a mean, from the variance and the number of its samples."""
    return (_NORMAL_QUANTILE + _SMALL_SAMPLE_TERM / count) * math.sqrt(variance / count)


def grown(count: int, excess: float) -> int:
    """The even size to which a sample should grow next, if its noise is `excess` times too large."""
    factor = max(min(excess, math.sqrt(_MOST_GROWTH)) ** 2, _LEAST_GROWTH)
    return 2 * math.ceil(count * factor / 2)


def rounding_allowance(value: float) -> float:
    """What every error includes, so that it still holds where all paths agree."""
    return _RELATIVE_ROUNDING * abs(value)


def james_stein_share(squared_size: float, squared_noise: float) -> float:
    """The share of a correction to apply, which is none of one that is lost in its noise (James and Stein, 1961)."""
    return 1 - squared_noise / squared_size if squared_size > squared_noise else 0.0

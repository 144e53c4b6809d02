"""The 95% interval: on each side, the better of the bounds that were estimated."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from fdbsde.formulas import Array

from .estimator import PathBounds
from .grid import StepSlopes
from .residual import weighted

# Each side may miss 2.5% of the time. Two bounds share that (Bonferroni), and unevenly: where the residual's is the
# better one, little of its width is sampling error.
_MISS, _SHARES = 0.025, {"recursion": 0.8, "residual": 0.2}


class IntervalEnd(NamedTuple):
    """An end of the interval, and the estimate and standard error that it comes from."""

    limit: float
    estimate: float
    error: float
    source: str


def _side(values: Array, sign: int, miss: float, source: str) -> IntervalEnd:
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    return IntervalEnd(mean - sign * NormalDist().inv_cdf(miss) * error, mean, error, source)


def best(sample: PathBounds, slopes: StepSlopes) -> tuple[IntervalEnd, IntervalEnd, Array]:
    """The lower end, the upper end, and each path's Z (d, n)."""
    found = {}
    if sample.lower.size:
        found["recursion"] = sample.lower, sample.upper
    if sample.sums.size:
        found["residual"] = weighted(sample.sums, slopes.deviations, slopes.monotone)
    misses = {source: _MISS * (_SHARES[source] if len(found) > 1 else 1) for source in found}
    low = max(_side(rows[0], -1, misses[source], source) for source, rows in found.items())
    high = min(_side(rows[1], 1, misses[source], source) for source, rows in found.items())
    z = sample.z if low.source == high.source == "recursion" else sample.sums_z
    return low, high, z

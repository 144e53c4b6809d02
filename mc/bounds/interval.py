"""The 95% interval: on each side the better of the two bounds, in rounds of growing sizes that each start afresh.

The "recursion" bound solves the scheme backward on each path with an envelope of the driver. The "residual" bound sums
the amounts by which the approximation fails each step of the scheme.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from fdbsde.formulas import Array
from fdbsde.problem import Equation

from ..engine.unseen import unseen_error
from ..refinement.confidence import rounding_allowance
from ..refinement.error_parts import DUALITY_GAP, RARE_EVENTS, SAMPLING
from ..refinement.loop import NO_VALUE_YET, Assessment, Impasse, Task
from .estimator import PathBounds
from .grid import StepSlopes
from .residual import weighted
from .sizes import RoundSizes, advice

# Each side may miss 2.5% of the time. Two bounds share that (Bonferroni), and unevenly: where the residual's is the
# better one, little of its width is sampling error.
_MISS, _SHARES = 0.025, {"recursion": 0.8, "residual": 0.2}
# A round costs eight times the last and narrows the interval about twice. Empirical: hardly ever more than this.
_MOST_NARROWING = 3


class IntervalEnd(NamedTuple):
    """An end of the interval, and the estimate and standard error that it comes from."""

    limit: float
    estimate: float
    error: float
    source: str


class Interval(NamedTuple):
    """The two ends, and each path's Z (d, n)."""

    low: IntervalEnd
    high: IntervalEnd
    z: Array

    @property
    def gap(self) -> float:
        """The upper estimate less the lower, which noise can make negative."""
        return self.high.estimate - self.low.estimate

    @property
    def half_width(self) -> float:
        return float(self.high.limit - self.low.limit) / 2


def _end(values: Array, sign: int, miss: float, source: str) -> IntervalEnd:
    """The lower (sign -1) or upper (sign 1) confidence limit of the mean, which fails with the chance `miss`."""
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    return IntervalEnd(mean - sign * NormalDist().inv_cdf(miss) * error, mean, error, source)


def best_interval(sample: PathBounds, slopes: StepSlopes) -> Interval:
    by_source = {}
    if sample.lower.size:
        by_source["recursion"] = sample.lower, sample.upper
    if sample.sums.size:
        by_source["residual"] = weighted(sample.sums, slopes.deviations, slopes.monotone)
    misses = {source: _MISS * (_SHARES[source] if len(by_source) > 1 else 1) for source in by_source}
    low = max(_end(lower, -1, misses[source], source) for source, (lower, _) in by_source.items())
    high = min(_end(upper, 1, misses[source], source) for source, (_, upper) in by_source.items())
    return Interval(low, high, sample.z if low.source == high.source == "recursion" else sample.sums_z)


@dataclass
class IntervalRounds:
    """The `remaining` rounds, for the refinement loop. `interval` and `sizes` are those of the last that was run."""

    equation: Equation
    steps: int
    remaining: list[RoundSizes]
    run_round: Callable[[RoundSizes], Interval]
    own_fit: bool
    _assessment = NO_VALUE_YET

    @property
    def value(self) -> float:
        return float(self.interval.low.limit + self.interval.high.limit) / 2

    def assessment(self) -> Assessment:
        return self._assessment

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        """The next round, unless even the last of them has no hope of the target."""
        first = self._assessment is NO_VALUE_YET
        if first or target < self.interval.half_width <= target * _MOST_NARROWING ** len(self.remaining):
            sizes = self.remaining[0]
            work = sizes.paths * sizes.inner * self.steps * self.equation.dimension
            yield Task("the width of the interval", work, self._run_next, required=first)
        else:
            yield Impasse(advice(self.sizes, self.own_fit, self.interval.gap, self._assessment.error, target))

    def _run_next(self) -> None:
        self.sizes = self.remaining.pop(0)
        self.interval = self.run_round(self.sizes)
        # Noise can make the two estimates cross, and then all of the width is put down to it.
        by_gap = max(self.interval.gap, 0.0) / 2
        parts = {
            SAMPLING: abs(self.interval.half_width) - by_gap + rounding_allowance(self.interval.high.limit),
            RARE_EVENTS: unseen_error(self.equation, self.sizes.paths),
            DUALITY_GAP: by_gap,
        }
        self._assessment = Assessment(parts, self.value)

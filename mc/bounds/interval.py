"""The 95% interval: on each side the better of the two bounds, in rounds of growing sizes that each start afresh.

The "recursion" bound solves the scheme backward on each path with an envelope of the driver. The "residual" bound sums
the amounts by which the approximation fails each step of the scheme.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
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


def _side(values: Array, sign: int, miss: float, source: str) -> IntervalEnd:
    """The lower (sign -1) or upper (sign 1) confidence limit of the mean, which fails with the chance `miss`."""
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    return IntervalEnd(mean - sign * NormalDist().inv_cdf(miss) * error, mean, error, source)


def best(sample: PathBounds, slopes: StepSlopes) -> tuple[IntervalEnd, IntervalEnd, Array]:
    """The lower end, the upper end, and each path's Z (d, n)."""
    by_source = {}
    if sample.lower.size:
        by_source["recursion"] = sample.lower, sample.upper
    if sample.sums.size:
        by_source["residual"] = weighted(sample.sums, slopes.deviations, slopes.monotone)
    misses = {source: _MISS * (_SHARES[source] if len(by_source) > 1 else 1) for source in by_source}
    low = max(_side(rows[0], -1, misses[source], source) for source, rows in by_source.items())
    high = min(_side(rows[1], 1, misses[source], source) for source, rows in by_source.items())
    z = sample.z if low.source == high.source == "recursion" else sample.sums_z
    return low, high, z


class IntervalRounds:
    """The `planned` rounds, as a `Refinable`. `interval(sizes)` runs one, and gives its ends and the paths' Z (d, n).

    `low`, `high`, `z` and `sizes` are those of the last round that was run.
    """

    def __init__(
        self,
        equation: Equation,
        steps: int,
        planned: list[RoundSizes],
        interval: Callable[[RoundSizes], tuple[IntervalEnd, IntervalEnd, Array]],
        own_fit: bool,
    ) -> None:
        self._equation, self._steps, self._interval, self._own_fit = equation, steps, interval, own_fit
        self._remaining = list(planned)
        self._assessment = NO_VALUE_YET

    @property
    def value(self) -> float:
        return float(self.low.limit + self.high.limit) / 2

    @property
    def _half_width(self) -> float:
        """Half the width of the interval, which is negative if its ends cross."""
        return float(self.high.limit - self.low.limit) / 2

    def assessment(self) -> Assessment:
        return self._assessment

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        """The next round, unless even the last of them has no hope of the target."""
        first = self._assessment is NO_VALUE_YET
        if first or target < self._half_width <= target * _MOST_NARROWING ** len(self._remaining):
            sizes = self._remaining[0]
            work = sizes.paths * sizes.inner * self._steps * self._equation.dimension
            yield Task("the width of the interval", work, self._run_next, required=first)
        else:
            gap = self.high.estimate - self.low.estimate
            yield Impasse(advice(self.sizes, self._own_fit, gap, self._assessment.error, target))

    def _run_next(self) -> None:
        self.sizes = self._remaining.pop(0)
        self.low, self.high, self.z = self._interval(self.sizes)
        # Noise can make the two estimates cross, and then all of the width is put down to it.
        by_gap = max(self.high.estimate - self.low.estimate, 0.0) / 2
        parts = {
            SAMPLING: abs(self._half_width) - by_gap + rounding_allowance(self.high.limit),
            RARE_EVENTS: unseen_error(self._equation, self.sizes.paths),
            DUALITY_GAP: by_gap,
        }
        self._assessment = Assessment(parts, self.value)

"""IntervalRounds of growing sizes toward a tolerance. Each starts afresh, and its interval replaces the last."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from fdbsde.formulas import Array
from fdbsde.problem import Equation

from ..engine.unseen import unseen_error
from ..refinement.confidence import rounding_allowance
from ..refinement.error_parts import DUALITY_GAP, RARE_EVENTS, SAMPLING
from ..refinement.loop import NO_VALUE_YET, Assessment, Impasse, Task
from .interval import IntervalEnd
from .sizes import RoundSizes, advice

# A round costs eight times the last and narrows the interval about twice. Empirical: hardly ever more than this.
_MOST_NARROWING = 3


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

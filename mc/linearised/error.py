"""The error of `linearised`, and which sample to enlarge next. The shares and the costs here are empirical.

The error is sqrt(payoff's noise^2 + margin's noise^2) + inner bias. The first noise includes that of rare events.

The payoff and the margin are the two terms of the value in `estimator`, each sampled in independent chunks. The inner
bias comes from the noise of the inner paths' Z. Its enclosure is a pair of estimates, one too high and one too low.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import counted, distribute

from ..engine.first_step import FirstStep
from ..engine.lanes import BLOCK
from ..engine.options import Sampled
from ..engine.simulation import Simulation
from ..engine.unseen import unseen_error
from ..refinement.confidence import grown, half_width, half_widths, rounding_allowance
from ..refinement.error_parts import INNER_PATHS, RARE_EVENTS, SAMPLING
from ..refinement.loop import NO_VALUE_YET, Assessment, Task
from .estimator import LikelihoodRatio

# An inner bias beyond this share of the target calls for so many times the inner paths.
_BIAS_SHARE, _INNER_GROWTH = 0.2, 4
# The margin's sample grows if its noise is beyond this share of the payoff's.
_MARGIN_NOISE_RATIO = 0.4
# The shares of what the bias leaves of the target at which the two noises aim, and the least that it is taken to leave.
_PAYOFF_SHARE, _MARGIN_SHARE, _LEAST_LEFT = 0.9, 0.35, 0.1
# The work of a stratum beside its inner paths, for each coordinate.
_STRATUM_WORK = 4000
# The inner bias of Z, in units of the value's bias over sqrt(T), is 3/2 times 2. The enclosure is 3/2 of that bias
# wide, and Z weighs time t by 1 / sqrt(t), whose mean over the life is 2 / sqrt(T).
_BIAS_IN_Z = 3.0
# A stream's purpose has no bits to number more chunks.
_MOST_CHUNKS = 2**22


class ChunkSizes(NamedTuple):
    """The sizes of the two samples. Each chunk of the payoff has so many antithetic `pairs` of paths.

    Each chunk of the margin has so many `strata` of time, with two outer paths each, and `inner` pairs from either.
    """

    payoff_chunks: int
    pairs: int
    margin_chunks: int
    strata: int
    inner: int

    def work(self, d: int) -> float:
        """The work in coordinates of paths, or infinity if there are more chunks than can be numbered."""
        if max(self.payoff_chunks, self.margin_chunks) >= _MOST_CHUNKS:
            return math.inf
        margin = self.margin_chunks * self.strata * (4 * self.inner + _STRATUM_WORK)
        return (2 * self.payoff_chunks * self.pairs + margin) * d


def _estimator_of(term: Callable[..., Array], *arguments: Any) -> Callable[[range], Array]:
    """The function that computes numbered chunks of one term of the value, on any worker."""
    return functools.partial(term, LikelihoodRatio(*arguments))


class Chunks:
    """The chunks of the payoff and of the margin, as a `Refinable`. `draw` sets `value`, `z` and the error."""

    def __init__(self, method: Sampled, problem: Problem, seed: int, sizes: ChunkSizes, inner_is_given: bool) -> None:
        self._method, self._problem, self._seed, self._inner_is_given = method, problem, seed, inner_is_given
        self.sizes = sizes
        self._payoffs: list[Array] = []
        self._margins: list[Array] = []
        self._assessment = NO_VALUE_YET

    def assessment(self) -> Assessment:
        return self._assessment

    def tasks(self, target: float) -> Iterator[Task]:
        """Yield the next step: the first sample, more inner paths if their bias is large, or else more chunks."""
        if not self._payoffs:
            yield self._task("the first sample", self.sizes)._replace(required=True)
        elif self._bias > _BIAS_SHARE * target and not self._inner_is_given:
            yield self._task("the inner bias", self.sizes._replace(inner=_INNER_GROWTH * self.sizes.inner))
        else:
            task = self._task("the sampling error", self._less_noisy(max(target - self._bias, _LEAST_LEFT * target)))
            yield task._replace(least_work=self._least_work(target))

    def _least_work(self, target: float) -> float:
        """The work that would bring the noise of each term by itself down to the target."""
        by_payoff = self.sizes._replace(margin_chunks=0).work(self._problem.dimension) * self._payoff_noise**2
        by_margin = self.sizes._replace(payoff_chunks=0).work(self._problem.dimension) * self._margin_noise**2
        return (by_payoff + by_margin) / target / target

    def _task(self, cause: str, sizes: ChunkSizes) -> Task:
        """The task of drawing these sizes. Only the final sample counts toward the budget, and not chunks dropped."""
        return Task(cause, sizes.work(self._problem.dimension), functools.partial(self.draw, sizes))

    def _less_noisy(self, allowed: float) -> ChunkSizes:
        """The sizes with more chunks of one term, to bring its noise within its share of the `allowed` error."""
        sizes = self.sizes
        if self._margin_noise > _MARGIN_NOISE_RATIO * self._payoff_noise:
            excess = self._margin_noise / (_MARGIN_SHARE * allowed)
            return sizes._replace(margin_chunks=grown(sizes.margin_chunks, excess))
        excess = self._payoff_noise / (_PAYOFF_SHARE * allowed)
        return sizes._replace(payoff_chunks=grown(sizes.payoff_chunks, excess))

    def draw(self, sizes: ChunkSizes) -> None:
        """Bring the samples to these sizes. The margin's starts afresh if its inner paths change."""
        if sizes.inner != self.sizes.inner:
            self._margins = []
        self.sizes = sizes
        payoff = functools.partial(LikelihoodRatio.payoff, pairs=sizes.pairs)
        self._extend(self._payoffs, max(sizes.payoff_chunks, 2), payoff, sizes.pairs, "payoff")
        if self._problem.equation.readings:
            margin = functools.partial(LikelihoodRatio.margin, strata=sizes.strata, inner=sizes.inner)
            self._extend(self._margins, sizes.margin_chunks, margin, 2 * sizes.strata * sizes.inner, "margin")
        self._assess()

    def _extend(self, chunks: list[Array], count: int, term: Callable[..., Array], pairs: int, label: str) -> None:
        """Compute further chunks of one term, of so many `pairs` each, until the list has `count`."""
        processor, missing = self._method.processor, range(len(chunks), count)
        together = max(processor.batch_size // (max(pairs, BLOCK) * self._problem.dimension), 1)
        jobs = [missing[first : first + together] for first in range(0, len(missing), together)]
        recipe = functools.partial(_estimator_of, term, self._problem, self._seed, processor)
        for batch in counted(distribute(self._method.scheduler, recipe, jobs), len(jobs), label):
            chunks.extend(batch)

    def _assess(self) -> None:
        """Set the value, Z and the error. `unseen_error` allows for events that no path has met."""
        payoffs = np.array(self._payoffs)
        margins = np.array(self._margins) if self._margins else np.zeros((2, 2 + self._problem.dimension))
        paid, self._payoff_z = payoffs[:, 0], payoffs[:, 1:]
        above, below, self._margin_z = margins[:, 0], margins[:, 1], margins[:, 2:]
        # To first order the lower estimate is twice as far off as the upper.
        costs = (2 * above + below) / 3
        self._bias = 2 / 3 * abs(float(np.mean(above - below)))
        unseen = unseen_error(self._problem.equation, self._paths)
        self._payoff_noise = half_width(paid) + unseen
        self._margin_noise = half_width(costs)
        self.value = float(paid.mean() + costs.mean())
        self.z = self._payoff_z.mean(axis=0) + self._margin_z.mean(axis=0)
        sampling = math.hypot(self._payoff_noise, self._margin_noise) - unseen + rounding_allowance(self.value)
        self._assessment = Assessment({SAMPLING: sampling, RARE_EVENTS: unseen, INNER_PATHS: self._bias}, self.value)
        if not math.isfinite(self._assessment.error):
            raise SolverError("the cost of margin is not finite on some path; check the driver's rate and spread")

    def delta(self) -> tuple[Array, Array]:
        """Delta and its error. The likelihood ratio of a time t weighs the inner bias there by 1 / sqrt(t)."""
        equation = self._problem.equation
        simulation = equation.derived(Simulation)
        first = FirstStep(simulation, simulation.forward(np.array([0.0, equation.maturity])))
        of_payoff, of_margin = (half_widths(first.delta(each.T)) for each in (self._payoff_z, self._margin_z))
        beyond = first.from_value(_BIAS_IN_Z * self._bias, unseen_error(equation, self._paths))
        error = np.hypot(of_payoff, of_margin) + beyond
        return simulation.delta_at_start(self.value, 0.0, first.delta(self.z), error)

    @property
    def _paths(self) -> int:
        return 2 * len(self._payoffs) * self.sizes.pairs

    def diagnostics(self) -> dict[str, Any]:
        return {
            "paths": self._paths,
            "outer": 2 * self.sizes.strata * len(self._margins),
            "inner": self.sizes.inner,
            "inner_bias": self._bias,
        }

"""The method `linearised`: its options and its first sizes. `estimator` has the formula."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from fdbsde.problem import Problem, features
from fdbsde.solving import Declaration, Defaults, Estimate, Goal, Support, fully

from ..engine.options import Sampled
from ..engine.philox import BLOCK
from ..engine.sampling import blocks_for
from ..engine.simulation import Simulation
from ..refinement.loop import DEFAULTS, Conclusion, refine
from .error import Chunks, ChunkSizes

# Enough chunks to know their variance, and the normals in a chunk of the payoff.
_LEAST_CHUNKS, _CHUNK_NUMBERS = 16, 2**16
# Empirical defaults: the strata, the inner pairs for each of 1 + d, and the payoff's paths for each outer one.
_STRATA, _INNER_PER_COORDINATE, _PATHS_PER_OUTER = 16, 64, 1000


@dataclass(frozen=True, kw_only=True)
class Linearised(Sampled):
    """Nested Monte Carlo for a margin driver with `reference = "exogenous"`, or for a linear driver.

    Parameters
    ----------
    paths : int, optional
        Paths for the payoff. With it the sizes are run as given.
    outer : int, optional
        Outer paths for the margin; by default a thousandth of `paths`.
    inner : int, optional
        Inner pairs of paths for each outer one. With `tol` they grow until the inner bias is small.
    steps : int, default 16
        The strata of time over which the outer paths are spread. They add no bias.
    budget : float, optional
        The most work on the way to `tol`, in coordinates of paths.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "linearised"
    supports: ClassVar[Declaration] = {
        features.GAUSSIAN_MODEL: Support(proviso="with a linear driver"),
        **fully(features.EXOGENOUS_MARGIN),
    }
    paths: int | None = None
    outer: int | None = None
    inner: int | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", 2, 10**11)
        self._count("outer", 2, 10**8)
        self._count("inner", 2, 10**7)
        self._number("budget", 1, 1e18)

    def unmet_proviso(self, problem: Problem) -> str | None:
        if not problem.equation.stack[0].derived(Simulation).linear:
            return 'needs a linear driver with constant rates, or margin with reference = "exogenous"'
        return None

    def defaults(self, problem: Problem) -> Defaults:
        return DEFAULTS

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        sizes = self._first_sizes(problem.dimension)
        samples = Chunks(self, problem, seed, sizes, inner_is_given=self.inner is not None)
        if self.paths or not self.estimate_error:
            samples.draw(sizes)
            outcome = Conclusion(samples.assessment().parts)
        else:
            outcome = refine(samples, goal)
        delta, delta_error = samples.delta()
        return Estimate(
            value=samples.value,
            **outcome.fields(),
            # There is no error in time, so an error covers it, and an answer without one does not omit it.
            sources=("time", "sampling") if self.estimate_error else ("sampling",),
            z=samples.z,
            delta=delta,
            delta_error=delta_error,
            diagnostics=samples.diagnostics(),
        )

    def _first_sizes(self, d: int) -> ChunkSizes:
        """The sizes of the first sample. Pairs come in even numbers, since Z is estimated from each half of them."""
        pairs, payoff_chunks = blocks_for(_CHUNK_NUMBERS / d) * BLOCK, _LEAST_CHUNKS
        if self.paths:
            pairs = min(pairs, 2 * math.ceil(self.paths / (4 * _LEAST_CHUNKS)))
            payoff_chunks = math.ceil(self.paths / (2 * pairs))
        strata = self.steps or _STRATA
        outer = self.outer or (self.paths or 0) // _PATHS_PER_OUTER
        margin_chunks = max(math.ceil(outer / (2 * strata)), _LEAST_CHUNKS)
        inner = self.inner or _INNER_PER_COORDINATE * (1 + d)
        return ChunkSizes(payoff_chunks, pairs, margin_chunks, strata, inner + inner % 2)

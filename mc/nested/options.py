"""The options of `nested`, and the sizes that follow from them. `Nested` documents them. The sizes are empirical."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engine.options import Sampled
from ..engine.philox import BLOCK
from ..engine.simulation import Simulation
from ..refinement.biases import biases_of
from .coarse import MOST_DEGREE
from .regressions import MOST_STEPS, STEP_OVERHEAD, Choices

# By default there is a block of inner paths for so many coordinates, and at least two.
_COORDINATES_PER_BLOCK = 12.5
_DEFAULT_REFINEMENTS = 5
# The most coordinates of inner paths that a cloud stores for each time.
_MOST_STORED = 2**18
# The quantiles of the outer paths on which localised controls work.
_LOCAL_BINS = 4
# The work of a group's pass; and a group's fewest outer paths, its fewest if variances are adjusted, and its most.
_PASS_WORK, _SMALLEST_GROUP, _SMALLEST_ADJUSTED_GROUP, _LARGEST_GROUP = 2**21, 16, 128, 512


@dataclass(frozen=True, kw_only=True)
class NestedOptions(Sampled):
    paths: int | None = None
    inner: int | None = None
    degree: int = 4
    refinements: int | None = None
    bias_control: bool = True
    horizon: int | None = None
    variance_adjustment: bool = False
    localised: bool = False
    anchor: bool = False
    explained: float = 1.0
    reduce_variance: bool = True
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("steps", 1, MOST_STEPS)
        self._count("paths", 4, 10**7)
        self._count("inner", 2, 10**7)
        self._count("degree", 1, MOST_DEGREE)
        self._count("refinements", 0, 10)
        self._count("horizon", 2, MOST_STEPS)
        self._number("explained", 0.01, 1)
        self._number("budget", 1, 1e18)
        for flag in ("bias_control", "variance_adjustment", "localised", "anchor", "reduce_variance"):
            self._flag(flag)

    @property
    def bins(self) -> int:
        """The parts of the outer paths on which the controls of bias and variance work apart."""
        return _LOCAL_BINS if self.localised else 1

    def choices(self, d: int) -> Choices:
        inner = self.inner or BLOCK * max(2, math.ceil(d / _COORDINATES_PER_BLOCK))
        variance_bins = self.bins if self.variance_adjustment else 0
        return Choices(inner + inner % 2, self.degree, self.anchor, variance_bins, self.reduce_variance, self.processor)

    def learns_in_halves(self, simulation: Simulation) -> bool:
        """Whether the regressions are those that measure their own noise, in place of the paper's.

        They serve where the sizes are left to the solve, and no option asks for the paper's kind of regression.
        """
        as_in_paper = self.paths or self.explained < 1 or self.variance_adjustment or not self.reduce_variance
        can_store = self.device == "cpu" and (self.inner or 0) * simulation.d <= _MOST_STORED
        can_run = not simulation.equation.readings and (simulation.gaussian or can_store)
        return self.estimate_error and bool(biases_of(simulation)) and can_run and not as_in_paper

    def most_halvings(self, simulation: Simulation) -> int:
        """How often the steps may be halved."""
        if simulation.exact_in_time:
            return 0
        if self.refinements is not None:
            return self.refinements
        return 0 if self.steps else _DEFAULT_REFINEMENTS

    def group_size(self, d: int, choices: Choices, paths: int | None) -> int:
        """How many outer paths learn together: enough to keep a pass in compiled code, and to adjust variances."""
        smallest = _SMALLEST_ADJUSTED_GROUP if choices.variance_bins else _SMALLEST_GROUP
        size = min(max(_PASS_WORK // (choices.inner * (d + STEP_OVERHEAD)), smallest), _LARGEST_GROUP)
        if not paths:
            return size
        groups = max(math.ceil(paths / size), 1 if choices.variance_bins else 2)
        return math.ceil(paths / groups)

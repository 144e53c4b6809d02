"""The levels of the structured fit. A cloud is the sample of states at one time on which it is fitted; see `fit.py`."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array
from fdbsde.problem import Equation
from fdbsde.runtime import shortage

from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import TRAINING, blocks_for
from ...valuation.fitted import Fitted, Regressor, fit_stack
from ..family import Design, NumpyFamily
from . import fit as structured
from .structure import Structure

# The clouds have settled when no feature's mean moves by this many deviations; and the most tries at that.
_SETTLED, _MOST_TRIES = 0.3, 8
# The most memory for the clouds of all times, and the fewest paths for each coefficient.
_CLOUD_BYTES, _PATHS_AN_UNKNOWN = 6e8, 6


class Structured(NumpyFamily):
    """Sums of splines. A barrier breaks a sum and the quadrature has no jumps, so they take no contracts."""

    name = "structured"
    takes_options = ("cells",)
    sized_by = "cells"
    takes_contracts = takes_jumps = False
    gains_by_sobol = False  # The gains of its curvature have removed the noise that they would.
    budget_factor = 2.0

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        """Whether there is no exercise, since the larger of two sums is no sum."""
        return equation.payoff is None

    @classmethod
    def is_exact_for(cls, equation: Equation) -> bool:
        return equation.dimension > 1 and equation.derived(Structure).separable

    def _sizes(self, level: int, steps: int) -> tuple[int, int]:
        """The cells of each spline and the number of training paths. Both grow 1.5 times a level, within the memory."""
        d, structure = self.simulation.d, self.simulation.equation.derived(Structure)
        cells = self.options.cells or round(14 * 1.5**level)
        unknowns = 0 if structure.separable else structured.unknowns(structure, d, cells)
        wanted = max((2048 if structure.separable else 4096) * 1.5**level, _PATHS_AN_UNKNOWN * unknowns)
        # The bytes of one path: its float32 states at all times, and an allowance for the work arrays of one step.
        bytes_per_path = 4 * d * steps + 100 * (d + structure.count) + (0 if self.simulation.diagonal else 32 * d * d)
        paths = BLOCK * blocks_for(self.options.training or min(wanted, _CLOUD_BYTES / bytes_per_path))
        if shortfall := shortage(paths * bytes_per_path):
            raise UnsupportedError(f"training on {paths} paths {shortfall}; use fewer")
        return cells, paths

    def design(self, level: int, paths: int | None) -> Design:
        simulation, structure = self.simulation, self.simulation.equation.derived(Structure)
        times, d = self.level_times(level), simulation.d
        steps = len(times) - 1
        cells, paths = self._sizes(level, steps)
        curved = structure.count - structure.coordinates - len(structure.ridges)
        step_work = self.model_work + structure.count + (curved + structure.quadratic * d / 50) * d
        solving = (structure.count + structure.quadratic * d * (1 + d / 50)) * (2 if structure.separable else 12)
        work = paths * steps * (3 * step_work + solving) * len(simulation.equation.stack)
        functions = structured.unknowns(structure, d, cells)
        sizes = {"steps": steps, "training": paths, "functions": functions, "features": structure.count}
        return Design(sizes, work, times, steps, lambda _: self._fitted(level, times), step_work)

    def _fit(self, level: int, times: Array, cloud: list[Array], stream: Stream) -> Fitted:
        cells = self._sizes(level, len(times) - 1)[0]
        return fit_stack(self.simulation, functools.partial(structured.fit, times, cloud, stream, cells))

    def _cloud(self, level: int, times: Array, stream: Stream, guide: Fitted | None) -> list[Array]:
        forward, paths = self.simulation.forward(times), self._sizes(level, len(times) - 1)[1]
        return structured.clouds(guide and guide.carried_to(self.simulation, times), forward, stream, paths)

    @functools.cached_property
    def _first(self) -> Fitted:
        """The first level, on clouds that follow its own drift. It guides the clouds of the others."""
        stream, times = Stream(self.seed, purpose(TRAINING)), self.times(0, None)
        cloud = self._cloud(0, times, stream, None)
        for _ in range(_MOST_TRIES):
            fitted = self._fit(0, times, cloud, stream)
            if self.simulation.linear_but_for_readings:
                break
            before, cloud = cloud[-1], []  # Only one cloud is held at a time.
            cloud = self._cloud(0, times, stream, fitted)
            if structured.moved_by(before, cloud[-1], fitted) < _SETTLED:
                break
        return fitted

    def _fitted(self, level: int, times: Array) -> Fitted:
        if level == 0 and np.array_equal(times, self._first.forward.times):
            return self._first
        stream = Stream(self.seed, purpose(TRAINING, level))
        guide = None if self.simulation.linear_but_for_readings else self._first
        return self._fit(level, times, self._cloud(level, times, stream, guide), stream)

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        return structured.StructuredFit.restored(self.simulation.equation.derived(Structure), arrays)

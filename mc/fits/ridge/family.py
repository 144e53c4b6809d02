"""The levels of the ridge fit. Kernels evaluate it as they do any spline of one feature."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array, X, apply, tree
from fdbsde.problem import Equation

from ...engine.first_level import first_level_steps
from ...engine.philox import BLOCK
from ...engine.sampling import SCALE_PILOT, blocks_for
from ...engine.simulation import Simulation
from ...valuation.basis import CENTRE, QUADRATIC, SCALE, Fit
from ...valuation.fitted import Fitted, Regressor, Ridge, fit_stack
from ...valuation.quadrature import PAIRS
from ...valuation.samplers import RidgePaths
from ..bases import Features
from ..compiled import Compiled, step_work
from ..family import Design, Family, RegressionOptions
from ..subspace import ridge_direction
from .spans import Spans, drifted_places, short_of_barrier, spans_of
from .training import train

# The fewest steps of the first level.
_FIRST_STEPS = 8
# With n steps a spline has about `_CELLS` n^(3/4) cells, as wide as the last step's deviation; up to a limit.
_CELLS, _MOST_CELLS = 12, 2048
# The most times that the spans are widened toward where the first level's drift leads.
_MOST_TRIES = 5
# Empirical: the work of a step beside that of its paths; and the passes over a step under a driver.
_WORK_A_STEP, _PASSES = 5e4, 1.3
# The step to a date has up to so many times more nodes, since the values there have kinks or jumps.
_MOST_ON_DATES = 16


class _Sizes(NamedTuple):
    """The `cells` of each time's spline, and the `nodes` of each step's rule."""

    cells: int
    nodes: NDArray[np.int64]


def _feature(equation: Equation) -> Features:
    direction = equation.derived(ridge_direction)
    if direction is None:
        raise InputError(
            'basis = "ridge" needs a problem in one dimension, or a Gaussian model whose formulas vary along one '
            'direction only; use basis = "auto"'
        )
    raw = apply("log", X) if equation.dynamics.logarithmic[0] else X
    return Features([tree.reduce("sum", tree.number(direction) * raw)], [], equation)


class RidgeSplines(Family):
    """A quadratic spline along the one direction that matters. It is made by quadrature, and so has no noise."""

    name = "ridge"
    takes_jumps = False
    sampler = RidgePaths()
    is_quadrature = True
    # Its levels have so little noise that two could agree by chance unseen.
    least_levels = 3
    options: RegressionOptions

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return equation.derived(ridge_direction) is not None

    @classmethod
    def is_exact_for(cls, equation: Equation) -> bool:
        return cls.suits(equation)

    def _times(self, level: int, steps: int | None) -> Array:
        """The grid of a level. Where steps have no bias they stay few."""
        simulation = self.simulation
        if steps:
            return simulation.times(steps, graded=True)
        steps = max(_FIRST_STEPS, simulation.periods, first_level_steps(simulation))
        if simulation.exact_in_time:
            return simulation.times(max(steps, 2 * simulation.periods), graded=True, least=2)
        return simulation.times(steps << level, graded=True, least=1 << level, from_start=True)

    def _sizes(self, level: int, times: Array) -> _Sizes:
        """A level whose steps do not double has twice the cells of the last, and twice the nodes on dates."""
        simulation, steps = self.simulation, len(times) - 1
        factor = 2**level if self.options.steps or simulation.exact_in_time else 1
        # With the two ends, the nodes of a spline fill whole blocks.
        wanted = min(max(_CELLS * steps**0.75 * factor, BLOCK * (1 + level // 2)), _MOST_CELLS)
        is_date = np.isin(times[1:], simulation.grids.dates)
        on_dates = min(max(2 * steps // is_date.sum(), 2), _MOST_ON_DATES) * factor
        return _Sizes(BLOCK * blocks_for(wanted) - 2, 2 * PAIRS * np.where(is_date, on_dates, 1))

    def _fitted(self, times: Array, sizes: _Sizes, spans: Spans) -> Fitted:
        equation, cells = self.simulation.equation, sizes.cells
        handle, direction = equation.derived(_feature).handle, equation.derived(ridge_direction)
        assert direction is not None
        ridge = Ridge(direction, sizes.nodes)

        def component(simulation: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
            frames, coefficients = np.zeros((len(times), 3, 1)), np.zeros((len(times), cells + 2))
            terms, origin = np.zeros((1, 1), np.int64), np.zeros(1 + 2 * simulation.d)
            regressor = Compiled(Fit(handle, QUADRATIC, cells, terms, 0, frames, coefficients, origin), ridge=ridge)
            # The slope of the terminal function may be infinite, so the last step does not read the driver there.
            backward = simulation.backward(times, trapezoid=True, driver_at_maturity=False)
            fitted = replace(Fitted.on(simulation, times, regressor, earlier), backward=backward)
            for step, (_, low, high) in enumerate(zip(*spans.at(times), strict=True)):
                low, high = short_of_barrier(fitted, step, low, high)
                frames[step, [CENTRE, SCALE], 0] = low, cells / (high - low)
            train(fitted)
            return fitted

        return fit_stack(self.simulation, component)

    @functools.cached_property
    def _first(self) -> tuple[Spans, Fitted | None]:
        """Spans that hold the model's paths and those under the driver's drift; and any first level made for that."""
        simulation, times = self.simulation, self._times(0, None)
        direction = simulation.equation.derived(ridge_direction)
        assert direction is not None
        sample = simulation.pilot_states(simulation.forward(times), SCALE_PILOT)
        spans, fitted = spans_of(simulation, times, (simulation.raw(x.T) @ direction for x in sample)), None
        for _ in range(_MOST_TRIES if simulation.remainder.variables & {"z", "grad"} else 0):
            fitted = self._fitted(times, self._sizes(0, times), spans)
            drifted = spans_of(simulation, times, drifted_places(fitted, SCALE_PILOT))
            if spans.nearly_covers(drifted):
                break
            spans = spans.joined(drifted)
        return spans, fitted

    def design(self, level: int, paths: int | None) -> Design:
        simulation = self.simulation
        simulation.equation.derived(_feature)
        times = self._times(level, self.options.steps) if self.given_times is None else self.given_times
        steps, sizes = len(times) - 1, self._sizes(level, times)

        def fit(_: int) -> Fitted:
            spans, first = self._first
            if first and not level and np.array_equal(times, first.forward.times):
                return first
            return self._fitted(times, sizes, spans)

        functions, passes = sizes.cells + 2, _PASSES if simulation.slopes else 1.0
        # The nodes on dates count as a part of the work of each step.
        work_a_node = step_work(simulation.d) * float(sizes.nodes.mean()) / (2 * PAIRS)
        work_a_step = passes * functions * (2 * PAIRS + 3) * work_a_node + _WORK_A_STEP
        shown = {"steps": steps, "training": functions, "functions": functions, "features": 1}
        return Design(shown, len(simulation.equation.stack) * steps * work_a_step, times, steps, fit, work_a_node)

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        return Compiled.restored(self.simulation.equation.derived(_feature).handle, self.simulation.d, arrays)

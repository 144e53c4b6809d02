"""The families of least squares on a basis: splines of the problem's features, or polynomials."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from fdbsde.errors import InputError
from fdbsde.formulas import Array

from ...engine.backward import LEAVING
from ...engine.first_level import first_level_steps
from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import PILOT, SOURCE_TRAINING, TRAINING, blocks_for
from ...engine.simulation import Simulation
from ...valuation.basis import CONSTANT, LINEAR, QUADRATIC
from ...valuation.fitted import Fitted, Regressor
from .. import feature_sets
from ..bases import Features
from ..compiled import Compiled, makers, set_origin, step_work
from ..family import Design, Family, RegressionOptions
from ..samples import living_states
from .training import MARTINGALE, ONE_STEP, SCHEMES, train

# The normal equations are dense, and are solved some twenty times a step.
_MOST_FUNCTIONS = 2000
# Beyond this dimension a path costs so much that a few functions get no more of them than they need.
_MANY = 250
# Empirical: the cells of the first level. Jumps widen the range that they must cover.
_CELLS, _CELLS_WITH_JUMPS = 8, 12
# Empirical: a contract's steps take this many times the work, and a fit's at the second number of those.
_CONTRACT_WORK, _CONTRACT_FIT_WORK = 1.5, 1.5
# Empirical: the steps that follow a contract's jumps well enough for a hedge; and for a fit that is only a hedge, the
# most path steps of training and the fewest paths.
_CONTRACT_STEPS, _HEDGE_PATH_STEPS, _FEWEST_TRAINING = 24, 2**20, 1024


class Shape(NamedTuple):
    """The features, the order and the cells of the splines, and the degree of the monomials."""

    features: Features
    order: int
    cells: int
    degree: int


def _checked_size(features: int, order: int, cells: int, degree: int) -> int:
    if (size := (cells + order - 1) * math.comb(features - 1 + degree, degree)) > _MOST_FUNCTIONS:
        raise InputError(
            f'the basis would have {size} functions, over {_MOST_FUNCTIONS}; use "auto", or a lower degree'
        )
    return size


class Splines(Family):
    """Quadratic splines in the best feature, times monomials in the others."""

    name = "splines"
    takes_options = ("scheme", "degree", "cells")
    sized_by = "cells"
    in_kernels = True
    order: ClassVar[int] = QUADRATIC
    options: RegressionOptions

    def shape(self, rank: int) -> Shape:
        """The basis of the level `rank`. Each level has 1.5 times the cells of the last, unless those are given."""
        equation, options = self.simulation.equation, self.options
        cells = options.cells or round((_CELLS_WITH_JUMPS if equation.jumps else _CELLS) * 1.5**rank)
        if SCHEMES[options.scheme] == MARTINGALE:
            return Shape(equation.derived(feature_sets.gaussian), QUADRATIC, cells, 1)
        found = equation.derived(feature_sets.helpful if rank < 2 and equation.payoff is None else feature_sets.ranked)
        curved = found.main <= 4 and rank >= 1 + (equation.payoff is None)
        return Shape(found, self.order, cells, self._degree(2 if curved else 1))

    def _degree(self, default: int) -> int:
        return default if self.options.degree is None else self.options.degree

    def _times(self, level: int, paths: int | None) -> Array:
        """The grid of a level, by empirical rules. Where steps have no bias they stay few, and only serve the hedge."""
        simulation = self.simulation
        if self.options.steps:
            return simulation.times(self.options.steps, graded=True)
        periods = simulation.periods
        if not simulation.exact_in_time:
            in_each = 1 if simulation.events and periods > _CONTRACT_STEPS else 2
            steps = max(8, in_each * periods, first_level_steps(simulation)) << level
        elif paths and periods > 4:
            steps = periods
        else:
            steps = periods * math.ceil((_CONTRACT_STEPS if simulation.events else 8) / periods)
        return simulation.times(steps, graded=True, least=1 << level, from_start=True)

    def _training_paths(self, rank: int, functions: int, paths: int | None) -> int:
        """The paths of one fit, for so many fresh `paths` if those are given. The numbers are empirical."""
        simulation = self.simulation
        if self.options.training:
            return self.options.training
        if paths:
            return max(paths // 4, min(paths, 2**14))
        least = (8192 if simulation.d <= _MANY else 2048) << rank
        wanted = max(least, (100 << max(rank - 1, 0)) * functions)
        if simulation.events and "basis" not in self.options.biases(simulation):
            return min(wanted, max(_HEDGE_PATH_STEPS // simulation.periods, _FEWEST_TRAINING))
        return wanted if simulation.payoff is None else 2 * wanted

    def design(self, level: int, paths: int | None, rank: int | None = None) -> Design:
        """`rank` is the level of the basis, if that is to be another."""
        simulation, options, scheme = self.simulation, self.options, SCHEMES[self.options.scheme]
        times = self._times(level, paths) if self.given_times is None else self.given_times
        if rank is None:  # A fit that only lessens the variance need not grow with the steps.
            rank = level if "basis" in options.biases(simulation) else min(level, 1)
        features, order, cells, degree = self.shape(rank)
        size, steps = _checked_size(features.main, order, cells, degree), len(times) - 1
        sample = living_states(simulation, simulation.forward(times), Stream(self.seed, purpose(PILOT, level)))
        empty = features.empty_fit(order, cells, degree, times, sample)
        blocks = options.drawn_blocks(blocks_for(self._training_paths(rank, size, paths)))

        def blank(component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
            fit = empty._replace(coefficients=empty.coefficients.copy(), origin=empty.origin.copy())
            return Fitted.on(component, times, Compiled(fit, rank), earlier)

        def fill(fitted: Fitted, replication: int) -> None:
            use = TRAINING if fitted.simulation.equation is simulation.equation else SOURCE_TRAINING
            stream = options.stream(self.seed, purpose(use, level, replication), fitted.forward)
            value, z = train(fitted, features, stream, scheme, blocks, options.processor)
            set_origin(fitted, fitted.backward.weights[LEAVING, 0], value, z)

        fit, assemble = makers(simulation, blank, fill)
        fresh_work, fit_work = step_work(simulation.d), 2.5 * (simulation.d + 8)
        if simulation.events:
            fresh_work *= _CONTRACT_WORK * (2 if simulation.equation.jumps else 1)  # Jumps are valued both ways.
            fit_work = _CONTRACT_FIT_WORK * fresh_work
        fit_work += (order * len(empty.terms)) ** 2 / 40
        work, functions = blocks * BLOCK * steps * fit_work * len(simulation.equation.stack), size + features.extras
        sizes = {"steps": steps, "training": blocks * BLOCK, "functions": functions, "features": features.main}
        return Design(sizes, work, times, 1 if scheme == ONE_STEP else steps, fit, fresh_work, assemble)

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        return Compiled.restored(self.shape(int(arrays["rank"])).features.handle, self.simulation.d, arrays)


class Local(Splines):
    """Linear splines in the best feature, times monomials in the others."""

    name = "local"
    order = LINEAR


class Polynomial(Splines):
    """Monomials in the coordinates."""

    name = "polynomial"
    sized_by = "degree"
    most_variables: ClassVar[float] = math.inf
    variables = staticmethod(feature_sets.coordinates)

    def shape(self, rank: int) -> Shape:
        count = int(min(self.simulation.d, self.most_variables))
        degree = self._degree(1 + rank if count > 2 else 3 + 2 * rank)
        _checked_size(1 + count, CONSTANT, 1, degree)  # Before the features are compiled.
        return Shape(self.simulation.equation.derived(self.variables), CONSTANT, 1, degree)


class Sorted(Polynomial):
    """Monomials in the largest few coordinates, or in the smallest."""

    name = "sorted"
    most_variables = feature_sets.MOST_SORTED
    variables = staticmethod(feature_sets.order_statistics)


class GivenFunctions(Splines):
    """Monomials in the functions that the user gives as the basis."""

    name = "given"
    sized_by = "basis"

    def shape(self, rank: int) -> Shape:
        equation, basis = self.simulation.equation, enumerate(self.options.basis)
        functions = [equation.scope.function(f"basis[{k}]", each, "t x", ("x", "t x")) for k, each in basis]
        return Shape(feature_sets.without_splines(equation, functions, []), CONSTANT, 1, self._degree(1))

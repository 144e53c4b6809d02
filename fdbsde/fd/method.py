"""The method `fd`: its options, and the choice between running given sizes and choosing them."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..errors import InputError, UnsupportedError
from ..formulas.calculus import unroll
from ..formulas.tree import Array
from ..problem import features
from ..problem.conditions import KnockOut
from ..problem.statement import Problem
from ..problem.system import System
from ..runtime.memory import shortage
from ..solving.dispatch import alternatives
from ..solving.estimate import Estimate
from ..solving.given_sizes import run_given_sizes
from ..solving.goal import Defaults, Goal
from ..solving.refinement import Convergence, one_level_further, refine
from ..solving.rows import RowPoints, RowResults, RowTable
from ..solving.status import Status
from ..solving.support import Declaration, Support, fully
from ..solving.surface import Errors, Point, Surface
from .greeks.errors import Accuracy
from .greeks.sensitivities import sensitivities
from .greeks.surface import GridSurface
from .hierarchy import GridHierarchy, GridOptions, SolvedGrids, StepTooLong
from .line.hierarchy import LineHierarchy
from .line.one_sided import OneSidedHierarchy
from .options import FdOptions
from .pde import coordinates_in

# A domain that proves too narrow is widened so many times, by this factor, up to this many deviations.
_WIDENINGS, _WIDENING, _WIDEST = 4, 1.5, 100
# With neither sizes nor an error estimate, the grid is this many times the coarsest, divided by the dimension.
_UNSIZED_RESOLUTION = 16
# At most so many further grids are solved to bound the error of a Greek.
_GRIDS_FOR_GREEKS = 2
_ONE_COORDINATE = "takes a barrier that is watched at any time only on one coordinate, such as x[0]"
# By dimension. Work is the nodes times the steps of one grid.
_DEFAULTS = {
    1: Defaults(relative_error=1e-6, least_scale=1e-3, budget=3e7, budget_with_tol=4e8),
    2: Defaults(relative_error=1e-4, least_scale=1e-3, budget=3e7, budget_with_tol=1.5e9),
    3: Defaults(relative_error=1e-3, least_scale=1e-3, budget=3e7, budget_with_tol=3e9),
}


@dataclass(frozen=True, kw_only=True)
class FiniteDifferences(FdOptions):
    """Finite differences. With `tol`, or with no sizes, it refines and extrapolates; with sizes it runs those.

    Parameters
    ----------
    steps : int, optional
    points : int or one for each axis, optional
        Time steps, and nodes along each axis. One that is left out follows the other.
    levels : int, default 1
        How many nested grids, ending at these sizes, to extrapolate from. 1 is the scheme as it is.
    scheme : str, optional
        In one dimension "central" (the default) or "one-sided", the first-order scheme of Agarwal et al. (2018).
        In more, "modified-craig-sneyd" (the default), "hundsdorfer-verwer" or "douglas".
    omega : float, default 0.5
        In one dimension, the weight of the implicit side: 0.5 is Crank-Nicolson, 1 is implicit and 0 is explicit.
    damping : int, optional
        How many steps after maturity and after each exercise date are taken as two implicit half steps. By default,
        short periods among many dates have none.
    width : float, optional
        The half-width of the domain, in standard deviations. A solve without sizes widens it as needed.
    domain : (low, high), optional
        The ends of the one-sided scheme's uniform mesh.
    implicit_driver : bool, optional
        In two and three dimensions, whether the sweeps hold the driver's slopes. By default, if it is steep.
    budget : float, optional
        The most nodes times steps that one grid may take on the way to `tol`.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "fd"
    most_dimensions: ClassVar[float] = 3
    most_dates: ClassVar[tuple[float, ...]] = (25_000, 10_000, 1_500)
    strength: ClassVar[str] = "finite differences are the fastest and most accurate method in up to 3 dimensions"
    gives_sensitivities: ClassVar[bool] = True
    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.GENERAL_MODEL, features.TIMED_MODEL),
        **fully(features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE, *features.POINTWISE),
        **fully(features.STATE_EVENTS, features.AMERICAN_CANCELLATION, features.CONTROLLED_NOISE, features.PRICE_JUMPS),
        features.CONTINUOUS_KNOCK_OUT: Support(proviso="on one coordinate"),
        features.KNOCK_IN: Support(proviso="on one coordinate or at dates"),
        **fully(features.EXOGENOUS_MARGIN, features.MODES, features.MODES_IN_MODEL, features.FURTHER_EQUATIONS),
        **fully(features.DATED_CHOICES, features.AMERICAN_CHOICES),
        features.CVAR_MARGIN: Support(1, proviso="with no term but exercise", advice='"gaussian" approximates it'),
    }

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if equation.system:
            return self._unmet_in_system(equation.system)
        others = [each for each in equation.schedule.conditions if each is not equation.schedule.obstacle]
        if features.CVAR_MARGIN in equation.features and others:
            return f"does not take {features.CVAR_MARGIN} beside a dated condition, whose payment would count as a loss"
        if features.CVAR_MARGIN in equation.features and equation.jumps:
            return f"does not take {features.CVAR_MARGIN} beside jumps"
        if features.CVAR_MARGIN in equation.features and equation.knock_in:
            return f"does not take {features.CVAR_MARGIN} beside {features.KNOCK_IN}"
        barrier = equation.knock_in.barrier if equation.knock_in else equation.schedule.knock_out
        if barrier and barrier.continuous and not _is_on_one_coordinate(barrier, problem.dimension):
            return _ONE_COORDINATE
        if any(each.state for each in equation.schedule.at(0.0)):
            return "does not take an event that moves the state at t = 0; give the state after it as the start"
        return None

    def _unmet_in_system(self, system: System) -> str | None:
        if features.CVAR_MARGIN in system.features:
            return f"does not take {features.CVAR_MARGIN} beside modes, choices or further equations"
        if self.scheme == "one-sided" or self.omega < 0.5:
            return (
                'takes modes, choices and further equations neither with scheme = "one-sided" nor with omega below 0.5'
            )
        barriers = (each.condition for each in system.continuous(0.0) if isinstance(each.condition, KnockOut))
        return None if all(_is_on_one_coordinate(each, system.dimension) for each in barriers) else _ONE_COORDINATE

    @property
    def refines_everywhere(self) -> bool:
        return self.points is None and self.steps is None and self.estimate_error and self.scheme != "one-sided"

    def check_options(self, problem: Problem) -> None:
        self.require_dimension(problem.dimension)

    def defaults(self, problem: Problem) -> Defaults:
        found = _DEFAULTS[problem.dimension]
        if problem.equation.system is None:
            return found
        # The members of a system share the budget, and two of them should reach the grid that one equation does.
        return found._replace(budget=2 * found.budget, budget_with_tol=2 * found.budget_with_tol)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        if not self.refines_everywhere:
            return self._on_given_sizes(problem, goal)
        if self.omega < 0.5:
            raise InputError(f"omega = {self.omega:g} is stable only with many steps; give steps and points")
        method, hierarchy, found = self._refined(problem, goal)
        solved = SolvedGrids(hierarchy, found)
        estimate = method._estimate(solved, solved)
        # Two errors of a Greek can cancel on a few grids, so that its changes seem not to shrink.
        for _ in range(_GRIDS_FOR_GREEKS):
            if _bounds_all_errors(estimate) or not (finer := one_level_further(hierarchy, solved.found, goal)):
                break
            solved = SolvedGrids(hierarchy, finer)
            estimate = method._estimate(solved, solved)
        return estimate

    def solve_rows(self, problem: Problem, columns: Mapping[str, Array], tol: float | None) -> RowResults | None:
        from .line.table import Request, solve_table

        defaults, cells, steps = self.defaults(problem), 0, 0
        if isinstance(self.points, int) and self.steps and not self.estimate_error:
            cells, steps = self.points - 1, self.steps
        served = (
            FiniteDifferences(points=cells + 1, steps=steps, estimate_error=False) if cells else FiniteDifferences()
        )
        if self != served:
            return None
        return solve_table(
            problem, columns, Request(tol or 0.0, defaults.relative_error, defaults.least_scale, cells, steps)
        )

    def tabulate_rows(
        self, stated: Callable[..., Problem], columns: Mapping[str, Array], points: RowPoints
    ) -> Iterator[RowTable]:
        from .line.table import Request, tabulate_table

        request = Request(0.0, points.relative_error, _DEFAULTS[1].least_scale, 0, 0, points.width)
        return tabulate_table(stated, columns, request, points.of_row)

    def _hierarchy(
        self, problem: Problem, cells: tuple[int, ...] | None = None, steps: int | None = None
    ) -> GridHierarchy:
        options = GridOptions(
            self.scheme,
            self.omega,
            self.damping,
            self.width,
            self.domain,
            self.implicit_driver,
            self.levels,
            cells,
            steps,
        )
        if problem.equation.system:
            from .systems import adi_hierarchy, line_hierarchy  # A plain problem need not wait for these imports.

            kinds = line_hierarchy.LineSystemHierarchy, adi_hierarchy.AdiSystemHierarchy
            return kinds[problem.dimension > 1](problem.equation, options)
        if problem.dimension > 1:
            from .adi.hierarchy import AdiHierarchy  # A problem on a line need not wait for this import.

            return AdiHierarchy(problem.equation, options)
        kind = OneSidedHierarchy if self.scheme == "one-sided" else LineHierarchy
        return kind(problem.equation, options)

    def _refined(self, problem: Problem, goal: Goal) -> tuple[FiniteDifferences, GridHierarchy, Convergence]:
        """Refine to the goal, on a domain that is widened as needed. Returns the options that it came to."""
        method, hierarchy = self, self._hierarchy(problem)
        # A driver can turn steep on the way, where the terminal function did not show it.
        undecided = self.implicit_driver is None and self.scheme is None
        if undecided and not (hierarchy.implicit_driver or hierarchy.pde.linear or hierarchy.pde.control):
            with contextlib.suppress(StepTooLong):
                found = refine(hierarchy, goal)
                if found.error < math.inf:
                    return self._widened(problem, goal, hierarchy, found)
            method = dataclasses.replace(self, implicit_driver=True)
            hierarchy = method._hierarchy(problem)
        return method._widened(problem, goal, hierarchy, refine(hierarchy, goal))

    def _widened(
        self, problem: Problem, goal: Goal, hierarchy: GridHierarchy, found: Convergence
    ) -> tuple[FiniteDifferences, GridHierarchy, Convergence]:
        method = self
        for _ in range(_WIDENINGS):
            if found.status is not Status.TRUNCATED or hierarchy.width * _WIDENING > _WIDEST:
                break
            method = dataclasses.replace(method, width=hierarchy.width * _WIDENING)
            hierarchy = method._hierarchy(problem)
            found = refine(hierarchy, goal)
        return method, hierarchy, found

    def _sized_hierarchy(self, problem: Problem) -> GridHierarchy:
        """The hierarchy that ends at the given sizes. One that is left out keeps its usual proportion."""
        usual, d = self._hierarchy(problem), problem.dimension
        parts = usual.resolutions(self.levels)[-1]
        points = (self.points,) * d if isinstance(self.points, int) else self.points
        if points:
            scale = (points[0] - 1) / usual.cells[0]
        else:
            scale = self.steps / usual.steps if self.steps else _UNSIZED_RESOLUTION // d
        multiple = max(round(scale / parts), 1) * parts
        points, steps = (
            points or tuple(count * multiple + 1 for count in usual.cells),
            self.steps or usual.steps * multiple,
        )
        if steps % parts or any((count - 1) % parts or count <= 4 * parts for count in points):
            raise InputError(
                f"levels = {self.levels} needs steps and points - 1 in multiples of {parts}, and points > {4 * parts}"
            )
        if lacking := shortage(usual.grid_bytes(points, steps)):
            grid = " x ".join(map(str, points))
            raise UnsupportedError(
                f"a grid of {grid} points {lacking}; {alternatives(problem, self.name, 'use fewer')}"
            )
        return self._hierarchy(problem, tuple((count - 1) // parts for count in points), steps // parts)

    def _on_given_sizes(self, problem: Problem, goal: Goal) -> Estimate:
        def refined(goal: Goal) -> SolvedGrids:
            return SolvedGrids(*FiniteDifferences()._refined(problem, goal)[1:])

        hierarchy = self._sized_hierarchy(problem)
        found, reference = run_given_sizes(
            hierarchy,
            self.levels,
            goal,
            refined if self.estimate_error else None,
            judges_itself=self.domain is None,
            reference_work=4,
            skips_failures=True,
        )
        solved = SolvedGrids(hierarchy, found)
        return self._estimate(solved, (reference or solved) if self.estimate_error else None)

    def _estimate(self, solved: SolvedGrids, reference: SolvedGrids | None) -> Estimate:
        """The errors of derivatives come from the levels of `reference`, which may be the same solve."""
        hierarchy, found = solved.hierarchy, solved.found
        levels, limit = found.levels, found.limit
        surface, here, errors, equations = _read(solved, reference)
        points = hierarchy.points(found.finest)
        return Estimate(
            value=limit.value,
            error=found.error,
            error_parts=found.parts,
            sources=("time", "space"),
            z=here.z[0],
            delta=here.delta[0],
            gamma=here.gamma[0],
            theta=float(here.theta[0]),
            delta_error=errors.delta[0] if errors else None,
            gamma_error=errors.gamma[0] if errors else None,
            theta_error=float(errors.theta[0]) if errors else None,
            equations=equations,
            differentiate=lambda shifts: sensitivities(shifts, solved, reference),
            chosen={
                "width": self.width,
                "implicit_driver": self.implicit_driver,
                "points": points if points[1:] else points[0],
                "steps": hierarchy.steps * hierarchy.resolution(found.finest),
                "levels": found.finest + 1,
            },
            shortfall=found.shortfall,
            status=found.status,
            notes=hierarchy.region.notes(),
            diagnostics={
                "values": [level.value for level in levels],
                "order": limit.order,
                "extrapolated": limit.gain > 0,
                "truncation": found.truncation,
            },
            surface=surface,
        )


def _is_on_one_coordinate(barrier: KnockOut, dimension: int) -> bool:
    return (
        len(coordinates_in([unroll(barrier.distance, dimension)])) <= 1 and "readings" not in barrier.distance.variables
    )


def _read(
    solved: SolvedGrids, reference: SolvedGrids | None
) -> tuple[Surface, Point, Errors | None, dict[str, tuple[float, float]]]:
    """The surface, its numbers at the start with their errors, and the value and the error of each further equation."""
    if solved.hierarchy.equation.system:
        from .systems.results import read_system

        return read_system(solved, reference)
    surface = GridSurface.of(solved, Accuracy(reference) if reference else None)
    here = surface.at_start()
    return surface, here, surface.errors_at_start(here), {}


def _bounds_all_errors(found: Estimate) -> bool:
    """Whether the Greeks and the further equations have finite errors."""
    errors = found.delta_error, found.gamma_error, found.theta_error, *(error for _, error in found.equations.values())
    return not any(np.isinf(error).any() for error in errors if error is not None)

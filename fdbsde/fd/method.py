"""The method `fd`: its options, and the choice between running given sizes and choosing them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, UnsupportedError
from ..problem.statement import Problem
from ..runtime.memory import shortage
from ..solving.dispatch import alternatives
from ..solving.extrapolation import LEVELS_NEEDED
from ..solving.instant import solve_at_maturity
from ..solving.solution import Solution
from .control import TOO_NARROW, Outcome, climb, judge, truncation_error
from .ladder import Ladder, Run, StepTooLong
from .line.one_sided import OneSidedLadder
from .line.solver import LineLadder
from .options import Options

_WIDENINGS, _WIDENING = 4, 1.5
# By dimension: what a solve aims at without `tol`, and the node steps that one grid may take on the way to `tol`.
_DEFAULT_RELATIVE_ERRORS = {1: 1e-6, 2: 1e-4, 3: 1e-3}
_BUDGETS = {1: 4e8, 2: 1.5e9, 3: 3e9}
_SMALL_BUDGET = 3e7


@dataclass(frozen=True, kw_only=True)
class FiniteDifferences(Options):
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
        How many steps after maturity and after each exercise date are taken as two implicit half steps.
    width : float, optional
        The half-width of the domain, in standard deviations. A solve without sizes widens it as needed.
    domain : (low, high), optional
        The ends of the one-sided scheme's uniform mesh.
    budget : float, optional
        The most nodes times steps that one grid may take on the way to `tol`.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "fd"
    most_dimensions: ClassVar[float] = 3
    takes_cvar: ClassVar[bool] = True
    strength: ClassVar[str] = "finite differences are the fastest and most accurate method in up to 3 dimensions"

    def _own_obstacle(self, problem: Problem) -> str | None:
        equation = problem.equation
        if equation.dimension > 1 and equation.margin is not None and equation.margin.reference == "cvar":
            return 'takes reference = "cvar" in one dimension only ("gaussian" approximates it)'
        return None

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        self.require_dimension(problem.dimension)
        if problem.equation.maturity == 0:
            return solve_at_maturity(problem, self.name, self.options())
        if self.points is not None or self.steps is not None or not self.estimate_error or self.scheme == "one-sided":
            return self._run_sizes(problem)
        if self.omega < 0.5:
            raise InputError(f"omega = {self.omega:g} is stable only with many steps; give steps and points")
        if tol is None:
            relative = _DEFAULT_RELATIVE_ERRORS[problem.dimension]
            budget = self.budget or _SMALL_BUDGET
            method, outcome = self._converge(problem, lambda value: relative * max(abs(value), 1e-3), budget)
        else:
            method, outcome = self._converge(problem, lambda _: tol, self.budget or _BUDGETS[problem.dimension])
        return method._solution(problem, outcome)

    def _ladder(self, problem: Problem, cells: tuple[int, ...] | None = None, steps: int | None = None) -> Ladder:
        if problem.dimension > 1:
            from .adi.solver import GridLadder

            return GridLadder(problem.equation, self, cells, steps)
        return (OneSidedLadder if self.scheme == "one-sided" else LineLadder)(problem.equation, self, cells, steps)

    def _converge(
        self, problem: Problem, wanted: Callable[[float], float], budget: float
    ) -> tuple[FiniteDifferences, Outcome]:
        method, outcome = self, climb(self._ladder(problem), wanted, budget)
        for _ in range(_WIDENINGS):
            if outcome.shortfall != TOO_NARROW or outcome.ladder.width * _WIDENING > 100:
                break
            method = dataclasses.replace(method, width=outcome.ladder.width * _WIDENING)
            outcome = climb(method._ladder(problem), wanted, budget)
        return method, outcome

    def _sized_ladder(self, problem: Problem) -> Ladder:
        """The ladder that ends at the given sizes. A size that is left out keeps its usual proportion to the other."""
        usual, d = self._ladder(problem), problem.dimension
        parts = usual.resolutions(self.levels)[-1]
        points = (self.points,) * d if isinstance(self.points, int) else self.points
        scale = (points[0] - 1) / usual.cells[0] if points else self.steps / usual.steps if self.steps else 16 // d
        multiple = max(round(scale / parts), 1) * parts
        points, steps = (
            points or tuple(count * multiple + 1 for count in usual.cells),
            self.steps or usual.steps * multiple,
        )
        if steps % parts or any((count - 1) % parts or count <= 4 * parts for count in points):
            raise InputError(
                f"levels = {self.levels} needs steps and points - 1 in multiples of {parts}, and points > {4 * parts}"
            )
        if lacking := shortage(usual.bytes(points, steps)):
            grid = " x ".join(map(str, points))
            raise UnsupportedError(
                f"a grid of {grid} points {lacking}; {alternatives(problem, self.name, 'use fewer')}"
            )
        return self._ladder(problem, tuple((count - 1) // parts for count in points), steps // parts)

    def _run_sizes(self, problem: Problem) -> Solution:
        ladder = self._sized_ladder(problem)
        runs: list[Run] = []
        for level in range(self.levels):
            try:
                runs.append(ladder.run(level))
            except StepTooLong:
                # As on the way to `tol`, so that the settings of such a run repeat it.
                runs = []
                if level == self.levels - 1:
                    raise
        outcome = judge(ladder, self.levels - 1, runs, math.nan)
        if not self.estimate_error:
            return self._solution(problem, outcome._replace(error=math.nan))
        if len(runs) >= LEVELS_NEEDED and self.domain is None:
            truncation = truncation_error(ladder, self.levels - len(runs) + 1, runs[1])
            return self._solution(problem, judge(ladder, self.levels - 1, runs, truncation))
        # Too few grids to judge by themselves: measure the distance to an answer that is refined until it can.
        value, budget = outcome.limit.value, max(4 * ladder.work(self.levels - 1), _SMALL_BUDGET)
        _, reference = FiniteDifferences()._converge(problem, lambda best: abs(best - value) / 4, budget)
        error = abs(value - reference.limit.value) + reference.error
        return self._solution(problem, outcome._replace(error=error))

    def _solution(self, problem: Problem, outcome: Outcome) -> Solution:
        ladder, runs, found = outcome.ladder, outcome.runs, outcome.limit
        surface = ladder.surface(runs[-1], runs[-1 - found.back] if found.gain else None, found.gain)
        here = surface.evaluate(np.zeros(1), problem.equation.dynamics.start[None])
        diagnostics: dict[str, Any] = {
            "values": [run.value for run in runs],
            "order": found.order,
            "extrapolated": found.gain > 0,
            "truncation": outcome.truncation,
        }
        if outcome.shortfall:
            diagnostics["shortfall"] = outcome.shortfall
        points, steps = ladder.points(outcome.level), ladder.steps * ladder.resolution(outcome.level)
        sources = ("time", "space")
        return Solution(
            problem=problem,
            value=float(found.value),
            error=float(outcome.error),
            covers=sources if self.estimate_error else (),
            omits=() if self.estimate_error else sources,
            z=here.z[0],
            delta=here.delta[0],
            gamma=here.gamma[0],
            theta=float(here.theta[0]),
            method=self.name,
            settings={
                **self.options(),
                "points": points if points[1:] else points[0],
                "steps": steps,
                "levels": outcome.level + 1,
            },
            notes=ladder.notes,
            diagnostics=diagnostics,
            surface=surface,
        )

"""The method `fd`: its options, and the choice between running given sizes and choosing them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, UnsupportedError
from ..extrapolation import LEVELS_NEEDED
from ..instant import solve_at_maturity
from ..memory import shortage
from ..problem import Problem
from ..solution import Solution
from ..solving import alternatives
from .control import TOO_NARROW, Outcome, climb, judge, truncation_error
from .ladder import Ladder
from .line.one_sided import OneSidedLadder
from .line.solver import LineLadder
from .options import Options

_WIDENINGS, _WIDENING = 4, 1.5
_DEFAULT_RELATIVE_ERROR, _DEFAULT_BUDGET = 1e-6, 1e7


@dataclass(frozen=True, kw_only=True)
class FiniteDifferences(Options):
    """Finite differences. With `tol`, or with no sizes, it refines and extrapolates; with sizes it runs those.

    Parameters
    ----------
    steps, points : int, optional
        Time steps, and nodes in space. One that is left out follows the other.
    levels : int, default 1
        How many nested grids, ending at these sizes, to extrapolate from. 1 is the scheme as it is.
    scheme : {"central", "one-sided"}, optional
        "one-sided" is the first-order scheme of Agarwal et al. (2018), with the nonlinear term explicit.
    omega : float, default 0.5
        The weight of the implicit side: 0.5 is Crank-Nicolson, 1 is implicit and 0 is explicit.
    damping : int, default 2
        How many steps after maturity and after each exercise date are taken as two implicit half steps.
    width : float, default 6
        The half-width of the domain, in standard deviations. A solve without sizes widens it as needed.
    domain : (low, high), optional
        The ends of the one-sided scheme's uniform mesh.
    budget : float, default 4e8
        The most nodes times steps that one grid may take on the way to `tol`.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "fd"
    strength: ClassVar[str] = "finite differences are the fastest and most accurate method in one dimension"

    def obstacle(self, problem: Problem) -> str | None:
        equation = problem.equation
        if equation.dimension > 1:
            return f"takes one dimension, not {equation.dimension}"
        if equation.margin is not None and equation.margin.reference == "cvar":
            return 'does not take reference = "cvar"'
        return None

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        if problem.equation.maturity == 0:
            return solve_at_maturity(problem, self.name, self.options())
        if self.points is not None or self.steps is not None or not self.estimate_error or self.scheme == "one-sided":
            return self._run_sizes(problem)
        if self.omega < 0.5:
            raise InputError(f"omega = {self.omega:g} is stable only with many steps; give steps and points")
        if tol is None:
            method, outcome = self._converge(problem, _default_target, min(self.budget, _DEFAULT_BUDGET))
        else:
            method, outcome = self._converge(problem, lambda _: tol, self.budget)
        return method._solution(problem, outcome)

    def _ladder(self, problem: Problem, cells: int | None = None, steps: int | None = None) -> Ladder:
        return (OneSidedLadder if self.scheme == "one-sided" else LineLadder)(problem.equation, self, cells, steps)

    def _converge(
        self, problem: Problem, wanted: Callable[[float], float], budget: float
    ) -> tuple[FiniteDifferences, Outcome]:
        method, outcome = self, climb(self._ladder(problem), wanted, budget)
        for _ in range(_WIDENINGS):
            if outcome.shortfall != TOO_NARROW or method.width * _WIDENING > 100:
                break
            method = dataclasses.replace(method, width=method.width * _WIDENING)
            outcome = climb(method._ladder(problem), wanted, budget)
        return method, outcome

    def _run_sizes(self, problem: Problem) -> Solution:
        parts = 2 ** (self.levels - 1)
        base = self._ladder(problem).sizes(0)
        cells_per_step = (base["points"] - 1) / base["steps"]
        points, steps = self.points, self.steps
        if points is None:
            points = parts * max(round((steps or 16 * base["steps"]) * cells_per_step / parts), base["points"]) + 1
        steps = steps or parts * max(round((points - 1) / cells_per_step / parts), base["steps"])
        if (points - 1) % parts or steps % parts or points - 1 < 4 * parts:
            raise InputError(
                f"levels = {self.levels} needs steps and points - 1 in multiples of {parts}, and points > {4 * parts}"
            )
        if lacking := shortage(8.0 * (60 * points + 10 * steps)):
            raise UnsupportedError(
                f"a grid of {points} points {lacking}; use fewer, or {alternatives(problem, self.name)}"
            )
        ladder = self._ladder(problem, (points - 1) // parts, steps // parts)
        runs = [ladder.run(level) for level in range(self.levels)]
        outcome = judge(ladder, self.levels - 1, runs, math.nan)
        if not self.estimate_error:
            return self._solution(problem, outcome._replace(error=math.nan))
        if self.levels >= LEVELS_NEEDED and self.domain is None:
            return self._solution(problem, judge(ladder, self.levels - 1, runs, truncation_error(ladder, 1, runs[1])))
        # Too few grids to judge by themselves: measure the distance to an answer that is refined until it can.
        value, budget = outcome.limit.value, max(4 * ladder.work(self.levels - 1), _DEFAULT_BUDGET)
        _, reference = FiniteDifferences()._converge(problem, lambda best: abs(best - value) / 4, budget)
        error = abs(value - reference.limit.value) + reference.error
        return self._solution(problem, outcome._replace(error=error))

    def _solution(self, problem: Problem, outcome: Outcome) -> Solution:
        ladder, runs, found = outcome.ladder, outcome.runs, outcome.limit
        surface = ladder.surface(runs[-1], runs[-2] if len(runs) > 1 else None, found.gain)
        here = surface.evaluate(np.zeros(1), problem.equation.dynamics.start[None])
        diagnostics: dict[str, Any] = {
            "values": [run.value for run in runs],
            "order": found.order,
            "extrapolated": found.gain > 0,
            "truncation": outcome.truncation,
        }
        if outcome.shortfall:
            diagnostics["shortfall"] = outcome.shortfall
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
            settings={**self.options(), **ladder.sizes(outcome.level), "levels": len(runs)},
            notes=ladder.notes,
            diagnostics=diagnostics,
            surface=surface,
        )


def _default_target(value: float) -> float:
    return _DEFAULT_RELATIVE_ERROR * max(abs(value), 1e-3)

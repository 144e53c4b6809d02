"""Solves one problem by every method that can take it, and checks that they agree within their errors."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import combinations
from typing import TYPE_CHECKING, Any

from ..errors import SolverError, UnsupportedError
from ..output.text import coverage, printable, with_error
from ..problem.statement import Problem
from ..solving.dispatch import checked_request, choose, solve
from ..solving.method import METHODS, method_class
from ..solving.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A sampling error is a 95% bound, which sound methods would break in every few comparisons. This makes it 99.9%.
_SAMPLING_ALLOWANCE = 3.29 / 1.96


def _allowed_miss(solution: Solution) -> float:
    """The distance from the true value that a solution may have before it counts as disagreeing."""
    return solution.error * (_SAMPLING_ALLOWANCE if "sampling" in solution.covers else 1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcome of `compare`, by method: its `solutions`, and the reasons for `failures` and for `skipped` ones.

    A method that missed `tol` is among both the solutions and the failures.
    """

    problem: Problem
    solutions: Mapping[str, Solution]
    failures: Mapping[str, str]
    skipped: Mapping[str, str]

    @property
    def _comparable(self) -> list[Solution]:
        """The solutions whose error is finite and omits no source."""
        return [
            solution for solution in self.solutions.values() if not solution.omits and math.isfinite(solution.error)
        ]

    @property
    def disagreements(self) -> list[tuple[str, str]]:
        """The pairs that differ by more than their errors. An error that omits a source cannot be judged."""
        pairs = combinations(self._comparable, 2)
        return [(a.method, b.method) for a, b in pairs if abs(a.value - b.value) > _allowed_miss(a) + _allowed_miss(b)]

    @property
    def agree(self) -> bool:
        """Whether at least two methods gave a finite error that omits no source, and no two of them disagree."""
        return len(self._comparable) >= 2 and not self.disagreements

    @property
    def best(self) -> Solution | None:
        """The solution with the least error, preferring those whose error omits no source."""
        return min(self.solutions.values(), key=lambda solution: (bool(solution.omits), solution.error), default=None)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the values, errors and times. Returns the matplotlib figure, and saves it if given a path."""
        from ..output.plotting import MethodResult, plot_comparison  # Importing matplotlib is slow.
        from ..solving.sections import profile

        best, curve = self.best, None
        if best is not None and best.surface is not None and self.problem.dimension <= 3:
            curve = profile(best.surface, best.value)
        entries = [MethodResult(each.method, each.value, each.error, each.seconds) for each in self.solutions.values()]
        return plot_comparison(self.problem.title or "Comparison", entries, best.value if best else 0.0, curve, path)

    def to_dict(self) -> dict[str, Any]:
        return {
            "agree": self.agree,
            "disagreements": [list(pair) for pair in self.disagreements],
            "solutions": {name: solution.to_dict() for name, solution in self.solutions.items()},
            "failures": dict(self.failures),
            "skipped": dict(self.skipped),
        }

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"

    def __str__(self) -> str:
        lines = [printable(self.problem.title)] if self.problem.title else []
        lines.append(f"{'method':<12}{'value +/- error':<30}{'seconds':>8}")
        for name, each in self.solutions.items():
            covered = coverage(each.error, each.covers, each.omits)
            lines.append(f"{name:<12}{with_error(each.value, each.error):<30}{each.seconds:>8.3f}   {covered}")
        lines += [f"{name:<12}FAILED: {reason}" for name, reason in self.failures.items()]
        lines += [f"{name:<12}skipped: {reason}" for name, reason in self.skipped.items()]
        lines += [f"{a} and {b} DISAGREE beyond their errors" for a, b in self.disagreements]
        if self.agree:
            lines.append(f"{', '.join(solution.method for solution in self._comparable)} agree within their errors")
        elif not self.disagreements:
            lines.append("nothing was compared: no two methods gave a whole error")
        return "\n".join(lines)


def compare(problem: Problem, *, tol: float | None = None, seed: int | None = None) -> Comparison:
    """Solve a problem by every method that can take it, each to `tol` or to its own default accuracy.

    Examples
    --------
    >>> import fdbsde
    >>> fdbsde.compare(fdbsde.load("call"), seed=1).agree
    True
    """
    checked_request(problem, tol, seed)
    choose(problem, "auto", {})  # Raises, with every method's reason, if none can take the problem.
    solutions, failures, skipped = {}, {}, {}
    for name in METHODS:
        if refusal := method_class(name)().refusal(problem):
            skipped[name] = refusal
            continue
        try:
            solutions[name] = solve(
                problem, name, tol=tol if method_class(name).reaches_any_tolerance else None, seed=seed
            )
        except UnsupportedError as error:
            skipped[name] = str(error)
        except SolverError as error:
            failures[name] = str(error)
            if error.solution is not None:
                solutions[name] = error.solution
    if not solutions and not failures:
        raise UnsupportedError(f"no method can take this problem: {'; '.join(skipped.values())}")
    return Comparison(problem, solutions, failures, skipped)

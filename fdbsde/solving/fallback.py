"""How `auto` turns to other methods when its first choice cannot bound its error, or cannot reach `tol`.

Only a want of accuracy leads to another method. A NaN, an impossible value, or values that run away are signs of a bad
problem, which a method that is blind to them would hide. But where the solution is proved to be bounded, steps that
break down or values that do not settle are the method's own fault.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from ..errors import InputError, SolverError, ToleranceError
from ..problem.comparison import comparison_bounds
from ..problem.statement import Problem
from .goal import NO_VALUE, BeforeLongRun, Provisional
from .method import Method
from .refinement import TooCoarse
from .solution import Solution
from .status import Status
from .withholding import natural_size

# Runs a method, and returns its solution if that passes the gate.
Attempt = Callable[[Method, BeforeLongRun | None], Solution]

# The least error that a method can be expected to reach, as a share of the problem's size, by dimension from 1.
_REGRESSION_REACH = 3e-4
_LATTICE_REACH = (1e-5, 1e-4, 1e-3, 1e-3, 2e-3, 5e-3)
# Values without a known error have settled if the last few lie within this share of the problem's size.
_SETTLED_SHARE, _SETTLED_VALUES = 0.1, 3
# Two methods disagree if they differ by so many times the later one's error, beyond the earlier one's.
_DISAGREEMENT = 3.0


class _Superseded(Exception):
    """Ends a run, since another method has found the `solution`."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


class Fallback:
    """Solves one problem by a first method, and if need be by the `others`, each of which is tried at most once."""

    def __init__(self, problem: Problem, tol: float | None, attempt: Attempt, others: Callable[[], Sequence[Method]]):
        self._problem, self._tol, self._attempt, self._others = problem, tol, attempt, others
        self._tried: set[str] = set()
        # By method: what it had found when it fell short, and how it failed if it ran to its end.
        self._found: dict[str, Provisional] = {}
        self._failures: dict[str, Exception] = {}
        self._suspect = False

    def solve(self, first: Method) -> Solution:
        try:
            solution = self._run(first)
            if solution.status is Status.UNMEASURED:
                self._turn_from(first, _provisional(solution))
        except _Superseded as superseded:
            return self._with_note(superseded.solution)
        except SolverError as failure:
            raise self._with_causes(failure) from None
        return dataclasses.replace(solution, notes=(*solution.notes, *self._causes()))

    def _run(self, method: Method) -> Solution:
        """The method's solution. Raises `_Superseded` if it falls short and another does not."""
        self._tried.add(method.name)
        try:
            return self._attempt(method, lambda so_far: self._turn_from(method, so_far))
        except SolverError as failure:
            if isinstance(failure, TooCoarse) and failure.is_instability and self._is_bounded():
                self._turn_from(method, NO_VALUE)
            elif failure.solution is None or failure.solution.status is Status.TRUNCATED:
                self._suspect = True
            else:
                self._turn_from(method, _provisional(failure.solution))
            raise

    def _turn_from(self, method: Method, so_far: Provisional) -> None:
        """Raise `_Superseded` with the solution of another method, or return if none gives one."""
        size = natural_size(self._problem.equation, so_far.value)
        recent = so_far.values[-_SETTLED_VALUES:]
        is_unsettled = so_far.error == math.inf and recent and not max(recent) - min(recent) <= _SETTLED_SHARE * size
        if is_unsettled or so_far is NO_VALUE:
            if not self._is_bounded():
                return
            so_far, size = NO_VALUE, natural_size(self._problem.equation, 0.0)
        self._found[method.name] = so_far
        for other in sorted(self._others(), key=self._reach):
            hopeless = self._reach(other) == math.inf or self._reach(other) * size > (self._tol or math.inf)
            if self._suspect or hopeless or other.name in self._tried:
                continue
            try:
                solution = self._run(other)
                self._require_better(solution, size)
            except (InputError, SolverError) as failure:
                self._failures[other.name] = failure
            else:
                raise _Superseded(solution)

    def _is_bounded(self) -> bool:
        least, most = self._problem.equation.derived(comparison_bounds)
        return math.isfinite(most - least)

    def _reach(self, method: Method) -> float:
        if method.name == "regression":
            return _REGRESSION_REACH
        d = self._problem.dimension
        return _LATTICE_REACH[d - 1] if method.name == "lattice" and d <= len(_LATTICE_REACH) else math.inf

    def _require_better(self, solution: Solution, size: float) -> None:
        """Raise unless the solution has a whole error, and agrees with what the earlier methods found."""
        if solution.status in (Status.UNMEASURED, Status.TRUNCATED):
            raise SolverError(f"its error is not known: {solution.diagnostics.get('shortfall')}", solution)
        for name, found in self._found.items():
            # A value whose bias was not measured, and which rests on no sequence, says nothing against another.
            if name == solution.method or (found.error == math.inf and not found.values):
                continue
            allowed = found.error if found.error < math.inf else _SETTLED_SHARE * size
            if abs(solution.value - found.value) > allowed + _DISAGREEMENT * solution.error:
                self._suspect = True
                raise SolverError(f"it gave {_described(_provisional(solution))}, against {name}'s {_described(found)}")

    def _with_note(self, solution: Solution) -> Solution:
        earlier = {name: found for name, found in self._found.items() if name != solution.method}
        results = " and ".join(f"{name} gave {_described(found)}" for name, found in earlier.items())
        note = f"auto chose {solution.method}, since {results}{', short of tol' if self._tol else ''}"
        return dataclasses.replace(solution, notes=(note, *solution.notes[1:]))

    def _causes(self) -> list[str]:
        return [f"auto also tried {name}: {failure}" for name, failure in self._failures.items()]

    def _with_causes(self, failure: SolverError) -> SolverError:
        """The first method's failure, with those of the others, and the solution whose error is least."""
        if not self._failures:
            return failure
        best = failure.solution
        others = (getattr(each, "solution", None) for each in self._failures.values())
        for solution in filter(None, others) if best else ():
            if _provisional(solution).error < _provisional(best).error:
                best = self._with_note(solution)
        kind = ToleranceError if isinstance(failure, ToleranceError) else SolverError
        return kind("; ".join([str(failure), *self._causes()]), best)


def _provisional(solution: Solution) -> Provisional:
    is_known = solution.status is not Status.UNMEASURED and solution.error < math.inf
    values = () if "sampling" in solution.covers else solution.diagnostics.get("values", ())
    return Provisional(solution.value, solution.error if is_known else math.inf, values)


def _described(found: Provisional) -> str:
    if found is NO_VALUE:
        return "no stable value"
    error = f"+/- {found.error:.2g}" if found.error < math.inf else "with no bound on its error"
    return f"{found.value:.6g} {error}"

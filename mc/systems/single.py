"""A single contract as a system. Only the solver for systems bounds the writer's rights, and joins two components."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from fdbsde.problem import Equation, Problem, as_system, features

TERMS = (features.DATED_CANCELLATION, features.AMERICAN_CANCELLATION, features.KNOCK_IN)
_KNOWN: WeakKeyDictionary[Equation, Equation] = WeakKeyDictionary()


def needs_system(problem: Problem) -> bool:
    """Whether a problem is a system, or has a term that only the solver for systems takes."""
    return bool(problem.equation.system) or not set(TERMS).isdisjoint(problem.equation.features)


def system_equation(problem: Problem) -> Equation:
    """The problem's equation, with a `system` even if it states none."""
    if problem.equation.system:
        return problem.equation
    if problem.equation not in _KNOWN:
        _KNOWN[problem.equation] = as_system(problem)
    return _KNOWN[problem.equation]

"""Where paths can be, once events move them too."""

from __future__ import annotations

from fdbsde.problem import Domain, Equation, Move


def path_domain(equation: Equation) -> Domain:
    moved = any(isinstance(each, Move) for each in equation.schedule.conditions)
    return Domain(equation, strict=True) if moved else equation.derived(Domain)

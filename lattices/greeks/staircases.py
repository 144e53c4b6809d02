"""When a lattice's value is a staircase in the numbers of its problem, so that its own derivative is wrong."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fdbsde.formulas import JUMPS, Node
from fdbsde.problem import DATE_ROUNDING, Equation, GaussianDynamics

from ..contracts.rollback import has_contract_terms
from ..payoffs.rights import rights
from ..walks.coefficients import Coefficients
from ..walks.gaussian import date_shares

_UNREAD = ("floor", "call")


def _jumps(nodes: Iterable[Node], operations: tuple[str, ...] = (*JUMPS, "call")) -> set[Node]:
    """A Python function may hold one."""
    parts = (part for node in nodes for part in node.walk())
    return {part for part in parts if part.op in operations and part.variables - {"t"}}


def _payoffs(equation: Equation) -> list[Node]:
    return [equation.terminal, *(each.update for each in equation.schedule.conditions)]


def _coefficients(equation: Equation) -> list[Node]:
    if equation.control and equation.controlled_noise:
        return [equation.control.best.value]
    model = () if isinstance(equation.dynamics, GaussianDynamics) else equation.derived(Coefficients).formula.outputs
    return [equation.driver, *model]


def has_jumps(equation: Equation) -> bool:
    """In the state or the solution, anywhere."""
    return any(_jumps([*_payoffs(each), *_coefficients(each)]) for each in equation.stack)


def has_unplaced_jumps(equation: Equation) -> bool:
    """Whether a binomial lattice that smooths has a jump that it does not follow exactly between its nodes.

    It follows walls, and what it integrates beside them. The kernel leaves a share of a jump's slope wrong on every
    lattice, and the value leaps a little whenever a move begins to reach a stop.
    """
    for each in equation.stack:
        gains = [right.gain for right in each.derived(rights)]
        if _jumps([*_coefficients(each), *gains]) or _jumps(_payoffs(each), _UNREAD):
            return True
        if _jumps(_payoffs(each)) and not has_contract_terms(each):
            return True
    return False


def dates_slide(equation: Equation, moved: Equation) -> bool:
    """A date keeps its level while it slides by less than a step, and so keeps the variance before it."""
    before, after = date_shares(equation), date_shares(moved)
    return len(before) != len(after) or not np.allclose(before, after, 0, DATE_ROUNDING)

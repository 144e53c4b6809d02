"""Which numbers the adjoint serves, decided from the trees of the problem, and their tangents."""

from __future__ import annotations

import numpy as np

from ....errors import InputError
from ....formulas import tree
from ....formulas.calculus import derivative, substitute
from ....formulas.proofs import value_range
from ....formulas.tree import UNKNOWNS, ZERO, Array, Node
from ....problem.control import hessian
from ....problem.curves import Buckets
from ....problem.equation import Equation, deviations
from ....problem.shifts import MARK, Shift
from ...line.hierarchy import LineHierarchy
from ...pde import Pde

_MARK = "mark"
_KINKS, _JUMPS = ("max", "min", "abs"), (*tree.JUMPS, "eq", "call")


class _Trees(Pde):
    """The formulas of a PDE, without the survey of its breaks."""

    def _break_times(self) -> Array:
        return np.zeros(0)


class Direction:
    """One number, or one curve with its `buckets`, in the PDE of the problem in which it is marked.

    Attributes
    ----------
    rate : the tangent of F(u) = -u_t, as a formula in t, x, y, grad and hessian.
    held : the tangents of what exercise, cancellation and a barrier pay at any time. Each may be a literal 0.
    contract : the terminal function and the formulas of the conditions.
    is_paid : whether any of those reads the number.
    """

    def __init__(self, marked: Equation, buckets: Buckets | None) -> None:
        self.pde, self.buckets = _Trees(marked), buckets
        pde, knock_out = self.pde, marked.schedule.knock_out
        motion = 0.5 * pde.covariance[0][0] * hessian(0, 0, 1) + pde.model_drift[0] * tree.component(tree.GRAD, 0)
        self.rate = tangent(motion + pde.driver)
        rebate = pde.updates[knock_out].formula.args[2] if knock_out else None
        self.held = [tangent(payoff) if payoff else ZERO for payoff in (pde.floor, pde.ceiling, rebate)]
        self.contract = [pde.terminal, *(update.formula for update in pde.all_updates)]
        self.is_paid = any(map(_is_marked, self.contract))

    @property
    def states(self) -> Array:
        """The states among which its masses are shared out: those of a surface, or else one."""
        return self.buckets.states if self.buckets else np.zeros(1)


def _with_variable(formula: Node) -> Node:
    return tree.replace_nodes(formula, {MARK: tree.variable(_MARK)})


def _is_marked(formula: Node) -> bool:
    return MARK in formula.walk()


def tangent(formula: Node) -> Node:
    """The derivative of a formula in the number that is marked."""
    if not _is_marked(formula):
        return ZERO
    return substitute(derivative(_with_variable(formula), (_MARK, None)), {_MARK: tree.number(0)})


def may_tie(pde: Pde) -> bool:
    """Whether a right or the driver makes a choice by the solution."""
    nodes = tree.walk([pde.nonlinear, *(update.formula for update in pde.all_updates)])
    return any(node.op in _KINKS and node.variables & UNKNOWNS for node in nodes)


def has_adjoint(hierarchy: LineHierarchy) -> bool:
    """Whether the scheme is one that the transposed pass retraces: one component, with noise at the start."""
    pde, equation = hierarchy.pde, hierarchy.pde.equation
    if (
        hierarchy.equation.system
        or len(pde.stack) > 1
        or equation.readings
        or equation.jumps
        or equation.control
        or pde.jumps_in_x
    ):
        return False
    return not hierarchy.lagged and bool(deviations(equation)[0] > 0)


def direction_of(shift: Shift, hierarchy: LineHierarchy) -> Direction | None:
    """The direction of a number, or of the curve of a quote; or None if the adjoint does not give its derivative."""
    problem, pde = shift.problem, hierarchy.pde
    try:
        marked = shift.marked().equation
    except InputError:
        return None
    if marked.schedule.dates != pde.equation.schedule.dates or len(marked.components) > 1:
        return None
    buckets = Buckets(problem.equation.scope, shift.curve, problem.curves[shift.curve]) if shift.curve else None
    found = Direction(marked, buckets)
    formulas = [*found.pde.coefficients, *found.contract]
    if any(map(_is_marked, found.pde.moves)) or not all(map(_is_linearisable, formulas)):
        return None
    # A barrier between nodes extrapolates the payoffs, and a quote that moves would make them jump in time.
    if (pde.moving_barrier or buckets) and not all(each.is_literal(0) for each in found.held):
        return None
    # The masses of a surface are shared out among its states only in the steps, and on nodes that stand on those.
    if len(found.states) > 1 and (hierarchy.region.coordinates.moves or found.is_paid):
        return None
    return found if buckets is None or buckets.differentiable else None


def _is_linearisable(formula: Node) -> bool:
    """Whether the derivatives of a formula in the mark and in the solution are finite, and miss nothing.

    They miss a jump that moves, and a Python function may hide one. A kink that moves with the mark alone has a node or
    a step on it, which must move too. A root or a power has no finite derivative at 0, which may be a node.
    """
    marked: set[Node] = {MARK}
    for node in formula.walk():
        if marked.intersection(node.args):
            marked.add(node)
        moves_with_solution = bool(node.variables & UNKNOWNS)
        switch = node.args[0] if node.op == "where" else node
        if (node.op in _JUMPS or node.op == "where") and (switch in marked or switch.variables & UNKNOWNS):
            return False
        if node in marked and node.op in _KINKS and not moves_with_solution:
            return False
        if (moves_with_solution or (node in marked and "x" in node.variables)) and _may_be_steep(node):
            return False
    return True


def _may_be_steep(node: Node) -> bool:
    """Whether an operation is a root, or a power whose exponent is not known to be at least 1, of what may be 0."""
    is_root = node.op == "sqrt" or (node.op == "pow" and not (node.args[1].constant and node.args[1].value >= 1))
    return is_root and not value_range(node.args[0])[0] > 0

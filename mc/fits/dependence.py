"""Which coordinates of the state can reach the value, as the formulas show it."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Node, tree
from fdbsde.problem import Equation, GaussianDynamics

from ..engine.simulation import Simulation


class Dependence(NamedTuple):
    """What the value reads, directly or through the law of a coordinate that it reads.

    Attributes
    ----------
    named : the coordinates that are read by their index, in order.
    on_all : whether all are read together, as by sum(x).
    reductions : the sums, products and extremes over x in those laws.
    """

    named: list[int]
    on_all: bool
    reductions: list[Node]


def payoffs(equation: Equation) -> list[Node]:
    """The formulas of x that say what is paid."""
    events = equation.derived(Simulation).events
    return [equation.terminal, *filter(None, [equation.payoff]), *(events.formulas if events else [])]


def reductions_in(formulas: list[Node]) -> list[Node]:
    """The sums, products and extremes that read x, and nothing else but t."""
    return [node for node in tree.walk(formulas) if node.op in tree.REDUCTIONS and node.variables - {"t"} == {"x"}]


def _indices(formulas: list[Node]) -> set[int | None]:
    """The indices at which the formulas read x, with None for the whole vector."""
    return {node.value.entry for node in tree.walk(formulas) if node.op == "variable" and node.value.name == "x"}


def _law(equation: Equation, k: int) -> list[Node]:
    """The formulas by which a coordinate may follow others: its drift, its noise, and its state after each event."""
    dynamics, events = equation.dynamics, equation.derived(Simulation).events
    found = [tree.component(each.state, k) for each in (events.moves if events else []) if each.state]
    if isinstance(dynamics, GaussianDynamics):
        return found
    return [*found, tree.component(dynamics.drift, k), *dynamics.diffusion()[k]]


def dependence(equation: Equation) -> Dependence:
    """Follow the payoffs, the barrier and the driver back through the laws of the coordinates that they read."""
    read = _indices([*payoffs(equation), equation.driver])
    laws: dict[int, list[Node]] = {}
    while new := [k for k in range(equation.dimension) if (k in read or None in read) and k not in laws]:
        for k in new:
            laws[k] = _law(equation, k)
            read |= _indices(laws[k]) - {k}
    named = sorted(k for k in read if k is not None)
    return Dependence(named, None in read, reductions_in([each for law in laws.values() for each in law]))

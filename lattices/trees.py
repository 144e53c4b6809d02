"""Small operations on formulas that every part of the lattices uses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from fdbsde.formulas import ZERO, Array, Node, evaluate
from fdbsde.problem import Condition, Equation, Schedule, surveyed_times

# A stretch between two breaks is a window below this share of the maturity, the step of the coarsest lattice.
_SHORT = 1 / 16


def sparse_sum(terms: Iterable[Node]) -> Node:
    return sum((term for term in terms if not term.is_literal(0)), ZERO)


def sparse_product(a: Node, b: Node) -> Node:
    return ZERO if a.is_literal(0) or b.is_literal(0) else a * b


def along(node: Node, x: Array, **others: Array | float) -> Array:
    """A scalar formula at the states x, of any shape. The other scalar inputs broadcast to that shape."""
    inputs = {name: np.broadcast_to(value, x.shape).ravel() for name, value in others.items()}
    return (evaluate(node, x=x.reshape(1, -1), **inputs) + np.zeros(x.size)).reshape(x.shape)


def windows_of(nodes: Sequence[Node], equation: Equation) -> Array:
    """The short stretches of time between two breaks of the formulas, as rows of a start and an end."""
    edges = np.union1d(surveyed_times(nodes, equation.dynamics, equation.maturity), [0, equation.maturity])
    return np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) < _SHORT * equation.maturity]


def continuous_rights(schedule: Schedule) -> list[Condition]:
    """The rights that hold at all times, in the order in which they act, so that the holder's payoff stands."""
    return [each for each in (schedule.ceiling, schedule.obstacle) if each and each.continuous]

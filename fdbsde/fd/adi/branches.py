"""The two sides of a jump that falls between nodes.

A smoothed jump takes values between its sides, and a maximum of those is off by a multiple of the mesh size. So each
side is computed alone, as a branch without the jump, and the branches are blended last.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ...formulas.calculus import substitute
from ...formulas.tree import Array, Node, Y, number, replace_nodes, walk
from ..updates import Update

Outcomes = dict[Node, int]


def comparisons_in(formulas: list[Node]) -> list[Node]:
    """The comparisons of the state alone, at which some formulas may jump."""
    tests = (node for node in walk(formulas) if node.op in ("lt", "le"))
    return [test for test in tests if "x" in test.variables and "y" not in test.variables]


def comparisons_under_kinks(formula: Node) -> list[Node]:
    """The comparisons whose outcome passes through a maximum, a minimum or an absolute value."""
    return comparisons_in([node for node in formula.walk() if node.op in ("max", "min", "abs")])


def comparisons_before_decisions(updates: list[Update]) -> list[Node]:
    """The comparisons whose outcome passes through a kink, in the composition of some updates.

    Only the first update may move the state. The comparisons in that move count too, if any update takes a maximum or a
    minimum that reads y, as exercise does.
    """
    formula = Y
    for update in updates:
        formula = substitute(update.formula, {"y": formula})
    decides = any(node.op in ("max", "min") and "y" in node.variables for node in formula.walk())
    of_state = comparisons_in(updates[0].state or []) if decides else []
    return list(dict.fromkeys([*comparisons_under_kinks(formula), *of_state]))


def with_outcomes(formula: Node, outcomes: Outcomes) -> Node:
    """The formula with each comparison in `outcomes` replaced by its fixed result, 0 or 1."""
    if not outcomes:
        return formula
    return replace_nodes(formula, {test: number(outcome) for test, outcome in outcomes.items()})


def update_with_outcomes(update: Update, outcomes: Outcomes) -> Update:
    state = None if update.state is None else [with_outcomes(entry, outcomes) for entry in update.state]
    return Update(with_outcomes(update.formula, outcomes), state, update.reads_survivors, update.sharp)


def blended(shares: dict[Node, Array], branch: Callable[[Outcomes], Array]) -> Array:
    """The mean of the branches, where `shares` has the smoothed indicator of each comparison."""
    total = np.zeros(1)
    for met in itertools.product((0, 1), repeat=len(shares)):
        weight = np.prod([share if each else 1 - share for share, each in zip(shares.values(), met, strict=True)], 0)
        if weight.any():
            total = total + np.where(weight == 0, 0.0, weight * branch(dict(zip(shares, met, strict=True))))
    return total

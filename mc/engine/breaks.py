"""Where the coefficients of a model jump or kink in time, and which of their values holds at such a time."""

from __future__ import annotations

from fdbsde.formulas import Array, Node, substitute, tree
from fdbsde.problem import Equation, GaussianDynamics, surveyed_times

# As a share of the maturity: ten times the precision to which a switch is found.
JUST_AFTER = 1e-12
# The formulas of a correlation's root grow like d^3. Beyond this, a correlation that changes is only sampled.
_MOST_READ_CORRELATED = 8


def model_formulas(equation: Equation) -> list[Node]:
    """The coefficients that depend on time."""
    dynamics = equation.dynamics
    if not isinstance(dynamics, GaussianDynamics):
        found = [dynamics.drift, *(entry for row in dynamics.diffusion() for entry in row)]
    else:
        found = [dynamics.trend, dynamics.volatility]
        if not dynamics.correlation.constant and equation.dimension <= _MOST_READ_CORRELATED:
            found += [entry for row in dynamics.correlation.factor_trees() for entry in row]
    return [node for node in found if "t" in node.variables]


def model_breaks(equation: Equation) -> Array:
    """The times between which the coefficients are smooth and have no narrow feature."""
    return surveyed_times(equation.derived(model_formulas), equation.dynamics, equation.maturity)


def may_jump(nodes: list[Node]) -> bool:
    """Whether any of these formulas may jump in time."""
    return any(node.op in (*tree.JUMPS, "call") and "t" in node.variables for node in tree.walk(nodes))


def just_after(node: Node, maturity: float) -> Node:
    """The formula with the value that it has just after each jump in time, and at maturity just before.

    So a step from a date sees the same whether a window is written with < or with <=.
    """
    if not may_jump([node]):
        return node
    nudge = JUST_AFTER * maturity
    later = tree.apply("min", tree.TIME + tree.number(nudge), tree.number(maturity - nudge))
    return substitute(node, {"t": later})

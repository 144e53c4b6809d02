"""The PDE in one dimension, compiled."""

from __future__ import annotations

from ...formulas.calculus import derivative, switches
from ...formulas.compiler import Formula
from ...formulas.narrow import shaped_parts
from ...formulas.proofs import is_convex
from ...problem.equation import Equation
from ..pde import Pde

# The rows of the formula for the coefficients, and of that for the nonlinear term.
VARIANCE, DRIFT, REACTION, SOURCE, COEFFICIENT_ROWS = range(5)
TERM, BY_VALUE, BY_SLOPE, NONLINEAR_ROWS = range(4)
# Each date adds its own kinks to a mesh that moves.
MOST_DATES_WITH_KINKS = 24


class LinePde(Pde):
    """u_t + variance u_xx / 2 + drift u_x + reaction u + source + nonlinear(u, u_x) = 0.

    Attributes
    ----------
    payoff_formulas : each of the `payoffs`, compiled.
    obstacle_formula : the payoff of American exercise, or None.
    steady : whether nothing that a step evaluates depends on t, but for the nonlinear term.
    switches : formulas in x that change sign at the kinks and jumps of payoffs and coefficients.
    shaped_parts : the operations in them that could make a narrow smooth feature.
    dated_spikes : whether a payoff at some date may have a peak or a jump, which nodes must then meet on that date.
    needs_standing_mesh : whether a mesh that moved would leave behind what its nodes must meet.
    opaque : the payoffs whose kinks cannot be read, since they call a Python function.
    """

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.coefficient_formula = Formula([self.covariance[0][0], self.drift[0], self.reaction, self.source], 1)
        slopes = [derivative(self.nonlinear, symbol) for symbol in (("y", None), ("grad", 0))]
        self.nonlinear_formula = None if self.linear else Formula([self.nonlinear, *slopes], 1)
        self.payoff_formulas = {payoff: Formula([payoff], 1) for payoff in self.payoffs}
        self.obstacle_formula = None
        if equation.american and self.payoff is not None:
            self.obstacle_formula = self.payoff_formulas.get(self.payoff) or Formula([self.payoff], 1)
        self.steady_coefficients = "t" not in self.coefficient_formula.variables
        moving_obstacle = self.obstacle_formula is not None and "t" in self.obstacle_formula.variables
        self.steady = self.steady_coefficients and not moving_obstacle
        found = switches(self.payoffs, frozenset({"x", "t"})) + switches(self.coefficients, frozenset({"x"}))
        self.switches = [switch for switch in found if "x" in switch.variables]
        self.shaped_parts = shaped_parts([*self.payoffs, *self.coefficients], "x", frozenset({"t"}))
        dated = self.payoffs[1:] if equation.schedule.dates else []
        self.dated_spikes = not all(is_convex(payoff, 1, **self.domain.boxes) for payoff in dated)
        too_many_dates = self.dated_spikes and len(equation.schedule.dates) > MOST_DATES_WITH_KINKS
        self.needs_standing_mesh = self.jumps_in_x or too_many_dates
        self.opaque = [payoff for payoff in self.payoffs if any(node.op == "call" for node in payoff.walk())]

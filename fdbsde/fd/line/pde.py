"""The PDE in one dimension, compiled."""

from __future__ import annotations

from typing import Self

from ...formulas import tree
from ...formulas.calculus import unroll
from ...formulas.compiler import Formula
from ...formulas.kinks import Kinks
from ...formulas.proofs import is_convex
from ...problem.equation import Equation
from ..pde import Pde

# The rows of the formula for the coefficients, of that for a barrier, and of that for the nonlinear term.
VARIANCE, DRIFT, REACTION, SOURCE, COEFFICIENT_ROWS = range(5)
DISTANCE, BEYOND, BARRIER_ROWS = range(3)
TERM, BY_VALUE, BY_SLOPE, BY_CURVATURE, NONLINEAR_ROWS = range(5)
# Each date adds its own kinks to a mesh that moves.
MOST_DATES_WITH_KINKS = 24


class LinePde(Pde):
    """u_t + variance u_xx / 2 + drift u_x + reaction u + source + nonlinear(u, u_x) = 0.

    Attributes
    ----------
    nonlinear_formula : that term and its derivatives, or None. With a control it reads u_xx as `hessian`.
    jumps : their law, or None. The reaction includes the rate at which they leave a state.
    payoff_formulas, move_formulas : each of the `payoffs`, and the state after each update that has one, compiled.
    obstacle_formula : the payoff of American exercise, or None.
    ceiling_formula : the payoff of cancellation at any time, or None.
    barrier_formula : the distance to a continuous barrier and the value beyond it, or None. For a knock-in, that
        value is a reading.
    steady : whether nothing that a step evaluates depends on t, but for the nonlinear term.
    kinks : what can make the payoffs and the coefficients rough in x.
    dated_spikes : whether a payoff at some date may have a peak or a jump, which nodes must then meet on that date.
    needs_standing_mesh : whether a mesh that moved would leave behind what its nodes must meet.
    opaque : the payoffs whose kinks cannot be read, since they call a Python function.
    """

    def __init__(self, equation: Equation, main: Self | None = None) -> None:
        super().__init__(equation, main)
        self.jumps = equation.jumps[0] if equation.jumps else None
        reaction = self.reaction - tree.number(self.jumps.intensity) if self.jumps else self.reaction
        self.coefficient_formula = Formula([self.covariance[0][0], self.drift[0], reaction, self.source], 1)
        rows = [self.nonlinear, self.slope(("y", None)), self.slope(("grad", 0))]
        if self.control is not None:
            rows.append(self.slope(("hessian", 0)))
        self.nonlinear_formula = None if self.linear else Formula(rows, 1)
        self._compile_limits()
        self.payoff_formulas = {} if main else {payoff: Formula([payoff], 1) for payoff in self.payoffs}
        self.obstacle_formula = None
        if self.floor is not None:
            self.obstacle_formula = self.payoff_formulas.get(self.floor) or Formula([self.floor], 1)
        self.steady_coefficients = "t" not in self.coefficient_formula.variables
        moving_obstacle = self.obstacle_formula is not None and "t" in self.obstacle_formula.variables
        moving_ceiling = self.ceiling_formula is not None and "t" in self.ceiling_formula.variables
        payoffs_on_barrier = self.moving_barrier and self.has_free_boundary
        self.steady = self.steady_coefficients and not (moving_obstacle or moving_ceiling or payoffs_on_barrier)
        if main is None:
            self._survey_for_mesh()

    def _survey_for_mesh(self) -> None:
        equation = self.equation
        updates = dict.fromkeys(update for each in self.stack for update in each.all_updates)
        self.move_formulas = {update: Formula(update.state, 1) for update in updates if update.state}
        self.opaque = [payoff for payoff in self.payoffs if any(node.op == "call" for node in payoff.walk())]
        # A coefficient's kink that moves in time cannot stay on a node.
        sharp = [*Kinks.of([*self.payoffs, *self.moves], "x", "t").switches, *Kinks.of(self.coefficients, "x").switches]
        self.kinks = Kinks(sharp, Kinks.of([*self.payoffs, *self.coefficients], "x", "t").narrow, self.opaque)
        dated = self.payoffs[1:] if equation.schedule.dates else []
        self.dated_spikes = not all(is_convex(payoff, 1, **self.domain.boxes) for payoff in dated)
        too_many_dates = self.dated_spikes and len(equation.schedule.dates) > MOST_DATES_WITH_KINKS
        acts_at_all_times = self.has_free_boundary or self.barrier_formula is not None
        self.needs_standing_mesh = self.jumps_in_x or too_many_dates or acts_at_all_times

    @property
    def rights(self) -> list[tuple[Formula, int]]:
        """The compiled `limits`: each payoff that can be had at any time, with the side of it on which u lies."""
        both = (self.obstacle_formula, 1), (self.ceiling_formula, -1)
        return [(payoff, side) for payoff, side in both if payoff is not None]

    def _compile_limits(self) -> None:
        knock_in, knock_out = self.equation.knock_in, self.equation.schedule.knock_out
        self.ceiling_formula = Formula([self.ceiling], 1) if self.ceiling else None
        self.barrier_formula = None
        if self.barrier_distance is not None and knock_in is not None:
            self.barrier_formula = Formula([self.barrier_distance, tree.reading(knock_in.reading)], 1)
        elif self.barrier_distance is not None and knock_out is not None:
            self.barrier_formula = Formula([self.barrier_distance, unroll(knock_out.rebate, 1)], 1)

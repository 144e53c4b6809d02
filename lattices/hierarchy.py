"""The ever finer lattices of one problem, as the refinement loop sees them."""

from __future__ import annotations

import math

from fdbsde.errors import SolverError
from fdbsde.formulas.stairs import has_stairs
from fdbsde.formulas.tree import JUMPS
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation
from fdbsde.solving.goal import Goal
from fdbsde.solving.refinement import Hierarchy, Level, TooCoarse

from .averages import breaks
from .formulas import StepFormulas
from .induction import BackwardInduction, Scheme, bytes_needed, node_count
from .interpolated import InterpolatedWalk
from .walks import date_multiple

# By dimension, the steps of the coarsest lattice; 2 beyond these.
_LEAST_STEPS = {1: 16, 2: 8, 3: 6, 4: 4}


def first_steps(equation: Equation) -> int:
    """The steps of the coarsest lattice, which meet or at least separate the dates."""
    multiple = date_multiple(equation)[0]
    return multiple * math.ceil(_LEAST_STEPS.get(equation.dimension, 2) / multiple)


class LatticeHierarchy(Hierarchy):
    """Each level has twice the steps of the one before. Its data are the rows y, z and the control at the start.

    The error is of first order in the step, which is second order in the size of a move.
    """

    order_factor = 0.5

    def __init__(self, equation: Equation, scheme: Scheme, coarsest_steps: int) -> None:
        self.equation, self.scheme, self._coarsest_steps = equation, scheme, coarsest_steps

    @property
    def _has_sharp_stairs(self) -> bool:
        """No kernel smooths the stairs of an exercise payoff or of a driver."""
        return has_stairs(self.equation.payoff) or has_stairs(self.equation.driver)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        equation = self.equation
        smoothed = self.scheme.smooth and not equation.derived(StepFormulas).opaque and not self._has_sharp_stairs
        on_levels = date_multiple(equation)[1] and not len(equation.derived(breaks))
        return smoothed and on_levels and not equation.american

    @property
    def caution(self) -> float:  # type: ignore[override]
        """A barrier or a boundary between nodes converges only like the size of a move, and erratically."""
        equation = self.equation
        watched = equation.payoff.walk() if equation.american and equation.payoff else []
        jumps = any(node.op in (*JUMPS, "call") for node in watched)
        return 2.0 if jumps or self._has_sharp_stairs or not isinstance(equation.dynamics, GaussianDynamics) else 1.0

    def steps(self, level: int) -> int:
        return self._coarsest_steps << level

    def resolution(self, level: int) -> float:
        return math.sqrt(self.steps(level))

    def work(self, level: int) -> float:
        """In nodes of a one-dimensional lattice."""
        successors = 2.0**self.equation.dimension
        each = 2 * successors if self.scheme.dual else 1 + successors / 8
        return each * node_count(self.equation, self.steps(level))

    def bytes(self, level: int) -> float:
        return bytes_needed(self.equation, self.steps(level))

    def describe(self, level: int) -> str:
        return f"lattice, of {self.steps(level)} steps,"

    def solve(self, level: int) -> Level:
        steps = self.steps(level)
        run = BackwardInduction(self.equation, self.scheme, steps)
        centre = run.walk.centre if isinstance(run.walk, InterpolatedWalk) else 0
        rows = dict(run.levels([0]))[0][:, centre]
        value = float(rows[0])
        rounding = 1e-15 * steps * (abs(value) + abs(float(rows[1])) + 1e-6)
        return Level(value, rounding, unresolved=0.0, data=rows)

    def reserve(self, goal: Goal) -> float:
        return max(goal.budget, goal.given_budget or 2 * goal.defaults.budget_with_tol)

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        reason = f"that lattice {cost}" if cost else "each finer lattice has asked for more"
        return SolverError(
            f"the scheme is monotone only from {self.steps(level)} steps, and {reason}; use another method"
        )

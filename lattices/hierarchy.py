"""The ever finer lattices of one problem, as the refinement loop sees them."""

from __future__ import annotations

import math
from typing import NamedTuple

from fdbsde.errors import SolverError
from fdbsde.formulas import JUMPS, Array, has_stairs
from fdbsde.problem import Equation, GaussianDynamics
from fdbsde.solving import Goal, Hierarchy, Level, TooCoarse

from .averages import breaks
from .conditions import is_unsmoothable
from .formulas import StepFormulas
from .induction import BackwardInduction, Scheme, bytes_needed, node_count
from .interpolated import InterpolatedWalk
from .walks import date_multiple

# By dimension, the steps of the coarsest lattice; 2 beyond these. Empirical.
_LEAST_STEPS = {1: 16, 2: 8, 3: 6, 4: 4}
# The relative rounding error of one step, some five units in the last place, and the least scale that it applies to.
_ROUNDING, _LEAST_SCALE = 1e-15, 1e-6


class Start(NamedTuple):
    """Z and the dual method's control at the start, each (d,)."""

    z: Array
    control: Array


def first_steps(equation: Equation) -> int:
    """The steps of the coarsest lattice, which meet or at least separate the dates."""
    multiple = date_multiple(equation)[0]
    return multiple * math.ceil(_LEAST_STEPS.get(equation.dimension, 2) / multiple)


class LatticeHierarchy(Hierarchy):
    """Each level has twice the steps of the one before. Its data are a `Start`.

    The error is of first order in the step, which is second order in the size of a move.
    """

    order_factor = 0.5

    def __init__(self, equation: Equation, scheme: Scheme, coarsest_steps: int) -> None:
        self.equation, self.scheme, self._coarsest_steps = equation, scheme, coarsest_steps

    @property
    def _stays_sharp(self) -> bool:
        """No kernel smooths the stairs of an exercise payoff or of a driver, nor every dated condition."""
        equation = self.equation
        conditions = (each for date in equation.schedule.dates for each in equation.schedule.at(date))
        return has_stairs(equation.payoff) or has_stairs(equation.driver) or any(map(is_unsmoothable, set(conditions)))

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        equation = self.equation
        smoothed = self.scheme.smooth and not equation.derived(StepFormulas).opaque and not self._stays_sharp
        on_levels = date_multiple(equation)[1] and not len(equation.derived(breaks))
        return smoothed and on_levels and not equation.american

    @property
    def caution(self) -> float:  # type: ignore[override]
        """A barrier or a boundary between nodes converges only like the size of a move, and erratically."""
        equation = self.equation
        watched = equation.payoff.walk() if equation.american and equation.payoff else []
        jumps = any(node.op in (*JUMPS, "call") for node in watched)
        return 2.0 if jumps or self._stays_sharp or not isinstance(equation.dynamics, GaussianDynamics) else 1.0

    def steps(self, level: int) -> int:
        return self._coarsest_steps << level

    def resolution(self, level: int) -> float:
        return math.sqrt(self.steps(level))

    def work(self, level: int) -> float:
        """In nodes of a one-dimensional lattice. The cost of a node is empirical."""
        successors = 2.0**self.equation.dimension
        each = 2 * successors if self.scheme.dual else 1 + successors / 8
        return each * node_count(self.equation, self.steps(level))

    def bytes(self, level: int) -> float:
        return bytes_needed(self.equation, self.steps(level))

    def describe(self, level: int) -> str:
        return f"lattice, of {self.steps(level)} steps,"

    def solve(self, level: int) -> Level:
        steps = self.steps(level)
        induction = BackwardInduction(self.equation, self.scheme, steps)
        centre = induction.walk.centre if isinstance(induction.walk, InterpolatedWalk) else 0
        record = induction.level(0)
        value, start = float(record.y[centre]), Start(record.z[:, centre], record.control[:, centre])
        rounding = _ROUNDING * steps * (abs(value) + abs(float(start.z[0])) + _LEAST_SCALE)
        return Level(value, rounding, unresolved=0.0, data=start)

    def reserve(self, goal: Goal) -> float:
        return max(goal.budget, goal.given_budget or 2 * goal.defaults.budget_with_tol)

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        reason = f"that lattice {cost}" if cost else "each finer lattice has asked for more"
        return SolverError(
            f"the scheme is monotone only from {self.steps(level)} steps, and {reason}; use another method"
        )

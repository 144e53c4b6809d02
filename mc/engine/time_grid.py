"""Grids of times that pass through the dates of the schedule, and through the times where formulas switch."""

from __future__ import annotations

import functools
import math
from itertools import pairwise

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array, Node, evaluate, growth, tree
from fdbsde.problem import Equation, GaussianDynamics, surveyed_times

_POLYNOMIAL = ("variable", "add", "sub", "neg", "mul", "div", "pow", "sum", "stack", "spread")
_MOST_STABLE_STEPS = 512
# As shares of the maturity: how long after a switch its break lies, and how close two marks may be.
_JUST_AFTER, _CLOSEST = 1e-9, 1e-7
# On a graded grid, the time left to a date falls as this power of the steps left. Empirical.
_GRADING = 1.5


class TimeGrid:
    """The grids of one equation. `remainder` is that of its driver, and `stepped` are the formulas that steps sample.

    Attributes
    ----------
    dates : those of the schedule, with 0 and maturity. They bound the `periods`.
    breaks : the times just after a formula switches or turns, so that a step from there sees its new values.
    jumps : the same times if a formula may jump at them, and otherwise none.
    """

    def __init__(self, equation: Equation, remainder: Node, stepped: list[Node]) -> None:
        self.equation, self._remainder = equation, remainder
        self.dates = np.union1d(equation.schedule.dates, [0, equation.maturity])
        self.periods = 1 + sum(date > 0 for date in equation.schedule.dates)
        self.breaks = self._just_after(
            [*stepped, equation.payoff] if equation.payoff and equation.american else stepped
        )
        may_jump = any(node.op in (*tree.JUMPS, "call") and "t" in node.variables for node in tree.walk(stepped))
        self.jumps = self.breaks if may_jump else np.zeros(0)

    def _just_after(self, nodes: list[Node]) -> Array:
        maturity = self.equation.maturity
        found = surveyed_times(nodes, self.equation.dynamics, maturity) + _JUST_AFTER * maturity
        apart = np.abs(found[:, None] - self.dates).min(axis=1) > _CLOSEST * maturity
        return found[apart & (np.diff(found, append=math.inf) > _CLOSEST * maturity)]

    @functools.cached_property
    def stable_steps(self) -> int:
        """So many Euler steps do not overshoot under the drift near the start. Half as many would be unstable."""
        dynamics, maturity = self.equation.dynamics, self.equation.maturity
        if isinstance(dynamics, GaussianDynamics) or "x" not in dynamics.drift.variables:
            return 1
        start, rate = dynamics.start[:, None], 0.0
        moves = np.diag(1e-4 * (1 + np.abs(dynamics.start)))
        for t in (0.0, maturity / 2, maturity):
            changes = evaluate(dynamics.drift, t=t, x=start + moves) - evaluate(dynamics.drift, t=t, x=start)
            jacobian = np.nan_to_num(changes / np.diag(moves), nan=0.0, posinf=0.0, neginf=0.0)
            rate = max(rate, float(np.abs(np.linalg.eigvals(jacobian)).max()))
        return min(math.ceil(rate * maturity) or 1, _MOST_STABLE_STEPS)

    @functools.cached_property
    def sharp_in_x(self) -> bool:
        """Whether the driver may have a narrow feature in x. Paths leave the start like the root of the time, so the
        driver's mean may then change like its inverse."""
        parts = (node for node in self._remainder.walk() if "x" in node.variables)
        own = (node for node in parts if node.op == "call" or node.variables <= {"t", "x"})
        return any(growth(node, frozenset("x")) == math.inf or node.op not in _POLYNOMIAL for node in own)

    def times(self, steps: int, graded: bool, least: int = 0, from_start: bool = False) -> Array:
        """A grid through the dates. If `graded`, steps shrink toward each date and maturity.

        With `least` it also passes through the `breaks`, and then has at least so many steps between any two marks.
        With `from_start`, they shrink toward time 0 too if the driver is `sharp_in_x`.
        """
        if steps < self.periods:
            raise InputError(f"steps = {steps} is too few for the exercise dates; use at least {self.periods}")
        marks = self.dates
        counts = np.diff(np.floor(marks / marks[-1] * (steps - self.periods) + 0.5)).astype(int) + 1
        if least and len(self.breaks):
            marks = np.union1d(marks, self.breaks)
            counts = least * np.ceil(np.diff(marks) / marks[-1] * steps / least).astype(int)
        power = _GRADING if graded and not self.equation.american else 1.0
        pieces = [
            end - (end - begin) * np.linspace(1, 0, count + 1)[1:] ** power
            for (begin, end), count in zip(pairwise(marks), counts, strict=True)
        ]
        if from_start and self.sharp_in_x:
            pieces[0] = marks[1] * (pieces[0] / marks[1]) ** 2
        return np.concatenate([[0.0], *pieces])

"""The scheme of Agarwal et al. (2018, section 4.1), as they state it. It is of first order."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, shown
from ..spacing import FIRST, SECOND
from ..timegrid import Calendar
from .hierarchy import LineHierarchy
from .stepper import March


class OneSidedHierarchy(LineHierarchy):
    """Uniform steps and cells (in log x for a price), forward differences, the nonlinear term from the step before,
    ends that keep their terminal values, and neither damping nor smoothing."""

    movable = False

    def _march(self, level: int, wide: bool) -> March:
        equation, cells = self.pde.equation, self.cells[0] << level
        logarithmic = equation.dynamics.logarithmic[0]
        low, high = self.method.domain or self.axis.nodes(1, wide)[0][[0, -1]]
        if not low < equation.dynamics.start[0] < high or (logarithmic and low <= 0):
            raise InputError(
                f"domain = {shown(self.method.domain)} must contain the start, and be positive for a price"
            )
        nodes = (np.geomspace if logarithmic else np.linspace)(low, high, cells + 1)
        h = (np.log(high / low) if logarithmic else high - low) / cells
        unit = nodes if logarithmic else 1.0
        # With v(log x) = u(x): u' = v' / x and u'' = (v'' - v') / x^2.
        weights = np.zeros((8, cells + 1))
        weights[FIRST + 2] = 1 / (h * unit)
        weights[SECOND], weights[SECOND + 2] = 1 / (h * unit) ** 2, (1 - h * logarithmic) / (h * unit) ** 2
        weights[SECOND + 1] = -weights[SECOND] - weights[SECOND + 2]
        calendar = Calendar(equation.maturity, equation.exercise_dates, np.zeros(0), graded=False)
        steps = calendar.steps(self.steps, 1 << level, self.method.omega, 0, False)
        terms = self._terms((False, False))._replace(lagged=True, frozen_ends=True)
        return March(self.layout, terms, nodes, np.array([0, cells]), weights, steps)

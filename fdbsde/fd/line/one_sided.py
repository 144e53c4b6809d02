"""The scheme of Agarwal et al. (2018, section 4.1), as they state it. It is of first order."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, shown
from ...formulas.tree import Array
from ..domain.boundaries import FIXED
from ..stencil import FIRST, SECOND, STENCIL_ROWS
from ..timegrid import Stepping, Steps, TimeGrid
from .hierarchy import LineHierarchy
from .mesh import LineMesh


class OneSidedHierarchy(LineHierarchy):
    """Uniform steps and cells (in log x for a price), forward differences, the nonlinear term from the step before,
    ends that keep their terminal values, and neither damping nor smoothing."""

    movable, lagged = False, True

    def discretisation(self, level: int, wide: bool) -> tuple[LineMesh, Array, Steps]:
        if self.pde.barrier_formula is not None:
            raise InputError('scheme = "one-sided" has no rows for a continuous barrier; drop that option')
        if self.pde.control or self.pde.jumps:
            raise InputError('scheme = "one-sided" takes neither jumps nor a controlled volatility; drop that option')
        equation, cells = self.pde.equation, self.cells[0] << level
        logarithmic = equation.dynamics.logarithmic[0]
        low, high = self.options.domain or self.axes[0].nodes(1, wide)[0][[0, -1]]
        if not low < equation.dynamics.start[0] < high or (logarithmic and low <= 0):
            raise InputError(
                f"domain = {shown(self.options.domain)} must contain the start, and be positive for a price"
            )
        nodes = (np.geomspace if logarithmic else np.linspace)(low, high, cells + 1)
        h = (np.log(high / low) if logarithmic else high - low) / cells
        unit = nodes if logarithmic else 1.0
        # With v(log x) = u(x): u' = v' / x and u'' = (v'' - v') / x^2.
        weights = np.zeros((STENCIL_ROWS, cells + 1))
        weights[FIRST + 2] = 1 / (h * unit)
        weights[SECOND], weights[SECOND + 2] = 1 / (h * unit) ** 2, (1 - h * logarithmic) / (h * unit) ** 2
        weights[SECOND + 1] = -weights[SECOND] - weights[SECOND + 2]
        time_grid = TimeGrid(equation.schedule, np.zeros(0), graded=False)
        steps = time_grid.steps(self.steps, 1 << level, Stepping(self.options.omega, damping=0, stiff=False))
        return self._mesh(nodes, np.array([0, cells]), (FIXED, FIXED)), weights, steps

"""What smoothing adds to a payoff in several dimensions, where the kernels of its kinks overlap.

A kink within another, as in a butterfly or the best of several prices, is smoothed with a bias. On a coarse lattice
that bias may stand still or grow as the steps do, so that the differences between lattices do not show it.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, evaluate, switches
from fdbsde.problem import Equation

from ..kernel.formulas import StepFormulas
from ..walks.gaussian import GaussianWalk
from ..walks.timetable import timetable

_STATE = frozenset({"x"})
# The states at which the bias is read, and the standard errors of their mean that are not counted as bias.
_POINTS, _INSIGNIFICANT = 1 << 14, 2.0
# The factor for a driver that weights the states otherwise than the model does. Empirical.
_SAFETY = 1.5


class Overlap:
    """Measures the bias of the smoothed terminal function under the model's own law, on a fixed sample of states."""

    def __init__(self, equation: Equation) -> None:
        self._equation, formulas = equation, equation.derived(StepFormulas)
        self._is_nested = not formulas.opaque and bool(switches(switches([formulas.terminal], _STATE), _STATE))
        self._added = formulas.smoother.smoothed(formulas.terminal) - formulas.terminal

    def error(self, coarse_steps: int, steps: int) -> float:
        """A bound on the bias that is left after extrapolation from two lattices of so many steps."""
        if not self._is_nested:
            return 0.0
        coarse, fine = self._sample(coarse_steps), self._sample(steps)
        left = fine + (fine - coarse) * coarse_steps / (steps - coarse_steps)
        return _SAFETY * max(float(abs(left.mean()) - _INSIGNIFICANT * left.std() / math.sqrt(_POINTS)), 0.0)

    def _sample(self, steps: int) -> Array:
        """What smoothing for a lattice of so many steps adds at each state. The states are the same for all steps."""
        equation, walk = self._equation, GaussianWalk(self._equation, steps)
        normals = np.random.default_rng(0).standard_normal((walk.d, _POINTS))
        x = walk.states(steps, (steps + math.sqrt(steps) * normals) / 2)
        scalars = timetable(equation, walk, None, equation.derived(StepFormulas).averaged)[-1]
        return np.nan_to_num(evaluate(self._added, t=equation.maturity, x=x, scalars=scalars), posinf=0.0, neginf=0.0)

"""Coefficients of an `sde` that jump in x, or have a narrow feature there. A path can step across either unaware."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, narrow_marks, shaped_parts, sign_changes, switches, tree
from fdbsde.problem import Equation, GaussianDynamics, likely_points

_STATE_AND_TIME = frozenset({"t", "x"})
# Bands are sought on so many points of the first few axes through the start, at these shares of the maturity.
_SCAN, _MOST_AXES, _SHARES_OF_TIME = 1025, 8, (0.1, 0.5, 0.9)
# The scan goes this many times further from the start than the likely states, which are two deviations away.
_BEYOND_LIKELY = 2.0
# A step resolves a band that is this many of its deviations wide: few paths then cross without a stop in it.
_DEVIATIONS_ACROSS = 2.0
# Edges closer than this share of the scan are the two sides of one jump.
_SAME = 1e-10


def _coefficients(equation: Equation) -> list[Node]:
    dynamics = equation.dynamics
    if isinstance(dynamics, GaussianDynamics):
        return []
    return [dynamics.drift, *(entry for row in dynamics.diffusion() for entry in row)]


def jumps_in_x(equation: Equation) -> list[Node]:
    """The operations at which a coefficient may jump in x."""
    return [node for node in tree.walk(_coefficients(equation)) if node.op in tree.JUMPS and "x" in node.variables]


def calls_of_x(equation: Equation) -> bool:
    """Whether a coefficient is a Python function of x, of which nothing is known."""
    return any(node.op == "call" and "x" in node.variables for node in tree.walk(_coefficients(equation)))


class _Axis:
    """The line through the start along coordinate k, at one time."""

    def __init__(self, equation: Equation, k: int, t: float) -> None:
        self._equation, self._k, self._t = equation, k, t

    def _values(self, node: Node, points: Array) -> Array:
        x = np.repeat(self._equation.dynamics.start[:, None], len(points), axis=1)
        x[self._k] = points
        return evaluate(tree.component(node, self._k), t=self._t, x=x) + np.zeros_like(points)

    def resolving_steps(self, scan: Array) -> float:
        """For the bands between the jumps, and between the marks of smooth features."""

        def along(node: Node) -> Callable[[Array], Array]:
            return lambda points: self._values(node, points)

        equation, scale = self._equation, float(np.ptp(scan))
        jumps = switches(equation.derived(jumps_in_x), _STATE_AND_TIME)
        edges = sign_changes([(node, along(node)) for node in jumps if "x" in node.variables], scan, scale)
        marks = narrow_marks(shaped_parts(_coefficients(equation), "x", frozenset("t")), along, scan, scale)
        bands = [*pairwise(edges), *([(marks[0], marks[-1])] if len(marks) > 1 else [])]
        return max((self._steps_across(*band) for band in bands if band[1] - band[0] > _SAME * scale), default=0.0)

    def _steps_across(self, low: float, high: float) -> float:
        beside = np.array([low, high]) + (high - low) * np.array([-0.5, 0.5])
        row = self._equation.dynamics.diffusion()[self._k]
        variance = np.nan_to_num(sum(self._values(entry, beside) ** 2 for entry in row)).max()
        return variance * self._equation.maturity * (_DEVIATIONS_ACROSS / (high - low)) ** 2


def resolving_steps(equation: Equation) -> float:
    """How many steps resolve the narrowest band of x in which a coefficient differs, or 0 if none is found."""
    dynamics = equation.dynamics
    if not equation.derived(jumps_in_x) and not shaped_parts(_coefficients(equation), "x", frozenset("t")):
        return 0.0
    likely = np.array([state for state, *_ in likely_points(dynamics, equation.maturity)])
    far = dynamics.start + _BEYOND_LIKELY * (likely - dynamics.start)
    lows, highs = np.clip([far.min(axis=0), far.max(axis=0)], dynamics.lower, dynamics.upper)
    found = 0.0
    for k, (low, high) in enumerate(zip(lows[:_MOST_AXES], highs, strict=False)):
        for share in _SHARES_OF_TIME if 0 < high - low < math.inf else ():
            axis = _Axis(equation, k, share * equation.maturity)
            found = max(found, axis.resolving_steps(np.linspace(low, high, _SCAN)))
    return found

"""Jumps and narrow features in x, of an `sde` or an American payoff. A path can step across either unaware.

A band is an interval of one coordinate between two jumps, or across a narrow smooth feature. Steps resolve a band of
width w once sigma sqrt(dt) <= w / `_DEVIATIONS_ACROSS`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdbsde.formulas import Array, Kinks, Node, evaluate, shaped_parts, tree, value_range
from fdbsde.problem import Domain, Equation, GaussianDynamics, likely_points

from .square_roots import coordinates_read

# Bands are sought on so many points of the first few axes through the start, at these shares of the maturity.
_SCAN, _MOST_AXES, _SHARES_OF_TIME = 1025, 8, (0.1, 0.5, 0.9)
# The scan goes this many times further from the start than the likely states, which are two deviations away.
_BEYOND_LIKELY = 2.0
# A step resolves a band that is this many of its deviations wide: few paths then cross without a stop in it.
_DEVIATIONS_ACROSS = 2.0
# Edges closer than this share of the scan are the two sides of one jump.
_SAME = 1e-10
# A peak of a payoff spans at most so many break points, and rises this many times more than it changes beside that.
_BREAKS_IN_A_PEAK, _PROMINENCE = 12, 3.0
_MOST_BREAKS = 200


class Peak(NamedTuple):
    """A peak of an American payoff: how far it rises above its sides, and the steps that resolve it."""

    height: float
    steps: float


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


def contract_formulas(equation: Equation) -> list[Node]:
    """What is paid at maturity, and the formulas of every right, event and barrier."""
    conditions = equation.schedule.conditions
    return [
        equation.terminal,
        *(each.update for each in conditions),
        *(each.state for each in conditions if each.state),
    ]


def steep_coordinates(equation: Equation, formulas: list[Node]) -> set[int]:
    """The coordinates in which these formulas may jump, or have a root or a logarithm of something that reaches 0.

    Such a formula sees the shape of a square-root coordinate's law beside its bound, and not only the moments.
    """

    def is_steep(node: Node) -> bool:
        if node.op in ("sqrt", "log") or (node.op == "pow" and not value_range(node.args[1])[0] >= 1):
            return not value_range(node.args[0], **equation.derived(Domain).boxes)[0] > 0
        return node.op in (*tree.JUMPS, "eq")

    steep = [node for node in tree.walk(formulas) if "x" in node.variables and is_steep(node)]
    read = {index for node in steep for index in coordinates_read(node)}
    return set(range(equation.dimension)) if None in read else {index for index in read if index is not None}


class _Axis:
    """The likely part of the line through the start along coordinate k, at one time."""

    def __init__(self, equation: Equation, k: int, t: float, scan: Array) -> None:
        self._equation, self._k, self._t = equation, k, t
        self._scan, self._scale = scan, float(np.ptp(scan))

    def _values(self, node: Node, points: Array) -> Array:
        x = np.repeat(self._equation.dynamics.start[:, None], len(points), axis=1)
        x[self._k] = points
        return evaluate(tree.component(node, self._k), t=self._t, x=x) + np.zeros_like(points)

    def _points(self, kinks: Kinks) -> Array:
        return kinks.points(lambda node: functools.partial(self._values, node), self._scan, self._scale)

    def _edges(self, formulas: list[Node]) -> Array:
        """The points of this line at which the formulas switch between branches."""
        return self._points(Kinks(switches=Kinks.switches_in(formulas, "x", "t")))

    def _smooth_breaks(self, formulas: list[Node]) -> Array:
        """The points of this line that mark narrow smooth features of the formulas."""
        return self._points(Kinks(narrow=shaped_parts(formulas, "x", frozenset("t"))))

    def resolving_steps(self) -> float:
        """The steps that resolve each band between the coefficients' jumps, and each narrow smooth feature."""
        edges = self._edges(self._equation.derived(jumps_in_x))
        breaks = self._smooth_breaks(_coefficients(self._equation))
        bands = [*pairwise(edges), *([(breaks[0], breaks[-1])] if len(breaks) > 1 else [])]
        return max((self._steps_across(*band) for band in bands if self._is_band(*band)), default=0.0)

    def peaks(self, payoff: Node) -> Iterator[Peak]:
        """The intervals between break points on which the payoff rises well above its values half a width outside."""
        breaks = np.union1d(self._edges([payoff]), self._smooth_breaks([payoff]))[:_MOST_BREAKS]
        if len(breaks) < 2:
            return
        ends_and_middles = np.linspace(breaks[:-1], breaks[1:], 3)
        tops = self._values(payoff, ends_and_middles.ravel()).reshape(3, -1).max(axis=0)
        for span in range(1, min(_BREAKS_IN_A_PEAK, len(breaks))):
            lows, highs = breaks[:-span], breaks[span:]
            near, far = (self._outside(payoff, lows, highs, widths) for widths in (0.5, 1.5))
            heights = sliding_window_view(tops, span).max(axis=1) - near.max(axis=0)
            for j in np.flatnonzero(heights > _PROMINENCE * np.abs(near - far).max(axis=0)):
                if self._is_band(lows[j], highs[j]):
                    yield Peak(float(heights[j]), self._steps_across(lows[j], highs[j]))

    def _outside(self, node: Node, low: Array | float, high: Array | float, widths: float) -> Array:
        """A formula's values (2, intervals) so many widths below and above each interval."""
        gap = widths * (high - low)
        return self._values(node, np.hstack([low - gap, high + gap])).reshape(2, -1)

    def _is_band(self, low: float, high: float) -> bool:
        return high - low > _SAME * self._scale

    def _steps_across(self, low: float, high: float) -> float:
        """The steps with sigma sqrt(dt) = (high - low) / `_DEVIATIONS_ACROSS`, for the greater sigma beside it."""
        row = self._equation.dynamics.diffusion()[self._k]
        variance = np.nan_to_num(sum(self._outside(entry, low, high, 0.5) ** 2 for entry in row)).max()
        return variance * self._equation.maturity * (_DEVIATIONS_ACROSS / (high - low)) ** 2


def _axes(equation: Equation) -> Iterator[_Axis]:
    """The lines to scan: one for each of the first few coordinates and each sampled time."""
    dynamics = equation.dynamics
    likely = np.array([state for state, *_ in likely_points(dynamics, equation.maturity)])
    far = dynamics.start + _BEYOND_LIKELY * (likely - dynamics.start)
    lows, highs = np.clip([far.min(axis=0), far.max(axis=0)], dynamics.lower, dynamics.upper)
    for k in range(min(equation.dimension, _MOST_AXES)):
        if 0 < highs[k] - lows[k] < math.inf:
            for share in _SHARES_OF_TIME:
                yield _Axis(equation, k, share * equation.maturity, np.linspace(lows[k], highs[k], _SCAN))


def resolving_steps(equation: Equation) -> float:
    """How many steps resolve the narrowest band of x in which a coefficient differs, or 0 if none is found."""
    if not equation.derived(jumps_in_x) and not shaped_parts(_coefficients(equation), "x", frozenset("t")):
        return 0.0
    return max((axis.resolving_steps() for axis in _axes(equation)), default=0.0)


def payoff_peaks(equation: Equation) -> list[Peak]:
    """The peaks of an American payoff on the axes through the start. A Python function shows none."""
    if equation.payoff is None or not equation.american:
        return []
    with np.errstate(all="ignore"):
        return [peak for axis in _axes(equation) for peak in axis.peaks(equation.payoff)]

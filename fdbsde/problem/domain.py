"""Where the state can go, and at which of its bounds the noise vanishes. All families use this one analysis."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.proofs import Box, are_equal, hardly_vanishes, value_range
from ..formulas.tree import Array, Node, component, evaluate
from .dynamics import GaussianDynamics
from .equation import Equation

# How far inside a bound the `interior` begins. Products of a few such distances do not underflow.
_JUST_INSIDE = 1e-30


class Domain:
    """The range of the state, `lower` and `upper` (d,): as declared, but from 0 where a coordinate cannot cross 0.

    Parameters
    ----------
    drifts : replaces the model's drift, for a solver that has moved a part of the driver into it.
    stops_events : whether events will be clipped to the domain. A coordinate with noise then keeps the bound 0 even if
        an event would send it below.
    """

    def __init__(self, equation: Equation, drifts: Sequence[Node] | None = None, stops_events: bool = False) -> None:
        # The bounds must hold under every control.
        self._dynamics = dynamics = equation.control.dynamics if equation.control else equation.dynamics
        ranges = equation.control.ranges if equation.control else None
        self._controls: dict[str, Any] = {"control": (ranges.low, ranges.high)} if ranges else {}
        drifts = None if equation.control else drifts
        self._d, self._maturity = equation.dimension, equation.maturity
        self.lower, self.upper = dynamics.lower, dynamics.upper
        self._stops_events = stops_events
        self._moves = [each.state for each in equation.schedule.conditions if each.state]
        self._noiseless: dict[tuple[int, float], bool] = {}
        if isinstance(dynamics, GaussianDynamics):
            return
        # Coordinates may keep each other positive. So assume that all are, and drop those that fail until none does.
        assumed = np.flatnonzero((dynamics.lower < 0) & (dynamics.start >= 0) & (dynamics.upper > 0)).tolist()
        while True:
            self.lower = np.where(np.isin(np.arange(self._d), assumed), 0.0, dynamics.lower)
            kept = [k for k in assumed if self._keeps_sign(k, drifts[k] if drifts else component(dynamics.drift, k))]
            if kept == assumed:
                break
            assumed = kept

    @property
    def boxes(self) -> dict[str, Box]:
        """The ranges of t, x and any controls, as the functions of `formulas.proofs` take them."""
        return {"t": (0.0, self._maturity), "x": (self.lower, self.upper), **self._controls}

    @property
    def interior(self) -> dict[str, Box]:
        """The `boxes` without t = 0 and without the finite bounds of the state."""
        lower = np.nextafter(self.lower + _JUST_INSIDE, np.inf)
        upper = np.nextafter(self.upper - _JUST_INSIDE, -np.inf)
        inner = np.where(np.isinf(self.lower), -np.inf, lower), np.where(np.isinf(self.upper), np.inf, upper)
        return {"t": (_JUST_INSIDE * self._maturity, self._maturity), "x": inner, **self._controls}

    def is_quiet(self, k: int, bound: float) -> bool:
        """Whether coordinate k has no noise where it equals this bound, at any time and wherever the others are."""
        if (k, bound) not in self._noiseless:
            self._noiseless[k, bound] = self._vanish_on_face(self._noises(k), k, bound)
        return self._noiseless[k, bound]

    def hardly_vanishes(self, node: Node) -> bool:
        """Whether a scalar formula in t and x is proved nonzero almost everywhere in the domain."""
        return hardly_vanishes(node, **self.interior)

    def clipped(self, state: Node) -> Node:
        """A vector formula in t and x, held within the bounds. Entries that provably stay inside are unchanged."""
        least, most = value_range(state, **self.boxes)
        if least >= self.lower.max() and most <= self.upper.min():
            return state
        entries = [component(state, k) for k in range(self._d)]
        clipped_entries = [self._clipped_entry(k, entry) for k, entry in enumerate(entries)]
        return state if all(map(operator.is_, clipped_entries, entries)) else tree.stack(clipped_entries)

    def _clipped_entry(self, k: int, entry: Node) -> Node:
        least, most = value_range(entry, **self.boxes)
        if self.lower[k] > -np.inf and not least >= self.lower[k]:
            entry = tree.apply("max", entry, tree.number(self.lower[k]) if self.lower[k] else tree.ZERO)
        if self.upper[k] < np.inf and not most <= self.upper[k]:
            entry = tree.apply("min", entry, tree.number(self.upper[k]))
        return entry

    def _noises(self, k: int) -> list[Node]:
        """The entries of row k of the diffusion matrix that are not a literal 0."""
        return [entry for entry in self._dynamics.diffusion()[k] if not entry.is_literal(0)]

    def face(self, k: int, bound: float) -> dict[str, Box]:
        """The `boxes` with coordinate k fixed at a bound."""
        on_face = np.arange(self._d) == k
        return self.boxes | {"x": (np.where(on_face, bound, self.lower), np.where(on_face, bound, self.upper))}

    def _vanish_on_face(self, nodes: list[Node], k: int, bound: float) -> bool:
        """Whether interval arithmetic proves all these formulas 0 wherever coordinate k equals the bound."""
        return all(value_range(node, **self.face(k, bound)) == (0, 0) for node in nodes)

    def _keeps_sign(self, k: int, drift: Node) -> bool:
        """Whether coordinate k cannot cross 0, as when at 0 it has no noise and a drift of at least 0."""
        noises = self._noises(k)
        event_crosses = any(not value_range(component(state, k), **self.boxes)[0] >= 0 for state in self._moves)
        if event_crosses and not self._stops_events:
            return False
        if event_crosses and all(value_range(noise, **self.boxes) == (0, 0) for noise in noises):
            return False
        if self._vanish_on_face(noises, k, 0.0) and (
            value_range(drift, **self.face(k, 0.0))[0] >= 0 or self._cancels(k, drift)
        ):
            return True
        # A model that is undefined below 0, as with a square root, can only mean a state that stays above. If its
        # coefficients at 0 show that it crosses, no bound is set, and the solvers report the NaN.
        if not np.isnan(self._sampled([drift, *noises], k, -1e-9)).all(axis=1).any():
            return False
        at_zero = self._sampled([drift, *noises], k, 0.0)
        return not (np.any(at_zero[0] < 0) or np.any(np.abs(at_zero[1:]) > 0))

    def _cancels(self, k: int, drift: Node) -> bool:
        """Whether the terms of a drift cancel at 0, as when a hedge takes the model's own drift away."""
        if np.any(self._sampled([drift], k, 0.0)):
            return False
        on_zero = tree.stack(tree.number(0) if j == k else component(tree.X, j) for j in range(self._d))
        return are_equal(substitute(drift, {"x": on_zero}), tree.ZERO, self._d)

    def _sampled(self, nodes: list[Node], k: int, value: float) -> Array:
        """The formulas' values over time, a row for each, at the start with coordinate k set to `value`."""
        times = np.linspace(0, self._maturity, 257)
        x = np.where(np.arange(self._d) == k, value, self._dynamics.start)[:, None]
        ends = self._controls.get("control", [np.zeros(0)])
        rows = [[evaluate(node, t=times, x=x, control=end) + 0 * times for end in ends] for node in nodes]
        return np.reshape(rows, (len(nodes), -1))

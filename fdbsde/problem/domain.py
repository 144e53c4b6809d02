"""Where the state can be, and what its noise does there. Every family asks here, and only what is proved counts."""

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

# Products of a few such distances do not underflow.
_JUST_INSIDE = 1e-30


class Domain:
    """The declared range of the state, with `lower` raised to 0 for each coordinate that cannot cross 0.

    `drifts` stands in for the model's, for a solver that has merged a part of the driver into them. With
    `stops_events`, a coordinate with noise keeps the bound 0 wherever an event sends it: the event is to stop there.
    """

    def __init__(self, equation: Equation, drifts: Sequence[Node] | None = None, stops_events: bool = False) -> None:
        # What holds must hold under every control.
        self._dynamics = dynamics = equation.control.dynamics if equation.control else equation.dynamics
        self._controls: dict[str, Any] = {"control": equation.control.ranges[1:]} if equation.control else {}
        drifts = None if equation.control else drifts
        self._d, self._maturity = equation.dimension, equation.maturity
        self.lower, self.upper = dynamics.lower, dynamics.upper
        self._stops_events = stops_events
        self._moves = [each.state for each in equation.schedule.conditions if each.state]
        self._quiet: dict[tuple[int, float], bool] = {}
        if isinstance(dynamics, GaussianDynamics):
            return
        # Coordinates may keep each other positive, so all are supposed to be, until those left bear that out.
        supposed = np.flatnonzero((dynamics.lower < 0) & (dynamics.start >= 0) & (dynamics.upper > 0)).tolist()
        while True:
            self.lower = np.where(np.isin(np.arange(self._d), supposed), 0.0, dynamics.lower)
            kept = [k for k in supposed if self._held(k, drifts[k] if drifts else component(dynamics.drift, k))]
            if kept == supposed:
                break
            supposed = kept

    @property
    def boxes(self) -> dict[str, Box]:
        """All times and states, for `proofs`."""
        return {"t": (0.0, self._maturity), "x": (self.lower, self.upper), **self._controls}

    @property
    def interior(self) -> dict[str, Box]:
        """The same without the walls."""
        lower = np.nextafter(self.lower + _JUST_INSIDE, np.inf)
        upper = np.nextafter(self.upper - _JUST_INSIDE, -np.inf)
        walls = np.where(np.isinf(self.lower), -np.inf, lower), np.where(np.isinf(self.upper), np.inf, upper)
        return {"t": (_JUST_INSIDE * self._maturity, self._maturity), "x": walls, **self._controls}

    def is_quiet(self, k: int, bound: float) -> bool:
        """Whether coordinate k has no noise where it equals this bound, at any time and wherever the others are."""
        if (k, bound) not in self._quiet:
            self._quiet[k, bound] = self._vanish(self._noises(k), k, bound)
        return self._quiet[k, bound]

    def hardly_vanishes(self, node: Node) -> bool:
        """Whether a scalar formula in t and x is 0 only on a set without volume."""
        return hardly_vanishes(node, **self.interior)

    def clipped(self, state: Node) -> Node:
        """A vector formula in t and x, held within the bounds. Entries that provably stay inside are unchanged."""
        least, most = value_range(state, **self.boxes)
        if least >= self.lower.max() and most <= self.upper.min():
            return state
        entries = [component(state, k) for k in range(self._d)]
        held = [self._clipped_entry(k, entry) for k, entry in enumerate(entries)]
        return state if all(map(operator.is_, held, entries)) else tree.stack(held)

    def _clipped_entry(self, k: int, entry: Node) -> Node:
        least, most = value_range(entry, **self.boxes)
        if self.lower[k] > -np.inf and not least >= self.lower[k]:
            entry = tree.apply("max", entry, tree.number(self.lower[k]) if self.lower[k] else tree.ZERO)
        if self.upper[k] < np.inf and not most <= self.upper[k]:
            entry = tree.apply("min", entry, tree.number(self.upper[k]))
        return entry

    def _noises(self, k: int) -> list[Node]:
        return [entry for entry in self._dynamics.diffusion()[k] if not entry.is_literal(0)]

    def _wall(self, k: int, bound: float) -> dict[str, Box]:
        on_wall = np.arange(self._d) == k
        return self.boxes | {"x": (np.where(on_wall, bound, self.lower), np.where(on_wall, bound, self.upper))}

    def _vanish(self, nodes: list[Node], k: int, bound: float) -> bool:
        return all(value_range(node, **self._wall(k, bound)) == (0, 0) for node in nodes)

    def _held(self, k: int, drift: Node) -> bool:
        """Whether coordinate k cannot cross 0."""
        noises = self._noises(k)
        leaps_below = any(not value_range(component(state, k), **self.boxes)[0] >= 0 for state in self._moves)
        if leaps_below and not self._stops_events:
            return False
        if leaps_below and all(value_range(noise, **self.boxes) == (0, 0) for noise in noises):
            return False
        if self._vanish(noises, k, 0.0) and (
            value_range(drift, **self._wall(k, 0.0))[0] >= 0 or self._cancels(k, drift)
        ):
            return True
        # A model that has no values below 0, as with a root, can only mean a state that stays above. If it is seen to
        # leave, the solvers report that instead.
        if not np.isnan(self._beside_start([drift, *noises], k, -1e-9)).all(axis=1).any():
            return False
        at_zero = self._beside_start([drift, *noises], k, 0.0)
        return not (np.any(at_zero[0] < 0) or np.any(np.abs(at_zero[1:]) > 0))

    def _cancels(self, k: int, drift: Node) -> bool:
        """Whether the terms of a drift cancel at 0, as when a hedge takes the model's own drift away."""
        if np.any(self._beside_start([drift], k, 0.0)):
            return False
        wall = tree.stack(tree.number(0) if j == k else component(tree.X, j) for j in range(self._d))
        return are_equal(substitute(drift, {"x": wall}), tree.ZERO, self._d)

    def _beside_start(self, nodes: list[Node], k: int, value: float) -> Array:
        """Rows of formulas over time, at the start with this value for coordinate k."""
        times = np.linspace(0, self._maturity, 257)
        x = np.where(np.arange(self._d) == k, value, self._dynamics.start)[:, None]
        ends = self._controls.get("control", [np.zeros(0)])
        rows = [[evaluate(node, t=times, x=x, control=end) + 0 * times for end in ends] for node in nodes]
        return np.reshape(rows, (len(nodes), -1))

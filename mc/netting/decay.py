"""Discount factors and chances of survival along paths."""

from __future__ import annotations

import numpy as np

from fdbsde.formulas import Array, Node, evaluate

from .times import Times


class Decay:
    """exp(-the integral of a rate) along paths, by the trapezoid rule over each step and over pairs of steps.

    The rule takes only the rate's distance from that at the starting state, which is integrated apart.
    """

    def __init__(self, formula: Node, start: Array, times: Times) -> None:
        self._formula, self._times = formula, times.times

        def at_start(t: Array, _: object = None) -> Array:
            return evaluate(formula, t=t, x=start[:, None]) + 0 * t

        self._at_start = at_start(self._times)
        self._known = np.append(0.0, times.integrals(at_start).cumsum())

    def along(self) -> DecayOnPaths:
        return DecayOnPaths(self._formula, self._times, self._at_start, self._known)


class DecayOnPaths:
    def __init__(self, formula: Node, times: Array, at_start: Array, known: Array) -> None:
        self._formula, self._times, self._at_start, self._known = formula, times, at_start, known
        # For each rule: its last place, the distance there, and its sum until then.
        self._rules: list[tuple[int, Array | float, Array | float]] = [(0, 0.0, 0.0)] * 2

    def advance(self, place: int, x: Array) -> Array:
        """The factor by each rule at the next time: shape (2, 1 or n)."""
        if "x" not in self._formula.variables:
            return np.full((2, 1), np.exp(-self._known[place]))
        distance, sums = evaluate(self._formula, t=self._times[place], x=x) - self._at_start[place], []
        for k, (last, before, total) in enumerate(self._rules):
            sums.append(total + (before + distance) / 2 * (self._times[place] - self._times[last]))
            if place % (k + 1) == 0:
                self._rules[k] = place, distance, sums[k]
        return np.exp(-self._known[place] - np.array(sums))

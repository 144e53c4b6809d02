"""Discount factors and chances of survival along paths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array, Node, evaluate

from .paths import Paths, running_sums
from .times import Places, Times


class Weights(NamedTuple):
    """Factors (exposed times, n or 1): the `discount`; and for each adjustment, that times survival and its rate."""

    discount: Array
    adjustments: list[Array]


def rate_along(formula: Node, paths: Paths, places: Places) -> Array:
    """The values (places, n or 1) of a formula in t and x."""
    rows = paths.rows(places)
    if "x" in formula.variables:
        return paths.formulas(rows)(formula)
    return (evaluate(formula, t=paths.t[rows]) + np.zeros(len(rows)))[:, None]


class Decay:
    """exp(-the integral of a rate) along paths. An intensity has its `key`, and must not be negative.

    The trapezoid rule takes only the rate's distance from that at the starting state, which is integrated apart.
    """

    def __init__(self, formula: Node, start: Array, times: Times, key: str = "") -> None:
        def at_start(t: Array) -> Array:
            return evaluate(formula, t=t, x=start[:, None]) + 0 * t

        self._formula, self._key = formula, key
        self._at_start, self._known = at_start(times.times), times.integrals(at_start)

    def along(self, paths: Paths, places: Places) -> Array:
        """The factors (places, n or 1)."""
        known = self._known[places, None]
        if "x" not in self._formula.variables:
            return np.exp(-known)
        rates = rate_along(self._formula, paths, paths.places)
        if self._key and not rates.min() >= 0:
            t = paths.t[rates.min(axis=1).argmin()]
            raise InputError(f"{self._key} is {rates.min():.6g} on a path at t = {t:.6g}; use max(..., 0)")
        distances, sums = rates - self._at_start[paths.places, None], np.zeros(rates.shape)
        sums[1:] = (distances[:-1] + distances[1:]) * (np.diff(paths.t)[:, None] / 2)
        return np.exp(-known - running_sums(sums)[paths.rows(places)])

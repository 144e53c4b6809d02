"""Means over the steps of a grid, of coefficients that depend on time alone. No panel straddles a break."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The equal panels over all steps. They serve what no break shows, such as a root at time 0.
PANELS = 2**14


def at_times(node: Node, t: Array) -> Array:
    """A formula's values: (times,) for a scalar and (d, times) for a vector, also if it is constant."""
    return evaluate(node, t=t) + np.zeros_like(t)


class Rule(NamedTuple):
    """A composite Gauss rule on one step: nodes `t`, `weights` that sum to 1, and the first node after each break."""

    t: Array
    weights: Array
    after_breaks: NDArray[np.intp]

    def mean(self, node: Node) -> Array:
        return at_times(node, self.t) @ self.weights


def step_rules(times: Array, breaks: Array, panels: int = PANELS) -> Iterator[Rule]:
    """A rule for each step, with its share of so many equal `panels`, which are cut again at the `breaks`."""
    each = max(1, panels // (len(times) - 1))
    for begin, end in pairwise(times):
        inside = breaks[(breaks > begin) & (breaks < end)]
        edges = np.union1d(np.linspace(begin, end, each + 1), inside)
        widths = np.diff(edges)[:, None]
        t = (edges[:-1, None] + widths * (1 + _ABSCISSAE) / 2).ravel()
        weights = (widths * _WEIGHTS).ravel()
        yield Rule(t, weights / weights.sum(), np.searchsorted(t, inside))

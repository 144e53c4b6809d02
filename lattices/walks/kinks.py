"""Where the formulas of an equation in one dimension are not smooth in x, among the states that a lattice reaches.

Throughout the lattices, the kinks of a formula include its jumps, and a few points across each narrow smooth bump.
"""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas import Array, Kinks, Node, has_stairs, precision, substitute, tree, unroll
from fdbsde.problem import Equation, GaussianDynamics

from ..trees import along
from .coefficients import SdeCoefficients
from .displacement import MIDDLE, gaussian_shifts, nodes_for_events
from .gaussian import LARGEST_LOG, TimeChange
from .lamperti import Lamperti

# The scan has this many points. It reaches so many deviations, or the nodes of an `sde` with so many steps.
_SCAN, _DEVIATIONS, _SCANNED_STEPS = 4096, 10.0, 256
# A formula with more kinks than this is taken to have none.
_MOST_KINKS = 200
# So many times the precision of a kink away, a point is surely on one side of it.
_CLEAR = 20


def _scan(equation: Equation) -> Array:
    """Increasing states that cover where the walk can go."""
    dynamics = equation.dynamics
    if equation.controlled_noise:
        lamperti = equation.derived(Lamperti)
        low, high = lamperti.reach
        ends = np.clip([low - _DEVIATIONS, high + _DEVIATIONS], *lamperti.places[[0, -1]])
        return np.unique(lamperti.state(np.linspace(ends[0], ends[1], _SCAN)))
    if isinstance(dynamics, GaussianDynamics):
        time_change = equation.derived(TimeChange)
        means = time_change.means(np.linspace(0, equation.maturity, 65))
        reach = _DEVIATIONS * abs(time_change.deviation)
        shifts = equation.derived(gaussian_shifts)[:, MIDDLE]
        scan = np.linspace(means.min() + shifts.min() - reach, means.max() + shifts.max() + reach, _SCAN)
        return np.unique(np.exp(scan.clip(-LARGEST_LOG, LARGEST_LOG)) if dynamics.logarithmic[0] else scan)
    model, dt = equation.derived(SdeCoefficients), equation.maturity / _SCANNED_STEPS
    count = _SCANNED_STEPS + 4 + 2 * nodes_for_events(equation, _SCANNED_STEPS)
    down, up = (model.nodes(dt, float(dynamics.start[0]), bound, count) for bound in model.bounds)
    nodes = np.union1d(down, up)
    # The nodes stall just short of where the model stands still.
    step = np.ptp(nodes) + abs(model.formula(0.0, dynamics.start)[1, 0]) * np.sqrt(dt)
    nodes = np.union1d(nodes, np.clip([nodes[0] - step, nodes[-1] + step], *model.bounds))
    return np.unique(np.interp(np.linspace(0, len(nodes) - 1, _SCAN), np.arange(len(nodes)), nodes))


class KinkFinder:
    """Finds the kinks of an equation's formulas, each once. In more dimensions it finds none."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._found = functools.cache(self._find)

    @functools.cached_property
    def _scan(self) -> Array:
        return _scan(self._equation)

    @functools.cached_property
    def _scale(self) -> float:
        """The distance that counts as small beside x = 0, where the scan of a price is by far the finest."""
        if len(self._scan) < 2:
            return 1.0
        nearest = min(int(np.argmin(np.abs(self._scan))), len(self._scan) - 2)
        return float(self._scan[nearest + 1] - self._scan[nearest]) * _SCAN / _DEVIATIONS

    def of(self, node: Node, t: float | None = None) -> Array:
        """A formula's kinks, in order. Without a time, only those that do not move. The stairs of a floor have none."""
        return self._found(node, t if "t" in node.variables else None)

    def clearance(self, kinks: Array) -> Array:
        """How far from each kink a formula surely has the value of one side."""
        return _CLEAR * precision(kinks, self._scale)

    def _find(self, node: Node, t: float | None) -> Array:
        if self._equation.dimension > 1 or "x" not in node.variables or has_stairs(node):
            return np.zeros(0)
        root = unroll(node if t is None else substitute(node, {"t": tree.number(t)}), 1)
        parts = Kinks.of([root], "x")
        if not any(parts) or len(self._scan) < _SCAN // 4:
            return np.zeros(0)
        with np.errstate(all="ignore"):
            kinks = parts.points(lambda part: functools.partial(along, part), self._scan, self._scale)
        return kinks if len(kinks) <= _MOST_KINKS else np.zeros(0)

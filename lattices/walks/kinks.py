"""In one dimension, the states at which a formula jumps or bends, and marks on its narrow smooth bumps."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fdbsde.formulas import (
    Array,
    Node,
    corners,
    has_stairs,
    narrow_marks,
    precision,
    shaped_parts,
    sign_changes,
    substitute,
    switches,
    tree,
    unroll,
)
from fdbsde.problem import Equation, GaussianDynamics

from ..trees import along
from .coefficients import Coefficients
from .displacement import MIDDLE, extra_nodes, gaussian_shifts
from .gaussian import LARGEST_LOG, TimeChange
from .lamperti import Ruler

# The scan has this many points. It reaches so many deviations, or the nodes of an `sde` with so many steps.
_SCAN, _DEVIATIONS, _SCANNED_STEPS = 4096, 10.0, 256
# A formula with more marks than this is taken to have none.
_MOST_MARKS = 200
# So many times the precision of a mark away, a point is surely on one side of it.
_CLEAR = 20
_STATE = frozenset({"x"})


def _scan(equation: Equation) -> Array:
    """Increasing states that cover where the walk can go."""
    dynamics = equation.dynamics
    if equation.controlled_noise:
        ruler = equation.derived(Ruler)
        low, high = ruler.reach
        ends = np.clip([low - _DEVIATIONS, high + _DEVIATIONS], *ruler.places[[0, -1]])
        return np.unique(ruler.state(np.linspace(ends[0], ends[1], _SCAN)))
    if isinstance(dynamics, GaussianDynamics):
        time_change = equation.derived(TimeChange)
        means = time_change.means(np.linspace(0, equation.maturity, 65))
        reach = _DEVIATIONS * abs(time_change.root[0, 0]) * np.sqrt(time_change.variance[1][-1])
        shifts = equation.derived(gaussian_shifts)[:, MIDDLE]
        scan = np.linspace(means.min() + shifts.min() - reach, means.max() + shifts.max() + reach, _SCAN)
        return np.unique(np.exp(scan.clip(-LARGEST_LOG, LARGEST_LOG)) if dynamics.logarithmic[0] else scan)
    model, dt = equation.derived(Coefficients), equation.maturity / _SCANNED_STEPS
    count = _SCANNED_STEPS + 4 + 2 * extra_nodes(equation, _SCANNED_STEPS)
    down, up = (model.nodes(dt, float(dynamics.start[0]), bound, count) for bound in model.bounds)
    nodes = np.union1d(down, up)
    # The nodes stall just short of where the model stands still.
    step = np.ptp(nodes) + abs(model.formula(0.0, dynamics.start)[1, 0]) * np.sqrt(dt)
    nodes = np.union1d(nodes, np.clip([nodes[0] - step, nodes[-1] + step], *model.bounds))
    return np.unique(np.interp(np.linspace(0, len(nodes) - 1, _SCAN), np.arange(len(nodes)), nodes))


class Marks:
    """Finds the marks of an equation's formulas, each once. In more dimensions there are none."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._found = functools.cache(self._find)

    @functools.cached_property
    def _scan(self) -> Array:
        return _scan(self._equation)

    @functools.cached_property
    def _scale(self) -> float:
        """What counts as small beside 0. A price's scan is finest there, by many orders of magnitude."""
        if len(self._scan) < 2:
            return 1.0
        nearest = min(int(np.argmin(np.abs(self._scan))), len(self._scan) - 2)
        return float(self._scan[nearest + 1] - self._scan[nearest]) * _SCAN / _DEVIATIONS

    def of(self, node: Node, t: float | None = None) -> Array:
        """In order. Without a time, only those that do not move. The stairs of a floor have none."""
        return self._found(node, t if "t" in node.variables else None)

    def clearance(self, marks: Array) -> Array:
        """How far from each mark a formula surely has the value of one side."""
        return _CLEAR * precision(marks, self._scale)

    def _find(self, node: Node, t: float | None) -> Array:
        if self._equation.dimension > 1 or "x" not in node.variables or has_stairs(node):
            return np.zeros(0)
        root = unroll(node if t is None else substitute(node, {"t": tree.number(t)}), 1)
        sharp, shaped = switches([root], _STATE), shaped_parts([root], "x")
        calls = [part for part in root.walk() if part.op == "call" and part.variables == _STATE]
        if not (sharp or shaped or calls) or len(self._scan) < _SCAN // 4:
            return np.zeros(0)

        def function(part: Node) -> Callable[[Array], Array]:
            return functools.partial(along, part)

        with np.errstate(all="ignore"):
            found = [sign_changes([(part, function(part)) for part in sharp], self._scan, self._scale)]
            found.append(narrow_marks(shaped, function, self._scan, self._scale))
            found += [corners(function(part), self._scan, self._scale) for part in calls]
        marks = np.unique(np.concatenate(found))
        return marks if len(marks) <= _MOST_MARKS else np.zeros(0)

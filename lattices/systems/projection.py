"""Projects what a date changes on the nodes, so that it does not matter where its kinks and jumps fall between them.

As in `payoffs.projection`, a node takes the integral of the change against its own weight in interpolation. Here the
change depends on the values of all components and modes, which are interpolated between the nodes. A cell is the gap
between two nodes in one dimension, and in more the cube about a node.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..kernel.rollback import cell_points
from ..payoffs.projection import BOOLE_POINTS, BOOLE_WEIGHTS, FOURTH_DIFFERENCE, UNPROJECTED_ENDS, onto_nodes
from ..walks.sde import SdeWalk
from .levels import Levels

# Gives the change (..., p) at the states (d, p), from the fields (..., p) there.
Change = Callable[[Array, Array], Array]

# Nodes are projected out to so many deviations, in one dimension and in more.
DEVIATIONS_ON_A_LINE, DEVIATIONS_IN_SPACE = 8.0, 5.0
# A stretch is cut into so many parts, at most so many times, while its quadrature may be wrong by this share of what
# the change varies over a cell. Far cells with a negligible change are judged by a share of the largest variation.
_SPLITS, _ROUNDS, _ACCURACY, _NEGLIGIBLE, _ROUNDING = 8, 5, 1e-4, 1e-4, 1e-11
# The change is computed for at most so many values at once. A round of cuts may take that many, or one cut a cell.
_VALUES_AT_ONCE = 1 << 18
# The error of Boole's rule at a kink or a jump, as a share of the fourth difference times the length.
_ERROR_OF_RULE = 0.2


def spare_nodes(d: int) -> int:
    """How many nodes at each end of a level lack the neighbours that a projection needs."""
    return 3 if d == 1 else 2


class Projection:
    """Projects on one level. If it must be `positive`, its weights are those of linear interpolation.

    `margin` further nodes on each side of the likely ones are projected too.
    """

    def __init__(self, levels: Levels, level: int, positive: bool, margin: int) -> None:
        self._walk, self._level, self._positive = levels.walk, level, positive
        walk, law = levels.walk, levels.law
        ends = 2 * UNPROJECTED_ENDS - 2 if isinstance(walk, SdeWalk) else spare_nodes(walk.d)
        reach = (DEVIATIONS_ON_A_LINE if walk.d == 1 else DEVIATIONS_IN_SPACE) * law.spreads[level] + margin + 1
        first, end = int(law.middles[level] - reach), int(law.middles[level] + reach) + 2
        self._nodes = range(max(first, ends), min(end, walk.size(level) - ends))

    def of(self, change: Change, fields: Array, at_nodes: Array, kinks: Array) -> tuple[Array, Array]:
        """The projected change, and a bound on what its quadrature may miss at each node.

        `at_nodes` is the change at the nodes themselves, and `kinks` are states at which it is known to be rough. In
        more than one dimension the bound is that of a jump, and is far too large for a change without any.
        """
        projected, missed = at_nodes.copy(), np.zeros_like(at_nodes)
        if self._nodes and self._walk.d > 1:
            self._in_space(change, fields, projected, missed)
        elif self._nodes:
            self._on_a_line(change, fields, projected, missed, kinks)
        return projected, missed

    def _on_a_line(self, change: Change, fields: Array, projected: Array, missed: Array, kinks: Array) -> None:
        walk, level, nodes = self._walk, self._level, self._nodes
        axis = walk.states(level, np.arange(walk.size(level), dtype=float)[None])[0]

        def at(indices: Array) -> Array:
            rows = []
            for part in np.array_split(indices, 1 + len(indices) * fields[..., 0].size // _VALUES_AT_ONCE):
                x = walk.states(level, part[None])
                rows.append(change(x, self._interpolated(axis, fields, part, x[0])).reshape(-1, len(part)))
            return np.concatenate(rows, axis=1)

        reach = walk.stride if self._positive else 2 * walk.stride
        edges = np.arange(nodes.start - reach, nodes.stop + reach)
        if np.any(np.diff(axis[edges[0] - 1 : edges[-1] + 2]) == 0):
            return  # Without noise, all nodes coincide.
        places = walk.indices(level, kinks[None])[0]
        rule = _quadrature(at, np.union1d(edges, places[(edges[0] < places) & (places < edges[-1])]))
        totals = onto_nodes(rule.points, rule.masses, nodes, walk.stride, linear=self._positive)
        errors = onto_nodes(rule.left_rough, rule.errors, nodes, walk.stride, linear=True)
        missed.reshape(len(totals), -1)[:, nodes.start : nodes.stop] = errors
        # Paths may rest on an interface of an `sde`, and the gaps beside it are uneven.
        interfaces = list(walk.interfaces) if isinstance(walk, SdeWalk) else []
        even = np.all(np.abs(np.array(nodes)[:, None] - interfaces) >= UNPROJECTED_ENDS, axis=1)
        projected.reshape(len(totals), -1)[:, np.array(nodes)[even]] = totals[:, even]

    def _interpolated(self, axis: Array, fields: Array, indices: Array, x: Array) -> Array:
        """The fields at the states x, by Lagrange's polynomial through the nearest nodes."""
        cells, offsets = indices.astype(int), (0, 1) if self._positive else (-1, 0, 1, 2)
        total = np.zeros((*fields.shape[:-1], len(x)))
        for own in offsets:
            others = (axis[cells + other] for other in offsets if other != own)
            weights = np.prod([(x - other) / (axis[cells + own] - other) for other in others], axis=0)
            total += weights * fields[..., cells + own]
        return total

    def _in_space(self, change: Change, fields: Array, projected: Array, missed: Array) -> None:
        """Sample each cell by a lattice rule. Both interpolation and projection use the 3^d nearest nodes."""
        walk, level, nodes, d = self._walk, self._level, self._nodes, self._walk.d
        cube, cells = (walk.size(level),) * d, (len(nodes) + 2,) * d
        indices = np.indices(cells, dtype=float).reshape(d, -1) + (nodes.start - 1)
        near = fields.reshape(*fields.shape[:-1], *cube)[_box(nodes.start - 2, nodes.stop + 2, d)]
        offsets, total, least, most = cell_points(d), np.zeros(()), np.array(np.inf), np.array(-np.inf)
        for offset in offsets:
            weights = [_three_weights(each, self._positive) for each in offset]
            between = _filtered(near, weights).reshape(*fields.shape[:-1], -1)
            values = change(walk.states(level, indices + offset[:, None]), between)
            values = values.reshape(*values.shape[:-1], *cells)
            least, most = np.minimum(least, values), np.maximum(most, values)
            total = total + _filtered(values, [each[::-1] for each in weights])
        inner = _box(nodes.start, nodes.stop, d)
        projected.reshape(*projected.shape[:-1], *cube)[inner] = total / len(offsets)
        # The rule puts a jump across an axis at the nearest of its equal parts.
        missed.reshape(*missed.shape[:-1], *cube)[inner] = (most - least)[_box(1, -1, d)] / 2 / len(offsets)


def _box(first: int, end: int, d: int) -> tuple[Any, ...]:
    """The index of these nodes along each of the last d axes."""
    return ..., *[slice(first, end)] * d


def _three_weights(offset: float, positive: bool) -> tuple[float, float, float]:
    """The weights of a node's lower neighbour, itself and its upper neighbour, for a point at this offset from it."""
    if positive:
        return max(-offset, 0), 1 - abs(offset), max(offset, 0)
    return offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2


def _filtered(cube: Array, weights: list[tuple[float, float, float]]) -> Array:
    """Sums of three neighbours with these weights, along each of the last axes. Each axis loses its two ends."""
    for axis, (below, own, above) in enumerate(weights, -len(weights)):
        lines = np.moveaxis(cube, axis, 0)
        cube = np.moveaxis(below * lines[:-2] + own * lines[1:-1] + above * lines[2:], 0, axis)
    return cube


class _Quadrature(NamedTuple):
    """The `masses` (rows, p) of a function at some `points` (p,), and the `errors` of the stretches `left_rough`."""

    points: Array
    masses: Array
    left_rough: Array
    errors: Array


def _quadrature(function: Callable[[Array], Array], cuts: Array) -> _Quadrature:
    """Where a decision changes is not known beforehand. So a stretch is divided while any row is rough in it."""
    starts, lengths = cuts[:-1, None], np.diff(cuts)[:, None]
    all_points, masses, allowed = [], [], None
    for rounds_left in range(_ROUNDS, -1, -1):
        points = starts + lengths * BOOLE_POINTS
        values = function(points.ravel()).reshape(-1, *points.shape)
        if allowed is None:
            variations = np.ptp(values, axis=2)
            allowed = _ACCURACY * (variations + _NEGLIGIBLE * variations.max(axis=1, keepdims=True))
            allowed += _ROUNDING * np.abs(values).max(axis=(0, 2))
        roughness = np.abs(values @ FOURTH_DIFFERENCE) * lengths[:, 0]
        rough = np.any(roughness > allowed, axis=0)
        affordable = max(len(cuts), _VALUES_AT_ONCE // (_SPLITS * len(BOOLE_POINTS) * len(values)))
        if is_last := not rounds_left or not 0 < rough.sum() <= affordable:
            left_rough, errors = points[rough].mean(axis=1), _ERROR_OF_RULE * roughness[:, rough]
            rough[:] = False
        all_points.append(points[~rough].ravel())
        masses.append((lengths * BOOLE_WEIGHTS * values)[:, ~rough].reshape(len(values), -1))
        if is_last:
            break
        starts = (starts[rough] + lengths[rough] * np.arange(_SPLITS) / _SPLITS).reshape(-1, 1)
        lengths = np.repeat(lengths[rough] / _SPLITS, _SPLITS, axis=0)
        allowed = np.repeat(allowed[:, rough], _SPLITS, axis=1)
    return _Quadrature(np.concatenate(all_points), np.concatenate(masses, axis=1), left_rough, errors)

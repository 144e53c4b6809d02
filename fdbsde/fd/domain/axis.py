"""The nodes along one coordinate: dense where the state is likely to be, and through the points that must be nodes.

Nodes are equally spaced in a measure of the distance from the start. It grows evenly as far as the drift carries the
state and like an inverse sinh beyond, and each focus adds an inverse sinh of its own. Distances are those of `extent`.
An anchor is a state that must be a node, such as a strike or a barrier. The base mesh is the coarsest, and finer ones
cut each of its cells into parts. The wide edges are those of the larger domain that measures the truncation error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.tree import Array
from ...runtime.jit import bare, helper, inner, kernel
from ...runtime.vectormath import log
from ..spacing import apportion, insert_sorted, spread, subdivide
from .extent import CARRIED, EDGE, WIDE_EDGE, Extent, distance_at, looked_up, state_at

# The start is a node too, unless an anchor is within this share of a cell, which would leave a sliver.
_LEAST_CELL = 0.4
_TABLE_CELLS = 256
# Offsets that resolve a focus of any radius, as shares of the domain.
_SINH = np.sinh(np.linspace(-1, 1, 129) * 14) / math.sinh(14)


class Focus(NamedTuple):
    """A share of the nodes to gather around a distance, within about a radius. Kernels take one as a row of three."""

    distance: float
    radius: float
    share: float


class CellCounts(NamedTuple):
    """Whether the start is a node beside the anchors, and the `counts` of cells between each two of those."""

    start_is_added: bool
    counts: NDArray[np.int64]


# With no counts, `base_mesh` chooses them.
ANY_COUNTS = CellCounts(True, np.zeros(0, dtype=np.int64))


class BaseMesh(NamedTuple):
    """The coarsest mesh of the wide domain. If there are too few cells for the anchors, it has no `knots`.

    Attributes
    ----------
    knots : the nodes, with each cell cut into `detail` parts.
    first, last : the indices of the nodes at the usual edges.
    anchors : the indices of the edges, both usual and wide, and of the anchors.
    fineness : how many of the narrowest cells make a deviation, which sets the rounding error.
    """

    knots: Array
    detail: int
    first: int
    last: int
    anchors: NDArray[np.int64]
    layout: CellCounts
    fineness: float


@helper
def _tabulated_distances(extent: Extent, foci: Array) -> Array:
    """Increasing distances across the wide domain, which resolve each focus."""
    low, high = extent.stops[0, WIDE_EDGE], extent.stops[1, WIDE_EDGE]
    table, count = np.empty(_TABLE_CELLS + 1 + len(foci) * len(_SINH)), _TABLE_CELLS + 1
    for k in range(count):
        table[k] = low + (high - low) / _TABLE_CELLS * k
    has_narrow_focus = False
    for _, radius, _ in foci:
        has_narrow_focus |= radius < 4 * (high - low) / _TABLE_CELLS
    if has_narrow_focus:
        table[count - 1] = min(table[count - 1], high)
        for centre, _, _ in foci:
            for offset in _SINH:
                count = insert_sorted(table, count, min(max(centre + (high - low) * offset, low), high))
    return table[:count]


@inner
def _asinh(x: float) -> float:
    """The inverse sinh to an absolute accuracy of rounding, in a form that vectorises."""
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1)), x)


@helper
def _measure(extent: Extent, foci: Array, table: Array) -> Array:
    """The measure at each of the distances s in `table`.

    It is c / deviation + asinh((s - c) / deviation), scaled to a range of 1, where c is s clipped to the drift's reach.
    Each focus adds asinh((s - its distance) / its radius), scaled to a range of its share.
    """
    measure, term = np.zeros(len(table)), np.empty(len(table))
    least, most = extent.stops[0, CARRIED], extent.stops[1, CARRIED]
    for k in range(len(table)):
        carried = min(max(table[k], least), most)
        term[k] = carried / extent.deviation + _asinh((table[k] - carried) / extent.deviation)
    _add_scaled(term, 1.0, measure)
    for centre, radius, share in foci:
        for k in range(len(table)):
            term[k] = _asinh((table[k] - centre) / radius)
        _add_scaled(term, share, measure)
    return measure


@bare
def _add_scaled(term: Array, span: float, total: Array) -> None:
    """Add an increasing term, scaled so that its range is `span`."""
    factor = span / (term[-1] - term[0])
    for k in range(len(term)):
        total[k] += factor * term[k]


@bare
def _edge(extent: Extent, side: int, stop: int) -> float:
    """The state at the edge or the wide edge of one side. A bound is met exactly."""
    closed = extent.wide_bounded if stop == WIDE_EDGE else extent.bounded
    return extent.ends[side] if closed[side] else state_at(extent, extent.stops[side, stop])


@bare
def _index(values: Array, value: float) -> int:
    """The first index of a value, or -1."""
    for k in range(len(values)):
        if values[k] == value:
            return k
    return -1


@helper
def _edges_and_anchors(extent: Extent, anchors: Array) -> tuple[Array, int]:
    """The states that must be nodes, in order and with room for one more; and their count."""
    states, count = np.empty(len(anchors) + 5), 0
    for side in range(2):
        for stop in range(EDGE, WIDE_EDGE + 1):
            count = insert_sorted(states, count, _edge(extent, side, stop))
    lowest, highest = states[0], states[count - 1]
    for anchor in anchors:
        if lowest < anchor < highest:
            count = insert_sorted(states, count, anchor)
    return states, count


@kernel
def base_mesh(extent: Extent, anchors: Array, foci: Array, cells: int, detail: int, wanted: CellCounts) -> BaseMesh:
    """Place `cells` cells between the edges and through the anchors, as `wanted` if that fits, and more beyond."""
    table = _tabulated_distances(extent, foci)
    measure = _measure(extent, foci, table)
    fixed, count = _edges_and_anchors(extent, anchors)
    low, high = [_edge(extent, side, EDGE) for side in range(2)]
    first, last = _index(fixed[:count], low), _index(fixed[:count], high)
    measures, at_start = np.empty(count + 1), looked_up(0.0, table, measure)
    for k in range(count):
        measures[k] = looked_up(distance_at(extent, fixed[k]), table, measure)
    mean_cell = (measures[last] - measures[first]) / cells

    # A start that only just had room keeps it after a small move.
    least_gap = _LEAST_CELL * mean_cell / (2 if len(wanted.counts) else 1)
    start_is_added = wanted.start_is_added and low < extent.start < high
    for k in range(first + 1, last):
        start_is_added &= not abs(measures[k] - at_start) < least_gap
    start = -1
    if start_is_added:
        count, last = insert_sorted(fixed, count, extent.start), last + 1
        start = _index(fixed[:count], extent.start)
        for k in range(count - 1, start, -1):
            measures[k] = measures[k - 1]
        measures[start] = at_start

    gaps, counts = np.empty(count - 1), np.empty(count - 1, dtype=np.int64)
    for k in range(count - 1):
        gaps[k] = measures[k + 1] - measures[k]
        counts[k] = max(math.ceil(gaps[k] / mean_cell), 1)
    if cells < last - first:
        return BaseMesh(fixed[:0], detail, first, last, counts, CellCounts(start_is_added, counts[first:last]), 0.0)
    inner_counts = wanted.counts if len(wanted.counts) == last - first else apportion(gaps[first:last], cells, 1)
    densest = 1 / mean_cell
    for k in range(first, last):
        counts[k] = inner_counts[k - first]
        if first < k < last - 1:
            densest = max(densest, counts[k] / gaps[k])

    # Between two fixed states, the nodes are even in the measure.
    knots = spread(measures[:count], counts)
    if detail > 1:
        knots = subdivide(knots, detail, False, (False, False))
    for k in range(len(knots)):
        knots[k] = state_at(extent, looked_up(knots[k], measure, table))
    # `places` has the index of each fixed state among the base nodes, and `kept` those that are no plain start.
    places, kept, kept_count = np.zeros(count, dtype=np.int64), np.empty(count, dtype=np.int64), 0
    for k in range(count):
        places[k] = places[k - 1] + counts[k - 1] if k else 0
        knots[places[k] * detail] = fixed[k]
        if k != start:
            kept[kept_count], kept_count = places[k], kept_count + 1
    layout, fineness = CellCounts(start_is_added, inner_counts), densest * mean_cell * cells / 6
    return BaseMesh(knots, detail, places[first], places[last], kept[:kept_count], layout, fineness)


@kernel
def refined_nodes(
    base: BaseMesh, logarithmic: bool, pinched: tuple[bool, bool], parts: int, wide: bool
) -> tuple[Array, NDArray[np.int64]]:
    """The nodes with each base cell cut into parts, and the indices of the ends and the anchors among them."""
    fine = subdivide(base.knots, parts, logarithmic, pinched)
    first, last = (0, base.anchors[-1]) if wide else (base.first, base.last)
    nodes, anchors, count = np.empty((last - first) * parts + 1), np.empty(len(base.anchors), dtype=np.int64), 0
    for k in range(len(nodes)):
        nodes[k] = fine[(first * parts + k) * base.detail]
    for place in base.anchors:
        if first <= place <= last:
            anchors[count], count = (place - first) * parts, count + 1
    return nodes, anchors[:count]


class Axis:
    """A `base` mesh of `cells` cells through the anchors, with further cells out to the wide edges.

    `pinched` says, for each end, whether it is a bound at which the noise vanishes, so that cells should shrink toward
    it. Finer meshes follow a cubic through `detail` points of each base cell; more than one, if those are very unequal.
    """

    def __init__(
        self, extent: Extent, anchors: Array, foci: Sequence[Focus] | Array, cells: int, pinched: tuple[bool, bool],
        detail: int = 1,
    ) -> None:  # fmt: skip
        self.extent, self.pinched = extent, pinched
        self._given = extent, np.array(anchors, dtype=float), np.array(foci, dtype=float).reshape(-1, 3), cells, detail
        self._lay_out(ANY_COUNTS)

    def _lay_out(self, wanted: CellCounts) -> None:
        self.base = base_mesh(*self._given, wanted)
        if not len(self.base.knots):
            kinks = len(self.base.layout.counts) - 1
            raise InputError(f"points is too small for the {kinks} kinks that need a node; raise it")

    @property
    def layout(self) -> tuple[bool, list[int]]:
        """The base mesh's `CellCounts`, in a form that can be compared."""
        return self.base.layout.start_is_added, self.base.layout.counts.tolist()

    @property
    def truncated(self) -> bool:
        """Whether the wide domain has further nodes."""
        return bool(self.base.anchors[-1] > self.base.last - self.base.first)

    def follow(self, other: Axis) -> None:
        """Take the `layout` of another, if it has as many anchors."""
        own, wanted = self.base.layout, other.base.layout
        as_many_anchors = len(own.counts) - own.start_is_added == len(wanted.counts) - wanted.start_is_added
        if as_many_anchors and self.layout != other.layout:
            self._lay_out(wanted)

    def nodes(self, parts: int, wide: bool) -> tuple[Array, NDArray[np.int64]]:
        """See `refined_nodes`."""
        return refined_nodes(self.base, self.extent.logarithmic, self.pinched, parts, wide)

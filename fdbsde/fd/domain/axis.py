"""The nodes along one coordinate: dense where the state is likely to be, and through the points that must be nodes.

Nodes are equally spaced in a measure of the distance from the start. It grows evenly as far as the drift carries the
state and like an inverse sinh beyond, and each focus adds an inverse sinh of its own. Distances are those of `extent`.
An anchor is a state that must be a node, such as a strike or a barrier. The base mesh is the coarsest, and finer ones
cut each of its cells into parts. The wide edges are those of the larger domain that measures the truncation error.
"""

from __future__ import annotations

import bisect
import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.tree import Array
from .extent import CARRIED, EDGE, WIDE_EDGE, Extent
from .spacing import apportion, spread, subdivide

# The start is a node too, unless an anchor is within this share of a cell, which would leave a sliver.
_LEAST_CELL = 0.4
_TABLE_CELLS = 256
# Offsets that resolve a focus of any radius, as shares of the domain.
_SINH = np.sinh(np.linspace(-1, 1, 129) * 14) / math.sinh(14)


class Focus(NamedTuple):
    """A share of the nodes to gather around a distance, within about a radius."""

    distance: float
    radius: float
    share: float


class CellCounts(NamedTuple):
    """Whether the start is a node beside the anchors, and the `counts` of cells between each two of those."""

    start_is_added: bool
    counts: list[int]


def _measure(extent: Extent, foci: list[Focus]) -> tuple[Array, Array]:
    """Increasing distances s across the wide domain, and the measure at each.

    It is c / deviation + asinh((s - c) / deviation), scaled to a range of 1, where c is s clipped to the drift's reach.
    Each focus adds asinh((s - its distance) / its radius), scaled to a range of its share.
    """
    low, high = extent.stops[:, WIDE_EDGE].tolist()
    table = extent.scan(_TABLE_CELLS + 1)
    if any(focus.radius < 4 * (high - low) / _TABLE_CELLS for focus in foci):
        near = [focus.distance + (high - low) * _SINH for focus in foci]
        table = np.unique(np.clip(np.concatenate([table, *near]), low, high))
    least, most = extent.stops[:, CARRIED].tolist()
    carried = np.minimum(np.maximum(table, least), most)
    measure = carried / extent.deviation + np.arcsinh((table - carried) / extent.deviation)
    measure /= measure[-1] - measure[0]
    for focus in foci:
        gathered = np.arcsinh((table - focus.distance) / focus.radius)
        measure += gathered * (focus.share / (gathered[-1] - gathered[0]))
    return table, measure


def _edges(extent: Extent) -> list[float]:
    """The states at the wide lower edge, the lower and upper edges, and the wide upper edge. A bound is met exactly."""
    low, high = extent.stops.tolist()
    states = extent.state(np.array([low[WIDE_EDGE], low[EDGE], high[EDGE], high[WIDE_EDGE]])).tolist()
    closed = extent.wide_bounded[0], *extent.bounded, extent.wide_bounded[1]
    return [float(extent.ends[k // 2]) if closed[k] else states[k] for k in range(4)]


class Axis:
    """A base mesh of `cells` cells through the anchors, with further cells out to the wide edges.

    `pinched` says, for each end, whether the noise vanishes there, so that cells should shrink toward it. Finer
    meshes follow a cubic through `detail` points of each base cell; more than one, if base cells are very unequal.
    """

    layout: CellCounts

    def __init__(
        self, extent: Extent, anchors: Array, foci: list[Focus], cells: int, pinched: tuple[bool, bool], detail: int = 1
    ) -> None:
        self.extent, self._pinched, self._detail = extent, pinched, detail
        self._table, self._measure = _measure(extent, foci)
        self._given_anchors, self._cells = anchors, cells
        self._lay_out(None)

    def follow(self, other: Axis) -> None:
        """Take the `layout` of another, if it has as many anchors."""
        current, wanted = self.layout, other.layout
        if (
            current != wanted
            and len(current.counts) - current.start_is_added == len(wanted.counts) - wanted.start_is_added
        ):
            self._lay_out(wanted)

    def _lay_out(self, layout: CellCounts | None) -> None:
        """Place the base nodes, with a given layout or a new one.

        It uses lists, since NumPy is slow on so few numbers.
        """
        extent, anchors, cells, detail = self.extent, self._given_anchors.tolist(), self._cells, self._detail
        table, measure, edges = self._table, self._measure, _edges(extent)
        # `fixed` lists the states that must be nodes, and `measures` the measure at each. Entries `first` and `last`
        # are the usual edges, and `size` is the mean measure of a cell between those.
        fixed = sorted({*edges, *(anchor for anchor in anchors if edges[0] < anchor < edges[3])})
        distances = extent.distance(np.array([*fixed, extent.start]))
        distances[-1] = 0.0
        *measures, start = np.interp(distances, table, measure).tolist()
        first, last = fixed.index(edges[1]), fixed.index(edges[2])
        size = (measures[last] - measures[first]) / cells
        # A start that only just had room keeps it after a small move.
        least = _LEAST_CELL * size / (1 if layout is None else 2)
        crowded = any(abs(each - start) < least for each in measures[first + 1 : last])
        has_room = edges[1] < extent.start < edges[2] and not crowded
        if start_is_added := has_room and (layout is None or layout.start_is_added):
            place = bisect.bisect_left(fixed, extent.start)
            fixed.insert(place, extent.start)
            measures.insert(place, start)
            last += 1
        if cells < last - first:
            raise InputError(f"points is too small for the {last - first - 1} kinks that need a node; raise it")
        gaps = [above - below for below, above in pairwise(measures)]
        counts = [max(math.ceil(gap / size), 1) for gap in gaps]
        if layout is not None and len(layout.counts) == last - first:
            counts[first:last] = layout.counts
        else:
            counts[first:last] = apportion(np.array(gaps[first:last]), cells, 1).tolist()
        self.layout = CellCounts(start_is_added, counts[first:last])
        # The index of each fixed state among the base nodes of the wide domain. Between two, nodes are even in the
        # measure.
        places = [0, *accumulate(counts)]
        evenly = spread(np.array(measures), np.array(counts))
        if detail > 1:
            evenly = subdivide(evenly, detail, False, False, False)
        self._knots = extent.state(np.interp(evenly, measure, table))
        self._knots[[place * detail for place in places]] = fixed
        self._inner = places[first], places[last]
        start_is_anchor = extent.start in anchors or extent.start in edges
        wide = [place for place, x in zip(places, fixed, strict=True) if start_is_anchor or x != extent.start]
        self._wide_anchors = np.array(wide)
        self._anchors = np.array([place - places[first] for place in wide if places[first] <= place <= places[last]])
        # How many of the narrowest cells make a deviation, which sets the rounding error.
        densities = (counts[k] / gaps[k] if gaps[k] else math.inf for k in range(first + 1, last - 1))
        self.fineness = max([1 / size, *densities]) * size * cells / 6
        self.truncated = places[-1] > cells

    def nodes(self, parts: int, wide: bool) -> tuple[Array, NDArray[np.int64]]:
        """The nodes with each base cell cut into parts, and the indices of the ends and the anchors among them."""
        closed = self.extent.wide_bounded
        pinch_low, pinch_high = closed[0] and self._pinched[0], closed[1] and self._pinched[1]
        nodes = subdivide(self._knots, parts, self.extent.logarithmic, pinch_low, pinch_high)
        if self._detail > 1:
            nodes = nodes[:: self._detail].copy()
        if wide:
            return nodes, self._wide_anchors * parts
        first, last = self._inner
        return nodes[first * parts : last * parts + 1], self._anchors * parts

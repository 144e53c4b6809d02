"""The nodes along one coordinate: dense where the state is likely to be, and through the points that must be nodes.

Nodes are equally spaced in a measure of the distance from the start. It grows evenly as far as the drift carries the
state and like an inverse sinh beyond, and each focus adds an inverse sinh of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..formulas.tree import Array
from .extent import CARRIED, EDGE, WIDE_EDGE, Extent
from .spacing import apportion, spread, subdivide

# The start is a node too, unless an anchor is within this share of a cell, which would leave a sliver.
_LEAST_CELL = 0.4
# Offsets that resolve a focus of any radius, as shares of the domain.
_SINH = np.sinh(np.linspace(-1, 1, 129) * 14) / math.sinh(14)


class Focus(NamedTuple):
    """A share of the nodes to gather around a distance, within about a radius."""

    distance: float
    radius: float
    share: float


class Layout(NamedTuple):
    """Whether the start is a node beside the anchors, and the `counts` of cells between each two of those."""

    start_is_added: bool
    counts: list[int]


def _measure(extent: Extent, foci: list[Focus]) -> tuple[Array, Array]:
    """Increasing distances across the wide domain, and the measure at each."""
    low, high = extent.stops[:, WIDE_EDGE]
    table = extent.scan(257)
    if any(focus.radius < 4 * (table[1] - table[0]) for focus in foci):
        near = [focus.distance + (high - low) * _SINH for focus in foci]
        table = np.unique(np.clip(np.concatenate([table, *near]), low, high))
    carried = np.clip(table, *extent.stops[:, CARRIED])
    measure = carried / extent.deviation + np.arcsinh((table - carried) / extent.deviation)
    measure /= measure[-1] - measure[0]
    for focus in foci:
        gathered = np.arcsinh((table - focus.distance) / focus.radius)
        measure += gathered * (focus.share / (gathered[-1] - gathered[0]))
    return table, measure


def _edges(extent: Extent) -> Array:
    """The states at the wide lower edge, the lower and upper edges, and the wide upper edge. A wall is met exactly."""
    (low, high), (wide_low, wide_high) = extent.stops[:, EDGE], extent.stops[:, WIDE_EDGE]
    edges = extent.state(np.array([wide_low, low, high, wide_high]))
    edges[:2] = np.where([extent.wide_walls[0], extent.walls[0]], extent.ends[0], edges[:2])
    edges[2:] = np.where([extent.walls[1], extent.wide_walls[1]], extent.ends[1], edges[2:])
    return edges


class Axis:
    """A base mesh of `cells` cells through the anchors, with further cells out to the wide edges.

    `pinched` says, for each end, whether the noise vanishes there, so that cells should shrink toward it. Finer
    meshes follow a cubic through `detail` points of each base cell; more than one, if base cells are very unequal.
    """

    layout: Layout

    def __init__(
        self, extent: Extent, anchors: Array, foci: list[Focus], cells: int, pinched: tuple[bool, bool], detail: int = 1
    ) -> None:
        self.extent, self._pinched, self._detail = extent, pinched, detail
        self._table, self._measure = _measure(extent, foci)
        self._given_anchors, self._cells = anchors, cells
        self._lay_out(None)

    def follow(self, other: Axis) -> None:
        """Take the `layout` of another, if it has as many anchors."""
        own, wanted = self.layout, other.layout
        if own != wanted and len(own.counts) - own.start_is_added == len(wanted.counts) - wanted.start_is_added:
            self._lay_out(wanted)

    def _lay_out(self, layout: Layout | None) -> None:
        extent, anchors, cells, detail = self.extent, self._given_anchors, self._cells, self._detail
        table, measure, edges = self._table, self._measure, _edges(extent)
        fixed = np.unique(np.concatenate([edges, anchors[(anchors > edges[0]) & (anchors < edges[3])]]))
        marks = np.interp(extent.distance(fixed), table, measure)
        first, last = np.searchsorted(fixed, edges[1:3])
        start = np.interp(0.0, table, measure)
        size = (marks[last] - marks[first]) / cells
        kinks = np.abs(marks[first + 1 : last] - start)
        # A start that only just had room keeps it after a small move.
        least = _LEAST_CELL * size / (1 if layout is None else 2)
        has_room = bool(edges[1] < extent.start < edges[2] and not np.any(kinks < least))
        if start_is_added := has_room and (layout is None or layout.start_is_added):
            place = np.searchsorted(fixed, extent.start)
            fixed = np.concatenate([fixed[:place], [extent.start], fixed[place:]])
            marks = np.concatenate([marks[:place], [start], marks[place:]])
            last += 1
        if cells < last - first:
            raise InputError(f"points is too small for the {last - first - 1} kinks that need a node; raise it")
        gaps = marks[1:] - marks[:-1]
        counts = np.maximum(np.ceil(gaps / size), 1).astype(np.int64)
        follows = layout is not None and len(layout.counts) == last - first
        counts[first:last] = layout.counts if layout and follows else apportion(gaps[first:last], cells, 1)
        self.layout = Layout(start_is_added, counts[first:last].tolist())
        places = np.concatenate([[0], np.cumsum(counts)])
        evenly = subdivide(spread(marks, counts), detail, False, False, False) if detail > 1 else spread(marks, counts)
        self._knots = extent.state(np.interp(evenly, measure, table))
        self._knots[places * detail] = fixed
        self._inner = int(places[first]), int(places[last])
        self._anchors = places if extent.start in anchors or extent.start in edges else places[fixed != extent.start]
        # How many of the narrowest cells make a deviation, which sets the rounding error.
        self.fineness = float((counts / gaps)[first + 1 : last - 1].max(initial=1 / size) * size) * cells / 6
        self.truncated = places[-1] > cells

    def nodes(self, parts: int, wide: bool) -> tuple[Array, NDArray[np.int64]]:
        """The nodes with each base cell cut into parts, and the indices of the ends and the anchors among them."""
        walls = self.extent.wide_walls
        pinch_low, pinch_high = walls[0] and self._pinched[0], walls[1] and self._pinched[1]
        nodes = subdivide(self._knots, parts, self.extent.logarithmic, pinch_low, pinch_high)[:: self._detail].copy()
        if wide:
            return nodes, self._anchors * parts
        first, last = self._inner
        inside = self._anchors[(self._anchors >= first) & (self._anchors <= last)]
        return nodes[first * parts : last * parts + 1], (inside - first) * parts

"""Errors in two and three dimensions that the differences between grids may not show."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...formulas import roots
from ...formulas.kinks import Kinks
from ...formulas.narrow import argument_of, shaped_parts
from ...formulas.tree import Array, Node, evaluate
from ..domain.extent import WIDE_EDGE, beyond_drift, even_states
from .region import AdiRegion

# Roots nearer than this many deviations may bound one feature. So many switches are followed to their centres.
_NEAR, _MOST_SEARCHES = 0.25, 8


def beside_boundary(gap: Array, size: float) -> float:
    """The error gamma h^2 / 8 that an exercise boundary within two cells of the start can hide from every grid.

    `gap` is the distance of u from the payoff at the nodes around the start, and `size` that of u from 0.
    """
    stopped = gap <= 1e-12 * size
    if stopped.all() or not stopped.any():
        return 0.0
    return max(float(np.abs(np.diff(gap, 2, axis=k)).max(initial=0)) for k in range(gap.ndim)) / 8


def at_held_nodes(region: AdiRegion, axes: list[Array], changes: Array) -> float:
    """The error of a boundary that nodes meet only to within half a cell, where u has a kink.

    `changes` is 0 at the nodes beyond the boundary, and elsewhere the change of u across a cell. Each place on the
    boundary counts by how likely the state is to come there.
    """
    from scipy import ndimage  # A plain problem need not wait for this import.

    is_held = changes == 0
    beside = ndimage.binary_dilation(is_held) & ~is_held
    if not beside.any():
        return 0.0
    squares = np.zeros(np.count_nonzero(beside))
    for extent, nodes, indices in zip(region.extents, axes, np.nonzero(beside), strict=True):
        squares += np.array([beyond_drift(extent, distance) for distance in extent.distance(nodes)])[indices] ** 2
    return float((changes[beside] * np.exp(-squares / 2)).max()) / 2


class _Spike(NamedTuple):
    """A rise and fall of a payoff, from `low` to `high` along an axis. `size` is its height times how likely it is."""

    axis: int
    low: float
    high: float
    size: float


class Spikes:
    """The narrow bands, ridges and peaks of the payoffs. A grid with wider cells misses or smears them.

    They are sought on lines along the axes: through the start, and through the point at which each switch is nearest 0.
    A switch is a formula at whose zero the payoff has a kink or a jump.
    """

    def __init__(self, region: AdiRegion) -> None:
        self._region, self._maturity = region, region.pde.equation.maturity
        self._scans: list[Array] = []
        self._found = [spike for payoff in region.pde.spiky_payoffs for spike in self._spikes_of(payoff)]

    def error(self, axes: list[Array]) -> float:
        """The error on a mesh, counting each spike that its nodes do not resolve as two cells wide."""
        worst = 0.0
        for k, low, high, size in self._found:
            extent = self._region.extents[k]
            above = int(axes[k].searchsorted((low + high) / 2).clip(1, len(axes[k]) - 1))
            cell = axes[k][above - 1 : above + 1]
            if 2 * np.ptp(cell) > high - low:
                worst = max(worst, 2 * size * float(np.ptp(extent.distance(cell))) / extent.deviation)
        return worst

    def _along(self, node: Node, through: Array, k: int) -> roots.Function:
        def values(points: Array) -> Array:
            w = [points if j == k else np.full_like(points, through[j]) for j in range(len(through))]
            return evaluate(node, t=self._maturity, x=self._region.coordinates.states(self._maturity, w)) + 0 * points

        return values

    def _spikes_of(self, payoff: Node) -> Iterator[_Spike]:
        pde = self._region.pde
        kinks = Kinks(Kinks.switches_in([payoff], "x", "t"), shaped_parts([payoff], "x", frozenset({"t"})))
        self._scans = self._scans or [even_states(extent, 513, WIDE_EDGE) for extent in self._region.extents]
        followed = [*map(argument_of, kinks.narrow), *kinks.switches][:_MOST_SEARCHES]
        with np.errstate(all="ignore"):
            for through in np.unique([pde.start, *(self._centre(node) for node in followed if node)], axis=0):
                for k in range(len(through)):
                    yield from self._on_line(payoff, kinks, through, k)

    def _centre(self, node: Node) -> Array:
        """Where a formula turns back from 0, by a search along each axis in turn; or the start if it never does."""
        point = self._region.pde.start.copy()
        for k in [*range(len(point))] * 3:
            scan, function = self._scans[k], self._along(node, point, k)
            values = function(scan)
            nearest = int(np.argmin(np.nan_to_num(np.abs(values), nan=math.inf)))
            if 0 < nearest < len(scan) - 1 and values[nearest - 1] * values[nearest + 1] > 0:
                point[k] = roots.turning_point(function, scan[nearest - 1], scan[nearest + 1], scan[1] - scan[0])
        return point

    def _on_line(self, payoff: Node, kinks: Kinks, through: Array, k: int) -> Iterator[_Spike]:
        """The spikes of a payoff on the line along axis k through a point.

        Its kinks and jumps there are grouped into clusters of near neighbours. The payoff is sampled over three times
        the width of each, and the height is how far it goes above or below both ends of that sample.
        """
        scan, extent = self._scans[k], self._region.extents[k]
        kink_points = kinks.points(lambda node: self._along(node, through, k), scan, scale=scan[257] - scan[256])
        apart = np.flatnonzero(np.diff(extent.distance(kink_points)) > _NEAR * extent.deviation) + 1
        for cluster in np.split(kink_points, apart):
            if len(cluster) < 2:
                continue
            low, high = cluster[0], cluster[-1]
            points = np.union1d(np.linspace(2 * low - high, 2 * high - low, 97), (cluster[1:] + cluster[:-1]) / 2)
            values = np.nan_to_num(self._along(payoff, through, k)(points))
            height = max(values.max() - values[[0, -1]].max(), values[[0, -1]].min() - values.min())
            # Its core, where it has a third of its height, is what nodes must see.
            core = points[np.abs(values - values[0]) > height / 3]
            if height > 0 and len(core):
                place = np.where(np.arange(len(through)) == k, (low + high) / 2, through)
                yield _Spike(k, core[0], core[-1], height * self._likelihood(place))

    def _likelihood(self, w: Array) -> float:
        """A normal density's share of its peak, at twice the variance to be safe."""
        pairs = zip(self._region.extents, w, strict=True)
        scores = [beyond_drift(extent, float(extent.distance(np.array(place)))) for extent, place in pairs]
        return math.exp(-sum(score**2 for score in scores) / 4)

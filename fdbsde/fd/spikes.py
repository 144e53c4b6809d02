"""The narrow bands, ridges and peaks of payoffs, and the error of a mesh that does not resolve them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..formulas import roots
from ..formulas.kinks import Kinks
from ..formulas.narrow import argument_of, shaped_parts
from ..formulas.tree import Array, Node, evaluate
from .curvature import effect_of
from .domain.extent import WIDE_EDGE, beyond_drift, even_states
from .domain.region import Region

# Roots nearer than this many deviations may bound one feature. So many switches are followed to their centres.
_NEAR, _MOST_SEARCHES = 0.25, 8
# A driver that grows faster than |z|^2 has no finite curvature, and must not ask for endless cells.
_MOST_FOLDS = 100.0


class _Spike(NamedTuple):
    """A rise and fall of a payoff, from `low` to `high` along an axis. `likelihood` is at most 1."""

    axis: int
    low: float
    high: float
    height: float
    likelihood: float


class Spikes:
    """The narrow bands, ridges and peaks of the payoffs. A grid with wider cells misses or smears them.

    They are sought on lines along the axes: through the start, and through the point at which each switch is nearest 0.
    A switch is a formula at whose zero the payoff has a kink or a jump. On a line, the
    `known` kinks are used instead.
    """

    def __init__(self, region: Region, payoffs: Sequence[Node], start: Array, known: Array | None = None) -> None:
        self._start, self._known = start, known
        self._region, self._maturity = region, region.pde.equation.maturity
        self._scans: list[Array] = []
        self._found = [spike for payoff in payoffs for spike in self._spikes_of(payoff)]

    def error(self, axes: list[Array], first_spread: float = 0.0) -> float:
        """The error on a mesh, counting each spike that its nodes do not resolve as two cells wide.

        Under a curved driver, upwinding wears a spike down, so that it needs two more cells for each e-fold of weight.
        Nor is it resolved while the distance that the noise covers in the first step, `first_spread`, is too long.
        """
        worst = 0.0
        for k, low, high, height, likelihood in self._found:
            extent = self._region.extents[k]
            above = int(axes[k].searchsorted((low + high) / 2).clip(1, len(axes[k]) - 1))
            cell = axes[k][above - 1 : above + 1]
            gamma = self._region.pde.curvature
            cell_width, width = (float(np.ptp(extent.distance(each))) for each in (cell, np.array([low, high])))
            if 2 * (1 + min(gamma * height, _MOST_FOLDS)) * max(cell_width, first_spread) > width:
                chance = likelihood * max(2 * cell_width, width) / extent.deviation
                worst = max(worst, effect_of(height, chance, gamma))
        return worst

    def _along(self, node: Node, through: Array, k: int) -> roots.Function:
        def values(points: Array) -> Array:
            w = [points if j == k else np.full_like(points, through[j]) for j in range(len(through))]
            return evaluate(node, t=self._maturity, x=self._region.coordinates.states(self._maturity, w)) + 0 * points

        return values

    def _spikes_of(self, payoff: Node) -> Iterator[_Spike]:
        if self._known is not None:
            yield from self._between(payoff, self._known, self._start, 0)
            return
        kinks = Kinks(Kinks.switches_in([payoff], "x", "t"), shaped_parts([payoff], "x", frozenset({"t"})))
        self._scans = self._scans or [even_states(extent, 513, WIDE_EDGE) for extent in self._region.extents]
        followed = [*map(argument_of, kinks.narrow), *kinks.switches][:_MOST_SEARCHES]
        with np.errstate(all="ignore"):
            for through in np.unique([self._start, *(self._centre(node) for node in followed if node)], axis=0):
                for k in range(len(through)):
                    scan, along = self._scans[k], functools.partial(self._along, through=through, k=k)
                    yield from self._between(payoff, kinks.points(along, scan, scan[257] - scan[256]), through, k)

    def _centre(self, node: Node) -> Array:
        """Where a formula turns back from 0, by a search along each axis in turn; or the start if it never does."""
        point = self._start.copy()
        for k in [*range(len(point))] * 3:
            scan, function = self._scans[k], self._along(node, point, k)
            values = function(scan)
            nearest = int(np.argmin(np.nan_to_num(np.abs(values), nan=math.inf)))
            if 0 < nearest < len(scan) - 1 and values[nearest - 1] * values[nearest + 1] > 0:
                point[k] = roots.turning_point(function, scan[nearest - 1], scan[nearest + 1], scan[1] - scan[0])
        return point

    def _between(self, payoff: Node, kink_points: Array, through: Array, k: int) -> Iterator[_Spike]:
        """The spikes of a payoff on the line along axis k through a point.

        Its kinks and jumps there are grouped into clusters of near neighbours. The payoff is sampled over three times
        the width of each, and the height is how far it goes above or below both ends of that sample.
        """
        extent = self._region.extents[k]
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
                yield _Spike(k, core[0], core[-1], height, self._likelihood(place))

    def _likelihood(self, w: Array) -> float:
        """A normal density's share of its peak, at twice the variance to be safe."""
        pairs = zip(self._region.extents, w, strict=True)
        scores = [beyond_drift(extent, float(extent.distance(np.array(place)))) for extent, place in pairs]
        return math.exp(-sum(score**2 for score in scores) / 4)

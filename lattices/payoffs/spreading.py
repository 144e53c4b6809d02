"""From a function of x with kinks and jumps to values at the nodes, so that it does not matter where those fall."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array

from ..walks.gaussian import GaussianWalk
from ..walks.sde import InterpolatedWalk
from .projection import UNPROJECTED_ENDS, cubic_weight

# Boole's rule. Its ends are drawn in, so that they stay on one side of a jump at a cut.
_ABSCISSAE, _WEIGHTS = np.linspace(0, 1, 5).clip(1e-6, 1 - 1e-6), np.array([7, 32, 12, 32, 7]) / 90
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# A stretch that seems to hold a jump is cut into so many parts, at most so many times. Below this share it is rounding.
_PARTS, _ROUNDS, _ROUNDING = 16, 3, 1e-9
# Where the weight of a corner is summed, in its widths.
_DISTANCES = np.linspace(0, 8, 161)
_erfc = np.vectorize(math.erfc, otypes=[float])


def _quadrature(function: Callable[[Array], Array], cuts: Array) -> tuple[Array, Array]:
    """Points, and the function's mass at each. Jumps that lie between the cuts are closed in on."""
    starts, lengths = cuts[:-1, None], np.diff(cuts)[:, None]
    all_points, masses = [], []
    for rounds_left in range(_ROUNDS, -1, -1):
        points = starts + lengths * _ABSCISSAE
        values = function(points.ravel()).reshape(points.shape)
        steepest = np.abs(np.diff(values)).max(axis=1)
        rough = np.abs(values @ _FOURTH_DIFFERENCE) > steepest / 2 + _ROUNDING * np.abs(values).max()
        rough &= rounds_left > 0
        all_points.append(points[~rough].ravel())
        masses.append((lengths * _WEIGHTS * values)[~rough].ravel())
        if not rough.any():
            break
        starts = (starts[rough] + lengths[rough] * np.arange(_PARTS) / _PARTS).reshape(-1, 1)
        lengths = np.repeat(lengths[rough] / _PARTS, _PARTS, axis=0)
    return np.concatenate(all_points), np.concatenate(masses)


def spread(
    walk: GaussianWalk | InterpolatedWalk,
    level: int,
    nodes: NDArray[np.intp],
    function: Callable[[Array], Array],
    marks: Array,
    positive: bool,
) -> Array:
    """For consecutive nodes, the integral of a function against each one's weight in cubic interpolation.

    If the weights must be `positive` they are those of linear interpolation: a right would clip a cubic's overshoot.
    """

    def of_index(indices: Array) -> Array:
        return function(walk.states(level, indices[None])[0])

    # The nodes of an `sde` are one move apart, so its walk may visit only every second one.
    stride = 2 if isinstance(walk, InterpolatedWalk) else 1
    reach, first = stride if positive else 2 * stride, int(nodes[0])
    edges = np.arange(first - reach, nodes[-1] + reach + 1)
    places = walk.indices(level, marks[None])[0]
    points, masses = _quadrature(of_index, np.union1d(edges, places[(edges[0] < places) & (places < edges[-1])]))
    cells, totals = np.floor(points).astype(int).clip(edges[0], edges[-2]), np.zeros(len(nodes) + 4 * reach)
    for offset in range(1 - reach, 1 + reach):
        distances = (points - cells - offset) / stride
        shares = 1 - np.abs(distances) if positive else cubic_weight(distances)
        totals += np.bincount(cells + offset - first + 2 * reach, masses * shares / stride, len(totals))
    totals = totals[2 * reach : -2 * reach]
    if isinstance(walk, InterpolatedWalk):
        # Paths may rest on an end or an interface, and the gaps beside those are uneven.
        uneven = np.abs(nodes[:, None] - [0, len(walk.x) - 1, *walk.interfaces]).min(axis=1) < UNPROJECTED_ENDS
        totals[uneven] = of_index(nodes[uneven].astype(float)) if uneven.any() else 0.0
    return totals


def balancing_bump(approach: float) -> float:
    """The `BUMP` with which a corner has the same weight as its jump, under the law of the paths that survive.

    Their density grows like 1 - exp(-`approach` r) at r widths from the wall, if they drift toward it.
    """
    density = -np.expm1(-max(approach, _ROUNDING) * _DISTANCES)
    return float(density @ shortfall(_DISTANCES, 0.0) / (density @ (_DISTANCES * np.exp(-(_DISTANCES**2) / 2))))


def shortfall(r: Array, bump: float) -> Array:
    """What a corner lacks of its jump at r widths from the wall, as a share."""
    near, shares = r <= _DISTANCES[-1], np.zeros(len(r))
    shares[near] = _erfc(r[near] / math.sqrt(2)) - bump * r[near] * np.exp(-(r[near] ** 2) / 2)
    return shares

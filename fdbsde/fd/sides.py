"""The side of a free boundary on which a point lies. Gamma jumps there, so no difference may reach across it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array, evaluate
from .history import History
from .mesh import Mesh
from .pde import Pde

# The nodes that are read along each axis, counted from the lower end of a point's cell, which is at `_LOWER`.
_OFFSETS, _LOWER = np.arange(-3, 5), 3
_ROUNDING = 1e-12


class Sides(NamedTuple):
    """Where n points in d dimensions lie relative to the free boundaries.

    Attributes
    ----------
    spans : (n, d, 2), the first and the last node along each axis that an interpolation may read.
    stopped : for each of the PDE's `limits`, whether u is that payoff around the point (n,).
    uncertain : (n, d), whether a boundary that is no node lies so near along the axis that the side is in doubt.
    """

    spans: NDArray[np.int64]
    stopped: list[NDArray[np.bool_]]
    uncertain: NDArray[np.bool_]


def sides(
    pde: Pde, mesh: Mesh, history: History, t: Array, w: Array, spans: NDArray[np.int64], pinned: NDArray[np.int64]
) -> Sides:
    """`spans` narrowed to the side of each point. On a line, a boundary at one of the `pinned` nodes is exact.

    The points are at times t (n,) and grid coordinates w (n, d). For each point and axis, it reads u on a line of 8
    nodes around the point, at the nearest time kept. A node is stopped if u there is, to rounding, at one of
    `pde.limits`: the payoffs of exercise (side 1, u above) and of cancellation (side -1, u below).
    """
    n, d = w.shape
    lower, nearest = np.empty((2, n, d), dtype=np.int64)
    for k, nodes in enumerate(mesh.axes):
        lower[:, k] = nodes[1:-1].searchsorted(w[:, k])
        nearest[:, k] = lower[:, k] + (2 * w[:, k] > nodes[lower[:, k]] + nodes[lower[:, k] + 1])
    lines = np.minimum(np.maximum(lower[:, :, None] + _OFFSETS, spans[:, :, :1]), spans[:, :, 1:])
    # The index along axis k of each node on the line along each axis: d arrays (n, d, offsets).
    index = [lines]
    if d > 1:
        index = [np.where((np.arange(d) == k)[:, None], lines, nearest[:, k, None, None]) for k in range(d)]
    rows = _nearest_rows(history.times, t)[:, None, None]
    times, u = history.times[rows], history.values.reshape(-1, *mesh.shape)[(rows, *index)]
    x = mesh.coordinates.states(times, [nodes[along] for nodes, along in zip(mesh.axes, index, strict=True)])
    at_limits = []
    for payoff, side in pde.limits:
        paid = evaluate(payoff, t=times, x=x)
        at_limits.append(side * (u - paid) <= _ROUNDING * np.abs(paid))
    stopped = functools.reduce(np.logical_or, at_limits)
    if stopped.all() or not stopped.any():
        return Sides(spans, [each.all(axis=(1, 2)) for each in at_limits], np.zeros((n, d), dtype=bool))
    # A span ends at the nearest stopped node in each direction and includes it, as the scheme's own differences do. It
    # is narrowed only if 3 nodes remain, enough for a parabola.
    first = np.where(stopped[..., : _LOWER + 1], lines[..., : _LOWER + 1], spans[:, :, :1]).max(axis=2)
    last = np.where(stopped[..., _LOWER + 1 :], lines[..., _LOWER + 1 :], spans[:, :, 1:]).min(axis=2)
    narrowed = np.where((last - first >= 2)[..., None], np.stack([first, last], axis=2), spans)
    # The side is in doubt if the point's cell, or one next to it, has just one stopped end, and that is not pinned.
    near, near_lines = stopped[..., _LOWER - 1 : _LOWER + 3], lines[..., _LOWER - 1 : _LOWER + 3]
    stopped_ends = np.where(near[..., 1:], near_lines[..., 1:], near_lines[..., :-1])
    uncertain = ((near[..., 1:] != near[..., :-1]) & ~np.isin(stopped_ends, pinned)).any(axis=2)
    return Sides(narrowed, [each[..., _LOWER : _LOWER + 2].all(axis=(1, 2)) for each in at_limits], uncertain)


def _nearest_rows(times: Array, t: Array) -> NDArray[np.int64]:
    """The row nearest to each t among decreasing times. Of a date's two rows it is the second, as in interpolation."""
    if not t.any():
        return np.full(len(t), len(times) - 1)
    later = np.maximum(np.searchsorted(-times, -t, side="right") - 1, 0)
    earlier = np.minimum(later + 1, len(times) - 1)
    return np.where(times[later] - t <= t - times[earlier], later, earlier)

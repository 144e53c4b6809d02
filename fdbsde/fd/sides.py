"""The side of a free boundary on which a point lies. Gamma jumps there, so no difference may reach across it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array, evaluate
from ..runtime.jit import bare, kernel, shared
from .history import History, nearest_row
from .mesh import Mesh
from .pde import Pde

# A point's line is so many nodes along one axis, of which this one is the lower end of its cell.
LINE_NODES, LOWER = 8, 3
# In cells: how far a free boundary may be from where the finest grid has it, and a step that only just leaves a point.
BOUNDARY_PLAY, HAIR = 1.5, 1e-6
# Gamma is in doubt within so many cells of an end of the mesh.
END_CELLS = 2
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


@shared
def is_at_limit(u: Any, paid: Any, side: int) -> Any:
    """Whether u is, to rounding, at a payoff that it lies above (`side` 1) or below (-1). The node is then stopped."""
    return side * (u - paid) <= _ROUNDING * abs(paid)


@bare
def side_on_line(
    stopped: NDArray[np.bool_], line: NDArray[np.int64], span: tuple[int, int], kinks: NDArray[np.int64]
) -> tuple[tuple[int, int], bool]:
    """A point's span narrowed to its side, and whether that side is uncertain.

    `line` has the indices of the point's line, and `stopped` says which are. A boundary at one of the `kinks` is exact.
    """
    # A span ends at the nearest stopped node in each direction and includes it, as the scheme's own differences do. It
    # is narrowed only if 3 nodes remain, enough for a parabola.
    first, last = span
    for k in range(LINE_NODES):
        if stopped[k]:
            first, last = (max(first, line[k]), last) if k <= LOWER else (first, min(last, line[k]))
    # The side is uncertain if the point's cell, or one next to it, has just one stopped end.
    uncertain = False
    for k in range(LOWER - 1, LOWER + 2):
        if stopped[k] != stopped[k + 1]:
            on_kink = False
            for kink in kinks:
                on_kink |= kink == line[k if stopped[k] else k + 1]
            uncertain |= not on_kink
    return (first, last) if last - first >= 2 else span, uncertain


@kernel
def _narrow(stopped: NDArray[np.bool_], lines: NDArray[np.int64], spans: NDArray[np.int64]) -> NDArray[np.bool_]:
    """`side_on_line` for each point and axis. It changes the spans, and returns where the side is uncertain."""
    uncertain = np.empty(lines.shape[:2], dtype=np.bool_)
    for point, axis in np.ndindex(uncertain.shape):
        span, line = spans[point, axis], lines[point, axis]
        narrowed, uncertain[point, axis] = side_on_line(stopped[point, axis], line, (span[0], span[1]), line[:0])
        span[0], span[1] = narrowed
    return uncertain


@kernel
def _nearest_rows(times: Array, t: Array) -> NDArray[np.int64]:
    rows = np.empty(len(t), dtype=np.int64)
    for k in range(len(t)):
        rows[k] = nearest_row(times, t[k])
    return rows


def sides(pde: Pde, mesh: Mesh, history: History, t: Array, w: Array, spans: NDArray[np.int64]) -> Sides:
    """The sides of n points, at times t (n,) and w (n, d) in the coordinates of a grid of two or three dimensions.

    Along each axis it reads the line through the nearest node, in the row of the history nearest in time.
    """
    n, d = w.shape
    lower, nearest = np.empty((2, n, d), dtype=np.int64)
    for k, nodes in enumerate(mesh.axes):
        lower[:, k] = nodes[1:-1].searchsorted(w[:, k])
        nearest[:, k] = lower[:, k] + (2 * w[:, k] > nodes[lower[:, k]] + nodes[lower[:, k] + 1])
    lines = np.minimum(np.maximum(lower[:, :, None] + np.arange(LINE_NODES) - LOWER, spans[:, :, :1]), spans[:, :, 1:])
    # The index along axis k of each node on the line along each axis: d arrays (n, d, LINE_NODES).
    index = [np.where((np.arange(d) == k)[:, None], lines, nearest[:, k, None, None]) for k in range(d)]
    rows = _nearest_rows(history.times, np.array(t, dtype=float))[:, None, None]
    times, u = history.times[rows], history.values.reshape(-1, *mesh.shape)[(rows, *index)]
    x = mesh.coordinates.states(times, [nodes[along] for nodes, along in zip(mesh.axes, index, strict=True)])
    at_limits = [is_at_limit(u, evaluate(payoff, t=times, x=x), side) for payoff, side in pde.limits]
    narrowed = spans.copy()
    uncertain = _narrow(np.ascontiguousarray(np.any(at_limits, axis=0)), np.ascontiguousarray(lines), narrowed)
    return Sides(narrowed, [each[..., LOWER : LOWER + 2].all(axis=(1, 2)) for each in at_limits], uncertain)

"""What the steppers share about barriers: which nodes touch one."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array, evaluate
from .pde import Pde, coordinates_in

# A node with less than this share of a neighbour's distance is on the barrier but for rounding.
ON_BARRIER = 1e-7


def barrier_distances(pde: Pde, t: float, nodes: Array) -> Array:
    """The distance to a continuous barrier from the `nodes` of its axis. It is exactly 0 on the barrier."""
    assert pde.barrier_distance is not None
    distance = evaluate(pde.barrier_distance, t=t, x=[nodes] * pde.equation.dimension)
    padded = np.concatenate([distance[:1], distance, distance[-1:]])
    return np.where(np.abs(distance) <= ON_BARRIER * np.maximum(padded[:-2], padded[2:]), 0.0, distance)


def spans(pde: Pde, axes: list[Array], t: Array, w: Array) -> NDArray[np.int64]:
    """For points (n, d), the first and last node along each axis that lie on their side of a barrier: (n, d, 2).

    u has a kink at the barrier, so an interpolation must keep within these.
    """
    bounds = np.zeros((len(t), len(axes), 2), dtype=np.int64)
    for k, nodes in enumerate(axes):
        bounds[:, k, 1] = len(nodes) - 1
    if pde.barrier_distance is None:
        return bounds
    (k,) = coordinates_in([pde.barrier_distance])
    nodes, times = axes[k], t if pde.moving_barrier else np.zeros_like(t)
    inside = evaluate(pde.barrier_distance, t=t, x=w.T) > 0
    for time in np.unique(times) if pde.moving_barrier else [0.0]:
        distance = barrier_distances(pde, time, nodes)
        for side, across in ((inside, distance < 0), (~inside, distance > 0)):
            points, fences = side & (times == time), np.concatenate([[-1], np.flatnonzero(across), [len(nodes)]])
            # The fences are the indices of the nodes across the barrier, and one beyond each end. A point's span lies
            # strictly between the fence below it and the fence above it.
            above = 1 + np.searchsorted(nodes[across], w[points, k])
            first, last = fences[above - 1] + 1, fences[above] - 1
            # A side too thin for a parabola is left to the nodes around it.
            bounds[points, k] = np.where(
                (last - first >= 2)[:, None], np.stack([first, last], axis=1), bounds[points, k]
            )
    return bounds


def nearest_survivors(pde: Pde, axes: list[Array], t: float, w: Array) -> Array:
    """The points (n, d), with each that touches a continuous barrier moved to the nearest plane of nodes inside."""
    assert pde.barrier_distance is not None
    (k,) = coordinates_in([pde.barrier_distance])
    inside, moved = axes[k][barrier_distances(pde, t, axes[k]) > 0], w.copy()
    if len(inside):
        touched = evaluate(pde.barrier_distance, t=t, x=w.T) <= 0
        moved[touched, k] = inside[np.searchsorted((inside[1:] + inside[:-1]) / 2, w[touched, k])]
    return moved

"""Where the exercise region ends, from the values and the payoff on a mesh at one time."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array


def boundary_points(states: Array, u: Array, payoff: Array, american: bool) -> Array:
    """The points (n, d) of the boundary: between nodes on a line, and the nearest nodes in more dimensions."""
    if u.ndim == 1:
        return np.reshape(_region_ends(states[:, 0], u, u - payoff, american), (-1, 1))
    waiting = u > payoff + 1e-12 * np.abs(payoff)
    padded, beside = np.pad(waiting, 1), np.full(waiting.shape, False)
    for axis in range(waiting.ndim):
        beside |= (np.roll(padded, 1, axis) | np.roll(padded, -1, axis))[(slice(1, -1),) * waiting.ndim]
    return states[beside & ~waiting & (payoff != 0)]


def _region_ends(x: Array, u: Array, gap: Array, american: bool) -> list[float]:
    """Where the continuation value crosses the payoff or, for American exercise, leaves it. `gap` is u - payoff."""
    ends = []
    stopped = gap <= 0
    for i in np.nonzero(stopped[1:] != stopped[:-1])[0]:
        held, step = (i, 1) if stopped[i] else (i + 1, -1)
        near, far = held + step, held + 2 * step
        # Far out of the money both vanish, and which is larger is a matter of rounding.
        if not 2 <= i < len(x) - 3 or gap[far] <= 1e-11 * np.median(np.abs(u)) + 1e-11 * abs(u[far]) + 1e-14:
            continue
        if not american:
            ends.append(x[held] + (x[near] - x[held]) * gap[held] / (gap[held] - gap[near]))
        elif u[held] != 0 and gap[far] > gap[near]:
            # Smooth pasting: the root of the gap is linear in the distance from the boundary.
            roots = np.sqrt(gap[[near, far]])
            end = x[near] - roots[0] * (x[far] - x[near]) / (roots[1] - roots[0])
            ends.append(float(np.clip(end, *sorted((x[held - step], x[near])))))
    return ends

"""The error of u and of each derivative at a point, but for breaks and the ends of the mesh.

The numbers of a point are one row: u, its d slopes, its d^2 second derivatives and u_t. The error of each is

    caution * (its distance to the grids' limit) + (truncation + unresolved) * smooth,

where `smooth` turns an error in u into one in that number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..formulas.tree import Array
from ..runtime.jit import helper, kernel
from ..solving.sequences import distances_to_limit

# The window of likely states spans about so many times the length over which an error that is smooth changes.
_LENGTHS_IN_WINDOW = 12.0
# Rounding leaves each node off by up to so many units in the last place of the largest values near it.
_ROUNDINGS = 32 * np.finfo(float).eps


class LastGrids(NamedTuple):
    """What the errors of derivatives need to know of a solve.

    Attributes
    ----------
    resolutions : those of the last grids.
    window : (d,), the width of the box of likely states.
    points, steps, rounding : the finest grid's most nodes along an axis, its steps, and its rounding error in u.
    unseen : the errors in u that the differences between grids do not show.
    """

    resolutions: Array
    window: Array
    maturity: float
    points: int
    steps: int
    rounding: float
    caution: float
    unseen: float


@helper
def _magnifications(grids: LastGrids) -> tuple[Array, Array]:
    """What an error of 1 in u does to each number: if it is smooth, and if it changes from node to node."""
    d, cells = len(grids.window), grids.points / _LENGTHS_IN_WINDOW
    smooth, rough = np.ones(2 + d + d * d), np.ones(2 + d + d * d)
    for j in range(d):
        smooth[1 + j] = _LENGTHS_IN_WINDOW / max(grids.window[j], 1e-150)
        rough[1 + j] = smooth[1 + j] * cells
    for k in range(d * d):
        smooth[1 + d + k] = smooth[1 + k // d] * smooth[1 + k % d]
        rough[1 + d + k] = smooth[1 + d + k] * cells**2
    smooth[-1], rough[-1] = 1 / grids.maturity, max(grids.steps, cells**2) / grids.maturity
    return smooth, rough


@kernel
def regular_errors(grids: LastGrids, x: Array, values: Array, reported: Array) -> Array:
    """The errors of the `reported` numbers (n, numbers) at the states x (n, d), from `values` (n, grids, numbers)."""
    smooth, rough = _magnifications(grids)
    errors, noise = np.empty(reported.shape), np.empty(len(smooth))
    for point in range(len(x)):
        # Rounding is in proportion to |u| + sum |x_k u_k|, and differences magnify it by `rough`.
        finest = values[point, -1]
        size = abs(finest[0])
        for k in range(x.shape[1]):
            size += abs(finest[1 + k] * x[point, k])
        for k in range(len(noise)):
            noise[k] = _ROUNDINGS * (size * rough[k] + abs(finest[k])) + grids.rounding * smooth[k]
        for k, distance in enumerate(distances_to_limit(reported[point], values[point], grids.resolutions, noise)):
            errors[point, k] = grids.caution * distance + grids.unseen * smooth[k]
    return errors

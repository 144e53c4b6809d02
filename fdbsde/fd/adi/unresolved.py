"""Errors in two and three dimensions that the differences between grids may not show."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..domain.extent import beyond_drift
from .region import AdiRegion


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

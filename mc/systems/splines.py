"""Kernels for sums of tensor-product B-splines, with one set of coefficients for each component and mode.

A design matrix is held by its entries that are not 0: `index` and `weight`, both of shape (entries, points).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import inner, kernel

Integers = NDArray[np.int64]


@inner
def _pieces(order: int, s: float) -> tuple[float, float, float, float]:
    """The B-splines of order 3 or 4 at the share s of a cell."""
    r = 1 - s
    if order == 3:
        return r * r / 2, 0.5 + s * r, s * s / 2, 0.0
    return r * r * r / 6, 2 / 3 - s * s * (1 - s / 2), 2 / 3 - r * r * (1 - r / 2), s * s * s / 6


@inner
def _slopes(order: int, s: float) -> tuple[float, float, float, float]:
    r = 1 - s
    if order == 3:
        return -r, r - s, s, 0.0
    return -r * r / 2, s * (1.5 * s - 2), r * (2 - 1.5 * r), s * s / 2


@kernel
def tensor_entries(
    places: Array, axes: Integers, cells: int, order: int, differentiated: int, index: Integers, weight: Array
) -> None:
    """Fill the entries of one product of splines in some `axes` of the `places`, which run from 0 to 1 over the cells.

    Beyond that each spline continues as a line. The axis `differentiated`, if among them, gives its slopes instead.
    """
    n, filled = places.shape[1], 1
    factors, first = np.empty((4, n)), np.empty(n, dtype=np.int64)
    for p in range(n):
        index[0, p], weight[0, p] = 0, 1.0
    for axis in axes:
        for p in range(n):
            place = places[axis, p] * cells
            inside = min(max(place, 0.0), cells * (1 - 1e-15))
            first[p] = int(inside)
            values, slopes = _pieces(order, inside - first[p]), _slopes(order, inside - first[p])
            level, tilt = (0.0, float(cells)) if axis == differentiated else (1.0, place - inside)
            factors[0, p] = level * values[0] + tilt * slopes[0]
            factors[1, p] = level * values[1] + tilt * slopes[1]
            factors[2, p] = level * values[2] + tilt * slopes[2]
            factors[3, p] = level * values[3] + tilt * slopes[3]
        # The entries so far are overwritten last.
        for k in range(order - 1, -1, -1):
            for entry in range(filled):
                for p in range(n):
                    index[k * filled + entry, p] = index[entry, p] * (cells + order - 1) + first[p] + k
                    weight[k * filled + entry, p] = weight[entry, p] * factors[k, p]
        filled *= order


@kernel
def in_all_modes(coefficients: Array, index: Integers, weight: Array, out: Array) -> None:
    """Add the splines (functions, basis) at the points to `out` (functions, points)."""
    for function in range(len(out)):
        own, found = coefficients[function], out[function]
        for entry in range(len(index)):
            for p in range(index.shape[1]):
                found[p] += own[np.uint64(index[entry, p])] * weight[entry, p]


@kernel
def projected(responses: Array, index: Integers, weight: Array, out: Array) -> None:
    """Add the products of the responses (functions, points) with the basis to `out` (functions, basis)."""
    for function in range(len(out)):
        own, found = responses[function], out[function]
        for entry in range(len(index)):
            for p in range(index.shape[1]):
                found[np.uint64(index[entry, p])] += own[p] * weight[entry, p]


@kernel
def add_products(index: Integers, weight: Array, importance: Array, out: Array) -> None:
    """Add the matrix of the normal equations to `out`. Here `index` and `weight` have a row for each point."""
    for p in range(len(index)):
        for a in range(index.shape[1]):
            found, factor = out[index[p, a]], importance[p] * weight[p, a]
            for b in range(index.shape[1]):
                found[np.uint64(index[p, b])] += factor * weight[p, b]

"""The driver's slopes as coefficients, for a driver too steep to be explicit.

With them in the sweeps, a step of Hundsdorfer and Verwer's scheme is a Rosenbrock step of second order. Where the
drift that they add swamps the noise of a cell, diffusion is added just as far as monotonicity needs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...formulas.tree import Array
from ..stencil import FIRST
from .operator import AdiCoefficients, along, least_diffusion
from .pde import AdiPde


def difference(u: Array, weights: Array, axis: int, order: int) -> Array:
    """The `FIRST` or the `SECOND` derivative along an axis, by its stencil."""
    changes = np.diff(u, axis=axis)
    slope, before, after = np.zeros(u.shape), [slice(None)] * 3, [slice(None)] * 3
    before[axis], after[axis] = slice(None, -1), slice(1, None)
    slope[tuple(before)] = along(weights[order + 2, :-1], axis) * changes
    slope[tuple(after)] -= along(weights[order, 1:], axis) * changes
    return slope


def _widest_nearby(values: Array, axis: int) -> Array:
    """The largest of each value and its neighbours. At a kink the central slope hides the drift on both sides."""
    largest = values.copy()
    lines, source = np.moveaxis(largest, axis, 0), np.moveaxis(values, axis, 0)
    np.maximum(lines[1:], source[:-1], out=lines[1:])
    np.maximum(lines[:-1], source[1:], out=lines[:-1])
    return largest


def linearised(
    pde: AdiPde,
    own: AdiCoefficients,
    t: float,
    w: Sequence[Array],
    stencils: list[Array],
    values: Array,
    upwinded: tuple[int, ...],
) -> tuple[AdiCoefficients, AdiCoefficients]:
    """The coefficients for the explicit passes and for the sweeps, from the PDE's `own` and the current values.

    Along the `upwinded` axes the driver stays explicit.
    """
    d = len(stencils)
    u = values.reshape((1,) * (3 - d) + values.shape)
    x = np.array([np.broadcast_to(each, u.shape) for each in pde.coordinates.states(t, w)])
    grad = np.array([difference(u, weights, k + 3 - d, FIRST) for k, weights in enumerate(stencils)])
    slopes = pde.slopes_formula(t, x, y=u, grad=grad).reshape(1 + d, *u.shape)
    # A derivative may fail to exist, as that of a root does at 0. It only steadies the step, so 0 will do.
    by_value, *by_slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    covariance, drift = dict(own.covariance), dict(own.drift)
    for k, weights in enumerate(stencils):
        if k in upwinded:
            continue
        axis = k + 3 - d
        drift[k] = own.drift[k] + by_slopes[k]
        needed = 2 * _widest_nearby(least_diffusion(drift[k], weights, axis), axis)
        covariance[k, k] = np.maximum(covariance[k, k], needed)
    # A growing mode is left explicit: in the sweeps it could make them singular.
    implicit = AdiCoefficients(dict(covariance), drift, own.reaction + np.minimum(by_value, 0))
    return AdiCoefficients(covariance, own.drift, own.reaction), implicit

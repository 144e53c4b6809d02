"""The driver's slopes as coefficients, for a driver too steep to be explicit.

With them in the sweeps, a step of Hundsdorfer and Verwer's scheme is a Rosenbrock step of second order. Where the
drift that they add swamps the noise of a cell, diffusion is added just as far as monotonicity needs.
"""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..stencil import FIRST
from .operator import AdiCoefficients, axis_of, difference, least_diffusion
from .pde import AdiPde


def _largest_nearby(values: Array, axis: int) -> Array:
    """The largest of each value and its neighbours. At a kink the central slope hides the drift on both sides."""
    largest = values.copy()
    lines, source = np.moveaxis(largest, axis, 0), np.moveaxis(values, axis, 0)
    np.maximum(lines[1:], source[:-1], out=lines[1:])
    np.maximum(lines[:-1], source[1:], out=lines[:-1])
    return largest


def linearised(
    pde: AdiPde, own: AdiCoefficients, t: float, w: list[Array], stencils: list[Array], u: Array, axes: list[int]
) -> tuple[AdiCoefficients, AdiCoefficients]:
    """The coefficients for the explicit passes, and for sweeps that hold the driver's slopes in u and along `axes`."""
    d = len(stencils)
    x = np.array([np.broadcast_to(each, u.shape) for each in pde.coordinates.states(t, w)])
    grad = np.array([difference(u, stencils, k, FIRST) for k in range(d)])
    slopes = pde.slopes_formula(t, x, y=u, grad=grad).reshape(1 + d, *u.shape)
    # A derivative may fail to exist, as that of a root does at 0. It only steadies the step, so 0 will do.
    by_value, *by_slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    covariance, drift = dict(own.covariance), dict(own.drift)
    for k in axes:
        drift[k] = own.drift[k] + by_slopes[k]
        needed = 2 * _largest_nearby(least_diffusion(drift[k], stencils, k), axis_of(k, d))
        covariance[k, k] = np.maximum(covariance[k, k], needed)
    # A growing mode is left explicit: in the sweeps it could make them singular.
    implicit = AdiCoefficients(dict(covariance), drift, own.reaction + np.minimum(by_value, 0))
    return AdiCoefficients(covariance, own.drift, own.reaction), implicit

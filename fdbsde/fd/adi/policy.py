"""A controlled volatility in two and three dimensions.

Each step holds, at every node, the control that is optimal for the values at its start, and is then a linear one. The
optimum is stationary, so a control that is a step old costs only the square of the step.
"""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..stencil import FIRST, SECOND
from .operator import AdiCoefficients, axis_of, difference, least_diffusion
from .pde import AdiPde


def _second_derivative(u: Array, grad: list[Array], stencils: list[Array], j: int, k: int) -> Array:
    """The second derivative of u along axes j and k. As in the operator, a mixed one vanishes on the edges."""
    if j == k:
        return difference(u, stencils, k, SECOND)
    mixed = difference(grad[j], stencils, k, FIRST)
    for coordinate in (j, k):
        mixed.swapaxes(0, axis_of(coordinate, len(stencils)))[[0, -1]] = 0
    return mixed


def under_policy(
    pde: AdiPde, own: AdiCoefficients, t: float, w: list[Array], stencils: list[Array], u: Array
) -> tuple[AdiCoefficients, Array]:
    """The coefficients and the source of the linear equation, from the PDE's `own` and the current u.

    The nonlinear term f becomes f + f_y du + f_p . d(grad u) + f_q : d(D2 u) about that u. Its derivatives join
    the reaction, the drift and the covariance, and what is left is the source.
    """
    d = len(stencils)
    grad = [difference(u, stencils, k, FIRST) for k in range(d)]
    curvatures = [_second_derivative(u, grad, stencils, j, k) for j, k in pde.pairs]
    inputs = np.array(np.broadcast_arrays(*w, u, *grad, *curvatures))
    source, *slopes = pde.policy_formula(t, inputs).reshape(-1, *u.shape)
    for slope, variable in zip(slopes, inputs[d:], strict=True):
        # A derivative may fail to exist, as that of a root does at 0. The source then keeps its term whole.
        slope[~np.isfinite(slope)] = 0.0
        source -= slope * variable
    f_y, f_p, f_q = slopes[0], slopes[1 : 1 + d], dict(zip(pde.pairs, slopes[1 + d :], strict=True))
    drift, covariance = {k: own.drift[k] + f_p[k] for k in range(d)}, dict(f_q)
    for k in range(d):
        covariance[k, k] = np.maximum(own.covariance[k, k] + 2 * f_q[k, k], 2 * least_diffusion(drift[k], stencils, k))
    return AdiCoefficients(covariance, drift, own.reaction + f_y), source

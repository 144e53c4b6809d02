"""A controlled volatility in two and three dimensions.

Each step holds, at every node, the control that is optimal for the values at its start, and is then a linear one. The
optimum is stationary, so a control that is a step old costs only the square of the step.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...formulas.tree import Array
from ..stencil import FIRST, SECOND
from .linearised import difference
from .operator import AdiCoefficients, least_diffusion
from .pde import AdiPde


def _second_derivative(u: Array, grad: list[Array], stencils: list[Array], j: int, k: int) -> Array:
    """The second derivative of u along axes j and k. As in the operator, a mixed one vanishes on the edges."""
    unused = 3 - len(stencils)
    if j == k:
        return difference(u, stencils[k], k + unused, SECOND)
    mixed = difference(grad[j], stencils[k], k + unused, FIRST)
    for axis in (j + unused, k + unused):
        mixed.swapaxes(0, axis)[[0, -1]] = 0
    return mixed


def under_policy(
    pde: AdiPde, own: AdiCoefficients, t: float, w: Sequence[Array], stencils: list[Array], values: Array
) -> tuple[AdiCoefficients, Array]:
    """The coefficients and the source of the linear equation, from the PDE's `own` and the current values.

    The nonlinear term f becomes f + f_y du + f_p . d(grad u) + f_q : d(D2 u) about those values. Its derivatives join
    the reaction, the drift and the covariance, and what is left is the source.
    """
    d = len(stencils)
    u = values.reshape((1,) * (3 - d) + values.shape)
    grad = [difference(u, weights, k + 3 - d, FIRST) for k, weights in enumerate(stencils)]
    curvatures = [_second_derivative(u, grad, stencils, j, k) for j, k in pde.pairs]
    inputs = np.array(np.broadcast_arrays(*w, u, *grad, *curvatures))
    # The slopes are f_y, then f_p for each axis, then f_q for each pair of axes: the order of `inputs` after w.
    source, *slopes = pde.policy_formula(t, inputs).reshape(-1, *u.shape)
    for slope, variable in zip(slopes, inputs[d:], strict=True):
        # A derivative may fail to exist, as that of a root does at 0. The source then keeps its term whole.
        slope[~np.isfinite(slope)] = 0.0
        source -= slope * variable
    drift = {k: own.drift[k] + slopes[1 + k] for k in range(d)}
    covariance = dict(zip(pde.pairs, slopes[1 + d :], strict=True))
    for k, weights in enumerate(stencils):
        needed = 2 * least_diffusion(drift[k], weights, k + 3 - d)
        covariance[k, k] = np.maximum(own.covariance[k, k] + 2 * covariance[k, k], needed)
    return AdiCoefficients(covariance, drift, own.reaction + slopes[0]), source

"""A controlled volatility on a line. The nonlinear term then reads u'' too, and Newton's method is policy iteration."""

from __future__ import annotations

import numpy as np

from ...runtime.jit import bare
from ...runtime.pointers import Pointer, at
from ..stencil import HALF_ABOVE, HALF_BELOW
from .compiled import BY_CURVATURE, BY_SLOPE, DRIFT, VARIANCE
from .operator import Line, Work, assemble


@bare
def assemble_policy(line: Line, u: Pointer, first: np.bool_, work: Work) -> None:
    """A and the constant under the latest policy, with the diffusion that monotonicity needs.

    What is added for that only grows within a step, from its `first` iteration on, so that the policies cannot cycle.
    """
    n = len(line.nodes)
    by_curvature = at(work.linearised, BY_CURVATURE * n)
    for i in range(n):
        own = max(0.5 * work.coefficients[VARIANCE * n + i] + by_curvature[i], 0.0)
        velocity = work.coefficients[DRIFT * n + i] + work.linearised[BY_SLOPE * n + i]
        needed = max(velocity * line.weights[HALF_ABOVE, i], -velocity * line.weights[HALF_BELOW, i])
        work.added[i] = max(needed - own, 0.0 if first else work.added[i])
        work.diffusion[i] = own + work.added[i]
    assemble(line, u, work)
    for i in range(n):
        work.constant[i] -= by_curvature[i] * work.curvature[i]

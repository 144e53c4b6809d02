"""A problem with no time to run, which every method answers alike."""

from __future__ import annotations

import math

import numpy as np

from ..errors import SolverError
from ..formulas.tree import evaluate
from ..problem.equation import Equation, z_from_delta
from .estimate import Estimate


def at_maturity(equation: Equation) -> Estimate:
    """The terminal function at the start. At a kink, delta is the mean of the two slopes."""
    start = equation.dynamics.start
    steps = 1e-6 * np.maximum(np.abs(start), 1e-3)
    x = start[:, None] + np.hstack([np.zeros((len(start), 1)), np.diag(steps), -np.diag(steps)])
    values = np.broadcast_to(evaluate(equation.terminal, x=x), x.shape[1])
    if not math.isfinite(values[0]):
        raise SolverError(
            f"the terminal function is {values[0]} at the start, x = {start.tolist()}; make it finite there"
        )
    up, down = values[1:].reshape(2, -1)
    delta = (up - down) / (2 * steps)
    z = z_from_delta(equation, 0.0, start[None], delta[None])[0]
    return Estimate(value=float(values[0]), error=0.0, sources=(), z=z, delta=delta)

"""What a method tells the refinement about its fits, level by level; and the completion of a fit at time 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Equation

from ..engine.backward import LEAVING
from ..engine.simulation import Simulation
from ..valuation.fitted import Fitted
from ..valuation.stepper import Valuation

# Each gains a factor of f_y dt, which is small on any usable grid.
_PICARD_ITERATIONS = 20


class Design(NamedTuple):
    """The sizes of a level. `fit(replication)` costs `work`, and its value is read at time `last`.

    Work is counted in coordinates of path steps, of roughly 10 ns. A step of a path through the regressor interface
    costs `step_work`. Kernels can evaluate a fit that has `assemble`, which makes one from its `coefficients`; any
    other is the same for all replications.
    """

    sizes: dict[str, Any]
    work: float
    times: Array
    last: int
    fit: Callable[[int], Fitted]
    step_work: float
    assemble: Callable[[list[Array]], Fitted] | None = None


class Family(NamedTuple):
    """A kind of fit. `design(level, paths)` takes each replication's share of the fresh paths, if that is fixed."""

    name: str
    design: Callable[[int, int | None], Design]


def set_origin(simulation: Simulation, valuation: Valuation, before_driver: float, z: Array) -> None:
    """Complete a fit at time 0, where y solves the step's implicit equation."""
    start, y = simulation.equation.dynamics.start, before_driver
    grad = simulation.equation.derived(gradient_of_z) @ z
    extra = np.linalg.norm(valuation.reference.origin[1 : 1 + simulation.d]) if valuation.has_reference else 0.0
    for _ in range(_PICARD_ITERATIONS if valuation.backward.driver.address else 0):
        f = evaluate(
            simulation.remainder, t=0.0, x=start[:, None], y=y, z=z[:, None], grad=grad[:, None], readings=float(extra)
        ).item()
        if not math.isfinite(f):
            break  # The fresh paths will meet this, and say where.
        y, before = before_driver + valuation.backward.weights[LEAVING, 0] * f, y
        if y == before:
            break
    valuation.fit.origin[:] = [y, *z, *grad]


def gradient_of_z(equation: Equation) -> Array:
    """The matrix that gives the shortest grad u for a Z at the start."""
    return np.linalg.pinv(equation.derived(Simulation).sigma(0.0, equation.dynamics.start).T, rcond=1e-7).astype(float)

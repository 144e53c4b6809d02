"""How far the drift that a driver implies could take the paths, whatever the solution."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, growth
from fdbsde.problem import Equation

from .simulation import Simulation

# The times at which the driver is read, and a size of z beside which its other inputs are nothing.
_TIMES, _LARGE = 8, 1e9
# A drift of fewer deviations than this leads nowhere that ordinary paths do not go.
FAR_DRIFT = 2.0


def driver_to_both_sides(simulation: Simulation, t: float, x: Array, grad: Array, size: float) -> Array:
    """The driver's remainder at y = 0 and a state (d,), where grad u is along `grad` and z is -size, 0 and size."""
    assert simulation.driver is not None
    z = simulation.sigma(t, x).T @ grad
    factors = size / (np.linalg.norm(z) or math.inf) * np.array([-1.0, 0.0, 1.0])
    inputs = {"y": np.zeros(3), "z": np.outer(z, factors), "grad": np.outer(grad, factors)}
    readings = np.zeros((len(simulation.equation.readings) or 1, 3))
    return np.nan_to_num(simulation.driver(t, np.outer(x, np.ones(3)), **inputs, readings=readings)[0])


def drift_reach(equation: Equation) -> float:
    """The most deviations of the whole life by which the driver's slope in z can move W; infinite if it has no bound.

    It is judged at the start, for a gradient in the raw state along all coordinates at once.
    """
    simulation, dynamics = equation.derived(Simulation), equation.dynamics
    if simulation.driver is None or not simulation.remainder.variables & {"z", "grad"}:
        return 0.0
    if growth(simulation.remainder, frozenset({"z", "grad"})) > 1:
        return math.inf
    grad = 1 / np.where(dynamics.logarithmic, dynamics.start, 1.0)
    rates = []
    for t in equation.maturity * (np.arange(_TIMES) + 0.5) / _TIMES:
        down, middle, up = driver_to_both_sides(simulation, t, dynamics.start, grad, _LARGE)
        rates.append(max(abs(up - middle), abs(down - middle)) / _LARGE)
    return float(np.mean(rates)) * math.sqrt(equation.maturity)

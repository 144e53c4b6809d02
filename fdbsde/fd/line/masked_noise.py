"""The errors that upwinding hides by taking the place of the model's own noise.

Where the drift v dominates, the scheme's weight of u'' is |v| cell / 2 instead of the diffusion D. The grids then
converge, however regularly, to the equation without D there, until the cells are small enough. A Gaussian model has one
ratio of D to v everywhere, which `upwinding_overshoot` allows for. In an `sde` only a stretch may be upwinded.
"""

from __future__ import annotations

import math

import numpy as np

from ...formulas.abi import call_formula
from ...formulas.tree import Array
from ...runtime.jit import bare, helper
from .compiled import COEFFICIENT_ROWS, COEFFICIENTS, DRIFT, VARIANCE, CompiledLine, formula
from .sampling import MeshNodes

# The coefficients and u'' are read at t = 0 alone, so the effects count twice.
_SAFETY = 2.0


@helper
def _coefficients(line: CompiledLine, nodes: Array) -> Array:
    rows = np.empty((COEFFICIENT_ROWS, len(nodes)))
    call_formula(formula(line, COEFFICIENTS), len(nodes), len(nodes), 0.0, rows, x=nodes)
    return rows


@bare
def _cell_ahead(nodes: Array, coefficients: Array, i: int) -> float:
    """The cell into which the drift carries the state from an inner node."""
    return nodes[i + 1] - nodes[i] if coefficients[DRIFT, i] > 0 else nodes[i] - nodes[i - 1]


@bare
def _is_upwinded(nodes: Array, coefficients: Array, i: int) -> bool:
    return abs(coefficients[DRIFT, i]) * _cell_ahead(nodes, coefficients, i) > coefficients[VARIANCE, i]


@bare
def _slope_from_noise(nodes: Array, coefficients: Array, u: Array, i: int) -> float:
    """D u'' / v at an inner node, which is what the noise adds to the slope of u where the drift dominates."""
    below, above = (u[i] - u[i - 1]) / (nodes[i] - nodes[i - 1]), (u[i + 1] - u[i]) / (nodes[i + 1] - nodes[i])
    return coefficients[VARIANCE, i] * (above - below) / (nodes[i + 1] - nodes[i - 1]) / coefficients[DRIFT, i]


@helper
def masked_in_value(line: CompiledLine, mesh: MeshNodes, u: Array) -> float:
    """The integral of |D u''| over the time that the drift alone would keep the state in upwinded cells."""
    if line.structure.traits.most_log_deviation == math.inf:
        return 0.0
    nodes, coefficients, i = mesh.nodes, _coefficients(line, mesh.nodes), mesh.centre
    step, time_left, total = 1 if coefficients[DRIFT, i] > 0 else -1, line.maturity, 0.0
    while 0 < i < len(nodes) - 1 and step * coefficients[DRIFT, i] > 0 and time_left > 0:
        speed = abs(coefficients[DRIFT, i])
        travelled = min(_cell_ahead(nodes, coefficients, i), speed * time_left)
        if _is_upwinded(nodes, coefficients, i):
            total += abs(_slope_from_noise(nodes, coefficients, u, i)) * travelled
        i, time_left = i + step, time_left - _cell_ahead(nodes, coefficients, i) / speed
    return _SAFETY * total


@helper
def masked_in_greeks(line: CompiledLine, mesh: MeshNodes, u: Array) -> tuple[float, float]:
    """The errors of delta and gamma at the start if that is upwinded: D u'' / v, and its slope."""
    nodes, i = mesh.nodes, mesh.centre
    if line.structure.traits.most_log_deviation == math.inf or not 1 < i < len(nodes) - 2:
        return 0.0, 0.0
    coefficients = _coefficients(line, nodes)
    if not (_is_upwinded(nodes, coefficients, i) and coefficients[DRIFT, i - 1] * coefficients[DRIFT, i + 1] > 0):
        return 0.0, 0.0
    below, above = _slope_from_noise(nodes, coefficients, u, i - 1), _slope_from_noise(nodes, coefficients, u, i + 1)
    return _SAFETY * abs(below + above) / 2, _SAFETY * abs(above - below) / (nodes[i + 1] - nodes[i - 1])

"""Coefficients that do much within a short window in time.

A step that holds the whole window stays as coarse on every lattice, so its error would not show between levels.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from fdbsde.formulas import Array, Node, cancel_x, component, derivative, split_affine, tree, unroll
from fdbsde.problem import Equation, GaussianDynamics, surveyed_times

from ..trees import sparse_product, sparse_sum
from .averages import breaks

# A stretch between two breaks is a window below this share of the maturity, the step of the coarsest lattice.
_SHORT = 1 / 16


def windows_of(nodes: Sequence[Node], equation: Equation) -> Array:
    """The start and the end of each, with shape (windows, 2)."""
    edges = np.union1d(surveyed_times(nodes, equation.dynamics, equation.maturity), [0, equation.maturity])
    return np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) < _SHORT * equation.maturity]


def _linear_coefficient(driver: Node, unknown: tuple[str, int | None]) -> Node:
    """A formula in t and x: the whole slope of an unrolled driver if it is one, and else that of its linear terms."""
    slope = derivative(driver, unknown)
    return derivative(split_affine(driver, tree.UNKNOWNS)[1], unknown) if slope.variables & tree.UNKNOWNS else slope


def windowed_rate(equation: Equation) -> Node | None:
    """The driver's coefficient of y, if it is a formula in t alone that has a window."""
    if not len(equation.derived(breaks)):
        return None
    slope = _linear_coefficient(unroll(equation.driver, equation.dimension), ("y", None))
    return slope if slope.variables == {"t"} and len(windows_of([slope], equation)) else None


def with_windowed_drift(equation: Equation) -> Equation:
    """The same PDE, with the driver's linear terms in the hedge moved into the drift if they have a window.

    A driver can shift a step's mean by one move at most, but the walk itself can follow any drift.
    """
    dynamics, d = equation.dynamics, equation.dimension
    if equation.dual or "t" not in equation.driver.variables:
        return equation
    driver = unroll(equation.driver, d)
    by_grad, by_z = ([_linear_coefficient(driver, (name, k)) for k in range(d)] for name in ("grad", "z"))
    if not len(windows_of([*by_grad, *by_z], equation)):
        return equation
    drifts = [
        sparse_sum([own, *(sparse_product(unroll(entry, d), slope) for entry, slope in zip(row, by_z, strict=True))])
        for own, row in zip(by_grad, dynamics.diffusion(), strict=True)
    ]
    moved = dataclasses.replace(dynamics, drift=dynamics.drift + tree.stack(drifts))
    if isinstance(moved, GaussianDynamics):
        if moved.logarithmic[0]:
            drifts = [_per_unit(drift, k, dynamics.start) for k, drift in enumerate(drifts)]
        if any("x" in drift.variables for drift in drifts):
            return equation
        moved = dataclasses.replace(moved, trend=moved.trend + tree.stack(drifts))
    terms = [
        sparse_product(slopes[k], component(hedge, k))
        for slopes, hedge in ((by_grad, tree.GRAD), (by_z, tree.Z))
        for k in range(d)
    ]
    stack = [
        dataclasses.replace(each, driver=unroll(each.driver, d) - sparse_sum(terms)) for each in equation.components
    ]
    return dataclasses.replace(equation, dynamics=moved, components=tuple(stack))


def _per_unit(drift: Node, k: int, start: Array) -> Node:
    return drift if drift.is_literal(0) else cancel_x(drift / component(tree.X, k), start)

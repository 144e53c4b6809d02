"""Coefficients that change quickly in time, which a lattice cannot follow by placing its levels at will.

A break is a time at which a coefficient jumps or has a kink, and a window is a short stretch between two breaks. The
driver's parts that have breaks are averaged over each step. A step that holds a whole window stays as coarse on every
lattice, so its error would not show between levels. A rate with a window is therefore compounded exactly, and a term
that is linear in the hedge is moved into the drift.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from fdbsde.formulas import (
    Array,
    Node,
    apply,
    cancel_x,
    component,
    derivative,
    evaluate,
    split_affine,
    tree,
    unroll,
    with_rows_summed,
)
from fdbsde.problem import Equation, GaussianDynamics, surveyed_times

from ..trees import sparse_product, sparse_sum, windows_of

_TIME = frozenset({"t"})
# The number of Gauss points is empirical.
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Into how many parts the stretch between two cuts is divided, so that a smooth bump is integrated to rounding.
_PARTS = 8


def breaks(equation: Equation) -> Array:
    """The times at which a driver or the model jumps or has a kink."""
    diffusion = [entry for row in equation.dynamics.diffusion() for entry in row]
    nodes = [*(each.driver for each in equation.components), equation.dynamics.drift, *diffusion]
    return surveyed_times(nodes, equation.dynamics, equation.maturity)


def with_step_averages(roots: list[Node], first: int, equation: Equation) -> tuple[list[Node], list[Node]]:
    """Replace each largest part in t alone that has breaks by a scalar. Returns the formulas, and those parts.

    Part k is scalar number `first + k`, which the timetable fills with its average over each step.
    """
    # A surface at its mean row is not the mean of the surface.
    roots = [with_rows_summed(root) for root in roots]
    parts: list[Node] = []
    new: dict[Node, Node] = {}

    @functools.cache
    def is_uneven(node: Node) -> bool:
        alone = node.variables == _TIME and not node.vector
        return alone and len(surveyed_times([node], equation.dynamics, equation.maturity)) > 0

    def average(part: Node) -> Node:
        if part not in parts:
            parts.append(part)
        return tree.scalar_input(first + parts.index(part))

    def replaced(node: Node) -> Node:
        return average(node) if is_uneven(node) else new[node]

    for node in tree.walk(roots):
        if node.variables <= _TIME:
            new[node] = node
        elif node.op == "where" and is_uneven(node.args[0]):
            # A switch in time becomes a mix of its branches, weighted by the share of the step for which each holds.
            share, (on, off) = average(apply("where", node.args[0], 1, 0)), map(replaced, node.args[1:])
            # A branch need not be finite where it is not taken.
            new[node] = apply("where", share, share * on, 0) + apply("where", 1 - share, (1 - share) * off, 0)
        else:
            new[node] = tree.rebuild(node, tuple(map(replaced, node.args)))
    return [replaced(root) for root in roots], parts


def means(part: Node, edges: Array, cuts: Array) -> Array:
    """The means of a formula in t between increasing edges, by a Gauss rule on each side of the cuts."""
    points = np.union1d(np.union1d(edges, cuts), np.linspace(cuts[:-1], cuts[1:], _PARTS + 1)[1:-1])
    lengths, cells = np.diff(points), np.searchsorted(edges, points[:-1], "right") - 1
    # Nodes crowd toward each end, where a margin's square root is singular.
    shares, weights = (1 + np.sin(_ABSCISSAE * np.pi / 2)) / 2, _WEIGHTS * np.cos(_ABSCISSAE * np.pi / 2)
    t = (points[:-1, None] + lengths[:, None] * shares).ravel()
    values, weights = evaluate(part, t=t).ravel(), np.outer(lengths, weights).ravel()
    cells = np.repeat(cells, len(shares))
    # Dividing by the same sum keeps the mean of an indicator at exactly 0 or 1 away from the cuts.
    return np.bincount(cells, weights * values) / np.bincount(cells, weights)


def _linear_coefficient(driver: Node, unknown: tuple[str, int | None]) -> Node:
    """An unrolled driver's slope in an unknown if that depends on t and x alone, and else that of its linear terms."""
    slope = derivative(driver, unknown)
    return derivative(split_affine(driver, tree.UNKNOWNS).linear, unknown) if slope.variables & tree.UNKNOWNS else slope


def windowed_rate(equation: Equation) -> Node | None:
    """The driver's coefficient of y, if it is a formula in t alone that has a window."""
    if not len(equation.derived(breaks)):
        return None
    slope = _linear_coefficient(unroll(equation.driver, equation.dimension), ("y", None))
    return slope if slope.variables == {"t"} and len(windows_of([slope], equation)) else None


def with_windowed_drift(equation: Equation) -> Equation:
    """An equivalent equation, with the driver's linear terms in the hedge moved into the drift if they have a window.

    With z = sigma^T grad u, the terms by_grad . grad u + by_z . z are the same as a further drift by_grad + sigma by_z.
    A driver can shift a step's mean by one move at most, but the walk itself can follow any drift.
    """
    dynamics, d = equation.dynamics, equation.dimension
    if equation.dual:  # The dual method steps by `equation.dual`, which would keep the moved terms too.
        return equation
    if "t" not in equation.driver.variables:  # Then it has no window.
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
        # Such a model also has its drift as a `trend`, that of log x for a price, which is what its walk follows.
        if moved.logarithmic[0]:
            drifts = [_per_unit(drift, k, dynamics.start) for k, drift in enumerate(drifts)]
        if any("x" in drift.variables for drift in drifts):  # A trend must depend on t alone.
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
    """The drift of coordinate k divided by x_k, with x removed if it cancels."""
    return drift if drift.is_literal(0) else cancel_x(drift / component(tree.X, k), start)

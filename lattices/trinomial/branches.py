"""The explicit step on three branches.

L is the generator of the state, Lu = drift u' + variance u'' / 2, and f is the driver. A gap is the distance between
two nodes. With the slope and the curvature of the parabola through a node and its neighbours on the next level,

    u = u_next + dt opt over the controls of (Lu + f).

For each control that is a mean over the three nodes. Its weights are positive if the variance is at least the drift
times a gap, and dt times the variance is at most the square of a gap. So a variance that is too small is raised, and a
step that is too long is divided. The drift includes the driver's slope in grad u.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, apply, component, derivative, substitute, tree
from fdbsde.kernels import Formula, Handle, call_formula, inner, kernel
from fdbsde.problem import Equation

from ..payoffs.dates import updated
from ..trees import continuous_rights
from ..walks.lamperti import at_controls, generator, sampled_controls, variance

# What `march` returns, beside a level and a node.
DONE, NOT_FINITE, TOO_STEEP = range(3)
# The value beyond an end is the end's own, plus this multiple of the change to the next node inside.
LINEAR, HELD, MIRRORED = -1.0, 0.0, 1.0
# The formula of a step reads the curvature as `hessian`, and the larger gap beside a node as z.
_CURVATURE, _GAP = tree.variable("hessian", 0), component(tree.Z, 0)
# The variance is raised to _MARGIN |drift| gap, and by what it lacks of volatility gap _INVERSE_ROOT_TIME. An ordinary
# lattice passes 1 and 0. One that measures the effect passes a larger margin, and 1 / sqrt(time to the next date).
_MARGIN, _INVERSE_ROOT_TIME = tree.scalar_input(0), tree.scalar_input(1)
# A step is divided into about _MOST_PARTS substeps at most. In each, the weight on the two outer branches plus the
# discount is at most _MOST_WEIGHT, so that the middle branch keeps a positive weight. Empirical.
_MOST_PARTS, _MOST_WEIGHT = 256, 0.95


class Branches:
    """The compiled formulas of one equation's steps.

    Attributes
    ----------
    step : three rows: Lu + f at its optimum, and the largest variance and rate of discount among the controls tried.
    limits : y after the conditions that hold at all times.
    """

    def __init__(self, equation: Equation) -> None:
        controls, rows = equation.controlled_noise, _step_rows(equation)
        assert controls is not None
        # The added variance may move the optimum to a corner of the box of controls, so each corner is tried too.
        best = [controls.at_optimum(row) for row in rows]
        choices = ("max" if controls.sign > 0 else "min", "max", "max")
        for corner in sampled_controls(equation, 2):
            at_corner = [at_controls(row, corner) for row in rows]
            admissible = apply("finite", at_corner[0])
            best = [_either(admissible, *each) for each in zip(choices, best, at_corner, strict=True)]
        self.step = Formula([substitute(row, {"hessian": tree.stack([_CURVATURE])}) for row in best], 1)
        barriers = [equation.schedule.knock_out] if equation.schedule.knock_out else []
        self.limits = Formula([updated(tree.Y, [*continuous_rights(equation.schedule), *barriers], 1)], 1)


def _step_rows(equation: Equation) -> tuple[Node, Node, Node]:
    """For any control: Lu + f with the added variance, the total variance, and the discount rate -df/dy."""
    hamiltonian, own_variance = generator(equation), variance(equation)
    drift = derivative(hamiltonian, ("grad", 0))
    for_positive_weights = apply("max", apply("abs", drift) * _GAP * _MARGIN - own_variance, 0)
    # A law that is narrower than a gap at the next date smooths a payoff's kink too little, unless it is widened.
    for_narrow_law = apply("max", apply("sqrt", own_variance) * _GAP * _INVERSE_ROOT_TIME - own_variance, 0)
    added = for_positive_weights + for_narrow_law
    return hamiltonian + added * _CURVATURE / 2, own_variance + added, -derivative(hamiltonian, ("y", None))


def _either(admissible: Node, choice: str, old: Node, new: Node) -> Node:
    """The formula `choice`(old, new), with "max" or "min", where `admissible` holds, and `old` elsewhere."""
    return old if old is new else apply("where", admissible, apply(choice, old, new), old)


class ThreePointStencil(NamedTuple):
    """The geometry of the n nodes. Each array has the shape (n,), and a gap beyond an end equals the one inside it.

    Attributes
    ----------
    x : the nodes, increasing.
    sides : where coefficients are evaluated. It is x, but a node on a coefficient's jump is moved just to one side.
    below, above : inverse gaps, 1 / (x[j] - x[j - 1]) and 1 / (x[j + 1] - x[j]).
    larger : the larger of the two gaps beside each node, not inverted.
    ends : the rule for u beyond the lowest and the highest node, each LINEAR, HELD or MIRRORED.
    """

    x: Array
    sides: Array
    below: Array
    above: Array
    larger: Array
    ends: tuple[float, float]


def new_stencil(x: Array, sides: Array, ends: tuple[float, float]) -> ThreePointStencil:
    gaps = np.pad(np.diff(x), 1, mode="edge")
    return ThreePointStencil(x, sides, 1 / gaps[:-1], 1 / gaps[1:], np.maximum(gaps[:-1], gaps[1:]), ends)


@inner
def _differences(stencil: ThreePointStencil, u: Array, slopes: Array, grad: Array, curvature: Array) -> None:
    """Fill `grad` and `curvature` from the parabola through three nodes. `slopes` receives the n + 1 chords' slopes."""
    n, inverse_gap_below, inverse_gap_above = len(u), stencil.below, stencil.above
    for j in range(1, n):
        slopes[j] = (u[j] - u[j - 1]) * inverse_gap_below[j]
    # slopes[j] is the chord from node j - 1 to node j. The two outermost lead to the values beyond the ends.
    slopes[0], slopes[n] = -stencil.ends[0] * slopes[1], -stencil.ends[1] * slopes[n - 1]
    for j in range(n):
        # With gaps h- below and h+ above, the lower chord's weight in the slope is h+ / (h- + h+), and the curvature is
        # 2 (upper chord - lower chord) / (h- + h+).
        lower_chord_weight = inverse_gap_below[j] / (inverse_gap_below[j] + inverse_gap_above[j])
        grad[j] = slopes[j + 1] + lower_chord_weight * (slopes[j] - slopes[j + 1])
        curvature[j] = 2 * lower_chord_weight * inverse_gap_above[j] * (slopes[j + 1] - slopes[j])


@kernel
def march(
    step: Handle, limits: Handle, stencil: ThreePointStencil, times: Array, scalars: Array, u: Array
) -> tuple[int, int, int]:
    """Take u, in place, from the last of the times to the first, in substeps short enough for positive weights.

    `step` and `limits` are the formulas of `Branches`, and `scalars` holds _MARGIN and _INVERSE_ROOT_TIME. Returns
    DONE, NOT_FINITE, or TOO_STEEP if too many substeps are needed, with the index of the time and the node of a
    failure. A failure leaves u as it was before that substep.
    """
    n, x, gaps = len(u), stencil.sides, stencil.larger
    slopes, grad, curvature = np.empty(n + 1), np.empty(n), np.empty(n)
    # `rows` holds n values each of Lu + f, the variance and the discount rate.
    rows, stepped, limited = np.empty(3 * n), np.empty(n), np.empty(n)
    for level in range(len(times) - 2, -1, -1):
        time_left, middle = times[level + 1] - times[level], (times[level + 1] + times[level]) / 2
        shortest = time_left / _MOST_PARTS
        while time_left > 0:
            _differences(stencil, u, slopes, grad, curvature)
            call_formula(step, n, n, middle, rows, x=x, y=u, z=gaps, grad=grad, hessian=curvature, scalars=scalars)
            largest_rate, node = 0.0, 0
            for j in range(n):
                # The node's own weight is at least 1 - rate dt, for rate = variance / least gap^2 + discount rate.
                rate = rows[n + j] * max(stencil.below[j], stencil.above[j]) ** 2 + rows[2 * n + j]
                if rate > largest_rate:
                    largest_rate, node = rate, j
            if largest_rate * shortest > _MOST_WEIGHT:
                return TOO_STEEP, level, node
            dt = time_left / max(math.ceil(largest_rate * time_left / _MOST_WEIGHT), 1)
            time_left -= dt
            for j in range(n):
                stepped[j] = u[j] + dt * rows[j]
            call_formula(limits, n, n, times[level] + time_left, limited, x=stencil.x, y=stepped)
            for j in range(n):
                if not abs(limited[j]) < math.inf:
                    return NOT_FINITE, level, j
            for j in range(n):
                u[j] = limited[j]
    return DONE, 0, 0

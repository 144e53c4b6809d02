"""The explicit step on three branches.

With the slope and the curvature of the parabola through a node and its neighbours on the next level,

    u = u_next + dt opt over the controls of (Lu + f).

For each control that is a mean over the three nodes. Its weights are positive if the variance is at least the drift
times a gap, and dt times the variance is at most the square of a gap. So a variance that is too small is raised, and a
step that is too long is divided. The drift includes the driver's slope in grad u.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, apply, component, derivative, substitute, tree, unroll
from fdbsde.kernels import Formula, Handle, call_formula, inner, kernel
from fdbsde.problem import Equation

from ..payoffs.smoothing import within_rights
from ..walks.lamperti import at_controls, generator, sampled_controls, variance

# What `march` returns, beside a level and a node.
DONE, NOT_FINITE, TOO_STEEP = range(3)
# The value beyond an end is the end's own, plus this multiple of the change to the next node inside.
LINEAR, HELD, MIRRORED = -1.0, 0.0, 1.0
# The formula of a step reads the curvature as `hessian`, and the larger gap beside a node as z.
_CURVATURE, _GAP = tree.variable("hessian", 0), component(tree.Z, 0)
# Its scalars. They are 1 and 0 but in the lattice that shows what raised variances and narrow laws cost.
_MARGIN, _INVERSE_ROOT_TIME = tree.scalar_input(0), tree.scalar_input(1)
# A step is divided into at most so many, each with at most this weight on its outer branches. Empirical.
_MOST_PARTS, _MOST_WEIGHT = 256, 0.95


class Branches:
    """The compiled formulas of one equation's steps.

    Attributes
    ----------
    step : three rows: Lu + f at its optimum, and the largest variance and rate of discount among the controls tried.
    limits : y after the conditions that hold at all times.
    """

    def __init__(self, equation: Equation) -> None:
        controls, whole, own = equation.controlled_noise, generator(equation), variance(equation)
        assert controls is not None
        lacking = apply("max", apply("abs", derivative(whole, ("grad", 0))) * _GAP * _MARGIN - own, 0)
        # A kink under a law narrower than a gap is rounded too little, and about rightly with this variance.
        narrow = apply("max", apply("sqrt", own) * _GAP * _INVERSE_ROOT_TIME - own, 0)
        added = lacking + narrow
        rows = whole + added * _CURVATURE / 2, own + added, -derivative(whole, ("y", None))
        # A raised variance may move the optimum to a corner of the box, so those are tried beside the formula's own.
        best = [controls.at_optimum(row) for row in rows]
        for corner in sampled_controls(equation, 2):
            tried = [at_controls(row, corner) for row in rows]
            choices = ("max" if controls.sign > 0 else "min", "max", "max")
            best = list(map(functools.partial(_either, apply("finite", tried[0])), choices, best, tried))
        self.step = Formula([substitute(row, {"hessian": tree.stack([_CURVATURE])}) for row in best], 1)
        limited = within_rights(equation.schedule, tree.Y, 1)
        if barrier := equation.schedule.knock_out:
            limited = substitute(unroll(barrier.update, 1), {"y": limited})
        self.limits = Formula([limited], 1)


def _either(admissible: Node, choice: str, old: Node, new: Node) -> Node:
    return old if old is new else apply("where", admissible, apply(choice, old, new), old)


class ThreePointStencil(NamedTuple):
    """The nodes `x`, the inverse of the gap `below` and `above` each, the `larger` gap, and the rules at the `ends`.

    Coefficients are read at `sides`, which are the nodes but beside a jump.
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
    n, below, above = len(u), stencil.below, stencil.above
    for j in range(1, n):
        slopes[j] = (u[j] - u[j - 1]) * below[j]
    slopes[0], slopes[n] = -stencil.ends[0] * slopes[1], -stencil.ends[1] * slopes[n - 1]
    for j in range(n):
        share = below[j] / (below[j] + above[j])
        grad[j] = slopes[j + 1] + share * (slopes[j] - slopes[j + 1])
        curvature[j] = 2 * share * above[j] * (slopes[j + 1] - slopes[j])


@kernel
def march(
    step: Handle, limits: Handle, stencil: ThreePointStencil, times: Array, scalars: Array, u: Array
) -> tuple[int, int, int]:
    """Take u from the last of the times to the first. A failure leaves u as it was before that step."""
    n, x, gaps = len(u), stencil.sides, stencil.larger
    slopes, grad, curvature = np.empty(n + 1), np.empty(n), np.empty(n)
    rows, moved, limited = np.empty(3 * n), np.empty(n), np.empty(n)
    for level in range(len(times) - 2, -1, -1):
        left, middle = times[level + 1] - times[level], (times[level + 1] + times[level]) / 2
        shortest = left / _MOST_PARTS
        while left > 0:
            _differences(stencil, u, slopes, grad, curvature)
            call_formula(step, n, n, middle, rows, x=x, y=u, z=gaps, grad=grad, hessian=curvature, scalars=scalars)
            fastest, node = 0.0, 0
            for j in range(n):
                # The node's own weight is at least 1 - rate dt, for rate = variance / least gap^2 + discount rate.
                rate = rows[n + j] * max(stencil.below[j], stencil.above[j]) ** 2 + rows[2 * n + j]
                if rate > fastest:
                    fastest, node = rate, j
            if fastest * shortest > _MOST_WEIGHT:
                return TOO_STEEP, level, node
            dt = left / max(math.ceil(fastest * left / _MOST_WEIGHT), 1)
            left -= dt
            for j in range(n):
                moved[j] = u[j] + dt * rows[j]
            call_formula(limits, n, n, times[level] + left, limited, x=stencil.x, y=moved)
            for j in range(n):
                if not abs(limited[j]) < math.inf:
                    return NOT_FINITE, level, j
            for j in range(n):
                u[j] = limited[j]
    return DONE, 0, 0

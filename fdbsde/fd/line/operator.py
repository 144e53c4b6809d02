"""The discrete operator on a line, F(u) = A u + constant, with the nonlinear term linearised at the current u.

For the nonlinear term f(u, u'), whose derivatives f_y and f_p are the rows BY_VALUE and BY_SLOPE,

    A v = diffusion v'' + (drift + f_p) v' + (reaction + f_y) v,    constant = source + f - f_y u - f_p u'.

An interface is a node at which a coefficient may jump in x. A reading is an input of f from another component.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.jit import bare, inner
from ...runtime.pointers import Pointer, at
from ...runtime.workspace import take, work_space
from ..domain.boundaries import Boundary
from ..jumps import Recurrence
from ..stencil import FIRST, HALF_ABOVE, HALF_BELOW, SECOND
from .ceiling import CeilingRows, lay_out_ceiling
from .compiled import (
    BARRIER_ROWS,
    BY_CURVATURE,
    BY_SLOPE,
    BY_VALUE,
    COEFFICIENT_ROWS,
    DRIFT,
    NONLINEAR_ROWS,
    REACTION,
    SOURCE,
    TERM,
    VARIANCE,
)
from .tridiagonal import System, lay_out_system

# A variance at an interface counts as none if it is under this share of that at a neighbour.
FADED = 1e-6


class LineTerms(NamedTuple):
    """The compiled equation; all but the coefficients may be absent.

    A node w stands at x = w exp(growth t) + velocity t. If `steady`, the coefficients and the obstacle at the nodes do
    not change in time. `lagged` takes the nonlinear term from the step before. If `controlled`, that term reads u''.
    `intensity` is that of the jumps, or 0. `piecewise_linear` is as in `LinePde`.
    """

    coefficients: Handle
    nonlinear: Handle
    obstacle: Handle
    ceiling: Handle
    barrier: Handle
    growth: float
    velocity: float
    steady: bool
    lagged: bool
    controlled: bool
    intensity: float
    piecewise_linear: bool


class Line(NamedTuple):
    """The `nodes`, their stencil's `weights`, and the boundaries. `scale` is a typical size of u, for tolerances.

    `interfaces` are the inner nodes at which a coefficient may jump, and `margins` how far beside each its limits lie.
    """

    nodes: Array
    weights: Array
    lower: Boundary
    upper: Boundary
    scale: float
    interfaces: NDArray[np.int64]
    margins: Array
    jumps: Recurrence


class Work(NamedTuple):
    """Rows of n numbers, all 0 at first.

    Attributes
    ----------
    system : A, and the rest of the implicit step's equations.
    x : the states of the nodes.
    coefficients : the rows of the coefficients' formula, in the coordinates of the grid.
    diffusion : the weight of u'', after upwinding.
    slope, grad : the derivatives of u in w and in x.
    linearised, latest : the rows of the nonlinear term's formula, where A was formed and at the newest iterate.
    known : the part of the step's right side that no iteration changes.
    former_value, former_slope : those of the iterate before.
    barrier, ceiling : the rows of the barrier's formula, and those of the solve under a ceiling.
    lower_shares : at each interface, the weight of the limit from below.
    beside, limits : one state beside an interface, and a formula's column on each side of it.
    curvature, hessian, former_curvature : with a control, the second derivatives in w and in x, and the former in w.
    added : with a control, the diffusion that upwinding has added in this step.
    arrivals, sequence : with jumps, their term but for the reaction, and the four rows of its recurrence.
    """

    system: System
    constant: Pointer
    x: Pointer
    coefficients: Pointer
    diffusion: Pointer
    slope: Pointer
    grad: Pointer
    linearised: Pointer
    latest: Pointer
    known: Pointer
    former_value: Pointer
    former_slope: Pointer
    lower_shares: Pointer
    beside: Pointer
    limits: Pointer
    barrier: Pointer
    ceiling: CeilingRows
    curvature: Pointer
    hessian: Pointer
    former_curvature: Pointer
    added: Pointer
    arrivals: Pointer
    sequence: Pointer


@work_space
def lay_out(space: Pointer, n: int) -> tuple[Work, Pointer]:
    system, space = lay_out_system(space, n)
    constant, space = take(space, n)
    x, space = take(space, n)
    coefficients, space = take(space, COEFFICIENT_ROWS * n)
    diffusion, space = take(space, n)
    slope, space = take(space, n)
    grad, space = take(space, n)
    linearised, space = take(space, NONLINEAR_ROWS * n)
    latest, space = take(space, NONLINEAR_ROWS * n)
    known, space = take(space, n)
    former_value, space = take(space, n)
    former_slope, space = take(space, n)
    rows = (constant, x, coefficients, diffusion, slope, grad, linearised, latest, known, former_value, former_slope)
    lower_shares, space = take(space, n)
    beside, space = take(space, 1)
    limits, space = take(space, 2 * COEFFICIENT_ROWS)
    barrier, space = take(space, BARRIER_ROWS * n)
    ceiling, space = lay_out_ceiling(space, n)
    curvature, space = take(space, n)
    hessian, space = take(space, n)
    former_curvature, space = take(space, n)
    added, space = take(space, n)
    arrivals, space = take(space, n)
    sequence, space = take(space, 4 * n)
    others = (curvature, hessian, former_curvature, added, arrivals, sequence)
    return Work(system, *rows, lower_shares, beside, limits, barrier, ceiling, *others), space


@bare
def first_not_finite(n: int, values: Pointer) -> int:
    """An index, or -1. Counting first keeps the usual case in vector instructions."""
    count = 0
    for i in range(n):
        count += not abs(values[i]) < math.inf
    if count:
        for i in range(n):
            if not abs(values[i]) < math.inf:
                return i
    return -1


@inner
def _weights(line: Line, row: int) -> Pointer:
    return at(line.weights, row * len(line.nodes))


@bare
def _average_coefficients(terms: LineTerms, line: Line, t: float, work: Work) -> None:
    """At each interface, weigh the two limits by the time that the state spends on each side: cell over variance.

    u and u' are continuous there, and so this keeps the second order. A side without noise takes all the weight, which
    makes the node absorb the state or hand it to that side's drift.
    """
    n, below, above = len(line.nodes), work.limits, at(work.limits, COEFFICIENT_ROWS)
    for k in range(len(line.interfaces)):
        i = line.interfaces[k]
        for side in range(2):
            work.beside[0] = work.x[i] + (2 * side - 1) * line.margins[k]
            call_formula(terms.coefficients, 1, 1, t, at(work.limits, side * COEFFICIENT_ROWS), x=work.beside)
        lower, upper = line.weights[HALF_BELOW, i], line.weights[HALF_ABOVE, i]
        # Noise that only fades toward the node leaves nothing to weigh.
        # The variance is the first row of `work.coefficients`, so i - 1 and i + 1 give it at the neighbours.
        if max(below[VARIANCE], above[VARIANCE]) > FADED * max(work.coefficients[i - 1], work.coefficients[i + 1]):
            lower, upper = lower * above[VARIANCE], upper * below[VARIANCE]
        share = work.lower_shares[i] = lower / (lower + upper)
        for row in range(COEFFICIENT_ROWS):
            work.coefficients[row * n + i] = share * below[row] + (1 - share) * above[row]


@bare
def _average_nonlinear(terms: LineTerms, line: Line, t: float, u: Pointer, readings: Pointer, work: Work) -> None:
    """Average the nonlinear term over the two sides of each interface, with the weights of the coefficients."""
    n, below, above = len(line.nodes), work.limits, at(work.limits, COEFFICIENT_ROWS)
    for k in range(len(line.interfaces)):
        i = line.interfaces[k]
        for side in range(2):
            work.beside[0] = work.x[i] + (2 * side - 1) * line.margins[k]
            out = at(work.limits, side * COEFFICIENT_ROWS)
            # The rows of `readings` are n apart, so the outputs are too, and are gathered from `latest`.
            call_formula(
                terms.nonlinear, 1, n, t, at(work.latest, i), x=work.beside, y=at(u, i), grad=at(work.grad, i),
                readings=at(readings, i), hessian=at(work.hessian, i),
            )  # fmt: skip
            for row in range(terms.nonlinear.rows):
                out[row] = work.latest[row * n + i]
        share = work.lower_shares[i]
        for row in range(terms.nonlinear.rows):
            work.latest[row * n + i] = share * below[row] + (1 - share) * above[row]


@bare
def evaluate_coefficients(terms: LineTerms, line: Line, t: float, readings: Pointer, work: Work) -> int:
    """Evaluate what does not depend on u itself. Returns a node where it is not finite, or -1."""
    n, nodes, x = len(line.nodes), at(line.nodes, 0), work.x
    stretch = math.exp(terms.growth * t)
    for i in range(n):
        x[i] = nodes[i] * stretch + terms.velocity * t
    call_formula(terms.coefficients, n, n, t, work.coefficients, x=x)
    _average_coefficients(terms, line, t, work)
    if terms.obstacle.address:
        call_formula(terms.obstacle, n, n, t, work.system.obstacle, x=x, readings=readings)
    if terms.ceiling.address:
        call_formula(terms.ceiling, n, n, t, work.ceiling.level, x=x, readings=readings)
    variance, drift, shrink = at(work.coefficients, VARIANCE * n), at(work.coefficients, DRIFT * n), 1 / stretch
    for i in range(n):
        variance[i] *= shrink * shrink
        drift[i] = (drift[i] - terms.growth * x[i] - terms.velocity) * shrink
    bad = max(first_not_finite(COEFFICIENT_ROWS * n, work.coefficients), first_not_finite(n, work.system.obstacle))
    bad = max(bad, first_not_finite(n, work.ceiling.level))
    return bad % n if bad >= 0 else -1


@bare
def evaluate_nonlinear(terms: LineTerms, line: Line, t: float, u: Pointer, readings: Pointer, work: Work) -> int:
    """The nonlinear term and its derivatives at u, into `latest`. Returns a node where it is not finite, or -1."""
    n, slope, grad = len(line.nodes), work.slope, work.grad
    shrink = math.exp(-terms.growth * t)
    below, above = _weights(line, FIRST), _weights(line, FIRST + 2)
    slope[0] = above[0] * (u[1] - u[0])
    slope[n - 1] = below[n - 1] * (u[n - 2] - u[n - 1])
    for i in range(1, n - 1):
        slope[i] = below[i] * (u[i - 1] - u[i]) + above[i] * (u[i + 1] - u[i])
    for i in range(n):
        grad[i] = slope[i] * shrink
    if terms.controlled:
        below, above = _weights(line, SECOND), _weights(line, SECOND + 2)
        for i in range(n):
            work.curvature[i] = below[i] * (u[max(i - 1, 0)] - u[i]) + above[i] * (u[min(i + 1, n - 1)] - u[i])
            work.hessian[i] = work.curvature[i] * shrink * shrink
    call_formula(
        terms.nonlinear, n, n, t, work.latest, x=work.x, y=u, grad=grad, readings=readings, hessian=work.hessian
    )
    _average_nonlinear(terms, line, t, u, readings, work)
    for i in range(n if terms.controlled else 0):
        work.latest[BY_CURVATURE * n + i] *= shrink * shrink
    by_value, by_slope = at(work.latest, BY_VALUE * n), at(work.latest, BY_SLOPE * n)
    for i in range(n):
        # A derivative may fail to exist, as that of a root does at 0. It only steers the iteration, so 0 will do.
        by_value[i] = by_value[i] if abs(by_value[i]) < math.inf else 0.0
        by_slope[i] = by_slope[i] * shrink if abs(by_slope[i]) < math.inf else 0.0
    return first_not_finite(n, at(work.latest, TERM * n))


@bare
def upwind(line: Line, work: Work) -> None:
    """`diffusion` becomes half the variance, raised just enough that no neighbour gets a negative weight."""
    n = len(line.nodes)
    variance, drift = at(work.coefficients, VARIANCE * n), at(work.coefficients, DRIFT * n)
    half_below, half_above = _weights(line, HALF_BELOW), _weights(line, HALF_ABOVE)
    by_slope = at(work.linearised, BY_SLOPE * n)
    for i in range(n):
        velocity = drift[i] + by_slope[i]
        work.diffusion[i] = max(0.5 * variance[i], max(velocity * half_above[i], -velocity * half_below[i]))


@bare
def assemble(line: Line, u: Pointer, work: Work) -> None:
    """A and the constant at the inner nodes."""
    n, system = len(line.nodes), work.system
    drift, reaction = at(work.coefficients, DRIFT * n), at(work.coefficients, REACTION * n)
    by_value, by_slope = at(work.linearised, BY_VALUE * n), at(work.linearised, BY_SLOPE * n)
    for side in range(2):
        first, second = _weights(line, FIRST + 2 * side), _weights(line, SECOND + 2 * side)
        diagonal = system.above if side else system.below
        for i in range(n):
            diagonal[i] = work.diffusion[i] * second[i] + (drift[i] + by_slope[i]) * first[i]
    for i in range(n):
        system.centre[i] = reaction[i] + by_value[i] - system.below[i] - system.above[i]
    source, term = at(work.coefficients, SOURCE * n), at(work.linearised, TERM * n)
    for i in range(n):
        work.constant[i] = source[i] + term[i] - (by_value[i] * u[i] + by_slope[i] * work.slope[i])


@bare
def close_ends(line: Line, u: Pointer, before: Pointer, work: Work) -> None:
    """The two end rows. An outward drift would be unstable if implicit, so it acts on the values `before` the step."""
    n, system = len(line.nodes), work.system
    for end in range(2):
        boundary = line.upper if end else line.lower
        i, neighbour, side = (n - 1, n - 2, 0) if end else (0, 1, 2)
        diagonal = system.below if end else system.above
        if boundary.fixed:
            diagonal[i] = system.centre[i] = work.constant[i] = 0.0
            continue
        coefficients, linearised = at(work.coefficients, i), at(work.linearised, i)
        first, second = line.weights[FIRST + side, i], line.weights[SECOND + side, i]
        by_value, by_slope = linearised[BY_VALUE * n], linearised[BY_SLOPE * n]
        # The drift's weight on the inner neighbour, which is negative if the drift points outward.
        inward = (coefficients[DRIFT * n] + by_slope) * first
        by_curvature = linearised[BY_CURVATURE * n]
        # The linear part of f at the current u, which moves from the constant into A.
        tangent = by_value * u[i] + (by_slope * first + by_curvature * second) * (u[neighbour] - u[i])
        diagonal[i] = (0.5 * coefficients[VARIANCE * n] + by_curvature) * second + max(inward, 0.0)
        system.centre[i] = coefficients[REACTION * n] + by_value - diagonal[i]
        work.constant[i] = coefficients[SOURCE * n] + linearised[TERM * n] - tangent
        if boundary.lets_out:
            work.constant[i] += min(inward, 0.0) * (before[neighbour] - before[i])


@bare
def apply(work: Work, u: Pointer, out: Pointer) -> None:
    """out = F(u)."""
    system = work.system
    for i in range(system.n):
        neighbours = system.below[i] * u[max(i - 1, 0)] + system.above[i] * u[min(i + 1, system.n - 1)]
        out[i] = neighbours + system.centre[i] * u[i] + work.constant[i] + work.arrivals[i]

"""The conditional expectations of an approximation a step later: from inner paths, or in closed form.

They are E y and E beta y, where beta = dW / dt with its normals truncated. A raw state has the logarithm of each price.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner, kernel

from ..engine.backward import EXERCISABLE
from ..engine.lanes import in_segment, lanes, own, owned
from ..engine.paths import ForwardScheme, add_multiple, add_product, advance, copy, row
from ..engine.philox import BLOCK, Stream, normals
from ..valuation.basis import CENTRE, SCALE, Fit, read_features, spline_level
from ..valuation.layout import PathRows, Valuation, lay_out, look
from ..valuation.points import exercise_payoff, terminal


class InnerStep(NamedTuple):
    """The inner paths that leave the outer ones at a step."""

    step: int
    paths: int  # For each outer path.
    cut: float  # Where the normals are truncated, in deviations.
    reads_x: bool  # Whether the fit's features need the states, and not only the raw ones.
    raw: Array  # (blocks, d, BLOCK), the outer paths.
    control: Array  # (blocks, 1 + d, BLOCK), the control variate: a constant, and a weight for each truncated normal.


@inner
def _later_value(valuation: Valuation, later: int, reads_x: bool, rows: PathRows) -> None:
    """Fill `y` with the approximation at the raw states of time `later`, after exercise or at maturity."""
    forward, y, payoff = valuation.forward, rows.y, rows.payoff
    at_maturity, exercisable = later == len(forward.times) - 1, valuation.backward.weights[EXERCISABLE, later] != 0
    if reads_x or exercisable or at_maturity:
        look(forward, later, rows)
    if at_maturity:
        terminal(valuation, rows)
        copy(BLOCK, payoff, y)
        return
    read_features(valuation.fit, forward.times[later], rows.raw, rows.x, rows.basis)
    spline_level(valuation.fit, later, rows.basis, y)
    if exercisable:
        exercise_payoff(valuation, later, rows)
        for m in lanes(BLOCK):
            y[m] = payoff[m] if payoff[m] > y[m] else y[m]


@inner
def _add_controlled(d: int, cut: float, control: Pointer, rows: PathRows, sums: Pointer) -> None:
    """Add y less its control to the first row of the sums, and that times each truncated normal to the others."""
    y = rows.y
    add_multiple(-1.0, control, y)
    for k in range(d):
        draw, weight = row(rows.draws, k), row(control, 1 + k)
        for m in lanes(BLOCK):
            draw[m] = cut if draw[m] > cut else -cut if draw[m] < -cut else draw[m]
            y[m] -= weight[m] * draw[m]
    add_multiple(1.0, y, sums)
    for k in range(d):
        add_product(y, row(rows.draws, k), row(sums, 1 + k))


@kernel
def inner_sums(
    valuation: Valuation,
    stream: Stream,
    task: InnerStep,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """The sums over inner paths in equation (16) of Bender, Schweizer and Zhuo (2014), shaped like the control.

    A block of outer paths is a segment, and a job is one inner path for each of its lanes.
    """
    forward, step = valuation.forward, task.step
    d = len(forward.start)
    rows, _ = lay_out(own(space), valuation, own(report))
    for job in owned(first, end):
        block, branch, sums = in_segment(job, len(task.raw), task.paths, totals)
        copy(d * BLOCK, at(task.raw, block * d * BLOCK), rows.raw)
        if forward.general:
            look(forward, step, rows)
        normals(stream, branch * len(task.raw) + block, step, d, rows.draws)
        advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)
        _later_value(valuation, step + 1, task.reads_x, rows)
        _add_controlled(d, task.cut, at(task.control, block * (1 + d) * BLOCK), rows, sums)


def spline_expectations(
    fit: Fit, forward: ForwardScheme, step: int, feature: Array, loadings: Array
) -> tuple[Array, Array]:
    """E y and E beta y, for quadratic splines in one feature whose slopes in the Gaussian raw state are `loadings`.

    Such a spline is a line plus a multiple of (u - k)+^2 for each knot k, whose normal moments are known.

    Here u is the feature a step later, in units of the knots' spacing. It is normal, with the loadings `noise` on the
    step's normals. By Stein's lemma, E beta y = noise E[dy / du] / sqrt(dt).
    """
    from scipy.special import ndtr

    frame, weights = fit.frames[step + 1], fit.coefficients[step + 1]
    noise = frame[SCALE, 0] * loadings * forward.scales[step] @ forward.factors[min(step, len(forward.factors) - 1)]
    mean_u = (feature + loadings @ forward.shifts[step] - frame[CENTRE, 0]) * frame[SCALE, 0]
    deviation = max(float(np.linalg.norm(noise)), 1e-100)
    intercept, slope = (weights[0] + weights[1]) / 2, weights[1] - weights[0]
    multiples = np.diff(np.pad(np.diff(weights, 2), 1)) / 2
    beyond = mean_u[:, None] - np.arange(fit.cells + 1)
    chance, density = ndtr(beyond / deviation), deviation * np.exp(-((beyond / deviation) ** 2) / 2)
    first_moment = beyond * chance + density / math.sqrt(2 * math.pi)  # E (u - k)+
    second_moment = beyond * first_moment + deviation**2 * chance  # E (u - k)+^2
    mean = intercept + slope * mean_u + (second_moment * multiples).sum(axis=1)
    root_dt = math.sqrt(forward.times[step + 1] - forward.times[step])
    return mean, np.outer(noise / root_dt, slope + 2 * (first_moment * multiples).sum(axis=1))

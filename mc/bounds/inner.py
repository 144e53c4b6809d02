"""The conditional expectations of an approximation a step later: from inner paths, or in closed form."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import kernel
from fdbsde.runtime.pointers import at

from ..engine.lanes import lanes, own, owned
from ..engine.paths import ForwardScheme, add_multiple, add_product, advance, observe, row
from ..engine.philox import BLOCK, Stream, normals
from ..engine.simulation import EXERCISABLE
from ..fits.basis_fit import CENTRE, SCALE, Fit, spline_level
from ..fits.following import Valuation, lay_out, terminal, watch


@kernel
def inner_sums(
    valuation: Valuation, stream: Stream, step: int, inner: int, cut: float, reads_x: bool, raw: Array, control: Array,
    first: int, end: int, totals: Array, space: Array, report: Array,
) -> None:  # fmt: skip
    """For each outer path, the sums over inner paths of the fit less its control, and of that
    times each cut normal. `control` has a constant and a weight for each normal. A job is one inner path
    for each lane of a block."""
    forward, backward, d = valuation.forward, valuation.backward, len(valuation.forward.start)
    rows, later = lay_out(valuation, space, report), step + 1
    x, y, payoff, draws = rows.x, rows.y, rows.payoff, rows.draws
    for job in owned(first, end):
        block, copy = job // inner, job % inner
        start, guess = at(raw, block * d * BLOCK), at(control, block * (d + 1) * BLOCK)
        sums = at(own(totals), block * (d + 1) * BLOCK)
        for m in lanes(d * BLOCK):
            rows.raw[m] = start[m]
        if forward.coefficients:
            observe(forward, step, rows.raw, x, rows.spare)
        normals(stream, copy * len(raw) + block, step, d, draws)
        advance(forward, step, draws, x, rows.raw, rows.spare)
        if reads_x or backward.weights[EXERCISABLE, later] or later == len(forward.times) - 1:
            observe(forward, later, rows.raw, x, rows.spare)
        if later == len(forward.times) - 1:
            terminal(valuation, rows)
            for m in lanes(BLOCK):
                y[m] = payoff[m]
        else:
            spline_level(valuation.fit, later, forward.times[later], d, rows.raw, x, rows.fit, y)
            if backward.weights[EXERCISABLE, later]:
                t = forward.times[later]
                call_padded(backward.payoff, BLOCK, d, BLOCK, t, backward.payoff_numbers, x, x, x, x, x, payoff)
                watch(payoff, later, d, rows)
                for m in lanes(BLOCK):
                    y[m] = payoff[m] if payoff[m] > y[m] else y[m]
        add_multiple(-1.0, guess, y)
        for k in range(d):
            draw, weight = row(draws, k), row(guess, 1 + k)
            for m in lanes(BLOCK):
                draw[m] = cut if draw[m] > cut else -cut if draw[m] < -cut else draw[m]
                y[m] -= weight[m] * draw[m]
        add_multiple(1.0, y, sums)
        for k in range(d):
            add_product(y, row(draws, k), row(sums, 1 + k))


def spline_expectations(
    fit: Fit, forward: ForwardScheme, step: int, feature: Array, loadings: Array
) -> tuple[Array, Array]:
    """E y and E beta y, for quadratic splines in one feature whose slopes in the Gaussian raw state are `loadings`.

    Such a spline is a line plus a multiple of (u - k)+^2 for each knot k, whose normal moments are known.
    """
    from scipy.special import ndtr

    frame, weights = fit.frames[step + 1], fit.coefficients[step + 1]
    noise = frame[SCALE, 0] * loadings * forward.scales[step] @ forward.factors[min(step, len(forward.factors) - 1)]
    u = (feature + loadings @ forward.shifts[step] - frame[CENTRE, 0]) * frame[SCALE, 0]
    deviation = max(float(np.linalg.norm(noise)), 1e-100)
    jumps = np.diff(np.pad(np.diff(weights, 2), 1)) / 2
    beyond = u[:, None] - np.arange(fit.cells + 1)
    chance, density = ndtr(beyond / deviation), deviation * np.exp(-((beyond / deviation) ** 2) / 2)
    first = beyond * chance + density / math.sqrt(2 * math.pi)
    second, slope = beyond * first + deviation**2 * chance, weights[1] - weights[0]
    mean = (weights[0] + weights[1]) / 2 + slope * u + (second * jumps).sum(axis=1)
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    return mean, np.outer(noise / root, slope + 2 * (first * jumps).sum(axis=1))

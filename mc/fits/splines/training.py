"""The backward induction of a regression: one pass over the paths for each step.

Only the current states are kept. Gaussian steps are taken back by regenerating their normals; other paths are run again
from checkpoints.

The response at time i is discount * V - z . dW + f dt, where V is, at time i + 1,

    multi-step    the path's own later response (Gobet and Turkedjiev, 2016);
    one-step      the fit (Lemor, Gobet and Warin, 2006);

or the payoff where the fit stops. The martingale scheme regresses V itself, and `martingale.py` takes its expectation.

Noise in z adds noise to the responses, and so to the z of the step before. On heavy tails that can feed on itself, so
the gains in the responses are shrunk whenever they have come to add variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner, kernel
from fdbsde.problem import Equation
from fdbsde.runtime import shortage

from ...engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ...engine.devices import Launch, Processor
from ...engine.gpu_marks import gpu_twin_in
from ...engine.lanes import add_dot, lanes, own, owned
from ...engine.paths import copy, exact_step, fill, row
from ...engine.philox import BLOCK, Stream, normals
from ...engine.sampling import started, walk
from ...valuation.basis import TOGETHER, BasisRows, Fit, expand, local_size, read_features
from ...valuation.stepper import (
    Rows,
    Valuation,
    assess,
    hedge_gains,
    held_share,
    lay_out,
    look,
    stops,
    terminal,
    work_rows,
)
from ..bases import Features, solve_cells
from .martingale import conditional

MULTI_STEP, ONE_STEP, MARTINGALE = range(3)
SCHEMES = {"multi-step": MULTI_STEP, "one-step": ONE_STEP, "martingale": MARTINGALE}
_CHUNK_BLOCKS = 32
# The doubles in a vector register of 256 bits.
_VECTOR = 4
# The first sums of a pass: of the response, of the gains in it, of their product, and of the gains' square.
_RESPONSE, _GAINS, _PRODUCT, _GAINS_SQUARE, _MOMENTS = range(5)


class Stage(NamedTuple):
    """A pass finishes the time `here` with its fit. With `move` it then goes back a step, and regresses there.

    It starts by cutting the gains in the responses to the share `kept`.
    """

    scheme: int
    here: int
    move: bool
    kept: float


class TrainingPaths(NamedTuple):
    """The raw states (blocks, d, BLOCK) at a time and a step `earlier`, and `values` (blocks, 2, BLOCK): each
    path's response, and the gains that were taken from it.

    They stay where kernels run. For a Gaussian model the first two are one array, which the pass moves back.
    """

    raw: Any
    earlier: Any
    values: Any


@inner
def _gather(fit: Fit, basis: BasisRows, responses: Pointer, m: int, local: Pointer) -> None:
    """The local functions and the response of lane m."""
    size, terms = local_size(fit), len(fit.terms)
    for a in range(fit.order):
        spline = basis.splines[a * BLOCK + m]
        for p in range(terms):
            local[a * terms + p] = spline * basis.monomials[p * BLOCK + m]
    for j in range(1, fit.extras + 1):
        local[size - j] = basis.standard[(fit.frames.shape[2] - j) * BLOCK + m]
    local[size] = responses[m]


@inner
def _add_products(width: int, local: Pointer, matrix: Pointer) -> None:
    """Of `TOGETHER` vectors, each with itself. A row may start left of the diagonal, to fill whole registers."""
    p, q, r, s = local, at(local, width), at(local, 2 * width), at(local, 3 * width)
    for a in range(width):
        target, pa, qa, ra, sa = at(matrix, a * width), p[a], q[a], r[a], s[a]
        for b in range(max(a - (a - width) % _VECTOR, 0), width):
            target[b] = target[b] + pa * p[b] + qa * q[b] + ra * r[b] + sa * s[b]


@gpu_twin_in("mc.fits.splines.cuda")
@bare
def accumulate(fit: Fit, step: int, basis: BasisRows, responses: Pointer, sums: Pointer) -> None:
    """Add a block, whose features have been read, to its cells' normal equations.

    Each cell has the upper triangle of a square matrix: the products of its local functions and, last, the response.
    """
    expand(fit, step, basis)
    width, latest, before = local_size(fit) + 1, basis.latest, basis.product
    # Chain the lanes of each cell, from its latest one back to -1.
    fill(fit.cells, -1.0, latest)
    for m in range(BLOCK):
        cell = int(basis.cell[m])
        before[m], latest[cell] = latest[cell], m
    for cell in range(fit.cells):
        m = int(latest[cell])
        while m >= 0:
            for k in range(TOGETHER):
                if m >= 0:
                    _gather(fit, basis, responses, m, at(basis.local, k * width))
                    m = int(before[m])
                else:
                    fill(width, 0.0, at(basis.local, k * width))
            _add_products(width, basis.local, at(sums, cell * width * width))


@inner
def _finish_time(valuation: Valuation, stage: Stage, rows: Rows, value: Pointer) -> None:
    """The responses at the time `here`, with exercise and the driver at the fit of that time."""
    (scheme, here, move, kept), gains = stage, row(value, 1)
    backward, at_maturity = valuation.backward, here == len(valuation.forward.times) - 1
    exercisable, driven = backward.weights[EXERCISABLE, here] != 0, backward.driver.address != 0
    arrives = move or scheme == MARTINGALE
    if at_maturity or exercisable or driven or scheme != MULTI_STEP:
        look(valuation.forward, here, rows)
        if not at_maturity or (driven and arrives):
            assess(valuation, here, here, rows)
    if at_maturity:
        terminal(valuation, rows)
    arriving = backward.weights[ARRIVING, here] if arrives else 0.0
    leaving = backward.weights[LEAVING, here]
    for m in lanes(BLOCK):
        if at_maturity or (exercisable and stops(rows.payoff[m], rows.y[m], backward.never_negative)):
            value[m], gains[m] = rows.payoff[m], 0.0
        elif scheme == MULTI_STEP:
            value[m], gains[m] = value[m] + (1 - kept) * gains[m] + leaving * rows.f[m], kept * gains[m]
        else:
            value[m], gains[m] = rows.y[m] + (0.0 if scheme == ONE_STEP else leaving * rows.f[m]), 0.0
        value[m] += arriving * rows.f[m]


@inner
def _carry_back(valuation: Valuation, step: int, rows: Rows, value: Pointer) -> None:
    """Discount and hedge the responses over a step. `total` gets them with a first guess of the driver there."""
    forward, weights = valuation.forward, valuation.backward.weights
    look(forward, step, rows)
    # The later fit at the earlier states gives a hedge that cannot see this step's move.
    assess(valuation, step + 1 if step else step, step, rows)
    hedge_gains(forward, step, rows)
    held_share(valuation, step, rows)
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    for m in lanes(BLOCK):
        value[m] = discount * value[m] - rows.held[m] * rows.gains[m]
        value[BLOCK + m] = discount * value[BLOCK + m] + rows.held[m] * rows.gains[m]
        rows.total[m] = value[m] + weights[LEAVING, step] * rows.f[m]


@inner
def _add_moments(d: int, step: int, rows: Rows, value: Pointer, sums: Pointer) -> None:
    """The `_MOMENTS` sums. At time 0, 2 d follow: of the response's products with the normals, and of the normals."""
    gains = row(value, 1)
    fill(BLOCK, 1.0, rows.constant)
    add_dot(value, rows.constant, at(sums, _RESPONSE))
    add_dot(gains, rows.constant, at(sums, _GAINS))
    add_dot(value, gains, at(sums, _PRODUCT))
    add_dot(gains, gains, at(sums, _GAINS_SQUARE))
    for k in range(0 if step else d):
        add_dot(value, row(rows.draws, k), at(sums, _MOMENTS + k))
        add_dot(rows.constant, row(rows.draws, k), at(sums, _MOMENTS + d + k))


@kernel
def backward_pass(
    valuation: Valuation,
    stream: Stream,
    stage: Stage,
    paths: TrainingPaths,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """The sums of `_add_moments`, and after them the normal equations at the time where a `Stage` ends, unless 0."""
    forward, fit, sums = valuation.forward, valuation.fit, own(totals)
    d, step = len(forward.start), stage.here - 1
    rows, _ = lay_out(own(space), valuation, own(report))
    for block in owned(first, end):
        states, value = at(paths.raw, block * d * BLOCK), at(paths.values, block * 2 * BLOCK)
        copy(d * BLOCK, states, rows.raw)
        _finish_time(valuation, stage, rows, value)
        if not stage.move:
            read_features(fit, forward.times[stage.here], rows.raw, rows.x, rows.basis)
            accumulate(fit, stage.here, rows.basis, value, at(sums, _MOMENTS))
            continue
        normals(stream, block, step, d, rows.draws)
        if not forward.general:
            exact_step(forward, step, -1.0, rows.draws, states, rows.spare)
        copy(d * BLOCK, at(paths.earlier, block * d * BLOCK), rows.raw)
        _carry_back(valuation, step, rows, value)
        _add_moments(d, step, rows, value, sums)
        if step:
            accumulate(fit, step, rows.basis, rows.total, at(sums, _MOMENTS))


def _share_to_keep(means: Array) -> float:
    """Of the gains, from the means of a pass: all, unless they add variance, and then the share that leaves least."""
    variance = means[_GAINS_SQUARE] - means[_GAINS] ** 2
    best = 1 + (means[_PRODUCT] - means[_RESPONSE] * means[_GAINS]) / variance if variance > 0 else 1.0
    return max(float(best), 0.0) if best < 0.5 else 1.0


def _backward_states(
    valuation: Valuation, stream: Stream, blocks: int, processor: Processor
) -> Iterator[tuple[int, Array, Array]]:
    """Each time from maturity down to 1, with the raw states then and a step before (the same array, if Gaussian)."""
    forward = valuation.forward
    last, raw = len(forward.times) - 1, processor.keep(started(forward, blocks))
    if not forward.general:
        walk(forward, stream, 0, last, raw, processor)
        yield from ((here, raw, raw) for here in range(last, 0, -1))
        return
    marks, kept = [*range(0, last, math.isqrt(last)), last], [raw]
    for begin, end in pairwise(marks[:-1]):
        kept.append(processor.copy(kept[-1]))
        walk(forward, stream, begin, end, kept[-1], processor)
    for begin, end in zip(marks[-2::-1], marks[:0:-1], strict=True):
        stretch = [kept.pop()]
        for step in range(begin, end):
            stretch.append(processor.copy(stretch[-1]))
            walk(forward, stream, step, step + 1, stretch[-1], processor)
        yield from ((here, stretch[here - begin], stretch[here - begin - 1]) for here in range(end, begin, -1))


def train(
    equation: Equation,
    features: Features,
    valuation: Valuation,
    stream: Stream,
    scheme: int,
    blocks: int,
    processor: Processor,
) -> tuple[float, Array]:
    """Fill the valuation's fit from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    fit, forward, d = valuation.fit, valuation.forward, equation.dimension
    last = len(forward.times) - 1
    if lacking := shortage(8.0 * blocks * BLOCK * (d + 2) * (2 * math.isqrt(last) + 3 if forward.general else 1)):
        raise UnsupportedError(f"training on {blocks * BLOCK} paths {lacking}; use fewer, in more replications")
    values, size = processor.keep(np.zeros(blocks * 2 * BLOCK)), local_size(fit) + 1
    kept = 1.0

    def regress(here: int, move: bool, raw: Array, earlier: Array) -> Array:
        nonlocal kept
        arguments = (valuation, stream, Stage(scheme, here, move, kept), TrainingPaths(raw, earlier, values))
        width = _MOMENTS + (fit.cells * size * size if here > move else 2 * d)
        launch = Launch(backward_pass, arguments, range(blocks), _CHUNK_BLOCKS, work_rows(valuation), width)
        sums = processor.run(launch, equation, forward).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            kept = _share_to_keep(sums[:_MOMENTS] / (blocks * BLOCK))
        if here > move:
            found = np.empty(fit.coefficients.shape[1])
            equations = sums[_MOMENTS:].reshape(-1, size, size)
            solve_cells(equations, blocks * BLOCK, fit.order, len(fit.terms), fit.extras, found)
            return found
        return sums / (blocks * BLOCK)

    for here, raw, earlier in _backward_states(valuation, stream, blocks, processor):
        if here == last:
            fit.coefficients[last] = regress(last, False, raw, earlier)
        if scheme == MARTINGALE and here > 1:
            fit.coefficients[here - 1] = conditional(features, valuation, here, regress(here, False, raw, earlier))
            walk(forward, stream, here, here - 1, raw, processor)
        elif here > 1:
            fit.coefficients[here - 1] = regress(here, True, raw, earlier)
        else:
            means = regress(here, True, raw, earlier)
    products, draws = means[_MOMENTS:].reshape(2, d)
    return float(means[_RESPONSE]), (products - means[_RESPONSE] * draws) / math.sqrt(forward.times[1])

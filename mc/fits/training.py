"""The backward induction of a regression: one pass over the paths for each step.

Only the current states are kept. Gaussian steps are taken back by regenerating their normals; Euler paths are run again
from checkpoints.

The response at time i is discount * V - z . dW + f dt, where V is, at time i + 1,

    multi-step    the path's own later response (Gobet and Turkedjiev, 2016);
    one-step      the fit (Lemor, Gobet and Warin, 2006);

or the payoff where the fit stops. The martingale scheme regresses V itself, and `martingale.py` takes its expectation.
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

from ..engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ..engine.devices import Launch, Processor
from ..engine.lanes import add_dot, lanes, own, owned
from ..engine.paths import copy, exact_step, fill, observe, row
from ..engine.philox import BLOCK, Stream, normals
from ..engine.sampling import started, walk
from ..engine.twinning import gpu_twin_in
from .bases import Features, solve_cells
from .basis_fit import BasisRows, Fit, expand, local_size, read_features
from .following import Rows, Valuation, assess, hedge_gains, lay_out, stops, terminal, work_rows
from .martingale import conditional

MULTI_STEP, ONE_STEP, MARTINGALE = range(3)
SCHEMES = {"multi-step": MULTI_STEP, "one-step": ONE_STEP, "martingale": MARTINGALE}
_CHUNK_BLOCKS = 32


class Stage(NamedTuple):
    """A pass finishes the time `here` with its fit. With `move` it then goes back a step, and regresses there."""

    scheme: int
    here: int
    move: bool


class TrainingPaths(NamedTuple):
    """The raw states (blocks, d, BLOCK) at a time and a step `earlier`, and each path's response in `values`.

    They stay where kernels run. For a Gaussian model the first two are one array, which the pass moves back.
    """

    raw: Any
    earlier: Any
    values: Any


@gpu_twin_in("mc.fits.cuda")
@bare
def accumulate(fit: Fit, step: int, basis: BasisRows, responses: Pointer, sums: Pointer) -> None:
    """Add a block, whose features have been read, to its cells' normal equations.

    Each cell has the upper triangle of a square matrix: the products of its local functions and, last, the response.
    """
    expand(fit, step, basis)
    size, terms, local = local_size(fit), len(fit.terms), basis.local
    for m in range(BLOCK):
        for a in range(fit.order):
            for p in range(terms):
                local[a * terms + p] = basis.splines[a * BLOCK + m] * basis.monomials[p * BLOCK + m]
        for j in range(1, fit.extras + 1):
            local[size - j] = basis.standard[(fit.frames.shape[2] - j) * BLOCK + m]
        local[size] = responses[m]
        matrix = at(sums, int(basis.cell[m]) * (size + 1) ** 2)
        for a in range(size + 1):
            target, source, weight = at(matrix, a * (size + 2)), at(local, a), local[a]
            for b in range(size + 1 - a):
                target[b] += weight * source[b]


@inner
def _finish_time(valuation: Valuation, stage: Stage, rows: Rows, value: Pointer) -> None:
    """The responses at the time `here`, with exercise and the driver at the fit of that time."""
    scheme, here, move = stage
    backward, at_maturity = valuation.backward, here == len(valuation.forward.times) - 1
    exercisable, driven = backward.weights[EXERCISABLE, here] != 0, backward.driver.address != 0
    arrives = move or scheme == MARTINGALE
    if at_maturity or exercisable or driven or scheme != MULTI_STEP:
        observe(valuation.forward, here, rows.raw, rows.x, rows.spare)
        if not at_maturity or (driven and arrives):
            assess(valuation, here, here, rows)
    if at_maturity:
        terminal(valuation, rows)
    arriving = backward.weights[ARRIVING, here] if arrives else 0.0
    leaving = backward.weights[LEAVING, here]
    for m in lanes(BLOCK):
        if at_maturity or (exercisable and stops(rows.payoff[m], rows.y[m], backward.never_negative)):
            value[m] = rows.payoff[m]
        elif scheme == ONE_STEP:
            value[m] = rows.y[m]
        else:
            value[m] = (value[m] if scheme == MULTI_STEP else rows.y[m]) + leaving * rows.f[m]
        value[m] += arriving * rows.f[m]


@inner
def _carry_back(valuation: Valuation, step: int, rows: Rows, value: Pointer) -> None:
    """Discount and hedge the responses over a step. `total` gets them with a first guess of the driver there."""
    forward, weights = valuation.forward, valuation.backward.weights
    observe(forward, step, rows.raw, rows.x, rows.spare)
    # The later fit at the earlier states gives a hedge that cannot see this step's move.
    assess(valuation, step + 1 if step else step, step, rows)
    hedge_gains(forward, step, rows)
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    for m in lanes(BLOCK):
        value[m] = discount * value[m] - rows.gains[m]
        rows.total[m] = value[m] + weights[LEAVING, step] * rows.f[m]


@inner
def _sum_at_start(d: int, rows: Rows, value: Pointer, sums: Pointer) -> None:
    """1 + 2 d sums: of the response, of its products with the normals, and of the normals."""
    fill(BLOCK, 1.0, rows.constant)
    add_dot(value, rows.constant, sums)
    for k in range(d):
        add_dot(value, row(rows.draws, k), at(sums, 1 + k))
        add_dot(rows.constant, row(rows.draws, k), at(sums, 1 + d + k))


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
    """Sum the normal equations at the time where a `Stage` ends, or at time 0 the sums of `_sum_at_start`."""
    forward, fit, sums = valuation.forward, valuation.fit, own(totals)
    d, step = len(forward.start), stage.here - 1
    rows, _ = lay_out(own(space), valuation, own(report))
    for block in owned(first, end):
        states, value = at(paths.raw, block * d * BLOCK), at(paths.values, block * BLOCK)
        copy(d * BLOCK, states, rows.raw)
        _finish_time(valuation, stage, rows, value)
        if not stage.move:
            read_features(fit, forward.times[stage.here], rows.raw, rows.x, rows.basis)
            accumulate(fit, stage.here, rows.basis, value, sums)
            continue
        normals(stream, block, step, d, rows.draws)
        if not forward.euler:
            exact_step(forward, step, -1.0, rows.draws, states, rows.spare)
        copy(d * BLOCK, at(paths.earlier, block * d * BLOCK), rows.raw)
        _carry_back(valuation, step, rows, value)
        if step:
            accumulate(fit, step, rows.basis, rows.total, sums)
        else:
            _sum_at_start(d, rows, value, sums)


def _backward_states(
    valuation: Valuation, stream: Stream, blocks: int, processor: Processor
) -> Iterator[tuple[int, Array, Array]]:
    """Each time from maturity down to 1, with the raw states then and a step before (the same array, if Gaussian)."""
    forward = valuation.forward
    last, raw = len(forward.times) - 1, processor.keep(started(forward, blocks))
    if not forward.euler:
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
    if lacking := shortage(8.0 * blocks * BLOCK * (d + 1) * (2 * math.isqrt(last) + 3 if forward.euler else 1)):
        raise UnsupportedError(f"training on {blocks * BLOCK} paths {lacking}; use fewer, in more replications")
    values, size = processor.keep(np.zeros(blocks * BLOCK)), local_size(fit) + 1

    def regress(here: int, move: bool, raw: Array, earlier: Array) -> Array:
        arguments = (valuation, stream, Stage(scheme, here, move), TrainingPaths(raw, earlier, values))
        width = fit.cells * size * size if here > move else 2 * d + 1
        launch = Launch(backward_pass, arguments, range(blocks), _CHUNK_BLOCKS, work_rows(valuation), width)
        sums = processor.run(launch, equation, forward)
        if here > move:
            found = np.empty(fit.coefficients.shape[1])
            solve_cells(sums.reshape(-1, size, size), blocks * BLOCK, fit.order, len(fit.terms), fit.extras, found)
            return found
        return sums.ravel() / (blocks * BLOCK)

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
    return float(means[0]), (means[1 : 1 + d] - means[0] * means[1 + d :]) / math.sqrt(forward.times[1])

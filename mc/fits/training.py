"""The backward induction of a regression: one pass over the paths for each step.

Only the current states are kept. Gaussian steps are taken back by regenerating their normals; Euler paths are run again
from checkpoints.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas.tree import Array
from fdbsde.problem.equation import Equation
from fdbsde.runtime.jit import bare, kernel
from fdbsde.runtime.memory import shortage
from fdbsde.runtime.pointers import Pointer, at

from ..engine.devices import Launch, Processor
from ..engine.lanes import add_dot, lanes, own, owned
from ..engine.paths import exact_step, fill, observe, row
from ..engine.philox import BLOCK, Stream, normals
from ..engine.sampling import started, walk
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from .bases import Features, solve_cells
from .basis_fit import Fit, expand, local_size, parts, read_features
from .following import Valuation, assess, hedge_gains, lay_out, stops, terminal, work_rows

MULTI_STEP, ONE_STEP, MARTINGALE = range(3)
SCHEMES = {"multi-step": MULTI_STEP, "one-step": ONE_STEP, "martingale": MARTINGALE}
_CHUNK = 32


@bare
def accumulate(fit: Fit, step: int, d: int, work: Pointer, responses: Pointer, sums: Pointer) -> None:
    """Add a block, whose features are in the work space, to its cells' normal equations."""
    expand(fit, step, d, work)
    standard, cell, monomials, local = parts(fit, d, work)
    size, terms = local_size(fit), len(fit.terms)
    for m in range(BLOCK):
        for a in range(fit.order):
            for p in range(terms):
                local[a * terms + p] = cell[(1 + a) * BLOCK + m] * monomials[p * BLOCK + m]
        for j in range(1, fit.extras + 1):
            local[size - j] = standard[(fit.frames.shape[2] - j) * BLOCK + m]
        local[size] = responses[m]
        cells_own = at(sums, int(cell[m]) * (size + 1) ** 2)
        for a in range(size + 1):
            target, source, weight = at(cells_own, a * (size + 2)), at(local, a), local[a]
            for b in range(size + 1 - a):
                target[b] += weight * source[b]


@kernel
def backward_pass(
    valuation: Valuation, stream: Stream, scheme: int, here: int, move: bool, raw: Array, earlier: Array, values: Array,
    first: int, end: int, totals: Array, space: Array, report: Array,
) -> None:  # fmt: skip
    """Finish time `here` with its fit, then with `move` go back a step and sum the normal equations there.

    Without `move` the equations are those of the values at `here`. At time 0 they are the sums of the response and of
    its products with the normals. `values` holds each path's response.
    """
    forward, weights, fit, d = (
        valuation.forward,
        valuation.backward.weights,
        valuation.fit,
        len(valuation.forward.start),
    )
    rows, sums, step, last = lay_out(valuation, space, report), own(totals), here - move, len(forward.times) - 1
    for block in owned(first, end):
        states, value = at(raw, block * d * BLOCK), at(values, block * BLOCK)
        for m in lanes(d * BLOCK):
            rows.raw[m] = states[m]
        exercisable, driven = weights[EXERCISABLE, here] != 0, valuation.backward.driver != 0
        if here == last or exercisable or driven or scheme != MULTI_STEP:
            observe(forward, here, rows.raw, rows.x, rows.spare)
            if here < last or (driven and (move or scheme == MARTINGALE)):
                assess(valuation, here, here, rows)
        if here == last:
            terminal(valuation, rows)
        arriving = weights[ARRIVING, here] * (move or scheme == MARTINGALE)
        for m in lanes(BLOCK):
            if here == last or (exercisable and stops(rows.payoff[m], rows.y[m], valuation.backward.never_negative)):
                value[m] = rows.payoff[m]
            elif scheme == ONE_STEP:
                value[m] = rows.y[m]
            else:
                value[m] = (value[m] if scheme == MULTI_STEP else rows.y[m]) + weights[LEAVING, here] * rows.f[m]
            value[m] += arriving * rows.f[m]
        if not move:
            read_features(fit, forward.times[here], d, rows.raw, rows.x, rows.fit)
            accumulate(fit, here, d, rows.fit, value, sums)
            continue

        normals(stream, block, step, d, rows.draws)
        if not forward.coefficients:
            exact_step(forward, step, -1.0, rows.draws, states, rows.spare)
        source = at(earlier, block * d * BLOCK)
        for m in lanes(d * BLOCK):
            rows.raw[m] = source[m]
        observe(forward, step, rows.raw, rows.x, rows.spare)
        # The later fit at the earlier states: a hedge that cannot see this step's move, and a first guess of the
        # driver.
        assess(valuation, here if step else step, step, rows)
        hedge_gains(forward, step, rows)
        discount = weights[DISCOUNT, here] / weights[DISCOUNT, step]
        for m in lanes(BLOCK):
            value[m] = discount * value[m] - rows.gains[m]
            rows.total[m] = value[m] + weights[LEAVING, step] * rows.f[m]
        if step:
            accumulate(fit, step, d, rows.fit, rows.total, sums)
            continue
        fill(BLOCK, 1.0, rows.alive)
        add_dot(value, rows.alive, sums)
        for k in range(d):
            add_dot(value, row(rows.draws, k), at(sums, 1 + k))
            add_dot(rows.alive, row(rows.draws, k), at(sums, 1 + d + k))


def _backward_states(
    valuation: Valuation, stream: Stream, blocks: int, processor: Processor
) -> Iterator[tuple[int, Array, Array]]:
    """Each time from maturity down to 1, with the raw states then and a step before (the same array, if Gaussian)."""
    forward = valuation.forward
    last, raw = len(forward.times) - 1, processor.keep(started(forward, blocks))
    if not forward.coefficients:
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
    """Fill the scene's fit from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    fit, forward, d = valuation.fit, valuation.forward, equation.dimension
    last = len(forward.times) - 1
    if lacking := shortage(8.0 * blocks * BLOCK * (d + 1) * (2 * math.isqrt(last) + 3 if forward.coefficients else 1)):
        raise UnsupportedError(f"training on {blocks * BLOCK} paths {lacking}; use fewer, in more replications")
    values, size = processor.keep(np.zeros(blocks * BLOCK)), local_size(fit) + 1

    def regress(here: int, move: bool, raw: Array, earlier: Array) -> Array:
        arguments = (valuation, stream, scheme, here, move, raw, earlier, values)
        width = fit.cells * size * size if here > move else 2 * d + 1
        launch = Launch(backward_pass, arguments, range(blocks), _CHUNK, work_rows(valuation), width)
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
            from .martingale import conditional

            fit.coefficients[here - 1] = conditional(features, valuation, here, regress(here, False, raw, earlier))
            walk(forward, stream, here, here - 1, raw, processor)
        elif here > 1:
            fit.coefficients[here - 1] = regress(here, True, raw, earlier)
        else:
            means = regress(here, True, raw, earlier)
    return float(means[0]), (means[1 : 1 + d] - means[0] * means[1 + d :]) / math.sqrt(forward.times[1])

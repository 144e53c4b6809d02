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
from fdbsde.jit import bare, kernel
from fdbsde.memory import shortage
from fdbsde.pointers import Pointer, at
from fdbsde.problem import Equation

from .bases import Features, solve_cells
from .fits import Fit, expand, local_size, parts, read_features
from .following import Scene, assess, hedge_gains, lay_out, stops, terminal
from .paths import exact_step, observe, row
from .philox import BLOCK, Stream, normals
from .sampling import started, walk, watched
from .setting import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING

MULTI_STEP, ONE_STEP, MARTINGALE = range(3)
SCHEMES = {"multi-step": MULTI_STEP, "one-step": ONE_STEP, "martingale": MARTINGALE}
_CHUNK = 32


@bare
def _accumulate(fit: Fit, step: int, d: int, work: Pointer, responses: Pointer, sums: Pointer, local: Pointer) -> None:
    """Add a block, whose features are in the work space, to its cells' normal equations."""
    expand(fit, step, d, work)
    standard, cell, monomials, _ = parts(fit, d, work)
    size, terms = local_size(fit), len(fit.terms)
    for m in range(BLOCK):
        for a in range(fit.order):
            for p in range(terms):
                local[a * terms + p] = cell[(1 + a) * BLOCK + m] * monomials[p * BLOCK + m]
        for j in range(1, fit.extras + 1):
            local[size - j] = standard[(fit.frames.shape[2] - j) * BLOCK + m]
        local[size] = responses[m]
        own = at(sums, int(cell[m]) * (size + 1) ** 2)
        for a in range(size + 1):
            target, source, weight = at(own, a * (size + 2)), at(local, a), local[a]
            for b in range(size + 1 - a):
                target[b] += weight * source[b]


@kernel
def backward_pass(
    scene: Scene, stream: Stream, scheme: int, here: int, move: bool, first: int, end: int, raw: Array, earlier: Array,
    values: Array, space: Array, report: Array,
) -> Array:  # fmt: skip
    """Finish time `here` with its fit, then with `move` go back a step and sum the normal equations there.

    Without `move` the equations are those of the values at `here`. At time 0 they are the sums of the response and of
    its products with the normals. `values` holds each path's response.
    """
    motion, weights, fit, d = scene.motion, scene.rules.weights, scene.fit, len(scene.motion.start)
    rows, size, last = lay_out(scene, space, report), local_size(fit), len(motion.times) - 1
    step, local = here - move, np.empty(size + 1)
    sums = np.zeros((fit.cells, size + 1, size + 1)) if step else np.zeros((1, 1, 2 * d + 1))
    for block in range(first, end):
        states, value = at(raw, block * d * BLOCK), at(values, block * BLOCK)
        for m in range(d * BLOCK):
            rows.raw[m] = states[m]
        exercisable, driven = weights[EXERCISABLE, here] != 0, scene.rules.driver != 0
        if here == last or exercisable or driven or scheme != MULTI_STEP:
            observe(motion, here, rows.raw, rows.x, rows.spare)
            if here < last or (driven and (move or scheme == MARTINGALE)):
                assess(scene, here, here, rows)
        if here == last:
            terminal(scene, rows)
        arriving = weights[ARRIVING, here] * (move or scheme == MARTINGALE)
        for m in range(BLOCK):
            if here == last or (exercisable and stops(rows.payoff[m], rows.y[m], scene.rules.never_negative)):
                value[m] = rows.payoff[m]
            elif scheme == ONE_STEP:
                value[m] = rows.y[m]
            else:
                value[m] = (value[m] if scheme == MULTI_STEP else rows.y[m]) + weights[LEAVING, here] * rows.f[m]
            value[m] += arriving * rows.f[m]
        if not move:
            read_features(fit, motion.times[here], d, rows.raw, rows.x, rows.fit)
            _accumulate(fit, here, d, rows.fit, value, at(sums, 0), at(local, 0))
            continue

        normals(stream, block, step, d, rows.draws)
        if not motion.coefficients:
            exact_step(motion, step, -1.0, rows.draws, states, rows.spare)
        source = at(earlier, block * d * BLOCK)
        for m in range(d * BLOCK):
            rows.raw[m] = source[m]
        observe(motion, step, rows.raw, rows.x, rows.spare)
        # The later fit at the earlier states: a hedge that cannot see this step's move, and a first guess of the
        # driver.
        assess(scene, here if step else step, step, rows)
        hedge_gains(motion, step, rows)
        discount = weights[DISCOUNT, here] / weights[DISCOUNT, step]
        for m in range(BLOCK):
            value[m] = discount * value[m] - rows.gains[m]
            rows.total[m] = value[m] + weights[LEAVING, step] * rows.f[m]
        if step:
            _accumulate(fit, step, d, rows.fit, rows.total, at(sums, 0), at(local, 0))
        for m in range(0 if step else BLOCK):
            sums[0, 0, 0] += value[m]
            for k in range(d):
                sums[0, 0, 1 + k] += value[m] * row(rows.draws, k)[m]
                sums[0, 0, 1 + d + k] += row(rows.draws, k)[m]
    return sums


def _backward_states(scene: Scene, stream: Stream, blocks: int) -> Iterator[tuple[int, Array, Array]]:
    """Each time from maturity down to 1, with the raw states then and a step before (the same array, if Gaussian)."""
    motion = scene.motion
    last, raw = len(motion.times) - 1, started(motion, blocks)
    if not motion.coefficients:
        walk(motion, stream, 0, last, raw)
        yield from ((here, raw, raw) for here in range(last, 0, -1))
        return
    marks, kept = [*range(0, last, math.isqrt(last)), last], [raw]
    for begin, end in pairwise(marks[:-1]):
        kept.append(kept[-1].copy())
        walk(motion, stream, begin, end, kept[-1])
    for begin, end in zip(marks[-2::-1], marks[:0:-1], strict=True):
        stretch = [kept.pop()]
        for step in range(begin, end):
            stretch.append(stretch[-1].copy())
            walk(motion, stream, step, step + 1, stretch[-1])
        yield from ((here, stretch[here - begin], stretch[here - begin - 1]) for here in range(end, begin, -1))


def train(
    equation: Equation, features: Features, scene: Scene, stream: Stream, scheme: int, blocks: int
) -> tuple[float, Array]:
    """Fill the scene's fit from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    fit, motion, d = scene.fit, scene.motion, equation.dimension
    last = len(motion.times) - 1
    if lacking := shortage(8.0 * blocks * BLOCK * (d + 1) * (2 * math.isqrt(last) + 3 if motion.coefficients else 1)):
        raise UnsupportedError(f"training on {blocks * BLOCK} paths {lacking}; use fewer, in more replications")
    values = np.zeros(blocks * BLOCK)

    def regress(here: int, move: bool, raw: Array, earlier: Array) -> Array:
        def work(first: int, end: int, space: Array, report: Array) -> Array:
            return backward_pass(scene, stream, scheme, here, move, first, end, raw, earlier, values, space, report)

        sums = np.sum(watched(equation, scene, blocks, _CHUNK, work), axis=0)
        if here > move:
            found = np.empty(fit.coefficients.shape[1])
            solve_cells(sums, blocks * BLOCK, fit.order, len(fit.terms), fit.extras, found)
            return found
        return sums.ravel() / (blocks * BLOCK)

    for here, raw, earlier in _backward_states(scene, stream, blocks):
        if here == last:
            fit.coefficients[last] = regress(last, False, raw, earlier)
        if scheme == MARTINGALE and here > 1:
            from .martingale import conditional, step_back

            fit.coefficients[here - 1] = conditional(features, scene, here, regress(here, False, raw, earlier))
            step_back(scene, stream, here - 1, raw)
        elif here > 1:
            fit.coefficients[here - 1] = regress(here, True, raw, earlier)
        else:
            means = regress(here, True, raw, earlier)
    return float(means[0]), (means[1 : 1 + d] - means[0] * means[1 + d :]) / math.sqrt(motion.times[1])

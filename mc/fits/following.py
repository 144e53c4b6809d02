"""Following paths forward with a fit: the estimator that every fitted method ends in.

A path's value is its discounted payoff at the fit's stopping time, plus the driver at the fitted y and z until then,
less the gains z . dW of the fitted hedge. Those have mean 0 and remove most of the variance.

That sum is the fit's value at the start plus its defect over each step. Weighing the defects by the adjoint of the
equation linearised at the fit is one step of Newton's method: an error in the fit then enters only squared.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import bare, inner, kernel
from fdbsde.runtime.pointers import Pointer, aligned_zeros, at
from fdbsde.runtime.vectormath import exp

from ..engine.lanes import add_dot, lanes, leader, own, owned, report_first
from ..engine.paths import (
    ForwardScheme,
    add_drift_of,
    add_multiple,
    add_product,
    advance,
    begin,
    exact_step,
    fill,
    observe,
    row,
    spare_rows,
)
from ..engine.philox import BLOCK, Stream, normals
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING, BackwardScheme
from .basis_fit import Fit, approximate, fit_rows

# A steeper driver gets only a part of the correction, since the adjoint's variance grows like exp(|f_z|^2 T).
MOST_VARIANCE = 4.0


class Valuation(NamedTuple):
    """All that a path needs. If `has_reference`, the norm of that fit's z is the driver's `extra`."""

    forward: ForwardScheme
    backward: BackwardScheme
    fit: Fit
    reference: Fit
    has_reference: bool


class Rows(NamedTuple):
    """Pointers into a work space. `y` is followed by z and grad u, and `report` by the state, y and z of a failure."""

    raw: Pointer
    x: Pointer
    draws: Pointer
    y: Pointer
    f: Pointer
    extra: Pointer
    payoff: Pointer
    alive: Pointer
    adjoint: Pointer
    total: Pointer
    plain: Pointer
    defect: Pointer
    gains: Pointer
    fit: Pointer
    spare: Pointer
    report: Pointer


def work_rows(valuation: Valuation) -> int:
    d = len(valuation.forward.start)
    return (
        5 * d + 10 + max(fit_rows(valuation.fit, d), fit_rows(valuation.reference, d)) + spare_rows(valuation.forward)
    )


@inner
def lay_out(valuation: Valuation, space: Array, report: Array) -> Rows:
    d, raw = len(valuation.forward.start), own(space)
    f = row(raw, 5 * d + 1)
    fit = row(f, 9)
    spare = row(fit, max(fit_rows(valuation.fit, d), fit_rows(valuation.reference, d)))
    return Rows(
        raw, row(raw, d), row(raw, 2 * d), row(raw, 3 * d), f, row(f, 1), row(f, 2), row(f, 3), row(f, 4), row(f, 5),
        row(f, 6), row(f, 7), row(f, 8), fit, spare, own(report),
    )  # fmt: skip


@inner
def watch(values: Pointer, step: int, d: int, rows: Rows) -> None:
    report_first(values, step, d, rows.x, rows.y, rows.report)


@bare
def assess(valuation: Valuation, step: int, now: int, rows: Rows) -> None:
    """At the observed states of time `now`: the fit of `step`, the payoff if exercise is allowed, and the driver."""
    forward, backward, d = valuation.forward, valuation.backward, len(valuation.forward.start)
    y, z, t = rows.y, row(rows.y, 1), forward.times[now]
    if valuation.has_reference:
        approximate(valuation.reference, step, forward, now, rows.raw, rows.x, y, rows.fit, rows.spare)
        fill(BLOCK, 0.0, rows.extra)
        for k in range(d):
            add_product(row(z, k), row(z, k), rows.extra)
        for m in lanes(BLOCK):
            rows.extra[m] = math.sqrt(rows.extra[m])
    approximate(valuation.fit, step, forward, now, rows.raw, rows.x, y, rows.fit, rows.spare)
    if backward.weights[EXERCISABLE, now]:
        call_padded(backward.payoff, BLOCK, d, BLOCK, t, backward.payoff_numbers, rows.x, y, y, y, y, rows.payoff)
        watch(rows.payoff, now, d, rows)
    if backward.driver:
        call_padded(
            backward.driver, BLOCK, d, BLOCK, t, backward.driver_numbers, rows.x, y, z, row(z, d), rows.extra, rows.f
        )
        watch(rows.f, now, d, rows)


@bare
def terminal(valuation: Valuation, rows: Rows) -> None:
    """The terminal function at the observed states, into `payoff`."""
    backward, d, x, last = valuation.backward, len(valuation.forward.start), rows.x, len(valuation.forward.times) - 1
    call_padded(
        backward.terminal,
        BLOCK,
        d,
        BLOCK,
        valuation.forward.times[last],
        backward.terminal_numbers,
        x,
        x,
        x,
        x,
        x,
        rows.payoff,
    )
    watch(rows.payoff, last, d, rows)


@bare
def hedge_gains(forward: ForwardScheme, step: int, rows: Rows) -> None:
    """z . dW over a step, into `gains`."""
    fill(BLOCK, 0.0, rows.gains)
    for k in range(len(forward.start)):
        add_product(row(rows.y, 1 + k), row(rows.draws, k), rows.gains)
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    for m in lanes(BLOCK):
        rows.gains[m] *= root


@inner
def stops(payoff: float, waiting: float, never_at_zero: bool) -> bool:
    return (payoff > waiting) & ((payoff != 0) | (not never_at_zero))


@bare
def _reweigh(valuation: Valuation, step: int, rows: Rows) -> None:
    """Multiply the adjoint by exp(f_y dt + f_z . dW - |f_z|^2 dt / 2). The slopes take the fit's work space."""
    forward, backward, d, z = valuation.forward, valuation.backward, len(valuation.forward.start), row(rows.y, 1)
    by_y, by_z, along, square = rows.fit, row(rows.fit, 1), row(rows.fit, 2 * d + 1), row(rows.fit, 2 * d + 2)
    call_padded(
        backward.slopes,
        BLOCK,
        d,
        BLOCK,
        forward.times[step],
        backward.slopes_numbers,
        rows.x,
        rows.y,
        z,
        row(z, d),
        rows.extra,
        by_y,
    )
    if not forward.coefficients:
        add_drift_of(forward, step, rows.x, row(by_z, d), by_z, along)
    fill(2 * BLOCK, 0.0, along)
    for k in range(d):
        add_product(row(by_z, k), row(rows.draws, k), along)
        add_product(row(by_z, k), row(by_z, k), square)
    dt, most = forward.times[step + 1] - forward.times[step], MOST_VARIANCE / forward.times[len(forward.times) - 1]
    for m in lanes(BLOCK):
        share = math.sqrt(most / square[m]) if square[m] > most else 1.0
        power = by_y[m] * dt + share * (along[m] * math.sqrt(dt) - 0.5 * share * square[m] * dt)
        along[m] = exp(power) if abs(power) < math.inf else 1.0
    for m in lanes(BLOCK):
        rows.adjoint[m] *= along[m]


@bare
def follow(valuation: Valuation, stream: Stream, block: int, first: int, last: int, newton: bool, rows: Rows) -> None:
    """From the raw states at time `first`, to maturity or to the fit's value at time `last`.

    `total` becomes each path's value discounted to time 0, and `plain` that value without the driver.
    """
    forward, weights, d = valuation.forward, valuation.backward.weights, len(valuation.forward.start)
    total, plain, alive, f, payoff, y, defect = (
        rows.total,
        rows.plain,
        rows.alive,
        rows.f,
        rows.payoff,
        rows.y,
        rows.defect,
    )
    fill(2 * BLOCK, 1.0, alive)
    fill(3 * BLOCK, 0.0, total)
    maturity = len(forward.times) - 1
    for step in range(first, last + 1):
        observe(forward, step, rows.raw, rows.x, rows.spare)
        discount = weights[DISCOUNT, step]
        if step < maturity or (weights[ARRIVING, step] and valuation.backward.driver):
            assess(valuation, step, step, rows)
        if step == maturity:
            terminal(valuation, rows)
        exercisable, ends = weights[EXERCISABLE, step] != 0 and step > 0, rows.gains
        for m in lanes(BLOCK):
            ends[m] = (step == maturity) | (exercisable & stops(payoff[m], y[m], valuation.backward.never_negative))
        arriving, leaving = weights[ARRIVING, step], weights[LEAVING, step]
        for m in lanes(BLOCK):
            reached = (payoff[m] if ends[m] else y[m]) + arriving * f[m]
            defect[m] = alive[m] * rows.adjoint[m] * (defect[m] + discount * reached)
        add_multiple(1.0, defect, total)
        for m in lanes(BLOCK if exercisable or step == last else 0):
            plain[m] += alive[m] * discount * (payoff[m] if ends[m] else y[m] * (step == last))
            alive[m] *= 1 - ends[m]
        if step < last:
            normals(stream, block, step, d, rows.draws)
            hedge_gains(forward, step, rows)
            for m in lanes(BLOCK):
                defect[m] = discount * (leaving * f[m] - y[m] - rows.gains[m])
            for m in lanes(BLOCK):
                plain[m] -= alive[m] * discount * rows.gains[m]
            if newton and valuation.backward.slopes:
                _reweigh(valuation, step, rows)
            advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)


@kernel
def follow_blocks(
    valuation: Valuation, stream: Stream, last: int, first: int, end: int, totals: Array, space: Array, report: Array
) -> None:
    """Sums over fresh blocks from the start: their mean value, its square, the driver's part, and the value times the
    first normals. The value is centred on the fit's own, so that no digits are lost in the square. One more
    sum is scratch."""
    d, rows, sums = len(valuation.forward.start), lay_out(valuation, space, report), own(totals)
    for block in owned(first, end):
        begin(valuation.forward, rows.raw)
        follow(valuation, stream, block, 0 * last, last, last > 0, rows)
        normals(stream, block, 0 * last, d, rows.draws)
        for m in lanes(BLOCK):
            rows.alive[m], rows.plain[m] = 1 / BLOCK, rows.total[m] - rows.plain[m]
            rows.total[m] = (rows.total[m] - valuation.fit.origin[0]) / BLOCK
        add_dot(rows.total, rows.alive, at(sums, 3 + d))
        if leader():
            mean = BLOCK * sums[3 + d]
            sums[0], sums[1], sums[3 + d] = sums[0] + mean, sums[1] + mean * mean, 0.0
        add_dot(rows.plain, rows.alive, at(sums, 2))
        for k in range(d):
            add_dot(rows.total, row(rows.draws, k), at(sums, 3 + k))


@kernel
def _evaluate_blocks(valuation: Valuation, step: int, raw: Array, out: Array, space: Array, report: Array) -> None:
    d, rows = len(valuation.forward.start), lay_out(valuation, space, report)
    for block in range(len(raw)):
        states, found = at(raw, block * d * BLOCK), at(out, block * (2 * d + 1) * BLOCK)
        observe(valuation.forward, step, states, rows.x, rows.spare)
        approximate(valuation.fit, step, valuation.forward, step, states, rows.x, found, rows.fit, rows.spare)


def evaluate_blocks(valuation: Valuation, step: int, raw: Array) -> Array:
    """The fit of a step at given blocks of raw states: rows of y, z and grad u."""
    out, space = np.empty((len(raw), 2 * raw.shape[1] + 1, BLOCK)), aligned_zeros(work_rows(valuation) * BLOCK)[None]
    _evaluate_blocks(valuation, step, raw, out, space, space)
    return out


@kernel
def walk_blocks(
    forward: ForwardScheme, stream: Stream, begin_step: int, end_step: int, raw: Array, first: int, end: int, sums: Array,
    space: Array, report: Array,
) -> None:  # fmt: skip
    """Move blocks of raw states between two times; backward too, if they are Gaussian."""
    d, x = len(forward.start), own(space)
    draws, spare = row(x, d), row(x, 2 * d)
    for block in owned(first, end):
        states = at(raw, block * d * BLOCK)
        for step in range(begin_step, end_step):
            if forward.coefficients:
                observe(forward, step, states, x, spare)
            normals(stream, block, step, d, draws)
            advance(forward, step, draws, x, states, spare)
        for step in range(begin_step - 1, end_step - 1, -1):
            normals(stream, block, step, d, draws)
            exact_step(forward, step, -1.0, draws, states, spare)

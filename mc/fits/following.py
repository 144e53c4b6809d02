"""Following paths forward with a fit: the estimator that every fitted method ends in.

A path's value is its discounted payoff at the fit's stopping time, plus the driver at the fitted y and z until then,
less the gains z . dW of the fitted hedge. Those have mean 0 and remove most of the variance.

That sum is the fit's value at the start plus its defect over each step. Weighing the defects by the adjoint of the
equation linearised at the fit is one step of Newton's method: an error in the fit then enters only squared.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, call_formula, exp, inner, kernel, take, work_space

from ..engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING, BackwardScheme
from ..engine.lanes import add_dot, lanes, leader, own, owned, report_first, rows_of
from ..engine.paths import (
    ForwardScheme,
    add_drift_of,
    add_multiple,
    add_product,
    advance,
    begin,
    fill,
    hedge,
    observe,
    row,
    spare_rows,
)
from ..engine.philox import BLOCK, Stream, normals
from ..engine.twinning import not_inlined_on_gpu
from .basis_fit import BasisRows, Fit, basis_space, cube_value, read_features, spline_value
from .hedging import MOST_SIZES, Hedging

# A steeper driver gets only a part of the correction, since the adjoint's variance grows like exp(|f_z|^2 T).
MOST_VARIANCE = 4.0
# The sums of `follow_blocks`. Those with the normals take d places, and one more after them is scratch.
MEAN, SQUARE, PATH_SQUARE, DRIVEN, Z_SQUARE, WITH_NORMALS = range(6)


class Valuation(NamedTuple):
    """All that a path needs. If `has_reference`, the norm of that fit's z is the driver's `extra`.

    The two fits have the same shape, and share a work space.
    """

    forward: ForwardScheme
    backward: BackwardScheme
    fit: Fit
    reference: Fit
    has_reference: bool
    hedging: Hedging


class Rows(NamedTuple):
    """The work space of a block of paths.

    Attributes
    ----------
    raw, x, draws : the raw states, the states and the normals of a step, d rows each.
    estimate : the fit. Its 1 + 2 d rows are also named `y`, `z` and `grad`.
    f, extra, payoff : the driver, its input `extra`, and the payoff or the terminal function.
    ends, alive : 1 where a path stops now, and where it has not stopped before.
    adjoint : the weight of a path's defects.
    total, plain, defect, gains : see `follow`.
    held : the share of the hedge that a path holds.
    slopes : the driver's derivatives in y, z and grad u, 1 + 2 d rows.
    along, square : f_z . draws and |f_z|^2.
    constant : a row of equal weights for a sum over the paths.
    spare : that of `engine.paths`.
    report : not work space, but this block's row of the reports.
    """

    raw: Pointer
    x: Pointer
    draws: Pointer
    estimate: Pointer
    y: Pointer
    z: Pointer
    grad: Pointer
    f: Pointer
    extra: Pointer
    payoff: Pointer
    ends: Pointer
    alive: Pointer
    adjoint: Pointer
    total: Pointer
    plain: Pointer
    defect: Pointer
    gains: Pointer
    held: Pointer
    slopes: Pointer
    along: Pointer
    square: Pointer
    constant: Pointer
    basis: BasisRows
    spare: Pointer
    report: Pointer


@work_space
def lay_out(space: Pointer, valuation: Valuation, report: Pointer) -> tuple[Rows, Pointer]:
    d = len(valuation.forward.start)
    raw, space = take(space, d * BLOCK)
    x, space = take(space, d * BLOCK)
    draws, space = take(space, d * BLOCK)
    estimate, space = take(space, (1 + 2 * d) * BLOCK)
    y, vectors = take(estimate, BLOCK)
    z, grad = take(vectors, d * BLOCK)
    f, space = take(space, BLOCK)
    extra, space = take(space, BLOCK)
    payoff, space = take(space, BLOCK)
    ends, space = take(space, BLOCK)
    alive, space = take(space, BLOCK)
    adjoint, space = take(space, BLOCK)
    total, space = take(space, BLOCK)
    plain, space = take(space, BLOCK)
    defect, space = take(space, BLOCK)
    gains, space = take(space, BLOCK)
    held, space = take(space, BLOCK)
    slopes, space = take(space, (1 + 2 * d) * BLOCK)
    along, space = take(space, BLOCK)
    square, space = take(space, BLOCK)
    constant, space = take(space, BLOCK)
    basis, space = basis_space(space, valuation.fit, d)
    spare, space = take(space, spare_rows(valuation.forward) * BLOCK)
    rows = Rows(
        raw,
        x,
        draws,
        estimate,
        y,
        z,
        grad,
        f,
        extra,
        payoff,
        ends,
        alive,
        adjoint,
        total,
        plain,
        defect,
        gains,
        held,
        slopes,
        along,
        square,
        constant,
        basis,
        spare,
        report,
    )
    return rows, space


def work_rows(valuation: Valuation) -> int:
    return rows_of(lay_out, valuation, None)


@inner
def watch(values: Pointer, step: int, d: int, rows: Rows) -> None:
    report_first(values, step, d, rows.x, rows.estimate, rows.report)


@not_inlined_on_gpu
@bare
def approximate(fit: Fit, step: int, forward: ForwardScheme, now: int, rows: Rows) -> None:
    """The fit of a step at the observed states of time `now`, into `estimate`.

    Cubes leave grad u alone. Splines leave the features at `now` in the work space.
    """
    d = len(forward.start)
    if step == 0:
        for k in range(2 * d + 1):
            fill(BLOCK, fit.origin[k], row(rows.estimate, k))
    elif fit.features.address:
        read_features(fit, forward.times[now], rows.raw, rows.x, rows.basis)
        spline_value(fit, step, d, rows.basis, rows.y, rows.grad)
        hedge(forward, now, rows.x, rows.grad, rows.z, rows.spare)
    else:
        cube_value(fit, step, rows.raw, rows.basis, rows.estimate)


@inner
def exercise_payoff(valuation: Valuation, step: int, rows: Rows) -> None:
    """What exercise pays at the observed states, into `payoff`."""
    call_formula(valuation.backward.payoff, BLOCK, BLOCK, valuation.forward.times[step], rows.payoff, x=rows.x)
    watch(rows.payoff, step, len(valuation.forward.start), rows)


@bare
def terminal(valuation: Valuation, rows: Rows) -> None:
    """The terminal function at the observed states, into `payoff`."""
    last = len(valuation.forward.times) - 1
    call_formula(valuation.backward.terminal, BLOCK, BLOCK, valuation.forward.times[last], rows.payoff, x=rows.x)
    watch(rows.payoff, last, len(valuation.forward.start), rows)


@not_inlined_on_gpu
@bare
def assess(valuation: Valuation, step: int, now: int, rows: Rows) -> None:
    """At the observed states of time `now`: the fit of `step`, the payoff if exercise is allowed, and the driver."""
    forward, backward = valuation.forward, valuation.backward
    d, t = len(forward.start), forward.times[now]
    if valuation.has_reference:
        approximate(valuation.reference, step, forward, now, rows)
        fill(BLOCK, 0.0, rows.extra)
        for k in range(d):
            add_product(row(rows.z, k), row(rows.z, k), rows.extra)
        for m in lanes(BLOCK):
            rows.extra[m] = math.sqrt(rows.extra[m])
    approximate(valuation.fit, step, forward, now, rows)
    if backward.weights[EXERCISABLE, now]:
        exercise_payoff(valuation, now, rows)
    if backward.driver.address:
        call_formula(
            backward.driver, BLOCK, BLOCK, t, rows.f, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, extra=rows.extra
        )
        watch(rows.f, now, d, rows)


@bare
def hedge_gains(forward: ForwardScheme, step: int, rows: Rows) -> None:
    """z . dW over a step, into `gains`."""
    fill(BLOCK, 0.0, rows.gains)
    for k in range(len(forward.start)):
        add_product(row(rows.z, k), row(rows.draws, k), rows.gains)
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    for m in lanes(BLOCK):
        rows.gains[m] *= root


@not_inlined_on_gpu
@bare
def held_share(valuation: Valuation, step: int, rows: Rows) -> None:
    """What `Hedging` allows over a step, into `held`. Overwrites `along` and `square`."""
    forward, (share, most_gain) = valuation.forward, valuation.hedging
    last, deviation = len(forward.times) - 1, rows.square
    root = math.sqrt((last - step) * (forward.times[step + 1] - forward.times[step]))
    fill(BLOCK, share if step else 1.0, rows.held)
    fill(BLOCK, 0.0, deviation)
    for k in range(len(forward.start)):
        add_product(row(rows.z, k), row(rows.z, k), deviation)
    beyond = 0
    for m in lanes(BLOCK):
        deviation[m] = root * math.sqrt(deviation[m])
        beyond += deviation[m] > most_gain
    if beyond == 0 or step == 0:
        return
    call_formula(valuation.backward.terminal, BLOCK, BLOCK, forward.times[last], rows.along, x=rows.x)
    for m in lanes(BLOCK):
        most = most_gain + (MOST_SIZES * abs(rows.along[m]) if abs(rows.along[m]) < math.inf else 0.0)
        if deviation[m] > most:
            rows.held[m] *= most / deviation[m]


@inner
def stops(payoff: float, waiting: float, never_at_zero: bool) -> bool:
    return (payoff > waiting) & ((payoff != 0) | (not never_at_zero))


@bare
def _reweigh(valuation: Valuation, step: int, rows: Rows) -> None:
    """Multiply the adjoint by exp(f_y dt + f_z . dW - |f_z|^2 dt / 2).

    Under that weight the gains have the mean z . f_z dt, which the defect keeps for the share that is not held.
    """
    forward, slopes, along, square = valuation.forward, valuation.backward.slopes, rows.along, rows.square
    d, t = len(forward.start), forward.times[step]
    call_formula(slopes, BLOCK, BLOCK, t, rows.slopes, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, extra=rows.extra)
    by_y, by_z, by_grad = rows.slopes, row(rows.slopes, 1), row(rows.slopes, 1 + d)
    if not forward.general:
        add_drift_of(forward, step, rows.x, by_grad, by_z, rows.spare)
    fill(BLOCK, 0.0, along)
    fill(BLOCK, 0.0, square)
    fill(BLOCK, 0.0, rows.gains)
    for k in range(d):
        add_product(row(by_z, k), row(rows.z, k), rows.gains)
        add_product(row(by_z, k), row(rows.draws, k), along)
        add_product(row(by_z, k), row(by_z, k), square)
    dt, most = forward.times[step + 1] - t, MOST_VARIANCE / forward.times[len(forward.times) - 1]
    discount = valuation.backward.weights[DISCOUNT, step]
    for m in lanes(BLOCK):
        share = math.sqrt(most / square[m]) if square[m] > most else 1.0
        power = by_y[m] * dt + share * (along[m] * math.sqrt(dt) - 0.5 * share * square[m] * dt)
        along[m] = exp(power) if abs(power) < math.inf else 1.0
        square[m] = share * rows.gains[m] * dt if abs(power) < math.inf and rows.held[m] < 1 else 0.0
    for m in lanes(BLOCK):
        rows.adjoint[m] *= along[m]
        rows.defect[m] -= discount * (1 - rows.held[m]) * square[m]


@inner
def _arrive(valuation: Valuation, step: int, is_last: bool, rows: Rows) -> None:
    """Complete the defect of the step into this time, add it to the total, and stop the paths that end here."""
    backward, at_maturity = valuation.backward, step == len(valuation.forward.times) - 1
    y, payoff, ends, alive, defect = rows.y, rows.payoff, rows.ends, rows.alive, rows.defect
    discount, arriving = backward.weights[DISCOUNT, step], backward.weights[ARRIVING, step]
    if not at_maturity or (arriving and backward.driver.address):
        assess(valuation, step, step, rows)
    if at_maturity:
        terminal(valuation, rows)
    exercisable = backward.weights[EXERCISABLE, step] != 0 and step > 0
    for m in lanes(BLOCK):
        ends[m] = at_maturity | (exercisable & stops(payoff[m], y[m], backward.never_negative))
    for m in lanes(BLOCK):
        reached = (payoff[m] if ends[m] else y[m]) + arriving * rows.f[m]
        defect[m] = alive[m] * rows.adjoint[m] * (defect[m] + discount * reached)
    add_multiple(1.0, defect, rows.total)
    if exercisable or is_last:
        for m in lanes(BLOCK):
            rows.plain[m] += alive[m] * discount * (payoff[m] if ends[m] else y[m] * is_last)
            alive[m] *= 1 - ends[m]


@inner
def _leave(valuation: Valuation, step: int, rows: Rows) -> None:
    """Begin the defect of the step out of this time, and take that step with the normals in `draws`."""
    forward, backward = valuation.forward, valuation.backward
    discount, leaving = backward.weights[DISCOUNT, step], backward.weights[LEAVING, step]
    hedge_gains(forward, step, rows)
    held_share(valuation, step, rows)
    for m in lanes(BLOCK):
        rows.gains[m] *= rows.held[m]
        rows.defect[m] = discount * (leaving * rows.f[m] - rows.y[m] - rows.gains[m])
    for m in lanes(BLOCK):
        rows.plain[m] -= rows.alive[m] * discount * rows.gains[m]
    if backward.slopes.address:
        _reweigh(valuation, step, rows)
    advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)


@bare
def follow(valuation: Valuation, stream: Stream, block: int, first: int, last: int, rows: Rows) -> None:
    """From the raw states at time `first`, to maturity or to the fit's value at time `last`.

    `total` becomes each path's value discounted to time 0, and `plain` that value without the driver. Newton's step
    is taken if the backward scheme has `slopes`.
    """
    fill(BLOCK, 1.0, rows.alive)
    fill(BLOCK, 1.0, rows.adjoint)
    fill(BLOCK, 0.0, rows.total)
    fill(BLOCK, 0.0, rows.plain)
    fill(BLOCK, 0.0, rows.defect)
    for step in range(first, last + 1):
        observe(valuation.forward, step, rows.raw, rows.x, rows.spare)
        _arrive(valuation, step, step == last, rows)
        if step < last:
            normals(stream, block, step, len(valuation.forward.start), rows.draws)
            _leave(valuation, step, rows)


@kernel
def follow_blocks(
    valuation: Valuation, stream: Stream, last: int, first: int, end: int, totals: Array, space: Array, report: Array
) -> None:
    """6 + d sums over fresh blocks from the start: of each block's mean value, its square, the mean of its paths'
    squares, the driver's part, those squares times 1 + |N|^2 - d, and the value times the first normals N.

    The fifth bounds the mean square of the value times N along any direction.

    The value is centred on the fit's own, so that no digits are lost in the squares.
    """
    d, sums = len(valuation.forward.start), own(totals)
    rows, _ = lay_out(own(space), valuation, own(report))
    scratch = at(sums, WITH_NORMALS + d)
    start: Any = np.int64(0)  # For a literal, numba would compile the callees once more.
    fill(BLOCK, 1 / BLOCK, rows.constant)
    for block in owned(first, end):
        begin(valuation.forward, rows.raw)
        follow(valuation, stream, block, start, last, rows)
        normals(stream, block, start, d, rows.draws)
        for m in lanes(BLOCK):
            rows.plain[m] = rows.total[m] - rows.plain[m]
            rows.defect[m] = rows.total[m] - valuation.fit.origin[0]
            rows.total[m] = rows.defect[m] / BLOCK
        add_dot(rows.total, rows.defect, at(sums, PATH_SQUARE))
        add_dot(rows.total, rows.constant, scratch)
        if leader():
            mean = BLOCK * scratch[0]
            sums[MEAN] += mean
            sums[SQUARE] += mean * mean
            scratch[0] = 0.0
        add_dot(rows.plain, rows.constant, at(sums, DRIVEN))
        fill(BLOCK, 1.0 - d, rows.square)
        for k in range(d):
            add_dot(rows.total, row(rows.draws, k), at(sums, WITH_NORMALS + k))
            add_product(row(rows.draws, k), row(rows.draws, k), rows.square)
        for m in lanes(BLOCK):
            rows.square[m] *= rows.defect[m]
        add_dot(rows.total, rows.square, at(sums, Z_SQUARE))

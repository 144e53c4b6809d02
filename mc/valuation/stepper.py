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
from ..engine.gpu_marks import not_inlined_on_gpu
from ..engine.lanes import add_dot, lanes, leader, own, owned, report_first, rows_of
from ..engine.paths import (
    ForwardScheme,
    add_drift_of,
    add_multiple,
    add_product,
    advance,
    begin,
    copy,
    fill,
    general_hedge,
    is_brownian,
    observe,
    row,
    spare_rows,
    times_transposed_factor,
    times_volatility,
)
from ..engine.philox import BLOCK, Stream, normals
from .basis import BasisRows, Fit, basis_space, cube_value, read_features, spline_derivative, spline_value
from .hedging import MOST_SIZES, Hedging

# A steeper driver gets only a part of the correction, since the adjoint's variance grows like exp(|f_z|^2 T).
MOST_VARIANCE = 4.0
# The sums of `follow_blocks`. Those with the normals take d places, and one more after them is scratch.
MEAN, SQUARE, PATH_SQUARE, DRIVEN, Z_SQUARE, HEDGED, HEDGED_PRODUCT, HEDGED_SQUARE, WITH_NORMALS = range(9)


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
    raw, x, draws : the raw states, the states and the normals of a step, d rows each. The first two may be the same.
    first_draws : the normals of the step from time 0.
    estimate : the fit. Its 1 + 2 d rows are also named `y`, `z` and `grad`.
    f, extra, payoff : the driver, its input `extra`, and the payoff or the terminal function.
    ends, alive : 1 where a path stops now, and where it has not stopped before.
    adjoint : the weight of a path's defects.
    total, plain, hedged : see `follow`.
    defect, gains : those of one step.
    held : the share of the hedge that a path holds.
    slopes : the driver's derivatives in y, z and grad u, up to 1 + 2 d rows. They overwrite the basis's features.
    along, square : f_z . draws and |f_z|^2.
    mean_gains : the mean of the gains under the weight of Newton's step, and 0 without it.
    constant : a row of equal weights for a sum over the paths.
    spare : that of `engine.paths`.
    report : not work space, but this block's row of the reports.
    """

    raw: Pointer
    x: Pointer
    draws: Pointer
    first_draws: Pointer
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
    hedged: Pointer
    defect: Pointer
    gains: Pointer
    held: Pointer
    slopes: Pointer
    along: Pointer
    square: Pointer
    mean_gains: Pointer
    constant: Pointer
    basis: BasisRows
    spare: Pointer
    report: Pointer


@work_space
def lay_out(space: Pointer, valuation: Valuation, report: Pointer) -> tuple[Rows, Pointer]:
    d = len(valuation.forward.start)
    raw, space = take(space, d * BLOCK)
    x = raw
    if not is_brownian(valuation.forward):
        x, space = take(space, d * BLOCK)
    draws, space = take(space, d * BLOCK)
    first_draws, space = take(space, d * BLOCK)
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
    hedged, space = take(space, BLOCK)
    defect, space = take(space, BLOCK)
    gains, space = take(space, BLOCK)
    held, space = take(space, BLOCK)
    along, space = take(space, BLOCK)
    square, space = take(space, BLOCK)
    mean_gains, space = take(space, BLOCK)
    constant, space = take(space, BLOCK)
    basis, space = basis_space(space, valuation.fit, d)
    spare, space = take(space, spare_rows(valuation.forward) * BLOCK)
    rows = Rows(
        raw,
        x,
        draws,
        first_draws,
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
        hedged,
        defect,
        gains,
        held,
        basis.features,
        along,
        square,
        mean_gains,
        constant,
        basis,
        spare,
        report,
    )
    return rows, space


def work_rows(valuation: Valuation) -> int:
    return rows_of(lay_out, valuation, None)


@inner
def look(forward: ForwardScheme, step: int, rows: Rows) -> None:
    """`observe` the paths, unless `x` is `raw` itself."""
    if not is_brownian(forward):
        observe(forward, step, rows.raw, rows.x, rows.spare)


@inner
def watch(values: Pointer, step: int, d: int, rows: Rows) -> None:
    report_first(values, step, d, rows.x, rows.estimate, rows.report)


@inner
def _spline_hedge(fit: Fit, forward: ForwardScheme, now: int, with_grad: np.bool_, rows: Rows) -> None:
    """In many dimensions the rows outgrow the cache, so each row of grad u is used at once, and kept only if wanted."""
    d = len(forward.start)
    for k in range(d):
        derivative = row(rows.grad, k if with_grad or forward.general else 0)
        spline_derivative(fit, d, k, rows.basis, derivative)
        if not forward.general:
            times_volatility(forward, now, k, rows.x, derivative, rows.z)
    if forward.general:
        general_hedge(forward, rows.grad, rows.z, rows.spare)
    else:
        times_transposed_factor(forward, now, rows.z, rows.spare)


@not_inlined_on_gpu
@bare
def approximate(fit: Fit, step: int, forward: ForwardScheme, now: int, with_grad: np.bool_, rows: Rows) -> None:
    """The fit of a step at the observed states of time `now`, into `estimate`. Unless `with_grad`, grad u is junk.

    Cubes leave grad u alone. Splines leave the features at `now` in the work space.
    """
    if step == 0:
        for k in range(1 + len(forward.start) * (2 if with_grad else 1)):
            fill(BLOCK, fit.origin[k], row(rows.estimate, k))
    elif fit.features.address:
        read_features(fit, forward.times[now], rows.raw, rows.x, rows.basis)
        spline_value(fit, step, rows.basis, rows.y)
        _spline_hedge(fit, forward, now, with_grad, rows)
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
    # A loop, since each further call of `approximate` would be compiled anew.
    for turn in range(0 if valuation.has_reference else 1, 2):
        fit = valuation.fit if turn else valuation.reference
        approximate(fit, step, forward, now, np.bool_(backward.reads_grad), rows)
        if turn == 0:
            fill(BLOCK, 0.0, rows.extra)
            for k in range(d):
                add_product(row(rows.z, k), row(rows.z, k), rows.extra)
            for m in lanes(BLOCK):
                rows.extra[m] = math.sqrt(rows.extra[m])
    if backward.weights[EXERCISABLE, now]:
        exercise_payoff(valuation, now, rows)
    if backward.driver.address:
        call_formula(
            backward.driver, BLOCK, BLOCK, t, rows.f, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, readings=rows.extra
        )
        watch(rows.f, now, d, rows)


@bare
def hedge_gains(forward: ForwardScheme, step: int, rows: Rows) -> None:
    """z . dW over a step into `gains`, and |z|^2 into `square`."""
    fill(BLOCK, 0.0, rows.gains)
    fill(BLOCK, 0.0, rows.square)
    for k in range(len(forward.start)):
        z, draws = row(rows.z, k), row(rows.draws, k)
        for m in lanes(BLOCK):
            rows.gains[m] += z[m] * draws[m]
            rows.square[m] += z[m] * z[m]
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    for m in lanes(BLOCK):
        rows.gains[m] *= root


@not_inlined_on_gpu
@bare
def held_share(valuation: Valuation, step: int, rows: Rows) -> None:
    """What `Hedging` allows over a step, into `held`. It follows `hedge_gains`, and overwrites `along` and `square`."""
    forward, (share, most_gain) = valuation.forward, valuation.hedging
    last, deviation = len(forward.times) - 1, rows.square
    root = math.sqrt((last - step) * (forward.times[step + 1] - forward.times[step]))
    fill(BLOCK, share if step else 1.0, rows.held)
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

    Under that weight the gains have the mean z . f_z dt, which goes into `mean_gains`.
    """
    forward, slopes, along, square = valuation.forward, valuation.backward.slopes, rows.along, rows.square
    d, t = len(forward.start), forward.times[step]
    call_formula(
        slopes, BLOCK, BLOCK, t, rows.slopes, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, readings=rows.extra
    )
    by_y, by_z = rows.slopes, row(rows.slopes, 1)
    if slopes.rows > 1 + d and not forward.general:
        add_drift_of(forward, step, rows.x, row(rows.slopes, 1 + d), by_z, rows.spare)
    fill(BLOCK, 0.0, along)
    fill(BLOCK, 0.0, square)
    fill(BLOCK, 0.0, rows.mean_gains)
    for k in range(d):
        slope, z, draws = row(by_z, k), row(rows.z, k), row(rows.draws, k)
        for m in lanes(BLOCK):
            rows.mean_gains[m] += slope[m] * z[m]
            along[m] += slope[m] * draws[m]
            square[m] += slope[m] * slope[m]
    dt, most = forward.times[step + 1] - t, MOST_VARIANCE / forward.times[len(forward.times) - 1]
    for m in lanes(BLOCK):
        share = math.sqrt(most / square[m]) if square[m] > most else 1.0
        power = by_y[m] * dt + share * (along[m] * math.sqrt(dt) - 0.5 * share * square[m] * dt)
        along[m] = exp(power) if abs(power) < math.inf else 1.0
        square[m] = share * rows.mean_gains[m] * dt if abs(power) < math.inf else 0.0
    for m in lanes(BLOCK):
        rows.adjoint[m] *= along[m]
        rows.mean_gains[m] = square[m] if abs(square[m]) < math.inf else 0.0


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
    if backward.slopes.address:
        _reweigh(valuation, step, rows)
    gains, held, mean = rows.gains, rows.held, rows.mean_gains
    for m in lanes(BLOCK):
        gains[m] *= held[m]
        # For the share that is not held, the defect keeps the mean of the gains.
        rows.defect[m] = discount * (leaving * rows.f[m] - rows.y[m] - gains[m] - (1 - held[m]) * mean[m])
    for m in lanes(BLOCK):
        rows.plain[m] -= rows.alive[m] * discount * gains[m]
    for m in lanes(BLOCK if step else 0):
        rows.hedged[m] += rows.alive[m] * rows.adjoint[m] * discount * (gains[m] - held[m] * mean[m])
    advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)


@bare
def follow(valuation: Valuation, stream: Stream, block: int, first: int, last: int, rows: Rows) -> None:
    """From the raw states at time `first`, to maturity or to the fit's value at time `last`.

    `total` becomes each path's value discounted to time 0, and `plain` that value without the driver. `hedged` is
    what it would gain if no hedge were held after time 0. Newton's step is taken if the backward scheme has `slopes`.
    """
    for m in lanes(BLOCK):
        rows.alive[m] = rows.adjoint[m] = 1.0
        rows.total[m] = rows.plain[m] = rows.hedged[m] = rows.mean_gains[m] = rows.defect[m] = 0.0
    for step in range(first, last + 1):
        look(valuation.forward, step, rows)
        _arrive(valuation, step, step == last, rows)
        if step < last:
            normals(stream, block, step, len(valuation.forward.start), rows.draws)
            if step == 0:
                copy(len(valuation.forward.start) * BLOCK, rows.draws, rows.first_draws)
            _leave(valuation, step, rows)


@kernel
def follow_blocks(
    valuation: Valuation, stream: Stream, last: int, first: int, end: int, totals: Array, space: Array, report: Array
) -> None:
    """8 + d sums over fresh blocks from the start: of each block's mean value, its square, the mean of its paths'
    squares, the driver's part, those squares times 1 + |N|^2 - d; of the mean of `hedged`, of its product with the
    value and of its square; and of the value times the first normals N.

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
        for m in lanes(BLOCK):
            rows.square[m] = rows.hedged[m] / BLOCK
        add_dot(rows.hedged, rows.constant, at(sums, HEDGED))
        add_dot(rows.hedged, rows.total, at(sums, HEDGED_PRODUCT))
        add_dot(rows.hedged, rows.square, at(sums, HEDGED_SQUARE))
        fill(BLOCK, 1.0 - d, rows.square)
        for k in range(d):
            draws = row(rows.first_draws, k)
            add_dot(rows.total, draws, at(sums, WITH_NORMALS + k))
            add_product(draws, draws, rows.square)
        for m in lanes(BLOCK):
            rows.square[m] *= rows.defect[m]
        add_dot(rows.total, rows.square, at(sums, Z_SQUARE))

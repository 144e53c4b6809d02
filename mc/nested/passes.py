"""One pass over the inner paths of n outer ones. A block of inner paths is simulated, summed and dropped.

Inner paths leave each outer state and end at a later time. With C the value of continuing there, f the driver, and
a and l its weights for the steps into and out of that time, the regression's usual response is

    max(payoff, C + l f) + a f.

A pass sums the response less a control variate, times each regressor (Abbas-Turki, Diallo and Pages, 2020). `layout`
describes the arguments and the rows of work space.
"""

from __future__ import annotations

import math

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, call_formula, inner, kernel

from ..engine.lanes import BLOCK, add_dot, in_segment, lanes, own, owned, report_first
from ..engine.paths import (
    LOGARITHMIC,
    ForwardScheme,
    add_multiple,
    add_product,
    advance,
    copy,
    fill,
    hedge,
    observe,
    row,
)
from ..engine.philox import normals
from .coarse import Coarse
from .layout import FUNCTIONAL, MOMENTS, TERMINAL, VALUE, Functions, InnerPass, PassRows, lay_out

# Empirical: beyond so many deviations the Hermite terms add nothing to z, or a quadratic driver would blow up.
_TRUSTED_DEVIATIONS = 3.0
# The first columns of a pass's sums, in the order of `_add_sums`.
RESIDUAL, TOTAL, SQUARE, DRIVEN, CURVATURE = range(5)


@bare
def _evaluate(coarse: Coarse, path: int, rows: PassRows) -> None:
    """Evaluate one outer path's function at `raw`, into `centred`, `curved_slope` and `hermite`.

    With u = direction . (raw - centre) and H_p the Hermite polynomial of variance 1, `hermite` gets the H_p(u),
    `centred` gets slope . (raw - centre) + sum over p >= 2 of curvature[p - 2] H_p(u), and `curved_slope` gets the
    derivative of that sum in u.
    """
    centred, curved_slope, u = rows.centred, rows.curved_slope, row(rows.hermite, 1)
    fill(BLOCK, 0.0, centred)
    fill(BLOCK, 0.0, curved_slope)
    fill(BLOCK, 1.0, rows.hermite)
    fill(BLOCK, 0.0, u)
    for k in range(coarse.slope.shape[1]):
        state, centre = row(rows.raw, k), coarse.centre[path, k]
        slope, along = coarse.slope[path, k], coarse.direction[path, k]
        for m in lanes(BLOCK):
            centred[m] += slope * (state[m] - centre)
            u[m] += along * (state[m] - centre)
    for p in range(2, coarse.curvature.shape[1] + 2):
        # The recurrence is H_p = (u H_(p-1) - sqrt(p - 1) H_(p-2)) / sqrt(p), and the derivative is sqrt(p) H_(p-1).
        curve, previous, before_previous = row(rows.hermite, p), row(rows.hermite, p - 1), row(rows.hermite, p - 2)
        previous_weight, before_weight = 1 / math.sqrt(p), math.sqrt((p - 1) / p)
        for m in lanes(BLOCK):
            curve[m] = previous_weight * u[m] * previous[m] - before_weight * before_previous[m]
        add_multiple(coarse.curvature[path, p - 2], curve, centred)
        add_multiple(coarse.curvature[path, p - 2] * math.sqrt(p), previous, curved_slope)
    for m in lanes(BLOCK):
        curved_slope[m] = curved_slope[m] if abs(u[m]) < _TRUSTED_DEVIATIONS else 0.0


@bare
def _differentiate(coarse: Coarse, path: int, forward: ForwardScheme, step: int, rows: PassRows) -> None:
    """Fill grad u and z, for the function that was just evaluated."""
    for k in range(len(forward.start)):
        target, state = row(rows.grad, k), row(rows.x, k)
        slope, along = coarse.slope[path, k], coarse.direction[path, k]
        if forward.coordinates[LOGARITHMIC, k]:
            for m in lanes(BLOCK):
                target[m] = (slope + along * rows.curved_slope[m]) / state[m]
        else:
            for m in lanes(BLOCK):
                target[m] = slope + along * rows.curved_slope[m]
    hedge(forward, step, rows.x, rows.grad, row(rows.y_and_z, 1), rows.spare)


@inner
def _predict(control: Coarse, path: int, forward: ForwardScheme, step: int, rows: PassRows) -> None:
    """Before the last step: keep the regressors, and fill `predicted` with the control less its level, plus z . dW."""
    d, root_dt = len(forward.start), math.sqrt(forward.times[step + 1] - forward.times[step])
    copy(d * BLOCK, rows.raw, rows.regressors)
    _evaluate(control, path, rows)
    _differentiate(control, path, forward, step, rows)
    z_dot_normals = rows.predicted
    fill(BLOCK, 0.0, z_dot_normals)
    for k in range(d):
        add_product(row(rows.y_and_z, 1 + k), row(rows.draws, k), z_dot_normals)
    for m in lanes(BLOCK):
        rows.predicted[m] = root_dt * z_dot_normals[m] + rows.centred[m]


@inner
def _walk(task: InnerPass, forward: ForwardScheme, control: Coarse, path: int, block: int, rows: PassRows) -> None:
    """Take one block of a path's inner paths to the end of `forward`."""
    d, last = len(forward.start), len(forward.times) - 1
    blocks, count = (task.inner + BLOCK - 1) // BLOCK, min(task.inner - block * BLOCK, BLOCK)
    for m in lanes(BLOCK):
        # The second half of an antithetic block mirrors the first.
        rows.live[m] = (2 * (m % (BLOCK // 2)) if task.stream.antithetic else m) < count
    for k in range(d):
        fill(BLOCK, task.starts[path, k], row(rows.raw, k))
    for step in range(last):
        if task.general:
            observe(forward, step, rows.raw, rows.x, rows.spare)
        normals(task.stream, path * blocks + block, task.stream_step + step, d, rows.draws)
        if task.lagged and step == last - 1:
            _predict(control, path, forward, step, rows)
        advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)


@inner
def _read_sources(task: InnerPass, forward: ForwardScheme, sources: Coarse, path: int, rows: PassRows) -> None:
    """Fill `readings`: each is its formula at the y and z of the component that it reads."""
    last, y, z = len(forward.times) - 1, rows.y_and_z, row(rows.y_and_z, 1)
    for k in range(task.readings.rows):
        index = k * len(task.starts) + path
        _evaluate(sources, index, rows)
        _differentiate(sources, index, forward, last, rows)
        for m in lanes(BLOCK):
            y[m] = sources.level[index] + rows.centred[m]
        t = forward.times[last]
        call_formula(task.readings, BLOCK, BLOCK, t, rows.candidates, x=rows.x, y=y, z=z, grad=rows.grad)
        copy(BLOCK, row(rows.candidates, k), row(rows.readings, k))


@inner
def _exercise_payoff(task: InnerPass, forward: ForwardScheme, rows: PassRows, report: Pointer) -> None:
    """Fill `payoff`, with -inf where exercise is not allowed or never pays."""
    last, payoff = len(forward.times) - 1, rows.payoff
    if not task.payoff.address:
        fill(BLOCK, -math.inf, payoff)
        return
    call_formula(task.payoff, BLOCK, BLOCK, forward.times[last], payoff, x=rows.x)
    report_first(payoff, last, len(forward.start), rows.x, rows.y_and_z, report)
    if task.never_negative:
        for m in lanes(BLOCK):
            payoff[m] = payoff[m] if payoff[m] else -math.inf


@inner
def _cut_to_limits(task: InnerPass, path: int, d: int, rows: PassRows) -> None:
    """Cut y to its range. Where that changes it, it is flat, and z is 0."""
    y, least, most = rows.y_and_z, task.limits[0, path], task.limits[1, path]
    if most < math.inf and task.needs_z:
        for k in range(d):
            z = row(rows.y_and_z, 1 + k)
            for m in lanes(BLOCK):
                z[m] = z[m] if (y[m] >= least) & (y[m] <= most) else 0.0
    for m in lanes(BLOCK):
        y[m] = most if y[m] > most else least if y[m] < least else y[m]


@inner
def _respond(
    task: InnerPass, forward: ForwardScheme, continuing: Coarse, path: int, rows: PassRows, report: Pointer
) -> None:
    """Fill `value` with the module's response, and `f` with the formula. A functional's response has no C in it."""
    d, last = len(forward.start), len(forward.times) - 1
    y, z, f, payoff = rows.y_and_z, row(rows.y_and_z, 1), rows.f, rows.payoff
    continuation = response = rows.value
    _evaluate(continuing, path, rows)
    if task.needs_z:
        _differentiate(continuing, path, forward, last, rows)
    _exercise_payoff(task, forward, rows, report)
    level, gain, guess = continuing.level[path], continuing.gain[path], task.guess[path]
    for m in lanes(BLOCK):
        continuation[m] = level + gain * rows.centred[m]
        y[m] = payoff[m] if payoff[m] > continuation[m] + guess else continuation[m] + guess
    _cut_to_limits(task, path, d, rows)
    if task.formula.address:
        t = forward.times[last]
        call_formula(task.formula, BLOCK, BLOCK, t, f, x=rows.x, y=y, z=z, grad=rows.grad, readings=rows.readings)
        report_first(f, last, d, rows.x, rows.y_and_z, report)
    for m in lanes(BLOCK):
        waiting = task.leaving * f[m] + (continuation[m] if task.kind == VALUE else 0.0)
        response[m] = (payoff[m] if payoff[m] > waiting else waiting) + task.arriving * f[m]


@inner
def _subtract_control(task: InnerPass, functions: Functions, path: int, rows: PassRows) -> None:
    """Take the control's level from `value`, and all of the control from `residual`.

    The control of a value is the value of continuing, which is evaluated already. That of a functional is its integral
    over the later times, and so is a part of the response too.
    """
    if task.kind == FUNCTIONAL or (task.kind == TERMINAL and not task.lagged):
        _evaluate(functions.control, path, rows)
    level, centred = functions.control.level[path], rows.centred
    gain = functions.continuing.gain[path] if task.kind == VALUE else 1.0
    for m in lanes(BLOCK):
        response = rows.value[m] + (level + centred[m] if task.kind == FUNCTIONAL else 0.0)
        centred_control = rows.predicted[m] + (gain - 1) * centred[m] if task.lagged else gain * centred[m]
        rows.residual[m] = rows.live[m] * (response - level - centred_control)
        rows.value[m] = rows.live[m] * (response - level)


@inner
def _offsets(task: InnerPass, path: int, d: int, rows: PassRows) -> None:
    """Fill `offsets` with the regressors less the start."""
    regressors = rows.regressors if task.lagged else rows.raw
    for k in range(d):
        state, offset, origin = row(regressors, k), row(rows.offsets, k), task.starts[path, k]
        for m in lanes(BLOCK):
            offset[m] = rows.live[m] * (state[m] - origin)


@inner
def _add_sums(task: InnerPass, d: int, hermite_terms: int, rows: PassRows, totals: Pointer) -> None:
    """Add one block of inner paths to the sums of its outer path.

    The columns sum: residual, value, value^2, f, residual H_p(u) for each p >= 2, residual times each regressor, and
    for a general model each regressor. A pass for MOMENTS instead sums the d offsets, and then the lower triangle of
    their d * d products.

    Only one function may call `add_dot`, since CUDA's linker would otherwise find its shared memory defined twice.
    """
    if task.kind == MOMENTS:
        for k in range(d):
            add_dot(row(rows.offsets, k), rows.live, at(totals, k))
            for j in range(k + 1):
                add_dot(row(rows.offsets, k), row(rows.offsets, j), at(totals, d + k * d + j))
        return
    regressors = rows.regressors if task.lagged else rows.raw
    add_dot(rows.residual, rows.live, at(totals, RESIDUAL))
    add_dot(rows.value, rows.live, at(totals, TOTAL))
    add_dot(rows.value, rows.value, at(totals, SQUARE))
    add_dot(rows.f, rows.live, at(totals, DRIVEN))
    for p in range(hermite_terms):
        add_dot(rows.residual, row(rows.hermite, p + 2), at(totals, CURVATURE + p))
    for k in range(d):
        add_dot(rows.residual, row(regressors, k), at(totals, CURVATURE + hermite_terms + k))
        if task.general:
            add_dot(rows.live, row(regressors, k), at(totals, CURVATURE + hermite_terms + d + k))


@kernel
def inner_pass(
    task: InnerPass,
    forward: ForwardScheme,
    functions: Functions,
    first: int,
    end: int,
    sums: Array,
    space: Array,
    report: Array,
) -> None:
    """Add to the sums of each outer path, which is a segment. A job is a block of its inner paths."""
    d, last = len(forward.start), len(forward.times) - 1
    rows, _ = lay_out(own(space), d, task.readings.rows, task.spare_rows)
    for job in owned(first, end):
        path, block, totals = in_segment(job, len(task.starts), (task.inner + BLOCK - 1) // BLOCK, sums)
        _walk(task, forward, functions.control, path, block, rows)
        if task.kind == MOMENTS:
            _offsets(task, path, d, rows)
        else:
            observe(forward, last, rows.raw, rows.x, rows.spare)
            fill(BLOCK, 0.0, rows.f)
            if task.kind == TERMINAL:
                call_formula(task.formula, BLOCK, BLOCK, forward.times[last], rows.value, x=rows.x)
                report_first(rows.value, last, d, rows.x, rows.y_and_z, own(report))
            else:
                _read_sources(task, forward, functions.sources, path, rows)
                _respond(task, forward, functions.continuing, path, rows, own(report))
            _subtract_control(task, functions, path, rows)
        if task.kept_from:
            for m in lanes(BLOCK):
                totals[task.kept_from + block * BLOCK + m] = rows.value[m] + functions.control.level[path]
        _add_sums(task, d, functions.control.curvature.shape[1], rows, totals)

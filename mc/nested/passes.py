"""One pass over the inner paths of some outer ones. A block of inner paths is simulated, summed and dropped."""

from __future__ import annotations

import math
from typing import NamedTuple

from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import bare, inner, kernel
from fdbsde.runtime.pointers import Pointer, at

from ..engine.lanes import BLOCK, add_dot, lanes, own, owned, report_first
from ..engine.paths import LOGARITHMIC, ForwardScheme, add_multiple, add_product, advance, fill, hedge, observe, row
from ..engine.philox import Stream, normals
from .coarse import MOST_DEGREE, Coarse

# What a pass regresses: a formula of x; the value, given that of continuing; a functional of that value; or the state.
TERMINAL, VALUE, FUNCTIONAL, MOMENTS = range(4)
# The sums of a pass: the response less its control, the value, its square and the driver. Those of the response times
# each bend's polynomial follow, then those of its products with the regressors, and then the regressors' own.
REST, TOTAL, SQUARE, DRIVEN, BENDS = range(5)
ROWS = MOST_DEGREE + 10
# Beyond these deviations the bends add nothing to z. A quadratic driver would blow up on a polynomial's tails.
_TRUSTED = 3.0


class Pass(NamedTuple):
    """`address` numbers the random streams. With `lagged`, the regressors are the states a step before the response.

    `formula` is the terminal function, the driver or the functional, or 0. `guess` is a first value of the driver on
    each path. `needs_z` says whether the formula reads z or grad u, and `referred` whether it reads `extra`.
    The formula sees the value cut to each path's two `limits`. If `keep` is not 0, the values go into the sums
    from that column.
    """

    kind: int
    address: int
    inner: int
    lagged: bool
    formula: int
    numbers: Array
    payoff: int
    payoff_numbers: Array
    never_negative: bool
    needs_z: bool
    referred: bool
    arriving: float
    leaving: float
    guess: Array
    limits: Array
    keep: int = 0


@bare
def _evaluate(coarse: Coarse, path: int, d: int, raw: Pointer, plain: Pointer, bent: Pointer, curves: Pointer) -> None:
    """The function less its level into `plain`, its bends' slope in u into `bent`, and H_0, H_1, ... into `curves`."""
    u = row(curves, 1)
    fill(BLOCK, 0.0, plain)
    fill(BLOCK, 0.0, bent)
    fill(BLOCK, 1.0, curves)
    fill(BLOCK, 0.0, u)
    for k in range(d):
        state, centre = row(raw, k), coarse.centre[path, k]
        slope, along = coarse.slope[path, k], coarse.direction[path, k]
        for m in lanes(BLOCK):
            plain[m] += slope * (state[m] - centre)
            u[m] += along * (state[m] - centre)
    for p in range(2, coarse.bends.shape[1] + 2):
        curve, last, before = row(curves, p), row(curves, p - 1), row(curves, p - 2)
        first, second = 1 / math.sqrt(p), math.sqrt((p - 1) / p)
        for m in lanes(BLOCK):
            curve[m] = first * u[m] * last[m] - second * before[m]
        add_multiple(coarse.bends[path, p - 2], curve, plain)
        add_multiple(coarse.bends[path, p - 2] * math.sqrt(p), last, bent)
    for m in lanes(BLOCK):
        bent[m] = bent[m] if abs(u[m]) < _TRUSTED else 0.0


@bare
def _hedge(
    coarse: Coarse, path: int, forward: ForwardScheme, step: int, x: Pointer, bent: Pointer, z: Pointer, spare: Pointer
) -> None:
    """z, and in the rows after it grad u."""
    d = len(forward.start)
    for k in range(d):
        target, state = row(z, d + k), row(x, k)
        slope, along = coarse.slope[path, k], coarse.direction[path, k]
        if forward.coordinates[LOGARITHMIC, k]:
            for m in lanes(BLOCK):
                target[m] = (slope + along * bent[m]) / state[m]
        else:
            for m in lanes(BLOCK):
                target[m] = slope + along * bent[m]
    hedge(forward, step, x, row(z, d), z, spare)


@inner
def _place(start: Array, path: int, raw: Pointer) -> None:
    for k in range(start.shape[1]):
        fill(BLOCK, start[path, k], row(raw, k))


@kernel
def inner_pass(
    task: Pass, forward: ForwardScheme, stream: Stream, start: Array, coarse: Coarse, control: Coarse, reference: Coarse,
    first: int, end: int, sums: Array, space: Array, report: Array,
) -> None:  # fmt: skip
    """Add to a row of `sums` for each outer path. `coarse` is the value of continuing, and `control` what is known
    already of the response. Each lane is an inner path."""
    d, last = len(forward.start), len(forward.times) - 1
    t, bends, blocks = forward.times[last], control.bends.shape[1], (task.inner + BLOCK - 1) // BLOCK
    raw = own(space)
    draws, lagged, x, y = row(raw, d), row(raw, 2 * d), row(raw, 3 * d), row(raw, 4 * d)
    z, f = row(y, 1), row(y, 1 + 2 * d)
    live, rest, plain, bent, payoff, extra = row(f, 1), row(f, 2), row(f, 3), row(f, 4), row(f, 5), row(f, 6)
    value, curves, spare = row(f, 7), row(f, 8), row(f, ROWS)
    regressors = lagged if task.lagged else raw
    for path in owned(first, end):
        totals = at(sums, path * sums.shape[1])
        for block in range(blocks):
            count = min(task.inner - block * BLOCK, BLOCK)
            for m in lanes(BLOCK):
                live[m] = (2 * (m % (BLOCK // 2)) if stream.antithetic else m) < count
            _place(start, path, raw)
            fill(BLOCK, 0.0, rest)
            for step in range(last):
                if forward.euler:
                    observe(forward, step, raw, x, spare)
                normals(stream, path * blocks + block, task.address + step, d, draws)
                if task.lagged and step == last - 1:
                    # The control is the known function a step earlier, with the gains of its hedge.
                    for m in lanes(d * BLOCK):
                        lagged[m] = raw[m]
                    _evaluate(control, path, d, raw, plain, bent, curves)
                    _hedge(control, path, forward, step, x, bent, z, spare)
                    for k in range(d):
                        add_product(row(z, k), row(draws, k), rest)
                    root = math.sqrt(t - forward.times[step])
                    for m in lanes(BLOCK):
                        rest[m] = root * rest[m] + plain[m]
                advance(forward, step, draws, x, raw, spare)

            if task.kind == MOMENTS:
                for k in range(d):
                    state, target, origin = row(regressors, k), row(z, k), start[path, k]
                    for m in lanes(BLOCK):
                        target[m] = live[m] * (state[m] - origin)
                    add_dot(target, live, at(totals, k))
                    for j in range(k + 1):
                        add_dot(target, row(z, j), at(totals, d + k * d + j))
                continue

            observe(forward, last, raw, x, spare)
            fill(BLOCK, 0.0, f)
            if task.kind == TERMINAL:
                call_padded(task.formula, BLOCK, d, BLOCK, t, task.numbers, x, x, x, x, x, value)
                report_first(value, last, d, x, y, own(report))
            else:
                if task.referred:
                    _evaluate(reference, path, d, raw, plain, bent, curves)
                    _hedge(reference, path, forward, last, x, bent, z, spare)
                    fill(BLOCK, 0.0, extra)
                    for k in range(d):
                        add_product(row(z, k), row(z, k), extra)
                    for m in lanes(BLOCK):
                        extra[m] = math.sqrt(extra[m])
                _evaluate(coarse, path, d, raw, plain, bent, curves)
                if task.needs_z:
                    _hedge(coarse, path, forward, last, x, bent, z, spare)
                if task.payoff:
                    call_padded(task.payoff, BLOCK, d, BLOCK, t, task.payoff_numbers, x, x, x, x, x, payoff)
                    report_first(payoff, last, d, x, y, own(report))
                    for m in lanes(BLOCK if task.never_negative else 0):
                        payoff[m] = payoff[m] if payoff[m] else -math.inf
                else:
                    fill(BLOCK, -math.inf, payoff)
                level, gain, ahead = coarse.level[path], coarse.gain[path], task.guess[path]
                for m in lanes(BLOCK):
                    value[m] = level + gain * plain[m]
                    y[m] = payoff[m] if payoff[m] > value[m] + ahead else value[m] + ahead
                least, most = task.limits[0, path], task.limits[1, path]
                for k in range(d if most < math.inf and task.needs_z else 0):
                    own_z = row(z, k)
                    for m in lanes(BLOCK):
                        own_z[m] = own_z[m] if (y[m] >= least) & (y[m] <= most) else 0.0
                for m in lanes(BLOCK):
                    y[m] = most if y[m] > most else least if y[m] < least else y[m]
                if task.formula:
                    call_padded(task.formula, BLOCK, d, BLOCK, t, task.numbers, x, y, z, row(z, d), extra, f)
                    report_first(f, last, d, x, y, own(report))
                for m in lanes(BLOCK):
                    waiting = task.leaving * f[m] + (value[m] if task.kind == VALUE else 0.0)
                    value[m] = (payoff[m] if payoff[m] > waiting else waiting) + task.arriving * f[m]

            if task.kind == FUNCTIONAL or (task.kind == TERMINAL and not task.lagged):
                _evaluate(control, path, d, raw, plain, bent, curves)
            level, gain = control.level[path], coarse.gain[path] if task.kind == VALUE else 1.0
            for m in lanes(BLOCK):
                whole = value[m] + (level + plain[m] if task.kind == FUNCTIONAL else 0.0)
                known = rest[m] + (gain - 1) * plain[m] if task.lagged else gain * plain[m]
                rest[m], value[m] = live[m] * (whole - level - known), live[m] * (whole - level)
            for m in lanes(BLOCK if task.keep else 0):
                totals[task.keep + block * BLOCK + m] = value[m] + level
            add_dot(rest, live, at(totals, REST))
            add_dot(value, live, at(totals, TOTAL))
            add_dot(value, value, at(totals, SQUARE))
            add_dot(f, live, at(totals, DRIVEN))
            for p in range(bends):
                add_dot(rest, row(curves, p + 2), at(totals, BENDS + p))
            for k in range(d):
                add_dot(rest, row(regressors, k), at(totals, BENDS + bends + k))
                if forward.euler:
                    add_dot(live, row(regressors, k), at(totals, BENDS + bends + d + k))

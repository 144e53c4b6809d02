"""A step that a continuous barrier may end early, by the Brownian bridge between its ends.

If the distance to a face of the barrier is a > 0 at the start of a step and b at its end, and has the variance v over
it, the path touched that face with the chance exp(-2 a max(b, 0) / v). Given the touch, it came after a mean share
a M((a + |b|) / sqrt(v)) / sqrt(v) of the step, where M is Mills' ratio. Faces are taken to be touched independently.

At a touch the path takes the rebate, and the driver and the gains of the hedge stop. So the step's defect vanishes
where the fit is right and linear, and an error in the chance of a touch matters only as far as it is not.
A face is one smooth piece of the barrier, such as one side of a corridor.
"""

from __future__ import annotations

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from fdbsde.kernels import Pointer, bare, call_formula, exp, formula_at, horner, inner

from ..engine.backward import DISCOUNT
from ..engine.bridge import FURTHEST_FACE, LARGEST_EXPONENT, LEAST_VARIANCE
from ..engine.contract import ContractScheme
from ..engine.directives import not_inlined_on_cpu
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import LOGARITHMIC, add_product, advance, copy, fill, hedge, row, times_transposed_factor
from .layout import ContractRows, PathRows, Valuation, contract_rows, look, report_not_finite

# (1 + u) M(u) is smooth in q = (u - _PIVOT) / (u + _PIVOT), and this polynomial in q has it to about 1e-10.
_PIVOT = 5.0
# A grid time lies just after any jump of the barrier's level. So many nudges earlier, the level is still the old one.
_NUDGES_BACK = 3


def _smoothed_mills(q: Any) -> Any:
    u = _PIVOT * (1 + q) / (1 - q)
    return (1 + u) * math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2))


_MILLS = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_smoothed_mills, 15))[::-1].tolist())


@inner
def share_before_touch(before: float, after: float, deviation: float) -> float:
    """The mean share of a step until the touch, from the distances at its ends and their deviation over it."""
    u = (before + abs(after)) / deviation
    return before / deviation * horner(_MILLS, (u - _PIVOT) / (u + _PIVOT)) / (1 + u)


@bare
def _measure(contract: ContractScheme, step: int, t: float, rows: PathRows, faces: Pointer, nearest: Pointer) -> None:
    """Write the faces' distances from `rows.x` and their gradients to `faces`, and the least distance to `nearest`."""
    not_inlined_on_cpu()
    count, d = len(contract.payments.entries), contract.faces.dimension
    call_formula(contract.faces, BLOCK, BLOCK, t, faces, x=rows.x)
    fill(BLOCK, math.inf, nearest)
    for face in range(count):
        distance = row(faces, face)
        for m in lanes(BLOCK):
            distance[m] = math.copysign(FURTHEST_FACE, distance[m]) if abs(distance[m]) > FURTHEST_FACE else distance[m]
            nearest[m] = min(nearest[m], distance[m])
        report_not_finite(distance, step, d, rows)


@bare
def _noise_of(
    valuation: Valuation, step: int, gradient: Pointer, rows: PathRows, out: Pointer, square: Pointer
) -> None:
    """Write a face's loadings on dW, l = sigma^T gradient, to `out`, and their variance rate |l|^2 to `square`."""
    not_inlined_on_cpu()
    forward, d = valuation.forward, len(valuation.forward.start)
    for m in lanes(d * BLOCK):
        gradient[m] = gradient[m] if abs(gradient[m]) < math.inf else 0.0
    if forward.general:
        hedge(forward, step, rows.x, gradient, out, rows.spare)
    else:
        for k in range(d):
            volatility = forward.scales[step, k] / math.sqrt(forward.times[step + 1] - forward.times[step])
            slope, x, target = row(gradient, k), row(rows.x, k), row(out, k)
            is_price = forward.coordinates[LOGARITHMIC, k]
            for m in lanes(BLOCK):
                target[m] = volatility * slope[m] * (x[m] if is_price else 1.0)
        times_transposed_factor(forward, step, out, rows.spare)
    fill(BLOCK, 0.0, square)
    for k in range(d):
        add_product(row(out, k), row(out, k), square)


@bare
def stop_beyond(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Set `stops` to 1 beyond the barrier just after a time, where y becomes the rebate and the hedge 0."""
    not_inlined_on_cpu()
    d, t = len(valuation.forward.start), valuation.forward.times[step] + contract.nudge
    fill(BLOCK, 0.0, rows.stops)
    if not contract.faces.address or step == len(valuation.forward.times) - 1:
        return
    rebate, nearest = rows.scratch_a, rows.scratch_b
    _measure(contract, step, t, rows, contract_rows(valuation, contract, rows).faces, nearest)
    call_formula(contract.rebate, BLOCK, BLOCK, t, rebate, x=rows.x)
    for m in lanes(BLOCK):
        rows.stops[m] = not nearest[m] > 0
        rebate[m] = rebate[m] if rows.stops[m] else 0.0
        rows.y[m] = rebate[m] if rows.stops[m] else rows.y[m]
    report_not_finite(rebate, step, d, rows)
    for k in range(1, 1 + 2 * d):  # After y, `estimate` has the d rows of z and the d rows of grad.
        entry = row(rows.estimate, k)
        for m in lanes(BLOCK):
            entry[m] = 0.0 if rows.stops[m] else entry[m]


@inner
def _to_raw_move(valuation: Valuation, step: int, direction: Pointer, rows: PathRows, own: ContractRows) -> None:
    """Replace a `direction` n of the normals by the raw move (step(n) - step(-n)) / 2, in which the drift cancels."""
    # `rows.slopes` is free: drifted paths have copied it to `drift`, and weighted paths fill it only after this.
    size, normals, moved = len(valuation.forward.start) * BLOCK, rows.slopes, own.scratch
    copy(size, direction, normals)
    fill(size, 0.0, direction)
    for half in (0.5, -0.5):
        copy(size, rows.raw, moved)
        advance(valuation.forward, step, normals, rows.x, moved, rows.spare)
        for m in lanes(size):
            direction[m], normals[m] = direction[m] + half * moved[m], -normals[m]


@bare
def leave_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Record for each face, at the start of a step, its distance, its variance rate and the fit's slope in it.

    With l = sigma^T times the face's gradient, the variance rate is |l|^2 and the slope is z . l / |l|^2. A payment
    that depends on the state also needs the raw move `across` the face, which the normals l / |l| make.
    """
    not_inlined_on_cpu()
    own = contract_rows(valuation, contract, rows)
    count, d = len(contract.payments.entries), len(valuation.forward.start)
    loadings, inverse_variance = own.scratch, rows.scratch_b
    _measure(contract, step, valuation.forward.times[step] + contract.nudge, rows, own.faces, own.nearest)
    copy(count * BLOCK, own.distances, own.before)
    for face in range(count):
        variance, slope = row(own.variances, face), row(own.slopes, face)
        _noise_of(valuation, step, row(own.gradients, face * d), rows, loadings, variance)
        for m in lanes(BLOCK):
            slope[m], inverse_variance[m] = 0.0, 1 / variance[m] if variance[m] > 0 else 0.0
        for k in range(d):
            loading, z = row(loadings, k), row(rows.z, k)
            for m in lanes(BLOCK):
                slope[m] += loading[m] * z[m] * inverse_variance[m]
            for m in lanes(BLOCK if contract.pays_by_state else 0):
                own.across[(face * d + k) * BLOCK + m] = loading[m] * math.sqrt(inverse_variance[m])
    if contract.pays_by_state:
        copy(d * BLOCK, rows.raw, own.start)
        for face in range(count):
            _to_raw_move(valuation, step, row(own.across, face * d), rows, own)


@inner
def _touch_chances(valuation: Valuation, step: int, count: int, rows: PathRows, own: ContractRows) -> None:
    """Set `survival` = prod (1 - chance) over `count` faces, and scale their `chances` to add up to 1 - survival."""
    forward, total, end_variance = valuation.forward, rows.scratch_a, rows.scratch_b
    d, length = len(forward.start), forward.times[step + 1] - forward.times[step]
    fill(BLOCK, 0.0, total)
    for face in range(count):
        _noise_of(valuation, step, row(own.gradients, face * d), rows, own.scratch, end_variance)
        before, after, chance = row(own.before, face), row(own.distances, face), row(own.chances, face)
        start_variance, deviation = row(own.variances, face), row(own.deviations, face)
        for m in lanes(BLOCK):
            variance = max(length / 2 * (start_variance[m] + end_variance[m]), LEAST_VARIANCE)
            exponent = 2 * before[m] * after[m] / variance if own.nearest[m] > 0 else math.inf
            chance[m] = exp(-min(max(exponent, 0.0), LARGEST_EXPONENT)) if exponent < LARGEST_EXPONENT else 0.0
            deviation[m] = math.sqrt(variance)
        for m in lanes(BLOCK):
            rows.survival[m] *= 1 - chance[m]
            total[m] += chance[m]
    for face in range(count):
        chance = row(own.chances, face)
        for m in lanes(BLOCK):
            chance[m] = chance[m] * (1 - rows.survival[m]) / total[m] if chance[m] else 0.0


@inner
def _pay_touches(
    valuation: Valuation, contract: ContractScheme, step: int, face: int, share: Pointer, rows: PathRows
) -> None:
    """Add a face's chance times its payment to `rebate`, and the same discounted to `early`.

    The touch comes after a `share` of the step. The payment's formula goes that share of the way from the raw `start`
    to the raw `end`, moves along `across` until it meets the face, and returns what is paid there at `touch_time`.
    """
    own, d = contract_rows(valuation, contract, rows), len(valuation.forward.start)
    t, length = valuation.forward.times[step], valuation.forward.times[step + 1] - valuation.forward.times[step]
    # `share` is the caller's `scratch_b`, and is read to the end, so nothing here may write to that row.
    chance, touch_time, amount = row(own.chances, face), rows.scratch_a, own.scratch
    for m in lanes(BLOCK):
        touch_time[m] = t + share[m] * length
    start = end = across = rows.raw  # Any rows will do for a payment that does not read the state.
    if contract.pays_by_state:
        start, across = own.start, row(own.across, face * d)
    # All compiled formulas have the same input names, so here x, y, z, grad and readings are only slots.
    payment = formula_at(contract.payments, face, d)
    call_formula(payment, BLOCK, BLOCK, t, amount, x=start, y=touch_time, z=across, grad=end, readings=share)
    weights = valuation.backward.weights
    log_discount = math.log(weights[DISCOUNT, step + 1] / weights[DISCOUNT, step])
    for m in lanes(BLOCK):
        amount[m] = chance[m] * amount[m] if chance[m] else 0.0
        rows.rebate[m] += amount[m]
        rows.early[m] += exp(log_discount * share[m]) * amount[m]
    report_not_finite(amount, step + 1, d, rows)


@bare
def cross_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """After the diffusion's move: set `survival`, `rebate` and `early`, and stop the `gains` at the touch."""
    not_inlined_on_cpu()
    own, count = contract_rows(valuation, contract, rows), len(contract.payments.entries)
    times, d = valuation.forward.times, len(valuation.forward.start)
    # The states are those at the step's end, but their noise is that of this step, and so is read at its start time.
    look(valuation.forward, step, rows)
    _measure(contract, step + 1, times[step + 1] - _NUDGES_BACK * contract.nudge, rows, own.faces, rows.scratch_a)
    _touch_chances(valuation, step, count, rows, own)
    whole_gains, share = rows.defect, rows.scratch_b  # The defect's row is free until the step is finished.
    copy(BLOCK, rows.gains, whole_gains)
    for face in range(count):
        before, after, chance = row(own.before, face), row(own.distances, face), row(own.chances, face)
        deviation, slope, variance = row(own.deviations, face), row(own.slopes, face), row(own.variances, face)
        for m in lanes(BLOCK):
            share[m] = share_before_touch(max(before[m], 0.0), after[m], deviation[m])
        for m in lanes(BLOCK):
            rows.early[m] += chance[m] * share[m] * (times[step + 1] - times[step]) * rows.start_g[m]
        for m in lanes(BLOCK):
            # The hedge forgoes its gains after the touch: 1 - share of them, on a straight line between the ends. At
            # the touch that line is a `gap` from the face but the path is on it, so gap * slope is forgone too.
            gap = before[m] + share[m] * (after[m] - before[m])
            forgone = (1 - share[m]) * whole_gains[m] + gap * slope[m]
            rows.gains[m] -= chance[m] * forgone if chance[m] * variance[m] > 0 else 0.0
        if formula_at(contract.payments, face, d).address:
            _pay_touches(valuation, contract, step, face, share, rows)
    # A path that starts beyond the barrier has its rebate already, and no defect.
    for m in lanes(BLOCK):
        if not own.nearest[m] > 0:
            rows.survival[m], rows.early[m], rows.rebate[m] = 0.0, rows.start_y[m], rows.start_y[m]


@bare
def jump_over_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """End the paths that survived the diffusion's move and have then jumped beyond the barrier."""
    not_inlined_on_cpu()
    times, weights = valuation.forward.times, valuation.backward.weights
    faces, rebate, nearest = contract_rows(valuation, contract, rows).faces, rows.scratch_a, rows.scratch_b
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    look(valuation.forward, step + 1, rows)  # No noise is read here: only `x`, which does not depend on the time.
    _measure(contract, step + 1, times[step + 1] - _NUDGES_BACK * contract.nudge, rows, faces, nearest)
    call_formula(contract.rebate, BLOCK, BLOCK, times[step + 1], rebate, x=rows.x)
    for m in lanes(BLOCK):
        ended, rebate[m] = (0.0, 0.0) if nearest[m] > 0 else (rows.survival[m], rebate[m])
        rows.survival[m] -= ended
        rows.rebate[m] += ended * rebate[m]
        rows.early[m] += ended * (discount * rebate[m] + (times[step + 1] - times[step]) * rows.start_g[m])
    report_not_finite(rebate, step + 1, len(valuation.forward.start), rows)

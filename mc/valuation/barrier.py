"""A step that a continuous barrier may end early, by the Brownian bridge between its ends.

If the distance to a face of the barrier is a > 0 at the start of a step and b at its end, and has the variance v over
it, the path touched that face with the chance exp(-2 a max(b, 0) / v). Given the touch, it came after a mean share
a M((a + |b|) / sqrt(v)) / sqrt(v) of the step, where M is Mills' ratio.

Independent faces are all missed with the product of their chances. For correlated ones that is too small, and their
hazards H = -log(1 - chance) are joined by Gumbel's copula: the survival is exp(-(sum H^p)^(1 / p)). The power p grows
from 1 to infinity with the mean correlation of the faces that are near, so both of those limits are exact.

At a touch the path takes the rebate, and the driver and the gains of the hedge stop. So the step's defect vanishes
where the fit is right and linear, and an error in the chance of a touch matters only as far as it is not.
A face is one smooth piece of the barrier, such as one side of a corridor.
"""

from __future__ import annotations

import math

from numba.extending import register_jitable

from fdbsde.kernels import Pointer, bare, call_formula, exp, formula_at, inner, log

from ..engine.backward import DISCOUNT
from ..engine.bridge import FURTHEST_FACE, LARGEST_EXPONENT, LEAST_VARIANCE
from ..engine.contract import FIRST_READ, ContractScheme
from ..engine.directives import not_inlined_on_cpu
from ..engine.lanes import BLOCK, lanes
from ..engine.normal import mills_ratio
from ..engine.paths import advance, copy, fill, row
from .face_noise import add_gradient, along_gradient, loadings_of, squared_norm, state_move, variance_rate
from .layout import ContractRows, PathRows, Valuation, contract_rows, look, report_not_finite

# A grid time lies just after any jump of the barrier's level. So many nudges earlier, the level is still the old one.
_NUDGES_BACK = 3
# The hazard of a face that is touched for certain.
_MOST_HAZARD = 700.0
# Pairs of faces with less than this product of chances are lost in rounding, and so is this much of 1 - correlation.
_ROUNDING = 1e-12


@inner
def share_before_touch(before: float, after: float, deviation: float) -> float:
    """The mean share of a step until the touch, from the distances at its ends and their deviation over it."""
    return before / deviation * mills_ratio((before + abs(after)) / deviation)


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
    gradients = row(faces, count)
    for m in lanes((contract.faces.rows - count) * BLOCK):
        gradients[m] = gradients[m] if abs(gradients[m]) < math.inf else 0.0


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


@inner
def _share_hedge(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows, own: ContractRows) -> None:
    """Set `stopped` = w / (sum over all faces of w times their correlation with this one), where w is nearness.

    Faces that are touched together so stop the hedge only once. The shares are known at the start of the step, which
    keeps the mean of the gains at 0.
    """
    forward, count = valuation.forward, len(contract.payments.entries)
    length, weight, overlap = forward.times[step + 1] - forward.times[step], rows.scratch_a, rows.scratch_b
    fill(len(forward.start) * BLOCK, 0.0, own.combined)
    for face in range(count):
        distance, variance, nearness = row(own.before, face), row(own.variances, face), row(own.stopped, face)
        for m in lanes(BLOCK):
            exponent = distance[m] * distance[m] / max(2 * length * variance[m], LEAST_VARIANCE)
            nearness[m] = exp(-min(exponent, LARGEST_EXPONENT))
            weight[m] = nearness[m] / math.sqrt(variance[m]) if variance[m] > 0 else 0.0
        add_gradient(contract, face, weight, own)
    loadings_of(forward, step, own.combined, rows, own.scratch)
    state_move(forward, step, own.scratch, rows, own.combined)
    for face in range(count):
        variance, stopped = row(own.variances, face), row(own.stopped, face)
        along_gradient(contract, face, own, overlap)
        for m in lanes(BLOCK):
            alone = stopped[m] * math.sqrt(variance[m])
            stopped[m] = alone / overlap[m] if overlap[m] > alone else 1.0


@bare
def leave_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Record for each face, at the start of a step, its distance, its variance rate and the fit's slope in it.

    With l = sigma^T times the face's gradient, the variance rate is |l|^2 and the slope is z . l / |l|^2. A payment
    that depends on the state also needs the raw move `across` the face, which the normals l / |l| make.
    """
    not_inlined_on_cpu()
    forward, own = valuation.forward, contract_rows(valuation, contract, rows)
    count, d = len(contract.payments.entries), len(forward.start)
    _measure(contract, step, forward.times[step] + contract.nudge, rows, own.faces, own.nearest)
    copy(count * BLOCK, own.distances, own.before)
    state_move(forward, step, rows.z, rows, own.combined)
    for face in range(count):
        variance, slope = row(own.variances, face), row(own.slopes, face)
        variance_rate(forward, contract, step, face, rows, own, variance)
        along_gradient(contract, face, own, slope)
        for m in lanes(BLOCK):
            slope[m] = slope[m] / variance[m] if variance[m] > 0 else 0.0
    fill(count * BLOCK, 1.0, own.stopped)
    if contract.correlated:
        _share_hedge(valuation, contract, step, rows, own)
    if contract.pays_by_state:
        copy(d * BLOCK, rows.raw, own.start)
        for face in range(count):
            variance, weight = row(own.variances, face), rows.scratch_a
            for m in lanes(BLOCK):
                weight[m] = 1 / math.sqrt(variance[m]) if variance[m] > 0 else 0.0
            fill(d * BLOCK, 0.0, own.combined)
            add_gradient(contract, face, weight, own)
            loadings_of(forward, step, own.combined, rows, row(own.across, face * d))
            _to_raw_move(valuation, step, row(own.across, face * d), rows, own)


@register_jitable
def gumbel_power(correlation: float) -> float:
    """The power p for faces with this mean correlation. Empirical: it removes about nine tenths of the bias."""
    held = min(max(correlation, 0.0), 1.0)
    return 1 / math.sqrt(max(1 - held * math.sqrt(held), _ROUNDING))


@inner
def _hazard(chance: float) -> float:
    return min(-log(1 - chance), _MOST_HAZARD)


@bare
def _join_hazards(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows, own: ContractRows) -> None:
    """Set `survival` by Gumbel's copula, from the `chances`, their sum in `portion`, and `combined`.

    That is the sum of the faces' gradients, each times chance / |l|. The square of its loadings is therefore the sum
    over all pairs of faces of their chances times their correlation.
    """
    not_inlined_on_cpu()
    count, total = len(contract.payments.entries), own.portion
    squares, largest, powers = own.sums, row(own.sums, 1), row(own.sums, 2)
    with_correlations, power = rows.scratch_a, rows.scratch_b
    loadings_of(valuation.forward, step, own.combined, rows, own.scratch)
    squared_norm(len(valuation.forward.start), own.scratch, with_correlations)
    fill(3 * BLOCK, 0.0, own.sums)
    for face in range(count):
        chance = row(own.chances, face)
        for m in lanes(BLOCK):
            squares[m] += chance[m] * chance[m]
            largest[m] = max(largest[m], chance[m])
    for m in lanes(BLOCK):
        pairs = total[m] * total[m] - squares[m]
        power[m] = gumbel_power((with_correlations[m] - squares[m]) / pairs if pairs > _ROUNDING else 0.0)
        largest[m] = _hazard(largest[m])
    for face in range(count):
        chance = row(own.chances, face)
        for m in lanes(BLOCK):
            term = exp(power[m] * log(min(_hazard(chance[m]) / largest[m], 1.0)))
            powers[m] += term if chance[m] > 0 else 0.0
    for m in lanes(BLOCK):
        joint = exp(-largest[m] * exp(log(max(powers[m], 1.0)) / power[m]))
        rows.survival[m] = joint if rows.survival[m] > 0 else 0.0


@inner
def _touch_chances(
    valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows, own: ContractRows
) -> None:
    """Set each face's `chances` and `deviations`, the `survival` of all faces, and the `portion`."""
    forward, total, weight, end_variance = valuation.forward, own.portion, rows.scratch_a, rows.scratch_b
    length = forward.times[step + 1] - forward.times[step]
    fill(BLOCK, 0.0, total)
    fill(len(forward.start) * BLOCK if contract.correlated else 0, 0.0, own.combined)
    for face in range(len(contract.payments.entries)):
        variance_rate(forward, contract, step, face, rows, own, end_variance)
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
        if contract.correlated:
            for m in lanes(BLOCK):
                weight[m] = chance[m] / math.sqrt(end_variance[m]) if end_variance[m] > 0 else 0.0
            add_gradient(contract, face, weight, own)
    if contract.correlated:
        _join_hazards(valuation, contract, step, rows, own)
    for m in lanes(BLOCK):
        own.portion[m] = (1 - rows.survival[m]) / total[m] if total[m] else 0.0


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
    # All compiled formulas have the same input names, so here t, x, y, z, grad and readings are only slots.
    payment, axis = formula_at(contract.payments, face, d), float(contract.spans[face, FIRST_READ])
    call_formula(payment, BLOCK, BLOCK, axis, amount, x=start, y=touch_time, z=across, grad=end, readings=share)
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
    _touch_chances(valuation, contract, step, rows, own)
    whole_gains, share = rows.defect, rows.scratch_b  # The defect's row is free until the step is finished.
    copy(BLOCK, rows.gains, whole_gains)
    for face in range(count):
        before, after, chance = row(own.before, face), row(own.distances, face), row(own.chances, face)
        deviation, slope, variance = row(own.deviations, face), row(own.slopes, face), row(own.variances, face)
        stopped, touching = row(own.stopped, face), 0
        for m in lanes(BLOCK):
            touching += chance[m] != 0
        if not touching:
            continue
        for m in lanes(BLOCK):
            share[m] = share_before_touch(max(before[m], 0.0), after[m], deviation[m])
        for m in lanes(BLOCK):
            # The hedge forgoes its gains after the touch: 1 - share of them, on a straight line between the ends. At
            # the touch that line is a `gap` from the face but the path is on it, so gap * slope is forgone too. With
            # the face's own chance this has mean 0, whatever the other faces do.
            gap = before[m] + share[m] * (after[m] - before[m])
            forgone = (1 - share[m]) * whole_gains[m] + gap * slope[m]
            rows.gains[m] -= chance[m] * stopped[m] * forgone if chance[m] * variance[m] > 0 else 0.0
        for m in lanes(BLOCK):
            chance[m] *= own.portion[m]  # It is now the chance that this face ends the path.
            rows.early[m] += chance[m] * share[m] * (times[step + 1] - times[step]) * rows.start_g[m]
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

"""A step that a continuous barrier may end early, by the Brownian bridge between its ends.

If the distance to a face of the barrier is a > 0 at the start of a step and b at its end, and has the variance v over
it, the path touched that face with the chance exp(-2 a max(b, 0) / v). Given the touch, it came after a mean share
a M((a + |b|) / sqrt(v)) / sqrt(v) of the step, where M is Mills' ratio. Faces are taken to be touched independently.

At a touch the path takes the rebate, and the driver and the gains of the hedge stop. So the step's defect vanishes
where the fit is right and linear, and an error in the chance of a touch matters only as far as it is not.
A face is one smooth piece of the barrier; see `engine/bridge.py`. The rows `along` and `square` are scratch.
"""

from __future__ import annotations

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from fdbsde.kernels import Pointer, bare, call_formula, exp, horner, inner

from ..engine.backward import DISCOUNT
from ..engine.bridge import FURTHEST_FACE, LARGEST_EXPONENT, LEAST_VARIANCE
from ..engine.contract import ContractScheme, formula_at
from ..engine.directives import not_inlined_on_cpu
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import LOGARITHMIC, add_product, advance, copy, fill, hedge, row, times_transposed_factor
from .layout import ContractRows, PathRows, Valuation, contract_space, look, watch

# (1 + u) M(u) is smooth in q = (u - _PIVOT) / (u + _PIVOT), and this polynomial in q has it to about 1e-10.
_PIVOT = 5.0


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
    """The distances to the faces and their gradients at the observed states, and the least of those distances."""
    not_inlined_on_cpu()
    count, d = len(contract.payments.entries), contract.faces.dimension
    call_formula(contract.faces, BLOCK, BLOCK, t, faces, x=rows.x)
    fill(BLOCK, math.inf, nearest)
    for face in range(count):
        distance = row(faces, face)
        for m in lanes(BLOCK):
            distance[m] = math.copysign(FURTHEST_FACE, distance[m]) if abs(distance[m]) > FURTHEST_FACE else distance[m]
            nearest[m] = min(nearest[m], distance[m])
        watch(distance, step, d, rows)


@bare
def _loadings(valuation: Valuation, step: int, gradient: Pointer, rows: PathRows, out: Pointer) -> None:
    """sigma^T times a face's gradient, into `out`, and its square into `square`. The coefficients are the step's."""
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
    fill(BLOCK, 0.0, rows.square)
    for k in range(d):
        add_product(row(out, k), row(out, k), rows.square)


@bare
def stop_beyond(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Set `stops` to 1 beyond the barrier just after a time, where y becomes the rebate and the hedge 0."""
    not_inlined_on_cpu()
    d, t = len(valuation.forward.start), valuation.forward.times[step] + contract.nudge
    fill(BLOCK, 0.0, rows.stops)
    if not contract.faces.address or step == len(valuation.forward.times) - 1:
        return
    _measure(contract, step, t, rows, contract_space(rows.rest, valuation, contract)[0].faces, rows.square)
    call_formula(contract.rebate, BLOCK, BLOCK, t, rows.along, x=rows.x)
    for m in lanes(BLOCK):
        rows.stops[m] = not rows.square[m] > 0
        rows.along[m] = rows.along[m] if rows.stops[m] else 0.0
        rows.y[m] = rows.along[m] if rows.stops[m] else rows.y[m]
    watch(rows.along, step, d, rows)
    for k in range(1, 1 + 2 * d):
        entry = row(rows.estimate, k)
        for m in lanes(BLOCK):
            entry[m] = 0.0 if rows.stops[m] else entry[m]


@inner
def _moves_across(valuation: Valuation, step: int, count: int, rows: PathRows, own: ContractRows) -> None:
    """Turn each unit vector n in `across` into the raw move (step(n) - step(-n)) / 2, in which the drift cancels."""
    size = len(valuation.forward.start) * BLOCK
    copy(size, rows.raw, own.start)
    for face in range(count):
        across, normals = row(own.across, face * len(valuation.forward.start)), rows.slopes
        copy(size, across, normals)
        fill(size, 0.0, across)
        for sign in (0.5, -0.5):
            copy(size, rows.raw, own.vector)
            advance(valuation.forward, step, normals, rows.x, own.vector, rows.spare)
            for m in lanes(size):
                across[m], normals[m] = across[m] + sign * own.vector[m], -normals[m]


@bare
def leave_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Fill `ContractRows.barrier` at the start of a step.

    With l = sigma^T times a face's gradient, its variance is |l|^2, and the fit's slope in it is z . l / |l|^2.
    """
    not_inlined_on_cpu()
    own, _ = contract_space(rows.rest, valuation, contract)
    count, d = len(contract.payments.entries), len(valuation.forward.start)
    _measure(contract, step, valuation.forward.times[step] + contract.nudge, rows, own.faces, own.nearest)
    copy(count * BLOCK, own.faces, own.before)
    for face in range(count):
        _loadings(valuation, step, row(own.faces, count + face * d), rows, own.vector)
        copy(BLOCK, rows.square, row(own.variances, face))
        slope, inverse = row(own.slopes, face), rows.square
        for m in lanes(BLOCK):
            slope[m], inverse[m] = 0.0, 1 / inverse[m] if inverse[m] > 0 else 0.0
        for k in range(d):
            loading, z = row(own.vector, k), row(rows.z, k)
            for m in lanes(BLOCK):
                slope[m] += loading[m] * z[m] * inverse[m]
            for m in lanes(BLOCK if contract.pays_by_state else 0):
                own.across[(face * d + k) * BLOCK + m] = loading[m] * math.sqrt(inverse[m])
    if contract.pays_by_state:
        _moves_across(valuation, step, count, rows, own)


@inner
def _touch_chances(
    valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows, own: ContractRows
) -> None:
    """Set `survival` = prod (1 - chance) over the faces, and scale their `chances` to add up to 1 - survival."""
    forward, count, total = valuation.forward, len(contract.payments.entries), rows.along
    d, length = len(forward.start), forward.times[step + 1] - forward.times[step]
    fill(BLOCK, 0.0, total)
    for face in range(count):
        _loadings(valuation, step, row(own.faces, count + face * d), rows, own.vector)
        before, after, chance = row(own.before, face), row(own.faces, face), row(own.chances, face)
        for m in lanes(BLOCK):
            variance = max(length / 2 * (own.variances[face * BLOCK + m] + rows.square[m]), LEAST_VARIANCE)
            exponent = 2 * before[m] * after[m] / variance if own.nearest[m] > 0 else math.inf
            chance[m] = exp(-min(max(exponent, 0.0), LARGEST_EXPONENT)) if exponent < LARGEST_EXPONENT else 0.0
            own.deviations[face * BLOCK + m] = math.sqrt(variance)
        for m in lanes(BLOCK):
            rows.survival[m] *= 1 - chance[m]
            total[m] += chance[m]
    for face in range(count):
        chance = row(own.chances, face)
        for m in lanes(BLOCK):
            chance[m] = chance[m] * (1 - rows.survival[m]) / total[m] if chance[m] else 0.0


@inner
def _pay_touches(valuation: Valuation, contract: ContractScheme, step: int, face: int, rows: PathRows) -> None:
    """Add what a face pays to `rebate`, and the same discounted to `early`. `square` has the shares of the step."""
    own, _ = contract_space(rows.rest, valuation, contract)
    times, discounts, d = valuation.forward.times, valuation.backward.weights, len(valuation.forward.start)
    chance, shares, when, amounts = row(own.chances, face), rows.square, rows.along, own.vector
    for m in lanes(BLOCK):
        when[m] = times[step] + shares[m] * (times[step + 1] - times[step])
    payment, start, across = formula_at(contract.payments, face, d), rows.raw, rows.raw
    if contract.pays_by_state:
        start, across = own.start, row(own.across, face * d)
    # The formula's inputs have other meanings than their names here; `Bridge._payment` gives them.
    call_formula(payment, BLOCK, BLOCK, times[step], amounts, x=start, y=when, z=across, grad=rows.raw, readings=shares)
    log_discount = math.log(discounts[DISCOUNT, step + 1] / discounts[DISCOUNT, step])
    for m in lanes(BLOCK):
        amounts[m] = chance[m] * amounts[m] if chance[m] else 0.0
        rows.rebate[m] += amounts[m]
        rows.early[m] += exp(log_discount * shares[m]) * amounts[m]
    watch(amounts, step + 1, d, rows)


@bare
def cross_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """After the diffusion's move: set `survival`, `rebate` and `early`, and stop the `gains` at the touch."""
    not_inlined_on_cpu()
    own, _ = contract_space(rows.rest, valuation, contract)
    times, whole_gains, shares = valuation.forward.times, rows.defect, rows.square
    look(valuation.forward, step, rows)
    # A grid time lies just after any jump of the level in time. Going back 3 nudges reads the level before that
    # jump.
    _measure(contract, step + 1, times[step + 1] - 3 * contract.nudge, rows, own.faces, rows.along)
    _touch_chances(valuation, contract, step, rows, own)
    copy(BLOCK, rows.gains, whole_gains)
    for face in range(len(contract.payments.entries)):
        before, after, chance = row(own.before, face), row(own.faces, face), row(own.chances, face)
        deviation, slope, variance = row(own.deviations, face), row(own.slopes, face), row(own.variances, face)
        for m in lanes(BLOCK):
            shares[m] = share_before_touch(max(before[m], 0.0), after[m], deviation[m])
        for m in lanes(BLOCK):
            rows.early[m] += chance[m] * shares[m] * (times[step + 1] - times[step]) * rows.running[m]
        for m in lanes(BLOCK):
            # The hedge forgoes its gains after the touch. Interpolating linearly in time, that is 1 - share of the
            # gains. But the interpolated path is still before + share (after - before) from the face, whereas the
            # true one is on it, so that distance times the slope of the fit is forgone as well.
            forgone = (1 - shares[m]) * whole_gains[m] + (before[m] + shares[m] * (after[m] - before[m])) * slope[m]
            rows.gains[m] -= chance[m] * forgone if chance[m] * variance[m] > 0 else 0.0
        if contract.payments.entries[face, 0]:
            _pay_touches(valuation, contract, step, face, rows)
    # A path that starts beyond the barrier has its rebate already, and no defect.
    for m in lanes(BLOCK):
        if not own.nearest[m] > 0:
            rows.survival[m], rows.early[m], rows.rebate[m] = 0.0, rows.start_y[m], rows.start_y[m]


@bare
def jump_over_barrier(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """End the paths that survived the diffusion's move and have then jumped beyond the barrier."""
    not_inlined_on_cpu()
    times, weights, rebates = valuation.forward.times, valuation.backward.weights, rows.along
    faces = contract_space(rows.rest, valuation, contract)[0].faces
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    look(valuation.forward, step + 1, rows)
    _measure(contract, step + 1, times[step + 1] - 3 * contract.nudge, rows, faces, rows.square)
    call_formula(contract.rebate, BLOCK, BLOCK, times[step + 1], rebates, x=rows.x)
    for m in lanes(BLOCK):
        ended, rebates[m] = (0.0, 0.0) if rows.square[m] > 0 else (rows.survival[m], rebates[m])
        rows.survival[m] -= ended
        rows.rebate[m] += ended * rebates[m]
        rows.early[m] += ended * (discount * rebates[m] + (times[step + 1] - times[step]) * rows.running[m])
    watch(rebates, step + 1, len(valuation.forward.start), rows)

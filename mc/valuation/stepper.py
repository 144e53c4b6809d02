"""One step along paths that follow a fit, and the estimator that every fitted method ends in.

The defect of a fit (y, z) over a step is what it leaves of the backward equation, by the trapezoidal rule:

    defect = survival [discount (value + arriving g)_end + leaving g_start] + early - y_start - z . dW.

`value` is y, or the payoff where the fit stops, with what is paid then. g is the driver, as below, and `arriving` and
`leaving` are its weights in time. `survival` is the chance of missing a continuous barrier, and `early` the mean of
what a touch earns instead; without one they are 1 and 0. The gains z . dW of the fitted hedge have mean 0, and remove
most of the variance. The fit's value at the start plus its discounted defects estimates the solution.

Taken under the equation linearised at the fit, that sum is one step of Newton's method, so an error in the fit enters
only squared. With the slopes f_y, a = f_z and p = f_grad frozen over each step, there are two ways:

    weighted    g = f, and defects carry the Girsanov weight exp(f_y dt + a . dW - |a|^2 dt / 2);
    drifted     g = f - a . z - p . grad u, W has the drift a and X the drift p, and f_y adds to the discount.

Weights have a variance that grows like exp(|a|^2 T), while drifted paths go where the solution lives.
With jumps, the defect is the mean of those with and without a jump in the step, which takes away most of their noise.

A step is `leave`, `move` and `arrive`. `follow` repeats them in a kernel, and `arrays.py` calls them from NumPy.
They work on the `PathRows` of a block of paths, in which a row has one number for each path.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.kernels import Pointer, at, bare, call_formula, exp, inner

from ..engine.backward import ARRIVING, DISCOUNT, LEAVING
from ..engine.contract import ContractScheme
from ..engine.directives import not_inlined_on_cpu, not_inlined_on_gpu
from ..engine.jumps import ODDS, SIZES, TAKEN, WEIGHTS
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import (
    LOGARITHMIC,
    MATCHED,
    ForwardScheme,
    add_drift_of,
    add_excess,
    add_multiple,
    add_product,
    advance,
    copy,
    fill,
    row,
)
from ..engine.philox import Stream, normals
from .barrier import cross_barrier, jump_over_barrier, leave_barrier
from .hedging import MOST_SIZES
from .layout import OUTCOME_ROWS, PathRows, Valuation, contract_rows, drift_rows, look, point_rows
from .points import reach

# A steeper driver gets only a part of the Girsanov weight, whose logarithm has at most this variance.
MOST_VARIANCE = 4.0
# The most that a drift moves a coordinate of W in one step, in deviations, and the most f_y dt. The equation holds for
# any drift, so these only keep a wild fit from throwing paths to infinity.
_MOST_DEVIATIONS, _MOST_EXPONENT = 4.0, 50.0


@bare
def hedge_gains(forward: ForwardScheme, step: int, rows: PathRows) -> None:
    """z . dW over a step, into `gains`."""
    fill(BLOCK, 0.0, rows.gains)
    for k in range(len(forward.start)):
        add_product(row(rows.z, k), row(rows.draws, k), rows.gains)
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    for m in lanes(BLOCK):
        rows.gains[m] *= root


@not_inlined_on_gpu
@bare
def held_share(valuation: Valuation, step: int, rows: PathRows) -> None:
    """Set `held`, the share of the hedge that is used as a control variate over a step.

    It starts from `Hedging.share`, and is reduced until |z| sqrt(dt steps left), the deviation of the unreduced
    gains to maturity, is within most_gain + MOST_SIZES |terminal function at x|. The first step always holds 1.
    """
    forward, (share, most_gain) = valuation.forward, valuation.hedging
    last, terminal, deviation = len(forward.times) - 1, rows.scratch_a, rows.scratch_b
    fill(BLOCK, share if step else 1.0, rows.held)
    fill(BLOCK, 0.0, deviation)
    for k in range(len(forward.start)):
        add_product(row(rows.z, k), row(rows.z, k), deviation)
    root_time_left, too_large = math.sqrt((last - step) * (forward.times[step + 1] - forward.times[step])), 0
    for m in lanes(BLOCK):
        deviation[m] = root_time_left * math.sqrt(deviation[m])
        too_large += deviation[m] > most_gain
    if too_large == 0 or step == 0:
        return
    call_formula(valuation.backward.terminal, BLOCK, BLOCK, forward.times[last], terminal, x=rows.x)
    for m in lanes(BLOCK):
        most = most_gain + (MOST_SIZES * abs(terminal[m]) if abs(terminal[m]) < math.inf else 0.0)
        if deviation[m] > most:
            rows.held[m] *= most / deviation[m]


@inner
def _read_slopes(valuation: Valuation, step: int, rows: PathRows) -> None:
    """The driver's derivatives in y, z and perhaps grad u, into `slopes`."""
    slopes, t = valuation.backward.slopes, valuation.forward.times[step]
    call_formula(
        slopes, BLOCK, BLOCK, t, rows.slopes, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, readings=rows.readings
    )


@bare
def _reweigh(valuation: Valuation, step: int, rows: PathRows) -> None:
    """Multiply `weight` by the step's Girsanov weight, and set `mean_gains` = s a . z dt, the gains' mean under it.

    With the normals N, the weight is exp(f_y dt + s a . N sqrt(dt) - s^2 |a|^2 dt / 2), where the share s <= 1 keeps
    s^2 |a|^2 T within `MOST_VARIANCE`. The drift a is f_z, plus sigma^-1 f_grad for a Gaussian model.
    """
    forward, d = valuation.forward, len(valuation.forward.start)
    _read_slopes(valuation, step, rows)
    f_y, a = rows.slopes, row(rows.slopes, 1)
    if valuation.backward.slopes.rows > 1 + d and not forward.general:
        f_grad = row(rows.slopes, 1 + d)
        add_drift_of(forward, step, rows.x, f_grad, a, rows.spare)
    a_dot_n, a_square, a_dot_z = rows.scratch_a, rows.scratch_b, rows.mean_gains
    fill(BLOCK, 0.0, a_dot_n)
    fill(BLOCK, 0.0, a_square)
    fill(BLOCK, 0.0, a_dot_z)
    for k in range(d):
        a_k, z_k, n_k = row(a, k), row(rows.z, k), row(rows.draws, k)
        for m in lanes(BLOCK):
            a_dot_z[m] += a_k[m] * z_k[m]
            a_dot_n[m] += a_k[m] * n_k[m]
            a_square[m] += a_k[m] * a_k[m]
    dt, maturity = forward.times[step + 1] - forward.times[step], forward.times[len(forward.times) - 1]
    most_square = MOST_VARIANCE / maturity
    girsanov, mean_gains = a_dot_n, a_square  # Each lane's results replace its inputs.
    for m in lanes(BLOCK):
        share = math.sqrt(most_square / a_square[m]) if a_square[m] > most_square else 1.0
        exponent = f_y[m] * dt + share * (a_dot_n[m] * math.sqrt(dt) - 0.5 * share * a_square[m] * dt)
        girsanov[m] = exp(exponent) if abs(exponent) < math.inf else 1.0
        mean_gains[m] = share * a_dot_z[m] * dt if abs(exponent) < math.inf else 0.0
    for m in lanes(BLOCK):
        rows.weight[m] *= girsanov[m]
        rows.mean_gains[m] = mean_gains[m] if abs(mean_gains[m]) < math.inf else 0.0


@inner
def _freeze_drift(valuation: Valuation, step: int, rows: PathRows) -> None:
    """Set `growth` and `drift` from the driver's slopes. A slope that is not finite counts as 0.

    `growth` is exp(f_y dt / 2). The first d rows of `drift` are f_z, the drift of W. Any further d rows are f_grad,
    the drift of x, divided by x for a price so that it applies to the logarithm.
    """
    forward, d = valuation.forward, len(valuation.forward.start)
    length = forward.times[step + 1] - forward.times[step]
    _read_slopes(valuation, step, rows)
    for m in lanes(BLOCK):
        f_y = rows.slopes[m] if abs(rows.slopes[m]) < math.inf else 0.0
        rows.growth[m] = exp(min(f_y * length, _MOST_EXPONENT) / 2)
    for k in range(drift_rows(valuation)):
        slope, drift, x = row(rows.slopes, 1 + k), row(rows.drift, k), row(rows.x, k % d)
        most = _MOST_DEVIATIONS / math.sqrt(length) if k < d else math.inf
        is_price = k >= d and forward.coordinates[LOGARITHMIC, k % d] != 0
        for m in lanes(BLOCK):
            uncapped = slope[m] / x[m] if is_price else slope[m]
            drift[m] = min(max(uncapped, -most), most) if abs(uncapped) < math.inf else 0.0


@bare
def _write_g(valuation: Valuation, rows: PathRows, out: Pointer) -> None:
    """Write g = f - a . z - p . grad u at the current point to `out`. Weighted paths have no drift, so g = f."""
    d = len(valuation.forward.start)
    copy(BLOCK, rows.f, out)
    for k in range(drift_rows(valuation)):
        # The rows of grad u follow those of z, as the drift of the raw state follows that of W.
        drift, slope, x = row(rows.drift, k), row(rows.estimate, 1 + k), row(rows.x, k % d)
        is_price = k >= d and valuation.forward.coordinates[LOGARITHMIC, k % d] != 0
        for m in lanes(BLOCK):
            out[m] -= drift[m] * slope[m] * (x[m] if is_price else 1.0)


@bare
def leave(valuation: Valuation, contract: ContractScheme | None, step: int, rows: PathRows) -> None:
    """Fill `departure` from the point at the start of a step. It does not depend on the step's random numbers."""
    for m in lanes(BLOCK):
        rows.start_y[m], rows.growth[m] = rows.y[m], 1.0
    held_share(valuation, step, rows)
    if drift_rows(valuation):
        _freeze_drift(valuation, step, rows)
    _write_g(valuation, rows, rows.start_g)
    if contract is not None and contract.faces.address:
        leave_barrier(valuation, contract, step, rows)


@inner
def load_jumps(valuation: Valuation, contract: ContractScheme, index: int, block: int, rows: PathRows) -> None:
    """Copy one step and one block of `contract.jumps` into the work space, if there are any."""
    jumps, (_, height, paths) = contract_rows(valuation, contract, rows).jumps, contract.jumps.shape
    for k in range(height):
        copy(BLOCK, at(contract.jumps, (index * height + k) * paths + block * BLOCK), row(jumps, k))


@inner
def _jump_gains(valuation: Valuation, contract: ContractScheme, rows: PathRows) -> None:
    """Set `jump_gains` = sum over prices of x_k grad_k times the hedge's move in `StepJumps`, which has mean 0."""
    d, jumps = len(valuation.forward.start), contract_rows(valuation, contract, rows).jumps
    fill(BLOCK, 0.0, rows.jump_gains)
    for k in range(d):
        grad, x, jump_move = row(rows.grad, k), row(rows.x, k), row(jumps, SIZES + d + k)
        for m in lanes(BLOCK if valuation.forward.coordinates[LOGARITHMIC, k] else 0):
            rows.jump_gains[m] += grad[m] * x[m] * jump_move[m]


@bare
def move(valuation: Valuation, contract: ContractScheme | None, step: int, rows: PathRows) -> None:
    """Take the hedge's gains, and move the raw states by the diffusion with the normals N in `draws`."""
    forward, d = valuation.forward, len(valuation.forward.start)
    length, normals = forward.times[step + 1] - forward.times[step], rows.draws
    hedge_gains(forward, step, rows)
    if contract is not None and len(contract.jumps):
        _jump_gains(valuation, contract, rows)
    if drift_rows(valuation):
        normals = rows.slopes  # The slopes are in `drift` by now, so their rows can hold N + a sqrt(dt).
        for m in lanes(d * BLOCK):
            normals[m] = rows.draws[m] + math.sqrt(length) * rows.drift[m]
    advance(forward, step, normals, rows.x, rows.raw, rows.spare)
    # A square-root coordinate is hedged against its own move. Otherwise the defect would keep a part that is odd in the
    # normals even at the true z, which the driver's slope in z would turn into a bias.
    for k in range(d if forward.square_roots.address else 0):
        if forward.coordinates[MATCHED, k]:
            add_excess(forward, step, k, rows.z, rows.gains, rows.spare)
    for k in range(d, drift_rows(valuation)):
        add_multiple(length, row(rows.drift, k), row(rows.raw, k - d))


@bare
def _finish_step(
    valuation: Valuation, contract: ContractScheme | None, step: int, with_fit: np.bool_, rows: PathRows
) -> None:
    """Complete the point at the end of a step, and the step's `defect`."""
    if contract is not None:
        not_inlined_on_cpu()
    weights, at_maturity = valuation.backward.weights, step + 2 == len(valuation.forward.times)
    leaving, arriving = weights[LEAVING, step], weights[ARRIVING, step + 1]
    discount, driven = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step], valuation.backward.driver.address != 0
    needs_fit = with_fit and (not at_maturity or (driven and arriving != 0))
    reach(valuation, contract, step + 1, acts=np.bool_(True), with_fit=np.bool_(needs_fit), rows=rows)
    end_g = rows.scratch_a
    _write_g(valuation, rows, end_g)
    for m in lanes(BLOCK):
        rows.defect[m] = discount * (rows.value[m] + arriving * end_g[m]) + leaving * rows.start_g[m]
    for m in lanes(BLOCK):
        rows.defect[m] = rows.survival[m] * rows.defect[m] + rows.early[m] - rows.start_y[m] - rows.gains[m]


@bare
def _exchange(count: int, first: Pointer, second: Pointer, unless: Pointer) -> None:
    """Exchange so many rows between two sections, on the paths for which `unless` is 0."""
    for k in range(count):
        a, b = row(first, k), row(second, k)
        for m in lanes(BLOCK):
            a[m], b[m] = (a[m] if unless[m] else b[m]), (b[m] if unless[m] else a[m])


@bare
def _finish_step_with_jumps(
    valuation: Valuation, contract: ContractScheme, step: int, with_fit: np.bool_, rows: PathRows
) -> None:
    """Set defect = D0 + chance (D1 - D0) - jump_gains, from the defects D0 without a jump and D1 with one.

    A path goes on from the point after the jump if it has drawn one. Jumps are drawn more often than they happen, so
    `survival` is multiplied by the likelihood ratio of that draw.
    """
    not_inlined_on_cpu()
    own, d = contract_rows(valuation, contract, rows), len(valuation.forward.start)
    chance, jumped, likelihood_ratio = row(own.jumps, WEIGHTS), row(own.jumps, TAKEN), row(own.jumps, ODDS)
    mean_defect, no_path = own.scratch, rows.scratch_a
    copy((d + OUTCOME_ROWS) * BLOCK, rows.point, own.other_point)
    for k in range(d):
        add_multiple(1.0, row(own.jumps, SIZES + k), row(own.other_point, k))

    _finish_step(valuation, contract, step, with_fit, rows)
    copy(BLOCK, rows.defect, mean_defect)

    fill(BLOCK, 0.0, no_path)
    _exchange(point_rows(valuation), rows.point, own.other_point, unless=no_path)
    if contract.faces.address:
        jump_over_barrier(valuation, contract, step, rows)
    _finish_step(valuation, contract, step, with_fit, rows)
    for m in lanes(BLOCK):
        mean_defect[m] += chance[m] * (rows.defect[m] - mean_defect[m]) - rows.jump_gains[m]

    _exchange(point_rows(valuation), rows.point, own.other_point, unless=jumped)
    for m in lanes(BLOCK):
        rows.defect[m], rows.survival[m] = mean_defect[m], rows.survival[m] * likelihood_ratio[m]
    look(valuation.forward, step + 1, rows)


@bare
def arrive(
    valuation: Valuation, contract: ContractScheme | None, step: int, with_fit: np.bool_, rows: PathRows
) -> None:
    """After `move`: the barrier, the jumps and the conditions at the end of a step, the point there and the defect."""
    for m in lanes(BLOCK):
        rows.survival[m], rows.rebate[m], rows.early[m] = 1.0, 0.0, 0.0
    if contract is not None and contract.faces.address:
        cross_barrier(valuation, contract, step, rows)
    if contract is not None and len(contract.jumps):
        _finish_step_with_jumps(valuation, contract, step, with_fit, rows)
    else:
        _finish_step(valuation, contract, step, with_fit, rows)


@inner
def _add_step(valuation: Valuation, step: int, is_last: bool, rows: PathRows) -> None:
    """Add the step's weighted defect to `total`, update `hedged` and `undriven`, and carry `weight` forward."""
    start_discount = valuation.backward.weights[DISCOUNT, step]
    end_discount = valuation.backward.weights[DISCOUNT, step + 1]
    weight, held, stops = rows.weight, rows.held, rows.stops
    for m in lanes(BLOCK):
        # The defect gets half of the step's growth, as in the trapezoidal rule.
        weight[m] *= rows.growth[m]
        # For the share that is not held, the defect keeps only the mean of the gains.
        rows.total[m] += weight[m] * (rows.defect[m] + (1 - held[m]) * (rows.gains[m] - rows.mean_gains[m]))
    if not valuation.drifted:
        for m in lanes(BLOCK if step else 0):
            rows.hedged[m] += weight[m] * held[m] * (rows.gains[m] - rows.mean_gains[m])
        for m in lanes(BLOCK):
            ending = end_discount * rows.value[m] if stops[m] or is_last else 0.0
            rows.undriven[m] += rows.alive[m] * (ending - start_discount * held[m] * rows.gains[m])
            rows.alive[m] *= 1 - stops[m]
    for m in lanes(BLOCK):
        weight[m] *= end_discount / start_discount * rows.growth[m] * rows.survival[m] * (1 - stops[m])


@bare
def follow(
    valuation: Valuation,
    contract: ContractScheme | None,
    stream: Stream,
    block: int,
    block_of_jumps: int,
    first: int,
    last: int,
    rows: PathRows,
) -> None:
    """Step from the point reached at the time `first` to the time `last`, and sum each path's defects in `total`."""
    d = len(valuation.forward.start)
    for m in lanes(BLOCK):
        rows.weight[m] = rows.alive[m] = 1 - rows.stops[m]
        rows.total[m] = rows.hedged[m] = rows.mean_gains[m] = 0.0
        rows.undriven[m] = -rows.value[m]
    for step in range(first, last):
        normals(stream, block, step, d, rows.draws)
        if step == 0:
            copy(d * BLOCK, rows.draws, rows.first_draws)
        if contract is not None:
            load_jumps(valuation, contract, step - first, block_of_jumps, rows)
        leave(valuation, contract, step, rows)
        if valuation.backward.slopes.address and not valuation.drifted:
            _reweigh(valuation, step, rows)
        move(valuation, contract, step, rows)
        arrive(valuation, contract, step, with_fit=np.bool_(True), rows=rows)
        _add_step(valuation, step, is_last=step + 1 == last, rows=rows)

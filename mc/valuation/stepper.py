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
`layout.py` describes the rows. `along` and `square` are scratch, and each routine gives them its own meaning.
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
from ..engine.paths import LOGARITHMIC, ForwardScheme, add_drift_of, add_multiple, add_product, advance, copy, fill, row
from ..engine.philox import Stream, normals
from .barrier import cross_barrier, jump_over_barrier, leave_barrier
from .hedging import MOST_SIZES
from .layout import OUTCOME_ROWS, PathRows, Valuation, contract_space, drift_rows, look, point_rows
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
    """Set `held`, the share of the hedge that is used as a control variate over a step. Overwrites `along`.

    It starts from `Hedging.share`, and is reduced until |z| sqrt(dt steps left), the deviation of the unreduced
    gains to maturity, is within most_gain + MOST_SIZES |terminal function at x|. The first step always holds 1.
    """
    forward, (share, most_gain) = valuation.forward, valuation.hedging
    last, deviation = len(forward.times) - 1, rows.square
    fill(BLOCK, share if step else 1.0, rows.held)
    fill(BLOCK, 0.0, deviation)
    for k in range(len(forward.start)):
        add_product(row(rows.z, k), row(rows.z, k), deviation)
    root, beyond = math.sqrt((last - step) * (forward.times[step + 1] - forward.times[step])), 0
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
def _read_slopes(valuation: Valuation, step: int, rows: PathRows) -> None:
    """The driver's derivatives in y, z and perhaps grad u, into `slopes`."""
    slopes, t = valuation.backward.slopes, valuation.forward.times[step]
    call_formula(
        slopes, BLOCK, BLOCK, t, rows.slopes, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, readings=rows.readings
    )


@bare
def _reweigh(valuation: Valuation, step: int, rows: PathRows) -> None:
    """Multiply `weight` by the step's Girsanov weight, under which the gains have the `mean_gains` z . a dt.

    The weight is exp(f_y dt + s a . N sqrt(dt) - s^2 |a|^2 dt / 2), where the share s <= 1 keeps s^2 |a|^2 T within
    `MOST_VARIANCE`; the mean gains have that share too. For a Gaussian model, a includes sigma^-1 f_grad.
    """
    forward, along, square = valuation.forward, rows.along, rows.square
    d, by_y, by_z = len(forward.start), rows.slopes, row(rows.slopes, 1)
    _read_slopes(valuation, step, rows)
    if valuation.backward.slopes.rows > 1 + d and not forward.general:
        add_drift_of(forward, step, rows.x, row(rows.slopes, 1 + d), by_z, rows.spare)
    # With N the normals, `along` and `square` hold a . N and |a|^2, and then the step's weight and its mean gains.
    fill(BLOCK, 0.0, along)
    fill(BLOCK, 0.0, square)
    fill(BLOCK, 0.0, rows.mean_gains)
    for k in range(d):
        slope, z, draws = row(by_z, k), row(rows.z, k), row(rows.draws, k)
        for m in lanes(BLOCK):
            rows.mean_gains[m] += slope[m] * z[m]
            along[m] += slope[m] * draws[m]
            square[m] += slope[m] * slope[m]
    dt, most = forward.times[step + 1] - forward.times[step], MOST_VARIANCE / forward.times[len(forward.times) - 1]
    for m in lanes(BLOCK):
        share = math.sqrt(most / square[m]) if square[m] > most else 1.0
        power = by_y[m] * dt + share * (along[m] * math.sqrt(dt) - 0.5 * share * square[m] * dt)
        along[m] = exp(power) if abs(power) < math.inf else 1.0
        square[m] = share * rows.mean_gains[m] * dt if abs(power) < math.inf else 0.0
    for m in lanes(BLOCK):
        rows.weight[m] *= along[m]
        rows.mean_gains[m] = square[m] if abs(square[m]) < math.inf else 0.0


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
        by_y = rows.slopes[m] if abs(rows.slopes[m]) < math.inf else 0.0
        rows.growth[m] = exp(min(by_y * length, _MOST_EXPONENT) / 2)
    for k in range(drift_rows(valuation)):
        slope, drift, x = row(rows.slopes, 1 + k), row(rows.drift, k), row(rows.x, k % d)
        most = _MOST_DEVIATIONS / math.sqrt(length) if k < d else math.inf
        is_price = k >= d and forward.coordinates[LOGARITHMIC, k % d] != 0
        for m in lanes(BLOCK):
            uncapped = slope[m] / x[m] if is_price else slope[m]
            drift[m] = min(max(uncapped, -most), most) if abs(uncapped) < math.inf else 0.0


@bare
def _running(valuation: Valuation, rows: PathRows, out: Pointer) -> None:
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
    _running(valuation, rows, rows.running)
    if contract is not None and contract.faces.address:
        leave_barrier(valuation, contract, step, rows)


@inner
def load_jumps(valuation: Valuation, contract: ContractScheme, index: int, block: int, rows: PathRows) -> None:
    """Copy one step and one block of `contract.jumps` into the work space, if there are any."""
    table, jumps = contract.jumps, contract_space(rows.rest, valuation, contract)[0].jumps
    for k in range(table.shape[1]):
        copy(BLOCK, at(table, (index * table.shape[1] + k) * table.shape[2] + block * BLOCK), row(jumps, k))


@inner
def _jump_gains(valuation: Valuation, contract: ContractScheme, rows: PathRows) -> None:
    """Set `jump_gains` = sum over prices of x_k grad_k times the hedge's move in `StepJumps`, which has mean 0."""
    d, jumps = len(valuation.forward.start), contract_space(rows.rest, valuation, contract)[0].jumps
    fill(BLOCK, 0.0, rows.jump_gains)
    for k in range(d):
        grad, x, hedged = row(rows.grad, k), row(rows.x, k), row(jumps, SIZES + d + k)
        for m in lanes(BLOCK if valuation.forward.coordinates[LOGARITHMIC, k] else 0):
            rows.jump_gains[m] += grad[m] * x[m] * hedged[m]


@bare
def move(valuation: Valuation, contract: ContractScheme | None, step: int, rows: PathRows) -> None:
    """Take the hedge's gains, and move the raw states by the diffusion with the normals in `draws`."""
    forward, size = valuation.forward, len(valuation.forward.start) * BLOCK
    length, draws = forward.times[step + 1] - forward.times[step], rows.draws
    hedge_gains(forward, step, rows)
    if contract is not None and len(contract.jumps):
        _jump_gains(valuation, contract, rows)
    if drift_rows(valuation):
        draws = rows.slopes  # The slopes are in `drift` by now, so their rows can hold the normals N + a sqrt(dt).
        for m in lanes(size):
            draws[m] = rows.draws[m] + math.sqrt(length) * rows.drift[m]
    advance(forward, step, draws, rows.x, rows.raw, rows.spare)
    for k in range(len(forward.start), drift_rows(valuation)):
        add_multiple(length, row(rows.drift, k), row(rows.raw, k - len(forward.start)))


@bare
def _land(valuation: Valuation, contract: ContractScheme | None, step: int, with_fit: np.bool_, rows: PathRows) -> None:
    """Complete the point at the end of a step, and the step's `defect`."""
    if contract is not None:
        not_inlined_on_cpu()
    weights, at_maturity = valuation.backward.weights, step + 2 == len(valuation.forward.times)
    leaving, arriving = weights[LEAVING, step], weights[ARRIVING, step + 1]
    discount, driven = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step], valuation.backward.driver.address != 0
    needs_fit = with_fit and (not at_maturity or (driven and arriving != 0))
    reach(valuation, contract, step + 1, np.bool_(True), np.bool_(needs_fit), rows)
    _running(valuation, rows, rows.along)  # g at the end; `running` has g at the start.
    for m in lanes(BLOCK):
        rows.defect[m] = discount * (rows.value[m] + arriving * rows.along[m]) + leaving * rows.running[m]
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
def _land_both_ways(
    valuation: Valuation, contract: ContractScheme, step: int, with_fit: np.bool_, rows: PathRows
) -> None:
    """Set defect = D0 + WEIGHTS (D1 - D0) - jump_gains, from the defects D0 without a jump and D1 with one.

    In the rows of `StepJumps`, WEIGHTS is in effect the chance of a jump. A path goes on from the point after the jump
    if that is TAKEN, and its `survival` gets the likelihood ratio ODDS. The scratch `own.vector` accumulates the mean.
    """
    not_inlined_on_cpu()
    own, d = contract_space(rows.rest, valuation, contract)[0], len(valuation.forward.start)
    jumps, mean = own.jumps, own.vector
    copy((d + OUTCOME_ROWS) * BLOCK, rows.point, own.other)
    for k in range(d):
        add_multiple(1.0, row(jumps, SIZES + k), row(own.other, k))
    _land(valuation, contract, step, with_fit, rows)
    copy(BLOCK, rows.defect, mean)
    fill(BLOCK, 0.0, rows.along)  # So every path changes to its point after the jump.
    _exchange(point_rows(valuation), rows.point, own.other, rows.along)
    if contract.faces.address:
        jump_over_barrier(valuation, contract, step, rows)
    _land(valuation, contract, step, with_fit, rows)
    for m in lanes(BLOCK):
        mean[m] += jumps[WEIGHTS * BLOCK + m] * (rows.defect[m] - mean[m]) - rows.jump_gains[m]
    _exchange(point_rows(valuation), rows.point, own.other, row(jumps, TAKEN))
    for m in lanes(BLOCK):
        rows.defect[m], rows.survival[m] = mean[m], rows.survival[m] * jumps[ODDS * BLOCK + m]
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
        _land_both_ways(valuation, contract, step, with_fit, rows)
    else:
        _land(valuation, contract, step, with_fit, rows)


@inner
def _add_step(valuation: Valuation, step: int, is_last: bool, rows: PathRows) -> None:
    """Add the step's weighted defect to `total`, update the other sums of `follow`, and carry `weight` forward.

    The weight is multiplied by the discount, exp(f_y dt) on drifted paths, and the survival. It is 0 after a stop.
    """
    before, after = valuation.backward.weights[DISCOUNT, step], valuation.backward.weights[DISCOUNT, step + 1]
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
            ending = after * rows.value[m] if stops[m] or is_last else 0.0
            rows.undriven[m] += rows.alive[m] * (ending - before * held[m] * rows.gains[m])
            rows.alive[m] *= 1 - stops[m]
    for m in lanes(BLOCK):
        weight[m] *= after / before * rows.growth[m] * rows.survival[m] * (1 - stops[m])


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
    """From the point that was reached at time `first`, step to the time `last`.

    `total` becomes each path's sum of defects, and `weight` the factor on what would follow. For weighted paths from
    time 0, `undriven` is that sum without the driver, and `hedged` what it would gain with no hedge after time 0.
    """
    d = len(valuation.forward.start)
    for m in lanes(BLOCK):
        rows.weight[m] = rows.alive[m] = 1 - rows.stops[m]
        rows.total[m], rows.undriven[m], rows.hedged[m], rows.mean_gains[m] = 0.0, -rows.value[m], 0.0, 0.0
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
        arrive(valuation, contract, step, np.bool_(True), rows)
        _add_step(valuation, step, step + 1 == last, rows)

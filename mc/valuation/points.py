"""A block of paths at one time: the conditions that act then, the fit, the driver, and whether each path stops.

With y the fitted continuation value, a path is worth value = max(payoff, paid + y), and stops if the payoff is greater.
A choice that a path does not have is -inf. The point is all these rows together; see `PathRows`.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.kernels import Pointer, bare, call_formula, formula_at, inner, log

from ..engine.backward import EXERCISABLE
from ..engine.contract import ContractScheme
from ..engine.directives import not_inlined_on_cpu, not_inlined_on_gpu
from ..engine.events import ENDING, OPEN, PAID, STATE
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import (
    LOGARITHMIC,
    ForwardScheme,
    copy,
    fill,
    general_hedge,
    row,
    times_transposed_factor,
    times_volatility,
)
from .barrier import stop_beyond
from .basis import Fit, cube_value, read_features, spline_derivative, spline_value
from .layout import PathRows, Valuation, contract_rows, look, report_not_finite


@inner
def _spline_hedge(fit: Fit, forward: ForwardScheme, now: int, with_grad: np.bool_, rows: PathRows) -> None:
    """Set z. Many rows would outgrow the cache, so each row of grad u is used at once, and kept only if wanted."""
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
def approximate(fit: Fit, step: int, forward: ForwardScheme, now: int, with_grad: np.bool_, rows: PathRows) -> None:
    """The fit of a step at the observed states of time `now`, into `estimate`. Unless `with_grad`, grad u is junk.

    Cubes leave grad u alone. Splines leave the features at `now` in the work space.
    """
    not_inlined_on_cpu()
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
def _read_fits(valuation: Valuation, step: int, now: int, rows: PathRows) -> None:
    """Evaluate each source's fit and take its reading, and then evaluate the component's own fit into `estimate`.

    A reading is a number that the driver takes from another component, its source. All these fits share one basis.
    """
    formula, coefficients, origins = valuation.readings
    # One loop, since each further call of `approximate` would be compiled anew.
    for k in range(formula.rows + 1):
        fit = valuation.fit
        if k < formula.rows:
            features, order, cells, terms, extras, frames, _, _ = valuation.fit
            fit = Fit(features, order, cells, terms, extras, frames, coefficients[k], origins[k])
        approximate(fit, step, valuation.forward, now, with_grad=np.bool_(valuation.backward.reads_grad), rows=rows)
        if k < formula.rows:
            t = valuation.forward.times[now]
            call_formula(formula, BLOCK, BLOCK, t, rows.candidates, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad)
            copy(BLOCK, row(rows.candidates, k), row(rows.readings, k))


@not_inlined_on_gpu
@bare
def evaluate(
    valuation: Valuation, contract: ContractScheme | None, step: int, now: int, with_fit: np.bool_, rows: PathRows
) -> None:
    """Evaluate the fit of `step`, and the driver at it, at the observed states of time `now`.

    A fit that kernels cannot evaluate must be in the rows already. Beyond a continuous barrier, y is the rebate.
    """
    forward, driver = valuation.forward, valuation.backward.driver
    if with_fit and valuation.fit.cells:
        # A barrier's layer changes fast, so a contract's fit is read with the features of its own time.
        _read_fits(valuation, step, now if contract is None else step, rows)
    if contract is not None:
        stop_beyond(valuation, contract, now, rows)
    if with_fit and driver.address:
        t = forward.times[now]
        call_formula(
            driver, BLOCK, BLOCK, t, rows.f, x=rows.x, y=rows.y, z=rows.z, grad=rows.grad, readings=rows.readings
        )
        if contract is not None:
            for m in lanes(BLOCK):
                rows.f[m] = 0.0 if rows.stops[m] else rows.f[m]
        report_not_finite(rows.f, now, len(forward.start), rows)


@inner
def exercise_payoff(valuation: Valuation, step: int, rows: PathRows) -> None:
    """What exercise pays at the observed states, into `payoff`."""
    call_formula(valuation.backward.payoff, BLOCK, BLOCK, valuation.forward.times[step], rows.payoff, x=rows.x)
    report_not_finite(rows.payoff, step, len(valuation.forward.start), rows)


@bare
def terminal(valuation: Valuation, rows: PathRows) -> None:
    """The terminal function at the observed states, into `payoff`."""
    last = len(valuation.forward.times) - 1
    call_formula(valuation.backward.terminal, BLOCK, BLOCK, valuation.forward.times[last], rows.payoff, x=rows.x)
    report_not_finite(rows.payoff, last, len(valuation.forward.start), rows)


@inner
def _move_to(forward: ForwardScheme, step: int, x: Pointer, rows: PathRows) -> None:
    """Move the paths to the states x, by setting `raw` and observing it."""
    for k in range(len(forward.start)):
        state, raw, is_price = row(x, k), row(rows.raw, k), forward.coordinates[LOGARITHMIC, k] != 0
        for m in lanes(BLOCK):
            raw[m] = log(state[m]) if is_price else state[m]
    look(forward, step, rows)


@bare
def _apply_conditions(valuation: Valuation, contract: ContractScheme, step: int, rows: PathRows) -> None:
    """Set `paid` and `payoff` by the conditions of a time, and move the states if an event does."""
    not_inlined_on_cpu()
    forward, outputs = valuation.forward, contract_rows(valuation, contract, rows).conditions
    formula = formula_at(contract.conditions, step, len(forward.start))
    if not formula.address:
        return
    call_formula(formula, BLOCK, BLOCK, forward.times[step], outputs, x=rows.x)
    report_not_finite(row(outputs, PAID), step, len(forward.start), rows)
    copy(BLOCK, row(outputs, ENDING), rows.payoff)
    for m in lanes(BLOCK):
        rows.paid[m] = outputs[PAID * BLOCK + m] if outputs[OPEN * BLOCK + m] else -math.inf
    if formula.rows > STATE:
        _move_to(forward, step, row(outputs, STATE), rows)


@bare
def reach(
    valuation: Valuation, contract: ContractScheme | None, step: int, acts: np.bool_, with_fit: np.bool_, rows: PathRows
) -> None:
    """Complete the point at the raw states of a time. Its exercise and events apply only if `acts`.

    A path stops where that pays more than the fit's value of going on. Without `with_fit`, the fit is left as it is.
    """
    backward, at_maturity = valuation.backward, step == len(valuation.forward.times) - 1
    y, payoff, paid, stops = rows.y, rows.payoff, rows.paid, rows.stops
    look(valuation.forward, step, rows)
    for m in lanes(BLOCK):
        payoff[m], paid[m], stops[m] = -math.inf, 0.0, 0.0
    if contract is not None and acts and not at_maturity:
        _apply_conditions(valuation, contract, step, rows)
    evaluate(valuation, contract, step, now=step, with_fit=with_fit, rows=rows)
    if at_maturity:
        terminal(valuation, rows)
    elif contract is None and acts and backward.weights[EXERCISABLE, step]:
        exercise_payoff(valuation, step, rows)
        for m in lanes(BLOCK if backward.never_negative else 0):  # Then exercise for nothing cannot beat waiting.
            payoff[m] = payoff[m] if payoff[m] else -math.inf
    if contract is not None:
        # So far only the paths beyond the barrier stop. They get the rebate, and cannot go on.
        for m in lanes(BLOCK):
            payoff[m] = max(payoff[m], paid[m] + y[m]) if stops[m] else payoff[m]
            paid[m] = -math.inf if stops[m] else paid[m]
    for m in lanes(BLOCK):
        waiting = paid[m] + y[m]
        stops[m] = at_maturity | (payoff[m] > waiting)
        rows.value[m] = payoff[m] if stops[m] else waiting

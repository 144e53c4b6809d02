"""What the stepper is given, and its work space for a block of paths. A row has one number for each path.

A fit approximates the continuation value. A reading is a number that the driver takes from another component's fit.
A section is a run of adjacent rows, which can be copied as one. `stepper.py` defines the defect.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA, Handle, Pointer, inner, take, work_space

from ..engine.backward import BackwardScheme
from ..engine.contract import ContractScheme
from ..engine.events import STATE
from ..engine.lanes import BLOCK, report_first, rows_of
from ..engine.paths import ForwardScheme, is_brownian, observe, spare_rows
from .basis import BasisRows, Fit, basis_space
from .hedging import Hedging

# The rows of `PathRows.outcome`, and those of `PathRows.departure` before its drift.
OUTCOME_ROWS, DEPARTURE_ROWS = 11, 4


class Readings(NamedTuple):
    """Row k of the `formula` is reading k, at the fit with `coefficients[k]` and `origins[k]` in the reader's basis."""

    formula: Handle = NO_FORMULA
    coefficients: Array = np.zeros((0, 0, 0))
    origins: Array = np.zeros((0, 0))


class Valuation(NamedTuple):
    """A fit and its equation on a grid. Paths are `drifted` by the driver's slopes, or else weighted by them."""

    forward: ForwardScheme
    backward: BackwardScheme
    fit: Fit
    readings: Readings = Readings()
    hedging: Hedging = Hedging(1.0, math.inf)
    drifted: bool = False


class PathRows(NamedTuple):
    """The work space of a block of paths, with one row for a field unless it says otherwise."""

    point: Pointer  # The paths at one time: a section from `raw` to `readings`.
    raw: Pointer  # d rows: log x for a price, and x otherwise.

    outcome: Pointer  # The step that led here and the choice made here: a section from `defect` to `value`.
    defect: Pointer
    gains: Pointer  # z . dW.
    jump_gains: Pointer  # The gains of the hedge of jumps.
    survival: Pointer  # The chance of missing a continuous barrier in the step.
    rebate: Pointer  # The mean rebate of the step.
    early: Pointer  # The mean of all that a touch earns: the discounted rebate, and the driver until then.
    f: Pointer  # The driver.
    payoff: Pointer  # What stopping here pays, or -inf where a path cannot stop.
    paid: Pointer  # What a path receives here if it goes on, or -inf where it cannot.
    stops: Pointer  # 1 where a path stops, and otherwise 0.
    value: Pointer  # max(payoff, paid + y).

    estimate: Pointer  # The fit: a section of `y`, `z` and `grad`.
    y: Pointer
    z: Pointer  # d rows.
    grad: Pointer  # d rows.
    readings: Pointer  # A row for each reading.

    departure: Pointer  # What a step keeps from its start: a section from `start_y` to `drift`.
    start_y: Pointer
    start_g: Pointer  # The driver, less the part of it that `drift` accounts for.
    growth: Pointer  # exp(f_y dt / 2) on drifted paths, and otherwise 1.
    held: Pointer  # The share of the hedge that is used as a control variate.
    drift: Pointer  # `drift_rows` rows: the drift of W, and then that of the raw state.

    x: Pointer  # d rows of states.
    draws: Pointer  # d rows: the normals of this step.
    first_draws: Pointer  # d rows: the normals of the step from time 0.
    weight: Pointer  # The factor on the next defect: discount, survival and Girsanov weight. It is 0 after a stop.
    total: Pointer  # The sum of the weighted defects.
    undriven: Pointer  # What `total` would be without the driver. Only for weighted paths from time 0.
    hedged: Pointer  # What the hedge has taken from `total` after the first step. Only for those paths too.
    alive: Pointer  # 1 until a path stops.
    mean_gains: Pointer  # The mean of `gains` under the step's Girsanov weight.
    scratch_a: Pointer
    scratch_b: Pointer
    constant: Pointer  # One number in every lane, for summing a row by `add_dot`.
    candidates: Pointer  # The output of `Readings.formula` at one fit.
    basis: BasisRows
    slopes: Pointer  # f_y, f_z and perhaps f_grad. They overlay `basis.features`, so evaluating a fit destroys them.
    spare: Pointer  # The work space of the model's step.
    report: Pointer  # Not work space: where this block reports a value that is not finite.
    rest: Pointer  # The space after these rows, for `ContractRows`.


@register_jitable
def point_rows(valuation: Valuation) -> int:
    """The rows of `PathRows.point`. One is kept for readings in any case, since every driver is passed them."""
    return 3 * len(valuation.forward.start) + OUTCOME_ROWS + 1 + max(valuation.readings.formula.rows, 1)


@register_jitable
def drift_rows(valuation: Valuation) -> int:
    """The rows of `PathRows.drift`: 0, or d for a drift of W, or 2 d with that of the raw state."""
    return max(valuation.backward.slopes.rows - 1, 0) if valuation.drifted else 0


@work_space
def _four_rows(space: Pointer) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    first, space = take(space, BLOCK)
    second, space = take(space, BLOCK)
    third, space = take(space, BLOCK)
    fourth, space = take(space, BLOCK)
    return first, second, third, fourth, space


@work_space
def lay_out(space: Pointer, valuation: Valuation, report: Pointer) -> tuple[PathRows, Pointer]:
    d = len(valuation.forward.start)
    point, space = take(space, point_rows(valuation) * BLOCK)
    raw, inside = take(point, d * BLOCK)
    outcome, inside = take(inside, OUTCOME_ROWS * BLOCK)
    estimate, readings = take(inside, (1 + 2 * d) * BLOCK)
    y, inside = take(estimate, BLOCK)
    z, grad = take(inside, d * BLOCK)
    defect, gains, jump_gains, survival, inside = _four_rows(outcome)
    rebate, early, f, payoff, inside = _four_rows(inside)
    paid, inside = take(inside, BLOCK)
    stops, value = take(inside, BLOCK)
    departure, space = take(space, (DEPARTURE_ROWS + drift_rows(valuation)) * BLOCK)
    start_y, start_g, growth, held, drift = _four_rows(departure)
    x = raw
    if not is_brownian(valuation.forward):
        x, space = take(space, d * BLOCK)
    draws, space = take(space, d * BLOCK)
    first_draws, space = take(space, d * BLOCK)
    weight, total, undriven, hedged, space = _four_rows(space)
    alive, mean_gains, scratch_a, scratch_b, space = _four_rows(space)
    constant, space = take(space, BLOCK)
    candidates, space = take(space, valuation.readings.formula.rows * BLOCK)
    basis, space = basis_space(space, valuation.fit, d)
    spare, space = take(space, spare_rows(valuation.forward) * BLOCK)
    rows = PathRows(
        point, raw, outcome, defect, gains, jump_gains, survival, rebate, early, f, payoff, paid, stops, value,
        estimate, y, z, grad, readings, departure, start_y, start_g, growth, held, drift, x, draws, first_draws,
        weight, total, undriven, hedged, alive, mean_gains, scratch_a, scratch_b, constant, candidates, basis,
        basis.features, spare, report, space,
    )  # fmt: skip
    return rows, space


class ContractRows(NamedTuple):
    """The further work space of a `ContractScheme`. A face is one smooth piece of a continuous barrier."""

    barrier: Pointer  # What a step keeps from its start: a section from `nearest` to `start`.
    nearest: Pointer  # The least distance to a face.
    before: Pointer  # For each face, its distance.
    variances: Pointer  # For each face, the variance of its distance in a unit of time.
    slopes: Pointer  # For each face, the fit's derivative in its distance.
    stopped: Pointer  # For each face, the share of the hedge that a touch of it stops.
    across: Pointer  # For each face, d rows: a move of the raw state across it. Only if `pays_by_state`.
    start: Pointer  # d rows of raw states. Only if `pays_by_state`.

    faces: Pointer  # The output of `ContractScheme.faces`: a section of `distances` and `gradients`.
    distances: Pointer  # A row for each face.
    gradients: Pointer  # For each face, a row for each coordinate that it reads.
    conditions: Pointer  # The output of a time's `ContractScheme.conditions`.
    jumps: Pointer  # The `StepJumps.rows` of a step.
    chances: Pointer  # For each face, the chance of touching it in the step.
    deviations: Pointer  # For each face, the deviation of its distance over the step.
    other_point: Pointer  # A second `PathRows.point`, for the other side of a jump.
    scratch: Pointer  # d rows.
    combined: Pointer  # d rows: a weighted sum of the faces' gradients, or a move of the state.
    portion: Pointer  # The chance of any touch, over the sum of the `chances`.
    sums: Pointer  # 3 rows of sums over the faces.


@work_space
def contract_space(space: Pointer, valuation: Valuation, contract: ContractScheme) -> tuple[ContractRows, Pointer]:
    d, each_face = len(valuation.forward.start), len(contract.payments.entries) * BLOCK
    barrier, space = take(space, BLOCK + 4 * each_face + contract.pays_by_state * d * (each_face + BLOCK))
    nearest, inside = take(barrier, BLOCK)
    before, inside = take(inside, each_face)
    variances, inside = take(inside, each_face)
    slopes, inside = take(inside, each_face)
    stopped, inside = take(inside, each_face)
    across, start = take(inside, contract.pays_by_state * d * each_face)
    faces, space = take(space, contract.faces.rows * BLOCK)
    distances, gradients = take(faces, each_face)
    conditions, space = take(space, (STATE + d) * BLOCK)
    jumps, space = take(space, (2 * d + 3) * BLOCK)
    chances, space = take(space, each_face)
    deviations, space = take(space, each_face)
    other_point, space = take(space, point_rows(valuation) * BLOCK)
    scratch, space = take(space, d * BLOCK)
    combined, space = take(space, d * BLOCK)
    portion, space = take(space, BLOCK)
    sums, space = take(space, 3 * BLOCK)
    rows = ContractRows(
        barrier, nearest, before, variances, slopes, stopped, across, start, faces, distances, gradients, conditions,
        jumps, chances, deviations, other_point, scratch, combined, portion, sums,
    )  # fmt: skip
    return rows, space


@inner
def contract_rows(valuation: Valuation, contract: ContractScheme, rows: PathRows) -> ContractRows:
    return contract_space(rows.rest, valuation, contract)[0]


def work_rows(valuation: Valuation, contract: ContractScheme | None = None) -> int:
    return rows_of(lay_out, valuation, None) + (rows_of(contract_space, valuation, contract) if contract else 0)


@inner
def look(forward: ForwardScheme, step: int, rows: PathRows) -> None:
    """Set `x` from `raw`, unless they are the same rows. A general model leaves its coefficients in `spare`."""
    if not is_brownian(forward):
        observe(forward, step, rows.raw, rows.x, rows.spare)


@inner
def report_not_finite(values: Pointer, step: int, d: int, rows: PathRows) -> None:
    report_first(values, step, d, rows.x, rows.estimate, rows.report)

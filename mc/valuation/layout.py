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
    """The work space of a block of paths. Three sections, `point`, `outcome` and `departure`, hold others.

    Attributes
    ----------
    point : the `raw` states, the `outcome`, the fit's `estimate` (`y`, `z` and `grad`) and the `readings`.
    outcome : the `defect` of the step to this point and the `gains` of its hedge, and of the hedge of jumps; the chance
        of `survival` through it, the mean `rebate`, and all that is earned by ending `early`. Then the driver `f`,
        the `payoff` of ending here or -inf, what is `paid` here to go on or -inf, 1 where a path `stops`, and its
        `value`.
    departure : of a step's start: y, the driver less the drift's part (`running`), the `growth` over half a step at
        the rate f_y, the share of the hedge that is `held`, and the `drift` of W and then that of the raw state.
    x, draws, first_draws : the states, the normals of a step, and those of the step from time 0.
    weight, total, undriven, hedged, alive, mean_gains : see `stepper.follow`.
    along, square, constant, candidates, basis, spare : scratch. `slopes`, the driver's derivatives in y, z and grad u,
        overlays the basis's features. So it lasts only until a fit is evaluated.
    report : not work space, but this block's row of the reports.
    rest : what follows, for `ContractRows`.
    """

    point: Pointer
    raw: Pointer
    outcome: Pointer
    defect: Pointer
    gains: Pointer
    jump_gains: Pointer
    survival: Pointer
    rebate: Pointer
    early: Pointer
    f: Pointer
    payoff: Pointer
    paid: Pointer
    stops: Pointer
    value: Pointer
    estimate: Pointer
    y: Pointer
    z: Pointer
    grad: Pointer
    readings: Pointer
    departure: Pointer
    start_y: Pointer
    running: Pointer
    growth: Pointer
    held: Pointer
    drift: Pointer
    x: Pointer
    draws: Pointer
    first_draws: Pointer
    weight: Pointer
    total: Pointer
    undriven: Pointer
    hedged: Pointer
    alive: Pointer
    mean_gains: Pointer
    along: Pointer
    square: Pointer
    constant: Pointer
    candidates: Pointer
    basis: BasisRows
    slopes: Pointer
    spare: Pointer
    report: Pointer
    rest: Pointer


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
    start_y, running, growth, held, drift = _four_rows(departure)
    x = raw
    if not is_brownian(valuation.forward):
        x, space = take(space, d * BLOCK)
    draws, space = take(space, d * BLOCK)
    first_draws, space = take(space, d * BLOCK)
    weight, total, undriven, hedged, space = _four_rows(space)
    alive, mean_gains, along, square, space = _four_rows(space)
    constant, space = take(space, BLOCK)
    candidates, space = take(space, valuation.readings.formula.rows * BLOCK)
    basis, space = basis_space(space, valuation.fit, d)
    spare, space = take(space, spare_rows(valuation.forward) * BLOCK)
    rows = PathRows(
        point, raw, outcome, defect, gains, jump_gains, survival, rebate, early, f, payoff, paid, stops, value,
        estimate, y, z, grad, readings, departure, start_y, running, growth, held, drift, x, draws, first_draws,
        weight, total, undriven, hedged, alive, mean_gains, along, square, constant, candidates, basis, basis.features,
        spare, report, space,
    )  # fmt: skip
    return rows, space


class ContractRows(NamedTuple):
    """The further work space of a `ContractScheme`.

    Attributes
    ----------
    barrier : of a step's start: the distance to the `nearest` face; for each face the distance `before`, its
        `variances` a unit of time, the fit's `slopes` in it and the raw move `across` it; then the raw `start`.
    faces, conditions, jumps : the outputs of those formulas, and the `StepJumps.rows` of a step.
    chances, deviations : for each face, of a touch and of the distance over the step.
    other : a second `PathRows.point`, for the other side of a jump.
    vector : d rows of scratch.
    """

    barrier: Pointer
    nearest: Pointer
    before: Pointer
    variances: Pointer
    slopes: Pointer
    across: Pointer
    start: Pointer
    faces: Pointer
    conditions: Pointer
    jumps: Pointer
    chances: Pointer
    deviations: Pointer
    other: Pointer
    vector: Pointer


@work_space
def contract_space(space: Pointer, valuation: Valuation, contract: ContractScheme) -> tuple[ContractRows, Pointer]:
    d, each_face = len(valuation.forward.start), len(contract.payments.entries) * BLOCK
    barrier, space = take(space, BLOCK + 3 * each_face + contract.pays_by_state * d * (each_face + BLOCK))
    nearest, inside = take(barrier, BLOCK)
    before, inside = take(inside, each_face)
    variances, inside = take(inside, each_face)
    slopes, inside = take(inside, each_face)
    across, start = take(inside, contract.pays_by_state * d * each_face)
    faces, space = take(space, (1 + d) * each_face)
    conditions, space = take(space, (STATE + d) * BLOCK)
    jumps, space = take(space, (2 * d + 3) * BLOCK)
    chances, space = take(space, each_face)
    deviations, space = take(space, each_face)
    other, space = take(space, point_rows(valuation) * BLOCK)
    vector, space = take(space, d * BLOCK)
    rows = ContractRows(
        barrier, nearest, before, variances, slopes, across, start, faces, conditions, jumps, chances, deviations,
        other, vector,
    )  # fmt: skip
    return rows, space


def work_rows(valuation: Valuation, contract: ContractScheme | None = None) -> int:
    return rows_of(lay_out, valuation, None) + (rows_of(contract_space, valuation, contract) if contract else 0)


@inner
def look(forward: ForwardScheme, step: int, rows: PathRows) -> None:
    """Set `x` from `raw`, unless they are the same rows. A general model leaves its coefficients in `spare`."""
    if not is_brownian(forward):
        observe(forward, step, rows.raw, rows.x, rows.spare)


@inner
def watch(values: Pointer, step: int, d: int, rows: PathRows) -> None:
    """Report the first path whose value is not finite."""
    report_first(values, step, d, rows.x, rows.estimate, rows.report)

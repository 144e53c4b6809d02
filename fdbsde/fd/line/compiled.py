"""A problem on a line as kernels read it: its structure, which the rows of a table share, and its own numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import FormulaTable, Handle
from ...formulas.tree import Array
from ...runtime.jit import helper

Integers = NDArray[np.int64]

# The rows of the formula for the coefficients, of that for a barrier, and of that for the nonlinear term.
VARIANCE, DRIFT, REACTION, SOURCE, COEFFICIENT_ROWS = range(5)
DISTANCE, BEYOND, BARRIER_ROWS = range(3)
TERM, BY_VALUE, BY_SLOPE, BY_CURVATURE, NONLINEAR_ROWS = range(5)
# The first slots of a `CompiledLine`'s formulas; any but the first two may be empty.
# OWN_READINGS has the readings as if they were of the component itself, for a guess before anything is solved.
# SWITCHES has a row for each function whose sign changes at a kink.
# ARGUMENTS and DENOMINATORS have a row for each part that could make a narrow feature, as in `formulas.narrow`.
# STOPPED_GREEKS has delta, gamma and theta of what exercise pays, then of what cancellation pays, then of the rebate.
COEFFICIENTS, TERMINAL, NONLINEAR, OBSTACLE, CEILING, BARRIER = range(6)
OWN_READINGS, SWITCHES, ARGUMENTS, DENOMINATORS, STOPPED_GREEKS = range(6, 11)


class Traits(NamedTuple):
    """What is known of the equation whatever its numbers. The rest of the fields are those of `LinePde`.

    Attributes
    ----------
    logarithmic, bounds : whether the state is a price, and its range.
    most_log_deviation : the argument of `sized_extent`, which is infinite for a Gaussian model.
    may_move : whether the mesh may move with the drift.
    payoffs_read_time : whether any payoff depends on t.
    rough : whether anything makes kinks or jumps in u that outlast the damped steps.
    """

    logarithmic: bool
    bounds: tuple[float, float]
    most_log_deviation: float
    controlled: bool
    piecewise_linear: bool
    steady: bool
    steady_coefficients: bool
    jumps_in_x: bool
    has_free_boundary: bool
    has_barrier_or_ceiling: bool
    knocks_out: bool
    moving_barrier: bool
    has_moves: bool
    may_move: bool
    dated_spikes: bool
    payoffs_read_time: bool
    rough: bool
    smooth: bool
    compiles_greeks: bool


class UpdateTable(NamedTuple):
    """The dated updates of all components, numbered from 0.

    Attributes
    ----------
    first_slots : update k has the formulas from this entry k up to entry k + 1: its `smoothable` form, the state after
        it (empty if that stays), and then each of its payoffs.
    first_gaps, is_jump : likewise, its range in `is_jump`, which says for each gap whether it makes a jump or a kink.
    first_acting, acting : likewise for date k, the range in `acting` of the main component's updates, going backward.
    smoothing : the tables of `smoothing.corrections`.
    """

    first_slots: Integers
    first_gaps: Integers
    is_jump: NDArray[np.bool_]
    first_acting: Integers
    acting: Integers
    smoothing: Array


class Structure(NamedTuple):
    """The part of a `CompiledLine` that holds none of the problem's numbers.

    Attributes
    ----------
    rights : a row for each payoff that any component can have at any time: its slot, and the side of it on which u
        lies, 1 for above and -1 for below.
    dated_rights : such a row for each of the main component's `dated_limits`.
    moves : a row for each event that moves the state, forward in time: the number of its date, and its state's slot.
    """

    traits: Traits
    updates: UpdateTable
    rights: Integers
    dated_rights: Integers
    moves: Integers


class CompiledLine(NamedTuple):
    """One problem on a line. `dates` are those of its schedule, and `breaks` the `break_times` of its PDE."""

    structure: Structure
    formulas: FormulaTable
    start: float
    maturity: float
    dates: Array
    breaks: Array


@helper
def formula(line: CompiledLine, slot: int) -> Handle:
    """The formula in a slot. Unlike `formula_at` it counts its reference to the numbers, as a `helper` needs."""
    entries, numbers = line.formulas
    return Handle(entries[slot, 0], numbers[entries[slot, 2] :], 1, entries[slot, 1])

"""One grid on a line in compiled code: its nodes and steps, the backward pass, and the value with its unseen errors.

`solve_grid` is the fast form of `backward_pass` with a `LineStepper`, for one component without jumps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...runtime.jit import helper, kernel, shared
from ...runtime.pointers import borrowed
from ...runtime.workspace import size_of
from ...solving.extrapolation import LEVELS_NEEDED
from ..domain.axis import BaseMesh, refined_nodes
from ..domain.region import boundaries_of
from ..grid_solution import StartGreeks
from ..history import History, kept_rows
from ..jumps import Recurrence
from ..stencil import stencil
from ..timegrid import Stepping, Steps, plan_steps
from .compiled import (
    BARRIER,
    CEILING,
    COEFFICIENTS,
    NONLINEAR,
    OBSTACLE,
    TERMINAL,
    CompiledLine,
    Integers,
    Traits,
    formula,
)
from .dated import NOTHING, apply_updates, copy_row
from .kinks import value_at
from .march import DONE, RATE, STATE_ROWS, VALUE, LineBatch, march
from .masked_noise import masked_in_value
from .operator import Line, LineTerms, lay_out
from .reading import LineGrid, start_greeks, value_waiting
from .sampling import AT, MeshNodes, cell_means, mesh_nodes, sample
from .survey import Survey, moves
from .unresolved import boundary_error, halfway_row, smearing_error

BASE_CELLS, BASE_STEPS, DAMPING, WIDTH = 24, 8, 2, 6.0
# Empirical, from the windows and barriers of `validation/hard`.
_IRREGULAR_CAUTION = 3.0
# Beyond so many kinks, a payoff may be rough on the scale of the coarsest cells.
_MANY_KINKS = BASE_CELLS
# A pass keeps every time level up to about this many values, and an even selection beyond.
KEPT_VALUES = 2_000_000
# An interpolation at t = 0 reads at most so many rows.
_ROWS_READ_TODAY = 6
_SPACE_FOR_NO_NODES = size_of(lay_out, 0)
_SPACE_PER_NODE = size_of(lay_out, 1) - _SPACE_FOR_NO_NODES


class Regularity(NamedTuple):
    """How the values of a problem's grids may be trusted to converge. The fields are those of `Hierarchy`.

    With `stiff`, every second step is BDF2, to damp the oscillations that Crank-Nicolson leaves.
    """

    smooth: bool
    caution: float
    levels_needed: int
    stiff: bool


class Layout(NamedTuple):
    """The coarsest grid: its `base` mesh with the `pinched` ends, and the `counts` of steps in each of the `pieces`."""

    survey: Survey
    base: BaseMesh
    pinched: tuple[bool, bool]
    pieces: Array
    counts: Integers
    stepping: Stepping


class Summary(NamedTuple):
    """u at the start of a `grid`: `waiting` just after t = 0, and the `value` within exercise and cancellation.

    `start` has the Greeks there. The other fields bound errors that the differences between grids may not show.
    """

    grid: LineGrid
    waiting: float
    value: float
    start: StartGreeks
    rounding: float
    free_boundary: float
    upwinding: float


@shared
def least_steps(traits: Traits, spread: float) -> int:
    """The steps that each further piece adds to the coarsest grid. Among many dates, only a jump needs a pair."""
    return 1 if spread < 1 and not traits.dated_spikes else 2


@shared
def regularity(traits: Traits, survey: Survey, kink_count: int, has_narrow_features: bool, spread: float) -> Regularity:
    # Upwinding is of first order, and can cancel the other errors for a while.
    upwinded = survey.at_start.has_bursts or survey.swept
    # Four coarse grids can hide the irregular errors of a control, a barrier or a spike, and a fifth is cheap here.
    regular = not (traits.controlled or traits.has_barrier_or_ceiling or has_narrow_features)
    # A moving exercise boundary keeps making kinks, which Crank-Nicolson alone would leave ringing in gamma.
    # Spikes, many kinks, and jumps in a payoff or at a barrier outlast the damped steps, and would ring in the value.
    # Many dates have no damped steps.
    return Regularity(
        smooth=traits.smooth and not upwinded,
        caution=_IRREGULAR_CAUTION if upwinded or traits.moving_barrier else 1.0,
        levels_needed=LEVELS_NEEDED if regular else LEVELS_NEEDED + 1,
        stiff=traits.rough or has_narrow_features or kink_count > _MANY_KINKS or spread < 1,
    )


@shared
def work_space_size(n: int) -> int:
    """The size of `operator.lay_out` for n nodes, in which it is linear."""
    return _SPACE_FOR_NO_NODES + _SPACE_PER_NODE * n


@shared
def history_stride(step_count: int, node_count: int) -> int:
    return 1 + step_count * node_count // KEPT_VALUES


@kernel
def size_near_start(mesh: MeshNodes, u: Array) -> float:
    """The largest size of u on an eighth of the nodes, around the start. It is above 0."""
    size, reach = 0.0, len(u) // 16
    for i in range(max(mesh.centre - reach, 0), min(mesh.centre + reach + 1, len(u))):
        size = max(size, abs(u[i]))
    return size + 1e-30


@kernel
def summarise(
    line: CompiledLine, layout: Layout, level: int, mesh: MeshNodes, steps: Steps, history: History, stride: int,
    rates: Array,
) -> Summary:  # fmt: skip
    """The summary of a backward pass that kept every `stride`-th step, and ended with these `rates` of change."""
    survey, (omega, _, stiff, _), n = layout.survey, layout.stepping, len(mesh.nodes)
    rings = omega == 0.5 and not stiff and len(layout.pieces) == 1 and len(history.times) > BASE_STEPS
    own_rates = np.empty((1 if len(line.breaks) and omega else 0, n))
    for row in own_rates:
        copy_row(rates, row)
    today = History(np.zeros(1), np.arange(2), history.corners[:0], own_rates, history.corners[:0])
    grid = LineGrid(mesh, history, rings * 2**level / 2, stiff and stride % 2 == 1, today)

    waiting = value = value_waiting(line, grid)
    free_boundary = 0.0
    # The holder comes last, whose payoff prevails if the two cross.
    for slot, side in ((CEILING, -1), (OBSTACLE, 1)):
        payoff = formula(line, slot)
        if payoff.address:
            paid = value_at(payoff, 0, 0.0, line.start)
            value = paid if side * (value - paid) < 0 else value
            free_boundary += boundary_error(payoff, side, formula(line, BARRIER), survey.extent, mesh, history, True)
    for slot, side in line.structure.dated_rights:
        payoff = formula(line, slot)
        free_boundary += boundary_error(payoff, side, formula(line, BARRIER), survey.extent, mesh, history, True)

    # Each step rounds u, and so does each difference across the narrowest cell.
    size = max(size_near_start(mesh, history.values[0]), abs(history.values[-1, mesh.centre]))
    operations = len(steps.plan) + 0.02 * n * layout.base.fineness * 2**level
    rounding = 1e-16 * (size * operations + 1e-3 * survey.scale)
    u = history.values[-1]
    upwinding = smearing_error(line, survey, mesh.nodes, u) + masked_in_value(line, mesh, u)
    return Summary(grid, waiting, value, start_greeks(line, grid), rounding, free_boundary, upwinding)


@helper
def _terms(line: CompiledLine, survey: Survey) -> LineTerms:
    traits = line.structure.traits
    return LineTerms(
        coefficients=formula(line, COEFFICIENTS),
        nonlinear=formula(line, NONLINEAR),
        obstacle=formula(line, OBSTACLE),
        ceiling=formula(line, CEILING),
        barrier=formula(line, BARRIER),
        growth=survey.frame.growth,
        velocity=survey.frame.velocity,
        steady=traits.steady and not moves(survey.frame),
        lagged=False,
        controlled=traits.controlled,
        intensity=0.0,
        piecewise_linear=traits.piecewise_linear,
    )


@helper
def _backward(
    line: CompiledLine, survey: Survey, mesh: MeshNodes, steps: Steps, wide: bool, no_jumps: Recurrence,
    history: History, state: Array,
) -> bool:  # fmt: skip
    """Fill the history and leave the `state` of `march` at t = 0. Returns whether every step and date succeeded."""
    mesh, steps, history, state = borrowed((mesh, steps, history, state))
    terminal, bad = sample(formula(line, TERMINAL), line.maturity, mesh)
    if bad >= 0:
        return False
    copy_row(terminal[AT], history.values[0])
    copy_row(cell_means(line, mesh, line.maturity, terminal), state[VALUE])
    n, (lower, upper), terms = len(mesh.nodes), boundaries_of(survey.extent, wide), _terms(line, survey)
    weights, size = stencil(mesh.nodes, lower, upper), size_near_start(mesh, terminal[AT])
    nodes = Line(mesh.nodes, weights, lower, upper, size, mesh.interfaces, mesh.margins, no_jumps)
    space, no_readings, updates = np.zeros(work_space_size(n)), np.zeros((1, 1, n)), line.structure.updates
    for period in range(len(steps.starts) - 1):
        begin, end = steps.starts[period], steps.starts[period + 1]
        if period:
            date, exact = len(line.dates) - period, history.values[history.periods[period]]
            acting = updates.acting[updates.first_acting[date] : updates.first_acting[date + 1]]
            copy_row(state[VALUE], exact)
            if apply_updates(line, mesh, acting, steps.times[begin], state[VALUE], exact)[0] != NOTHING:
                return False
        batch = LineBatch(steps.plan[begin:end], no_readings, history.slots[begin:end], history.values)
        if march(terms, nodes, batch, state, space)[0] != DONE:
            return False
    return True


@kernel
def solve_grid(
    line: CompiledLine, layout: Layout, level: int, wide: bool, keeps_surface: bool, no_jumps: Recurrence
) -> Summary:
    """Solve the grid of a level. After a failure the value is NaN, and `backward_pass` can say what went wrong.

    Unless it `keeps_surface`, only those rows of the history are filled that the numbers at the start need.
    """
    line, layout = borrowed((line, layout))
    survey, parts = layout.survey, 1 << level
    nodes, anchors = refined_nodes(layout.base, survey.extent.logarithmic, layout.pinched, parts, wide)
    mesh = mesh_nodes(line, survey, nodes, anchors)
    steps = plan_steps(layout.pieces, layout.counts, parts, True, layout.stepping)
    stride = history_stride(len(steps.plan), len(nodes))
    slots, periods, times, corners = kept_rows(steps, stride)
    halfway = halfway_row(times)
    for step in range(0 if keeps_surface else len(slots)):
        if slots[step] != halfway and slots[step] < len(times) - _ROWS_READ_TODAY:
            slots[step] = -1
    history = History(times, periods, slots, np.empty((len(times), len(nodes))), corners)
    state = np.zeros((STATE_ROWS, len(nodes)))
    if not _backward(line, survey, mesh, steps, wide, no_jumps, history, state):
        history.values.fill(math.nan)
    return summarise(line, layout, level, mesh, steps, history, stride, state[RATE])

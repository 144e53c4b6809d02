"""Reads u and its derivatives from a solved grid on a line, from nodes on the point's own side of every break.

A break is a place where a derivative jumps: a barrier, a free boundary, or a jump of a coefficient. A point's span is
the first and the last node that may be read for it. w is a point in the coordinates of the grid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.bisection import count_below
from ...runtime.jit import bare, helper, kernel
from ...runtime.pointers import borrowed
from ..barrier import ON_BARRIER
from ..grid_solution import StartGreeks
from ..history import History, nearest_row
from ..sides import BOUNDARY_PLAY, END_CELLS, HAIR, LINE_NODES, LOWER, is_at_limit, side_on_line
from .compiled import (
    BARRIER,
    BARRIER_ROWS,
    CEILING,
    DISTANCE,
    OBSTACLE,
    STOPPED_GREEKS,
    CompiledLine,
    Integers,
    formula,
)
from .interpolation import CURVATURE, RATE, SLOPE, U, interpolate
from .masked_noise import masked_in_greeks
from .sampling import MeshNodes
from .survey import states_of


class LineGrid(NamedTuple):
    """What a backward pass on a line leaves.

    Attributes
    ----------
    ringing : the cells in half a cell of the coarsest grid, if the last steps are plain Crank-Nicolson, which leaves
        a kink of the payoff ringing. Otherwise it is 0.
    zigzag : whether the rows kept are those of Crank-Nicolson and BDF2 steps in turn.
    rates : a history of the scheme's own -u_t at t = 0, where a break of a coefficient may leave too few rows for a
        difference. Otherwise it has no rows.
    """

    mesh: MeshNodes
    history: History
    ringing: float
    zigzag: bool
    rates: History


class Reading(NamedTuple):
    """The `numbers` of `interpolate` at one point, with its `span` and its side of the free boundaries (`Sides`)."""

    numbers: Array
    span: tuple[int, int]
    exercised: bool
    cancelled: bool
    uncertain: bool


@bare
def cell_around(nodes: Array, w: float) -> float:
    above = min(max(count_below(nodes, w), 1), len(nodes) - 1)
    return nodes[above] - nodes[above - 1]


@helper
def _to_barrier(barrier: Handle, t: float, x: Array) -> Array:
    """The distances to a continuous barrier, or ones if there is none."""
    n = len(x)
    rows = np.ones((BARRIER_ROWS, n))
    if barrier.address:
        # Only the value beyond a knock-in needs readings, and there are never more of them than this.
        call_formula(barrier, n, n, t, rows, x=x, readings=np.zeros((2, n)))
    return rows[DISTANCE]


@helper
def barrier_distances(barrier: Handle, t: float, nodes: Array) -> Array:
    """The distances from the nodes to a continuous barrier, exactly 0 on it; or ones if there is none."""
    n, raw = len(nodes), _to_barrier(barrier, t, nodes)
    distances = np.empty(n)
    for i in range(n):
        is_on_barrier = abs(raw[i]) <= ON_BARRIER * max(raw[max(i - 1, 0)], raw[min(i + 1, n - 1)])
        distances[i] = 0.0 if is_on_barrier else raw[i]
    return distances


@helper
def _span(line: CompiledLine, mesh: MeshNodes, t: float, w: float, distances: Array) -> tuple[int, int]:
    """The span within a barrier, whose `distances` at t are given, and between two interfaces.

    A side that is too thin for a parabola is left to the nodes around it.
    """
    nodes, barrier = mesh.nodes, formula(line, BARRIER)
    first, last = 0, len(nodes) - 1
    if barrier.address:
        side = 1.0 if _to_barrier(barrier, t, np.full(1, w))[0] > 0 else -1.0
        low = count_below(nodes, w)
        high = low - 1
        while low > 0 and not side * distances[low - 1] < 0:
            low -= 1
        while high < last and not side * distances[high + 1] < 0:
            high += 1
        if high - low >= 2:
            first, last = low, high
    if len(mesh.interfaces):
        piece = 0
        while piece < len(mesh.interfaces) and nodes[mesh.interfaces[piece]] < w:
            piece += 1
        low, high = max(first, mesh.anchors[piece]), min(last, mesh.anchors[piece + 1])
        if high - low >= 2:
            first, last = low, high
    return first, last


@helper
def _read(line: CompiledLine, grid: LineGrid, t: float, w: float, distances: Array) -> Reading:
    mesh, history = grid.mesh, grid.history
    span = _span(line, mesh, t, w, distances)
    is_stopped, uncertain = np.zeros(2, dtype=np.bool_), False
    if formula(line, OBSTACLE).address or formula(line, CEILING).address:
        row, lower = nearest_row(history.times, t), count_below(mesh.nodes[1:-1], w)
        indices, nodes = np.empty(LINE_NODES, dtype=np.int64), np.empty(LINE_NODES)
        for k in range(LINE_NODES):
            indices[k] = min(max(lower + k - LOWER, span[0]), span[1])
            nodes[k] = mesh.nodes[indices[k]]
        x, paid = states_of(mesh.frame, history.times[row], nodes), np.empty(LINE_NODES)
        stopped = np.zeros(LINE_NODES, dtype=np.bool_)
        for party in range(2):
            payoff, side = formula(line, CEILING if party else OBSTACLE), -1 if party else 1
            if payoff.address:
                call_formula(payoff, LINE_NODES, LINE_NODES, history.times[row], paid, x=x)
                is_stopped[party] = True
                for k in range(LINE_NODES):
                    at_limit = is_at_limit(history.values[row, indices[k]], paid[k], side)
                    stopped[k] |= at_limit
                    is_stopped[party] &= at_limit or not LOWER <= k <= LOWER + 1
        span, uncertain = side_on_line(stopped, indices, span, mesh.anchors)
    # Only linear interpolation keeps a convex solution convex across an exercise boundary.
    order = 2 if formula(line, OBSTACLE).address else 4
    numbers = interpolate(history, mesh, t, w, span, order, grid.ringing, grid.zigzag)
    if t == 0 and len(grid.rates.values):
        numbers[RATE] = -interpolate(grid.rates, mesh, t, w, span, 4, 0.0, grid.zigzag)[U]
    return Reading(numbers, span, is_stopped[0], is_stopped[1], uncertain)


@kernel
def read_points(line: CompiledLine, grid: LineGrid, t: Array, w: Array) -> tuple[Array, Integers, NDArray[np.bool_]]:
    """The `Reading` of n points, as arrays: the numbers (4, n), the spans (n, 1, 2) and the three flags (3, n)."""
    numbers, spans = np.empty((4, len(t))), np.empty((len(t), 1, 2), dtype=np.int64)
    flags, distances, surveyed = np.empty((3, len(t)), dtype=np.bool_), grid.mesh.nodes, math.nan
    for k in range(len(t)):
        time = t[k] if line.structure.traits.moving_barrier else 0.0
        if time != surveyed:
            distances, surveyed = barrier_distances(formula(line, BARRIER), time, grid.mesh.nodes), time
        found = _read(line, grid, t[k], w[k], distances)
        for row in range(4):
            numbers[row, k] = found.numbers[row]
        spans[k, 0, 0], spans[k, 0, 1] = found.span
        flags[0, k], flags[1, k], flags[2, k] = found.exercised, found.cancelled, found.uncertain
    return numbers, spans, flags


@helper
def value_waiting(line: CompiledLine, grid: LineGrid) -> float:
    """u at the start, before the conditions at t = 0. If a kink keeps that from being a node, the order is high."""
    mesh = grid.mesh
    if mesh.nodes[mesh.centre] == line.start:
        return grid.history.values[-1, mesh.centre]
    span = _span(line, mesh, 0.0, line.start, barrier_distances(formula(line, BARRIER), 0.0, mesh.nodes))
    order = 4 if formula(line, OBSTACLE).address else 6
    return interpolate(grid.history, mesh, 0.0, line.start, span, order, 0.0, grid.zigzag)[U]


@helper
def _greeks_today(line: CompiledLine, grid: LineGrid, x: float, distances: Array) -> Reading:
    """The reading at t = 0 in the state's own coordinate. Where the contract has ended, its Greeks are the payoff's."""
    found, (growth, velocity) = _read(line, grid, 0.0, x, distances), grid.mesh.frame
    found.numbers[RATE] -= (growth * x + velocity) * found.numbers[SLOPE]
    state = np.full(1, x)
    knocked_out = line.structure.traits.knocks_out and _to_barrier(formula(line, BARRIER), 0.0, state)[0] <= 0
    if knocked_out or found.cancelled or found.exercised:
        greeks = np.empty((3, 3))
        call_formula(formula(line, STOPPED_GREEKS), 1, 1, 0.0, greeks, x=state)
        delta, gamma, theta = greeks[2 if knocked_out else 1 if found.cancelled else 0]
        found.numbers[SLOPE], found.numbers[CURVATURE], found.numbers[RATE] = delta, gamma, theta
    return found


@helper
def start_greeks(line: CompiledLine, grid: LineGrid) -> StartGreeks:
    """What `Accuracy` reads at the start. They are not usable unless the PDE `compiles_greeks`."""
    if not line.structure.traits.compiles_greeks:
        return StartGreeks(np.zeros(4), np.zeros(4), False)
    line, grid = borrowed((line, grid))
    nodes, start, barrier = grid.mesh.nodes, line.start, formula(line, BARRIER)
    distances = barrier_distances(barrier, 0.0, nodes)
    here, unseen = _greeks_today(line, grid, start, distances), np.zeros(4)
    in_last_cell = start < nodes[here.span[0] + 1] or start > nodes[here.span[1] - 1]
    if here.uncertain or here.exercised or here.cancelled or in_last_cell:
        play = (BOUNDARY_PLAY if here.uncertain else HAIR) * cell_around(nodes, start)
        for sign in (-1, 1):
            there = _greeks_today(line, grid, start + sign * play, distances)
            for k in range(SLOPE, 4):
                jump = abs(there.numbers[k] - here.numbers[k])
                unseen[k] = jump if jump > unseen[k] else unseen[k]
    of_delta, of_gamma = masked_in_greeks(line, grid.mesh, grid.history.values[-1])
    unseen[SLOPE], unseen[CURVATURE] = unseen[SLOPE] + of_delta, unseen[CURVATURE] + of_gamma
    return StartGreeks(here.numbers, unseen, nodes[END_CELLS] <= start <= nodes[-1 - END_CELLS])

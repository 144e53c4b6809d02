"""Errors on a line that the differences between grids may not show."""

from __future__ import annotations

import math

import numpy as np

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.bisection import count_below
from ...runtime.jit import bare, helper, kernel
from ..domain.extent import CARRIED, Extent, beyond_drift, distance_at, state_at
from ..history import History
from .compiled import CompiledLine
from .reading import barrier_distances, cell_around
from .sampling import MeshNodes
from .survey import Survey, states_of

# Up to this multiple of the model's variance, the differences between grids show what upwinding does. Empirical.
_TOLERATED_NOISE = 2.0
# u is itself smeared, and so shows only a part of the bend. Empirical.
_SMEARING_SAFETY = 3.0


@bare
def halfway_row(times: Array) -> int:
    """The first row at or before half the maturity."""
    row = 0
    while times[row] > 0.5 * times[0]:
        row += 1
    return row


@helper
def _gaps(payoff: Handle, side: int, nodes: Array, t: float, u: Array) -> Array:
    """How far u lies on its side of a payoff. The contract is stopped where that is not positive."""
    gaps = np.empty(len(nodes))
    call_formula(payoff, len(nodes), len(nodes), t, gaps, x=nodes)
    for i in range(len(nodes)):
        gaps[i] = side * (u[i] - gaps[i])
    return gaps


@kernel
def boundary_error(
    payoff: Handle, side: int, barrier: Handle, extent: Extent, mesh: MeshNodes, history: History, pasted: bool
) -> float:
    """The error of a free boundary that lies between nodes. u is above the payoff for `side` 1, and below for -1.

    It is up to gamma h^2 / 8 and can stay the same over several grids. It averages out as far as the boundary moves
    across cells, except right beside the start. Unless u is `pasted` smoothly, as it is not where it ends by the right
    of another equation, the error is up to half its change across a cell.
    """
    nodes, maturity, halfway = mesh.nodes, history.times[0], halfway_row(history.times)
    gap = _gaps(payoff, side, nodes, 0.0, history.values[-1])
    t = history.times[halfway]
    gap_halfway = _gaps(payoff, side, states_of(mesh.frame, t, nodes), t, history.values[halfway])
    to_barrier, total = barrier_distances(barrier, 0.0, nodes), 0.0
    for i in range(2, len(nodes) - 3):
        # A region that ends at a barrier, or where a system gives no gap, has no free boundary there.
        is_alive = to_barrier[i] > 0 and to_barrier[i + 1] > 0 and not math.isnan(gap[i] + gap[i + 1])
        if (gap[i] <= 0) == (gap[i + 1] <= 0) or not is_alive:
            continue
        # `near` is the first node at which the contract goes on, and `step` leads further from the boundary.
        near, step = (i + 1, 1) if gap[i] <= 0 else (i, -1)
        on_kink = False
        for anchor in mesh.anchors:
            on_kink |= anchor == near - step
        beside_start = abs(mesh.centre - i - 0.5) < 3
        if on_kink or (gap[mesh.centre] <= 0 and not beside_start):
            continue
        ratio = (nodes[near + step] - nodes[near]) / (nodes[near] - nodes[near - step])
        # The gap's second difference over 8. At the stopped node it is 0, or below 0 if the right is on dates.
        bend = abs(gap[near + step] - gap[near] * (1 + ratio) + gap[near - step] * ratio) / 8
        bend = bend if pasted else gap[near] / 2
        # The cells by which the stopping region at T / 2 reaches beyond that at t = 0.
        cells = 0
        while 0 <= near + step * cells < len(nodes) and gap_halfway[near + step * cells] <= 0:
            cells += 1
        # Only its movement counts that comes before the state is likely to meet it.
        distance = distance_at(extent, nodes[i])
        cells_moved = cells * min(1.0, 2 * distance**2 / maturity)
        # The state is likeliest to meet the boundary where that is nearest, now or at T / 2.
        later = distance_at(extent, nodes[min(max(i + step * cells, 0), len(nodes) - 1)])
        chance = math.exp(-0.5 * min(beyond_drift(extent, distance) ** 2, beyond_drift(extent, later) ** 2))
        if not math.isnan(bend):
            total += bend if beside_start else bend * chance / (1 + cells_moved)
    return total


@bare
def smearing_error(line: CompiledLine, survey: Survey, nodes: Array, u: Array) -> float:
    """Where upwinding adds more noise than the model has, how far u is from straight within reach of that noise.

    A barrier keeps the mesh from moving with the drift. The smeared barrier and payoff then err in opposite
    directions, and their sum can stay the same over several grids.
    """
    traits, extent, layer = line.structure.traits, survey.extent, survey.layer
    if not (traits.has_barrier_or_ceiling or traits.has_moves):
        return 0.0
    low, high = extent.stops[0, CARRIED], extent.stops[1, CARRIED]
    # In distances the noise is 1 and the drift 1 / layer. Crossing a cell takes the time travelled * layer, in which
    # upwinding adds variance at the rate cell / layer - 1.
    added = whole_way = 0.0
    for i in range(max(count_below(nodes, state_at(extent, low)) - 2, 0), len(nodes) - 1):
        below, above = distance_at(extent, nodes[i]), distance_at(extent, nodes[i + 1])
        if below >= high:
            break
        travelled = min(max(above, low), high) - max(below, low)
        added += travelled * max(above - below - layer, 0.0)
        whole_way += travelled
    if not added or added <= _TOLERATED_NOISE * whole_way * layer:
        return 0.0
    first, last = len(nodes), -1
    for i in range(len(nodes)):
        if abs(distance_at(extent, nodes[i])) <= 2 * math.sqrt(added):
            first, last = min(first, i), i
    furthest = 0.0
    for i in range(first + 1, last):
        chord = u[first] + (u[last] - u[first]) * (nodes[i] - nodes[first]) / (nodes[last] - nodes[first])
        furthest = max(furthest, abs(u[i] - chord))
    return _SMEARING_SAFETY * furthest


@kernel
def upwinding_overshoot(survey: Survey, nodes: Array) -> float:
    """The share of an extrapolation at first order that may go too far.

    Upwinding adds only what the noise lacks. Extrapolating it away removes the noise itself as well, which is
    1 / Peclet of it. The share is twice that, since the Peclet number at the start stands for the whole mesh.
    """
    half_cell = cell_around(nodes, survey.extent.start) / 2
    return min(2 * survey.at_start.upwinding_half_cell / half_cell, 1.0)

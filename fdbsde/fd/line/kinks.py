"""The kinks and jumps on a line that must be nodes, and the places where further nodes gather.

A switch is a function that changes sign at a kink. The search is that of `formulas.roots.sign_changes`, for switches
that are compiled.
"""

from __future__ import annotations

import math

import numpy as np

from ...formulas.abi import Handle, call_formula
from ...formulas.narrow import NARROW_SHARE
from ...formulas.roots import MOST_TURNS, PRECISION
from ...formulas.tree import Array
from ...runtime.jit import bare, helper, kernel
from ..domain.extent import WIDE_EDGE, beyond_drift, distance_at, even_states
from ..many_dates import JUMP_RADIUS, period_spread
from ..spacing import insert_sorted
from .compiled import ARGUMENTS, DENOMINATORS, SWITCHES, CompiledLine, formula
from .survey import Survey, moves, node_of, states_of

SCAN_POINTS = 513
# Each date adds its own kinks to a mesh that moves.
MOST_DATES_WITH_KINKS = 24
# The nodes gathered at the kinks, or at the start, against 1 for those spread over the domain.
_FOCUS_SHARE, _MOST_FOCI = 0.5, 16
# Kinks nearer than this share of a deviation get a focus of their own, as many as this.
_NARROW, _MOST_NARROW_FOCI = 0.02, 4


@bare
def precision(point: float, scale: float) -> float:
    """`formulas.roots.precision` of one point."""
    return PRECISION * (abs(point) + 1e-3 * scale)


@helper
def value_at(rows: Handle, row: int, t: float, x: float) -> float:
    """One row of a formula in t and x, at one state."""
    values = np.empty(rows.rows)
    call_formula(rows, 1, 1, t, values, x=np.full(1, x))
    return values[row]


@bare
def _sign(value: float) -> float:
    return 1.0 if value > 0 else -1.0 if value < 0 else value


@helper
def _root(switches: Handle, row: int, t: float, low: float, high: float, scale: float) -> float:
    """The root of a switch whose signs at `low` and at `high` differ."""
    at_low, at_high = value_at(switches, row, t, low), value_at(switches, row, t, high)
    # Most switches are linear, and then the secant is the answer.
    guess = low + (high - low) * (at_low / (at_low - at_high)) if math.isfinite(at_low - at_high) else low
    margin = precision(guess, scale)
    before, after = value_at(switches, row, t, guess - margin), value_at(switches, row, t, guess + margin)
    if abs(_sign(before) - _sign(after)) > 0:
        return guess
    # The bracket ends well within the margin at which limits are read on either side of a jump.
    while high - low > precision(low, scale) / 8:
        middle = (low + high) / 2
        low, high = (middle, high) if _sign(value_at(switches, row, t, middle)) == _sign(at_low) else (low, middle)
    return (low + high) / 2


@helper
def _turning_point(switches: Handle, row: int, t: float, low: float, high: float, scale: float) -> float:
    """Where a switch with the same sign at both ends comes nearest to 0 between them, or goes furthest beyond it."""
    sign, points, values = _sign(value_at(switches, row, t, low)), np.empty(65), np.empty((switches.rows, 65))
    while high - low > precision(max(abs(low), abs(high)), scale):
        for k in range(65):
            points[k] = low + (high - low) / 64 * k
        call_formula(switches, 65, 65, t, values, x=points)
        lowest = 0
        for k in range(65):
            lowest = k if sign * values[row, k] < sign * values[row, lowest] else lowest
        low, high = points[max(lowest - 1, 0)], points[min(lowest + 1, 64)]
    return (low + high) / 2


@helper
def _evaluated(switches: Handle, t: float, points: Array) -> Array:
    values = np.empty((switches.rows, len(points)))
    call_formula(switches, len(points), len(points), t, values, x=points)
    return values


@helper
def _merged(points: Array, others: Array) -> Array:
    """The sorted union of some increasing points and a few others."""
    merged, count = np.empty(len(points) + len(others)), len(points)
    for k in range(count):
        merged[k] = points[k]
    for other in others:
        count = insert_sorted(merged, count, other)
    return merged[:count]


@helper
def _dips(switches: Handle, row: int, t: float, points: Array, values: Array, scale: float) -> Array:
    """Where a switch turns back from 0 between points, so sharply that it may have crossed it unseen."""
    dips, count = np.empty(MOST_TURNS), 0
    for i in range(len(points) - 2):
        before, here, after = abs(values[i]), abs(values[i + 1]), abs(values[i + 2])
        is_sharp = here < before and here <= after and 2 * here < max(before, after)
        if is_sharp and (values[i] > 0) == (values[i + 2] > 0) and count < MOST_TURNS:
            dips[count], count = _turning_point(switches, row, t, points[i], points[i + 2], scale), count + 1
    return dips[:count]


@helper
def _distinct(points: Array, scale: float) -> Array:
    """Increasing points, with those that differ only by rounding merged."""
    kept, count = np.empty(len(points)), 0
    for k, point in enumerate(points):
        if k == 0 or point - points[k - 1] > 20 * precision(point, scale):
            kept[count], count = point, count + 1
    return kept[:count]


@helper
def _sign_changes(switches: Handle, t: float, scan: Array, scale: float) -> Array:
    """The roots of the switches within an increasing scan. Those of each switch join the scan for the next."""
    roots = np.empty(0)
    for row in range(switches.rows):
        points = _merged(scan, roots)
        values = _evaluated(switches, t, points)[row]
        dips = _dips(switches, row, t, points, values, scale)
        if len(dips):
            points = _merged(points, dips)
            values = _evaluated(switches, t, points)[row]
        for i in range(len(points) - 1):
            if abs(_sign(values[i + 1]) - _sign(values[i])) > 0:
                roots = _merged(roots, np.full(1, _root(switches, row, t, points[i], points[i + 1], scale)))
    return _distinct(roots, scale)


@kernel
def kink_times(line: CompiledLine, survey: Survey) -> Array:
    """The times whose kinks must be nodes: maturity, and the last dates if their spikes move against the mesh."""
    traits = line.structure.traits
    spikes_move = traits.dated_spikes and (moves(survey.frame) or traits.payoffs_read_time)
    times = np.full(1 + spikes_move * min(len(line.dates), MOST_DATES_WITH_KINKS), line.maturity)
    for k in range(1, len(times)):
        times[k] = line.dates[-k]
    return times


@kernel
def with_kinks(line: CompiledLine, survey: Survey, known: Array, t: float, states: Array) -> Array:
    """The `known` nodes, and those for kinks at these `states` at time t, in order."""
    nodes = np.empty(len(states))
    for k, state in enumerate(states):
        # Either party can stop on its better side of a jump, so the node must see that side.
        for slot, side in line.structure.rights:
            margin, payoff = 2 * precision(state, survey.scale), formula(line, slot)
            below, above = value_at(payoff, 0, t, state - margin), value_at(payoff, 0, t, state + margin)
            if abs(above - below) > 1e-9 * (abs(above) + abs(below) + abs(state)):
                state += side * _sign(above - below) * margin
        nodes[k] = node_of(survey.frame, t, state)
    return _distinct(_merged(known, nodes), survey.scale)


@helper
def _may_be_narrow(line: CompiledLine, t: float, scan: Array, scale: float) -> bool:
    """Whether `narrow_break_points` would search: if an argument is steep somewhere, or a denominator dips."""
    arguments, denominators, found = formula(line, ARGUMENTS), formula(line, DENOMINATORS), False
    if arguments.address:
        for values in _evaluated(arguments, t, scan):
            for i in range(len(scan) - 1):
                found |= abs(values[i + 1] - values[i]) * NARROW_SHARE * len(scan) > 1
    if denominators.address:
        for row, values in enumerate(_evaluated(denominators, t, scan)):
            found |= len(_dips(denominators, row, t, scan, values, scale)) > 0
    return found


@kernel
def find_kinks(line: CompiledLine, survey: Survey) -> tuple[Array, bool]:
    """The nodes at which a payoff or a coefficient has a kink or a jump, for a PDE that `compiles_kinks`.

    It also returns whether they are all that is needed, which they are unless a smooth formula may be narrow.
    """
    kinks, scan = np.empty(0), even_states(survey.extent, SCAN_POINTS, WIDE_EDGE)
    for t in kink_times(line, survey):
        states = states_of(survey.frame, t, scan)
        if _may_be_narrow(line, t, states, survey.scale):
            return kinks, False
        kinks = with_kinks(line, survey, kinks, t, _sign_changes(formula(line, SWITCHES), t, states, survey.scale))
    return kinks, True


@bare
def _add_focus(foci: Array, count: int, distance: float, radius: float, share: float) -> int:
    foci[count, 0], foci[count, 1], foci[count, 2] = distance, radius, share
    return count + 1


@kernel
def gather_nodes(line: CompiledLine, survey: Survey, kinks: Array) -> tuple[Array, bool]:
    """A row for each `Focus` of the mesh, and whether any two kinks enclose a narrow feature.

    Nodes gather at kinks, in narrow gaps between kinks, at the start if there is a free boundary, and at the nearest
    kink if a coefficient jumps and the survey's layer is thin. A jump that many dates make anew is narrow too.
    """
    traits, deviation, n = line.structure.traits, survey.extent.deviation, len(kinks)
    distances, chances, total, nearest = np.empty(n), np.empty(n), 0.0, math.inf
    for k in range(n):
        distances[k] = distance_at(survey.extent, kinks[k])
        # A kink matters as far as the state is likely to come by it: by a normal density with twice the deviation.
        chances[k] = math.exp(-0.125 * beyond_drift(survey.extent, distances[k]) ** 2)
        total += chances[k]
        nearest = distances[k] if abs(distances[k]) < abs(nearest) else nearest
    foci, count, unit = np.empty((_MOST_FOCI + _MOST_NARROW_FOCI + 2, 3)), 0, _FOCUS_SHARE / max(1.0, total)
    spread = period_spread(line.dates, line.maturity) if traits.dated_spikes else 1.0
    radius = deviation * min(0.5, JUMP_RADIUS * spread)
    for k in range(min(n, _MOST_FOCI)):
        count = _add_focus(foci, count, distances[k], radius, chances[k] * unit)

    # A narrow band or bump spreads through every scale between its own width and the deviation.
    has_focus, has_narrow_features = np.zeros(n, dtype=np.bool_), False
    for _ in range(_MOST_NARROW_FOCI):
        narrowest, least_gap = -1, _NARROW * deviation
        for k in range(n - 1):
            if distances[k + 1] - distances[k] < least_gap and not has_focus[k]:
                narrowest, least_gap = k, distances[k + 1] - distances[k]
        if narrowest >= 0:
            has_focus[narrowest] = has_narrow_features = True
            radius = max(least_gap, 1e-6 * deviation)
            count = _add_focus(foci, count, distances[narrowest], radius, chances[narrowest] * unit)

    has_noise = survey.at_start.variance > 0
    if (traits.has_free_boundary or len(line.structure.dated_rights)) and has_noise:
        count = _add_focus(foci, count, 0.0, min(survey.layer, deviation) / 2, _FOCUS_SHARE)
    if traits.jumps_in_x and has_noise and n and survey.layer < _NARROW * deviation:
        count = _add_focus(foci, count, nearest, survey.layer / 2, _FOCUS_SHARE)
    return foci[:count], has_narrow_features

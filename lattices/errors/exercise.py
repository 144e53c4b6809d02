"""Bounds on the errors of a right at all times that many lattices may share. A payoff here is its owner's gain.

The premium is the value less the payoff. Stops, or stopping points, are the states between nodes at which a right may
be used (`payoffs.rights`). A relative density is a share of the largest at that time.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, is_convex
from fdbsde.problem import Domain, Equation, break_times

from ..payoffs.rights import Right, StoppingPoints, all_stopping_points, rights, stopping_candidates
from ..solved import NEIGHBOURS, SolvedComponent
from ..walks.gaussian import GaussianWalk
from ..walks.kinks import KinkFinder

# All empirical. The start's value may be wrong by these shares of its neighbours' largest premium: the first if the
# right is used at the start, and the second if it is not.
_IF_EXERCISED, _IF_HELD = 0.25, 0.05
# Beyond so many dimensions only neighbours within so many moves count. They still reach 1.5 moves in any direction.
_ALL_NEIGHBOURS_NEAR, _NEAR_MOVES = 3, 3.0
# The share of a ridge's bend within a move that a writer may lose by missing it.
_RIDGE_SHARE = 0.3
# Excursions against the drift are followed for so many of their mean lengths, at so many points.
_EXCURSION_LENGTHS, _POINTS = 20.0, 2001
# The deviations from the middle at which payoffs are followed through time, and the parts of a step.
_SCORES, _PARTS = (0.0, -1.0, 1.0, -2.0, 2.0), 4
# Peaks are sought out to so many deviations.
_DEVIATIONS = 6.0
# The relative error that rounding may leave in a value or a state.
_ROUNDING = 1e-13


def exercise_error(solved: SolvedComponent) -> float:
    """The sum of the bounds for the holder's right and for the writer's."""
    return sum(_error_of(solved.seen_by(stops.right), stops) for stops in solved.equation.derived(all_stopping_points))


def _error_of(solved: SolvedComponent, stops: StoppingPoints) -> float:
    """The sum of the bounds for one right, with `solved` as its owner sees it."""
    payoff = stops.right.gain
    places = stops.places if solved.rollback.scheme.smooth else np.zeros(0)
    error = _boundary_beside_start(solved, payoff, places) + _missed_windows(solved, payoff)
    error += sum(_excursions(solved, stops, k) for k in solved.drift_dominated)
    if len(places):
        error += _timing_of_stops(solved, payoff, places)
    elif solved.drift_dominated:
        error += _best_time_between_levels(solved, payoff)
    if (stops.complete and len(places) == len(stops.places)) or stops.right in solved.equation.derived(_convex_rights):
        return error
    return error + _peaks_between_nodes(solved, stops.right, places)


def _convex_rights(equation: Equation) -> list[Right]:
    boxes = equation.derived(Domain).boxes
    return [right for right in equation.derived(rights) if is_convex(right.gain, equation.dimension, **boxes)]


def _rounding(solved: SolvedComponent, payoff: Node) -> float:
    """The rounding error of a premium near the start, whose state is itself rounded."""
    paid = solved.at(payoff, 0.0, solved.start * (1 + _ROUNDING * np.array([-1, 0, 1])))
    return _ROUNDING * abs(solved.value) + np.abs(np.diff(paid)).min()


def is_stopped_at_start(solved: SolvedComponent) -> bool:
    return any(_is_exercised(solved.seen_by(right), right.gain) for right in solved.equation.derived(rights))


def _is_exercised(solved: SolvedComponent, payoff: Node) -> bool:
    return solved.value - solved.at(payoff, 0.0, solved.start)[0] <= _rounding(solved, payoff)


def _boundary_beside_start(solved: SolvedComponent, payoff: Node, stops: Array) -> float:
    """The premium at stake if the exercise boundary, which is misplaced by about a move, is near the start."""
    t, x, values = solved.around
    premiums = values - solved.at(payoff, t, x)
    # A boundary that lies on a stopping point is in its place.
    counted = np.searchsorted(stops, x[0]) == np.searchsorted(stops, solved.start[0])
    premiums = premiums[counted & _is_beside_start(solved, x)]
    if _is_exercised(solved, payoff):
        on_stop = np.any(np.abs(stops - solved.start[0]) <= _ROUNDING * np.abs(stops))
        return 0.0 if on_stop else _IF_EXERCISED * premiums.max(initial=0.0)
    return _IF_HELD * premiums.max() if np.any(premiums <= _rounding(solved, payoff)) else 0.0


def _is_beside_start(solved: SolvedComponent, x: Array) -> NDArray[np.bool_]:
    """Which of the neighbours (d, n) are near. In many dimensions most are corners, four moves or more away."""
    walk = solved.walk
    if walk.d <= _ALL_NEIGHBOURS_NEAR or not isinstance(walk, GaussianWalk):
        return np.ones(x.shape[1], dtype=bool)
    level = min(NEIGHBOURS, walk.steps - 1)
    moves = 2 * walk.indices(level, x) - (walk.size(level) - 1)
    return np.linalg.norm(moves, axis=0) < _NEAR_MOVES


def _excursions(solved: SolvedComponent, stops: StoppingPoints, k: int) -> float:
    """What stopping at the best point of an excursion against the drift would gain, which no move makes.

    Its length is exponential, with mean noise^2 / (2 |drift|), and the bound is the expected best gain within it. Only
    what the payoff has over its chord in the drift's direction counts, since the rest is lost again on the paths that
    leave at once.
    """
    dt, dynamics = solved.walk.times[1], solved.equation.dynamics
    drift, noise = solved.drift[k], solved.noise[k]
    ahead = drift * dt + math.copysign(noise, drift) * math.sqrt(dt)
    lengths = np.linspace(0, _EXCURSION_LENGTHS, _POINTS)
    offsets = -(noise**2) / (2 * drift) * lengths
    if solved.equation.dimension == 1 and noise:
        behind = stops.places - solved.start[0]
        offsets = np.append(offsets, behind[behind * drift < 0])
        offsets = offsets[np.argsort(np.abs(offsets))]
        lengths = np.abs(2 * drift * offsets) / noise**2
    x = np.repeat(solved.start, len(offsets) + 1, axis=1)
    x[k] = np.clip(x[k] + np.append(offsets, ahead), dynamics.lower[k], dynamics.upper[k])
    paid = solved.at(stops.right.gain, 0.0, x)
    paid_behind, paid_ahead = paid[:-1], paid[-1]
    chord_slope = min((paid_ahead - paid_behind[0]) / ahead * np.sign(drift), 0.0)
    best_gains = np.maximum.accumulate(np.maximum(paid_behind + chord_slope * np.abs(offsets) - solved.value, 0))
    return float(np.diff(best_gains, prepend=0.0) @ np.exp(-lengths))


def _discount_rate(solved: SolvedComponent) -> float:
    """-df/dy at the start, as a difference of the driver f."""
    step = abs(solved.value) or 1.0
    low, high = (solved.driver_at_start(solved.value + k * step) for k in (0, 1))
    return (low - high) / step


def _timing_of_stops(solved: SolvedComponent, payoff: Node, stops: Array) -> float:
    """What the value changes in one step, since a stopping point is reached at an unknown time within it.

    The bound is dt (|driver| + |drift| slope of u + ageing), where ageing is the rate at which the value changes
    because less time is left in which to reach a stop.
    """
    _, x, values = solved.around
    nearby = (x.min(initial=math.inf) <= stops) & (stops <= x.max(initial=-math.inf))
    if _is_exercised(solved, payoff) and not nearby.any():
        return 0.0
    source = solved.driver_at_start(solved.value)
    (drift,), (noise,) = solved.drift, solved.noise
    if solved.walk.nodes.logarithmic:
        drift = abs(drift) + noise**2 / (2 * solved.start[0, 0])
    slope = np.ptp(values) / (np.ptp(x) or math.inf) if len(values) else 0.0
    # The time left changes the chance of stopping, by about the lesser of that chance and its complement.
    at_stake = np.abs(solved.at(payoff, 0.0, stops[None]) - solved.value).clip(max=abs(solved.value)).max()
    ageing = at_stake / (2 * solved.equation.maturity)
    return float((abs(source) + abs(drift) * slope + ageing) * solved.walk.times[1])


def _paths(solved: SolvedComponent, t: Array) -> list[tuple[float, Array]]:
    """States (d, times) at a few deviations from the middle, each with its relative density."""
    law, levels = solved.law, np.arange(solved.walk.steps + 1)
    paths = []
    for axis in range(solved.walk.d):
        for score in _SCORES:
            rows = law.states(levels, law.middles + score * law.spreads, axis)
            paths.append((math.exp(-(score**2) / 2), np.array([np.interp(t, solved.walk.times, row) for row in rows])))
    return paths


def _best_time_between_levels(solved: SolvedComponent, payoff: Node) -> float:
    """The gain from stopping between two levels, if the noise is so small that all paths stop at about one time."""
    times, rate = solved.walk.times, _discount_rate(solved)
    # The first step is searched closely, since exercise at the start has no other error.
    between = np.append(np.linspace(times[:-1], times[1:], _PARTS + 1)[1:-1], times[1] * 0.5 ** np.arange(1, 30))
    t = np.concatenate([times, between])
    gains = []
    for relative_density, x in _paths(solved, t):
        discounted = np.exp(-rate * t) * solved.at(payoff, t, x)
        gains.append(relative_density * (discounted.max() - discounted[: len(times)].max()))
    return 2 * max(gains)


def _payoff_breaks(equation: Equation) -> dict[Node, Array]:
    """For each right's payoff, the times at which it jumps or has a kink in t."""
    return {right.gain: break_times([right.gain], equation.maturity) for right in equation.derived(rights)}


def _missed_windows(solved: SolvedComponent, payoff: Node) -> float:
    """What a payoff offers between two levels beyond what it does at either."""
    cuts, times = solved.equation.derived(_payoff_breaks)[payoff], solved.walk.times
    if len(cuts) < 2:
        return 0.0
    # A payoff may peak at a kink in time. Where it jumps there is a date, and so a level.
    schedule = solved.equation.schedule
    probes = np.append((cuts[1:] + cuts[:-1]) / 2, cuts[~schedule.is_among(schedule.dates, cuts)])
    after = np.searchsorted(times, probes)
    gains = []
    for relative_density, x in _paths(solved, probes):
        within, early, late = (solved.at(payoff, t, x) for t in (probes, times[after - 1], times[after]))
        gains.append(relative_density * (within - np.maximum(early, late)).max(initial=0.0))
    return max(gains)


def _peaks_between_nodes(solved: SolvedComponent, right: Right, stops: Array) -> float:
    """How far a payoff rises above its values a move to either side, along each axis, away from stopping points.

    A writer stops on the ridges of the gain, such as an option's strike, so those count too. Missing one by a move
    costs a share of its bend, or of what u changes in a move if the gain jumps.
    """
    equation, law, last = solved.equation, solved.law, solved.walk.steps
    payoff, move, error = right.gain, solved.walk.move_in_gaps, 0.0
    for level in (1, last // 2, last):
        t, reach = float(solved.walk.times[level]), _DEVIATIONS * law.spreads[level]
        indices = law.middles[level] + np.linspace(-reach, reach, _POINTS)
        if len(places := stopping_candidates(equation, payoff, equation.derived(KinkFinder).of(payoff, t), t)):
            indices = np.append(indices, law.indices(level, places))
        for place in law.indices(level, stops) if len(stops) else ():
            indices = indices[~(np.abs(indices - place) < move)]
        indices = indices[np.isfinite(indices)]
        for axis in range(equation.dimension):
            sides = (law.states(level, indices + offset, axis) for offset in (-move, 0, move))
            below, here, above = (solved.at(payoff, t, x) for x in sides)
            rises = here - np.maximum(below, above)
            if right.sign < 0:
                bends = np.minimum(here - (below + above) / 2, solved.usual_size / math.sqrt(last))
                rises = np.maximum(rises, _RIDGE_SHARE * bends)
            error = max(error, (law.relative_density(level, indices) * rises).max(initial=0.0))
    return error

"""The coordinates and the domain of a problem on a line, from a survey of its coefficients.

A mesh either moves with the drift or stands, that is, stays fixed in x. Pushes are the least and the greatest drift
that the driver and the events add, in units of the noise; they widen the domain. Stops, distances and deviations are
those of `domain.extent`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.abi import call_formula
from ...formulas.tree import Array
from ...runtime.jit import bare, helper, kernel, shared
from ..domain.boundaries import LINEAR
from ..domain.displacement import Displacement, add_noise
from ..domain.extent import LEAST_NOISE, LIKELY, Extent, distance_at, even_states, sized_extent
from ..domain.transect import Transect, envelope, transect_from, unit_at
from ..stencil import FIRST, stencil
from ..timegrid import survey_times
from .compiled import (
    BY_SLOPE,
    COEFFICIENT_ROWS,
    COEFFICIENTS,
    DRIFT,
    NONLINEAR,
    NONLINEAR_ROWS,
    OWN_READINGS,
    TERMINAL,
    VARIANCE,
    CompiledLine,
    formula,
)

# When the drift carries the state further than this many deviations, the mesh moves with it.
_CARRIED_DEVIATIONS = 1.5
# From this many, coarse grids that cannot move are upwinded.
_SWEPT_DEVIATIONS = 3.0
# A coefficient has a burst if it rises to this many times its mean over time.
_BURST = 10.0
# A mesh that moves by more e-folds than these would overflow the variance.
_MOST_LOG_MOVE = 300
# The likely states at which the driver's drift is sampled, and those that are followed through the events.
_DRIVER_STATES, _EVENT_STATES = 9, 5
NO_DISPLACEMENT = Displacement(0.0, (0.0, 0.0))


class Frame(NamedTuple):
    """A node w stands at x = w exp(growth t) + velocity t."""

    growth: float
    velocity: float


class AtStart(NamedTuple):
    """The coefficients at the starting state.

    Attributes
    ----------
    variance, drift : their means over time.
    has_bursts : whether one does much of its work in a short window.
    upwinding_half_cell : the half cell from which the drift is upwinded, at the time when it is strongest.
    """

    variance: float
    drift: float
    has_bursts: bool
    upwinding_half_cell: float


class Survey(NamedTuple):
    """Where the nodes of a problem may go. It is of use only if it `is_sound`.

    Attributes
    ----------
    at_start : the coefficients there in x, but for the half cell, which is that of the `frame`.
    scale : a typical move of x.
    swept : whether a barrier or an event keeps the mesh standing in a strong drift.
    layer : the distance over which noise can beat the drift. Exercise, or a bound upstream, is felt only so far.
    """

    extent: Extent
    frame: Frame
    at_start: AtStart
    scale: float
    swept: bool
    layer: float


class _Sampling(NamedTuple):
    """The `times` at which coefficients are sampled in a `frame`, and the share of the maturity that each has."""

    frame: Frame
    times: Array
    shares: Array


@shared
def moves(frame: Frame) -> bool:
    return frame.growth != 0 or frame.velocity != 0


@bare
def node_of(frame: Frame, t: float, state: float) -> float:
    return (state - frame.velocity * t) * math.exp(-frame.growth * t) if moves(frame) else state


@helper
def states_of(frame: Frame, t: float, nodes: Array) -> Array:
    if not moves(frame):
        return nodes
    states, stretch = np.empty(len(nodes)), math.exp(frame.growth * t)
    for i in range(len(nodes)):
        states[i] = nodes[i] * stretch + frame.velocity * t
    return states


@shared
def _is_usable(extent: Extent) -> bool:
    return math.isnan(extent.bad) and not extent.overflows


@shared
def moves_too_far(frame: Frame, maturity: float) -> bool:
    return abs(frame.growth) * maturity > _MOST_LOG_MOVE


@shared
def is_sound(survey: Survey, maturity: float) -> bool:
    """Whether the coefficients are finite at the start and within reach, and the mesh stays within floating point."""
    finite = math.isfinite(survey.at_start.variance + survey.at_start.drift)
    return finite and _is_usable(survey.extent) and not moves_too_far(survey.frame, maturity)


@shared
def is_swept(at_start: AtStart, maturity: float) -> bool:
    """Whether the drift is so strong that a mesh which stands is upwinded while it is coarse."""
    return abs(at_start.drift) * maturity > _SWEPT_DEVIATIONS * math.sqrt(at_start.variance * maturity)


@helper
def _sampling(line: CompiledLine, frame: Frame) -> _Sampling:
    steady = line.structure.traits.steady_coefficients and not moves(frame)
    times, shares = survey_times(line.maturity, line.breaks, steady)
    return _Sampling(frame, times, shares)


@helper
def _coefficients(line: CompiledLine, sampling: _Sampling, nodes: Array) -> Array:
    """The variance and the drift in the coordinates of the grid: shape (times, 2, nodes)."""
    n, (growth, velocity) = len(nodes), sampling.frame
    samples, rows = np.empty((len(sampling.times), 2, n)), np.empty((COEFFICIENT_ROWS, n))
    for k, t in enumerate(sampling.times):
        x, shrink = states_of(sampling.frame, t, nodes), math.exp(-growth * t)
        call_formula(formula(line, COEFFICIENTS), n, n, t, rows, x=x)
        for i in range(n):
            samples[k, VARIANCE, i] = rows[VARIANCE, i] * shrink**2
            samples[k, DRIFT, i] = (rows[DRIFT, i] - (growth * x[i] if growth else 0.0) - velocity) * shrink
    return samples


@bare
def _mean(sampling: _Sampling, samples: Array, row: int, node: int) -> float:
    """The mean over time of one row of `_coefficients` at one node."""
    total = 0.0
    for k, share in enumerate(sampling.shares):
        total += share * samples[k, row, node]
    return total


@helper
def _at_start(line: CompiledLine, sampling: _Sampling) -> AtStart:
    samples = _coefficients(line, sampling, np.full(1, line.start))
    has_bursts, strongest = False, 0
    for row in (VARIANCE, DRIFT):
        mean_size, peak = 0.0, 0.0
        for k, share in enumerate(sampling.shares):
            size = abs(samples[k, row, 0])
            mean_size += share * size
            if size > peak:
                peak, strongest = size, k
        has_bursts |= peak > _BURST * mean_size
    # `strongest` was last set by the drift, unless that is 0 throughout.
    variance, drift = abs(samples[strongest, VARIANCE, 0]), abs(samples[strongest, DRIFT, 0])
    half_cell = variance / (2 * drift) if drift else math.inf
    return AtStart(_mean(sampling, samples, VARIANCE, 0), _mean(sampling, samples, DRIFT, 0), has_bursts, half_cell)


@bare
def _noise(variance: float, unit: float, maturity: float) -> float:
    """The root of a variance, but no less than `LEAST_NOISE` allows for a coordinate of this size."""
    least = LEAST_NOISE * unit / math.sqrt(maturity)
    return least if math.sqrt(variance) < least else math.sqrt(variance)


@helper
def _driver_pushes(line: CompiledLine, sampling: _Sampling, extent: Extent, scale: float) -> tuple[float, float]:
    """The least and the greatest drift that the nonlinear term adds on the terminal function, in units of noise."""
    count, n = _DRIVER_STATES, 3 * _DRIVER_STATES
    likely, x, y, grad = even_states(extent, count, LIKELY), np.empty(n), np.zeros(n), np.empty(n)
    call_formula(formula(line, TERMINAL), count, count, line.maturity, y, x=likely)
    weights = stencil(likely, LINEAR, LINEAR)
    for i in range(count):
        x[i] = x[count + i] = x[2 * count + i] = likely[i]
        below, above = y[max(i - 1, 0)] - y[i], y[min(i + 1, count - 1)] - y[i]
        grad[i] = weights[FIRST, i] * below + weights[FIRST + 2, i] * above
        # Tiny slopes of both signs find the drift of a driver like |z| even where the payoff is flat.
        grad[count + i], grad[2 * count + i] = 1e-9, -1e-9
    own_readings = formula(line, OWN_READINGS)
    readings, hessian, rows = np.zeros((own_readings.rows, n)), np.zeros(n), np.empty((NONLINEAR_ROWS, n))
    if own_readings.address:
        call_formula(own_readings, n, n, 0.0, readings, x=x, y=y, grad=grad)
    samples, least, most = _coefficients(line, sampling, x), math.inf, -math.inf
    for share in (0.0, 0.5, 0.9):
        t = share * line.maturity
        call_formula(formula(line, NONLINEAR), n, n, t, rows, x=x, y=y, grad=grad, readings=readings, hessian=hessian)
        for i in range(n):
            unit = x[i] if line.structure.traits.logarithmic else scale
            push = rows[BY_SLOPE, i] / _noise(_mean(sampling, samples, VARIANCE, i), unit, line.maturity)
            if math.isfinite(push):
                least, most = min(least, push), max(most, push)
    return (least, most) if least <= most else (0.0, 0.0)


@helper
def _event_pushes(line: CompiledLine, extent: Extent) -> tuple[float, float]:
    """The drifts down and up that would move likely states as far as all the events do."""
    n, (lowest, highest) = _EVENT_STATES, extent.ends
    x, after, least, most = even_states(extent, n, LIKELY), np.empty(n), 0.0, 0.0
    low, high = extent.stops[0, LIKELY], extent.stops[1, LIKELY]
    for date, slot in line.structure.moves:
        call_formula(formula(line, slot), n, n, line.dates[date], after, x=x)
        for i in range(n):
            x[i] = min(max(0.0 if math.isnan(after[i]) else after[i], lowest), highest)
            shift = distance_at(extent, x[i]) - (low + (high - low) / (n - 1) * i)
            least, most = min(least, shift), max(most, shift)
    return least / line.maturity, most / line.maturity


@helper
def _extent(
    line: CompiledLine, sampling: _Sampling, transect: Transect, pushes: tuple[float, float],
    displacements: tuple[Displacement, Displacement], width: float,
) -> Extent:  # fmt: skip
    n = transect.middles.shape[1]
    samples, outward = _coefficients(line, sampling, transect.middles.reshape(2 * n)), np.zeros((2, n))
    for side in range(2 if pushes[0] or pushes[1] else 0):
        for i in range(n):
            variance = _mean(sampling, samples, VARIANCE, side * n + i)
            noise = _noise(variance, unit_at(transect, side, i), line.maturity)
            outward[side, i] = (2 * side - 1) * pushes[side] * noise
    rows = envelope(samples.reshape(len(samples), 2, 2, n), sampling.shares, outward)
    for displacement in displacements:
        if displacement.typical:
            add_noise(displacement, rows, transect, line.maturity, width)
    return sized_extent(transect, rows, line.maturity, width, line.structure.traits.most_log_deviation)


@bare
def _frame(line: CompiledLine, at_start: AtStart, pushes: tuple[float, float], scale: float) -> Frame:
    """Move with a dominant drift, which leaves nothing to upwind."""
    logarithmic, maturity = line.structure.traits.logarithmic, line.maturity
    unit = line.start if logarithmic else scale
    drift = at_start.drift + _noise(at_start.variance, unit, maturity) * (pushes[0] + pushes[1]) / 2
    if not abs(drift) * maturity > _CARRIED_DEVIATIONS * math.sqrt(at_start.variance * maturity):
        return Frame(0.0, 0.0)
    return Frame(drift / unit, 0.0) if logarithmic else Frame(0.0, drift)


@bare
def _layer(line: CompiledLine, at_start: AtStart, extent: Extent) -> float:
    """sigma^2 / |drift| in x, as a distance. For a Gaussian model that is sigma / |drift|."""
    if line.structure.traits.most_log_deviation == math.inf:
        return math.sqrt(at_start.variance) / max(abs(at_start.drift), 1e-300)
    thickness = at_start.variance / abs(at_start.drift) if at_start.drift else math.inf
    layer = 1e-6 * extent.deviation
    for sign in (-1, 1):
        end = min(max(line.start + sign * thickness, extent.ends[0]), extent.ends[1])
        layer = max(layer, abs(distance_at(extent, end)))
    return layer


@kernel
def survey_line(
    line: CompiledLine, width: float, movable: bool, by_jumps: Displacement, by_control: Displacement
) -> Survey:
    """Survey a problem for a domain of `width` deviations. A displacement that it lacks is `NO_DISPLACEMENT`."""
    traits, sampling = line.structure.traits, _sampling(line, Frame(0.0, 0.0))
    at_start = _at_start(line, sampling)
    deviation, carried = math.sqrt(at_start.variance * line.maturity), abs(at_start.drift) * line.maturity
    scale = max(deviation, carried, 1e-3 * abs(line.start))
    scale = scale if scale else 1.0
    transect = transect_from(line.start, traits.bounds, traits.logarithmic, scale)

    # The pushes are found on the domain without them, and each kind widens it in turn.
    pushes, displacements = (0.0, 0.0), (by_jumps, NO_DISPLACEMENT)
    extent = _extent(line, sampling, transect, pushes, displacements, width)
    if formula(line, NONLINEAR).address and _is_usable(extent):
        pushes = _driver_pushes(line, sampling, extent, scale)
        extent = _extent(line, sampling, transect, pushes, displacements, width)
    if traits.has_moves and _is_usable(extent):
        down, up = _event_pushes(line, extent)
        pushes = pushes[0] + down, pushes[1] + up
        extent = _extent(line, sampling, transect, pushes, displacements, width)

    frame, half_cell = sampling.frame, at_start.upwinding_half_cell
    if movable and traits.may_move and _is_usable(extent):
        frame = _frame(line, at_start, pushes, scale)
    if moves(frame):
        sampling = _sampling(line, frame)
        half_cell = _at_start(line, sampling).upwinding_half_cell
    if (moves(frame) or by_control.typical) and _is_usable(extent):
        extent = _extent(line, sampling, transect, pushes, (by_jumps, by_control), width)
    at_start = AtStart(at_start.variance, at_start.drift, at_start.has_bursts, half_cell)
    swept = (traits.has_barrier_or_ceiling or traits.has_moves) and is_swept(at_start, line.maturity)
    return Survey(extent, frame, at_start, scale, swept, _layer(line, at_start, extent))

"""Delta and the sensitivities of a system, by differences with common random numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, depends_on, substitute, tree
from fdbsde.problem import Difference, Domain, Problem, Shift, deviations, z_from_delta
from fdbsde.runtime import parallel_map
from fdbsde.solving import Derivative

from ..engine.blas import one_thread
from ..engine.philox import BLOCK
from ..engine.sampling import GREEKS
from ..refinement.biases import FIRST_ORDER_FACTOR
from .biases import time_factors
from .features import parts_in_state
from .levels import Level, extreme_path, half_gaps, middles, weighted_mean
from .points import OF_START, Draws
from .single import system_equation
from .structure import Structure
from .training import likely_box, started
from .valuation import followed

# The start moves by this share of its deviation over the horizon, and a number by the second share of its scale.
_START_SHARE, _BUMP_SHARE = 0.06, 0.02
# Delta takes this share of the value's paths, and at least so many blocks.
_PATH_SHARE, _LEAST_BLOCKS = 0.25, 2
# A gap can change the value over no fewer than so many bumps, as for one equation.
_GAP_REACH = 4.0


class _Slope(NamedTuple):
    """A derivative on one level, with its sampling error, and the error that the fit's gaps allow."""

    value: Array
    noise: Array
    gap: Array


def _slope(fitted: Array, changes: Array, weights: Array, unseen: Array) -> _Slope:
    """From the slope of the fit, and those of its errors (4, ..., paths). `unseen` is what those cannot show."""
    correction, noise = weighted_mean(middles(changes), weights)
    noise = noise + extreme_path(middles(changes), weights)
    of_gap = np.abs(half_gaps(changes) @ weights) / weights.sum()
    return _Slope(fitted + correction, noise, of_gap + unseen)


def _combined(slopes: Sequence[_Slope], factor: float) -> tuple[Array, Array]:
    """The last slope and its error. A slope before it is from half the steps, or twice the bump."""
    *coarser, fine = slopes
    if not coarser:
        return fine.value, fine.noise + fine.gap
    return fine.value, np.hypot(fine.noise, coarser[0].noise) + fine.gap + factor * np.abs(
        fine.value - coarser[0].value
    )


def _time_factor(structure: Structure) -> float:
    return max(structure.equation.derived(time_factors)[structure.system.main], FIRST_ORDER_FACTOR)


def _moves(level: Level) -> Array:
    """How far each raw coordinate of the start is moved, (d,). Three such moves reach no bound and no barrier."""
    structure, (low, high) = level.request.structure, likely_box(level.scheme)
    alone = structure.in_starting_mode
    start, domain = alone.dynamics.start, alone.derived(Domain)
    spreads = deviations(alone)
    moves = _START_SHARE * np.where(spreads > 0, spreads, (high - low) / 4)
    moves = np.minimum(moves, np.minimum(start - domain.lower, domain.upper - start) / 3)
    for bridge in (bridge for each in structure.barriers for bridge in each.bridges):
        distances, reach = (
            bridge.measure(0.0, start[:, None])[0][:, 0],
            3 * np.abs(bridge.gradients(0.0, start)) @ moves,
        )
        moves = moves * np.min(np.abs(distances) / np.maximum(reach, 1e-300), initial=1.0)
    return np.asarray(moves / np.where(alone.dynamics.logarithmic, start, 1.0))


def _one_gradient(level: Level) -> Array | None:
    """The gradient (d,) at the start of the one feature through which alone the system reads the state; or None."""
    structure, basis = level.request.structure, level.scheme.basis
    models, d = structure.models, structure.system.dimension
    if d == 1 or not basis.features.closed or models.moves or not models.gaussian:
        return None
    # The parts of a driver that read x alone are among the feature's. What is left may read x only through a hedge.
    for driver in structure.drivers.formulas:
        rest = tree.replace_nodes(driver, dict.fromkeys(parts_in_state([driver]), tree.TIME))
        is_price = structure.equation.dynamics.logarithmic[0]
        if depends_on(substitute(rest, {"grad": tree.GRAD / tree.X}) if is_price else rest, "x", d):
            return None
    return np.asarray(basis.feature_gradients(0.0, started(level.scheme, np.zeros((d, 1))))[1][0, :, 0])


def _error_changes(level: Level, offsets: Array, draws: Draws) -> tuple[Array, Array]:
    """The change (4, k, paths) of the main error over each of the `offsets` (d, k), made at once with random signs."""
    signs = np.sign(draws.normals(OF_START, 0, offsets.shape[1]))
    (up, weights), (down, _) = (followed(level.scheme, draws, side * offsets @ signs) for side in (1, -1))
    return (up - down)[:, level.scheme.system.main, None] * signs / 2, weights


def _raw_delta(level: Level, offsets: Array) -> _Slope:
    """The change of the value over each of the raw `offsets` (d, k), at its slope at the start."""
    main = level.scheme.system.main
    fitted, wider = ((level.fitted(k * offsets) - level.fitted(-k * offsets))[main] / (2 * k) for k in (1, 2))
    jobs = level.jobs(GREEKS, 0, max(int(_PATH_SHARE * level.paths) // BLOCK, _LEAST_BLOCKS))
    changes, weights = zip(*parallel_map(functools.partial(_error_changes, level, offsets), jobs), strict=True)
    # The gaps can change over one deviation of the state; and the length of the move has a bias of second order.
    unseen = (level.summary.policy[main] + level.summary.fit[main]) * _START_SHARE + np.abs(wider - fitted) / 2
    return _slope(fitted, np.concatenate(changes, axis=-1), np.concatenate(weights), unseen)


def delta_of(levels: Sequence[Level]) -> tuple[Array, Array]:
    """Delta (d,) and its error, from the last one or two levels. Both are NaN for a start on a bound."""
    structure = levels[-1].request.structure
    moves, dynamics = _moves(levels[-1]), structure.equation.dynamics
    stretch, gradient = np.where(dynamics.logarithmic, dynamics.start, 1.0), _one_gradient(levels[-1])
    if gradient is None or not (moved := np.abs(gradient) @ (moves * stretch)) > 0:
        offsets, per_change = np.diag(moves), 1 / (np.where(moves > 0, moves, np.nan) * stretch)
    else:
        # One move along the feature shows all of delta, and is kept to the same share of the feature's deviation.
        z = z_from_delta(structure.in_starting_mode, 0.0, dynamics.start[None], gradient[None])
        share = min(_START_SHARE * np.linalg.norm(z) * math.sqrt(structure.system.horizon) / moved, 1.0) or 1.0
        offsets, per_change = (share * np.sign(gradient) * moves)[:, None], gradient / (share * moved)
    change, error = _combined([_raw_delta(each, offsets) for each in levels], _time_factor(structure))
    return change * per_change, error * np.abs(per_change)


def _repeated(level: Level, problem: Problem) -> Level:
    """A level for another problem, with the same sizes and random numbers."""
    structure = system_equation(problem).derived(Structure)
    if len(structure.fixed_times) != len(level.request.structure.fixed_times):
        raise InputError("its bump moves one date past another")
    found = Level(level.request._replace(structure=structure))
    found.extend(level.paths)
    return found


def _sensitivity(level: Level, difference: Difference) -> _Slope:
    main, levels = level.scheme.system.main, [level, *(_repeated(level, each) for each in difference.problems)]
    fitted = [each.fitted()[main, 0] for each in levels]
    changes = difference.slope(*(each.errors[:, main] for each in levels))
    gap = (level.summary.policy[main] + level.summary.fit[main]) / np.abs(difference.offsets).min()
    return _slope(difference.slope(*fitted), changes, level.weights, gap / _GAP_REACH)


def differentiate(levels: Sequence[Level], shifts: Sequence[Shift]) -> list[Derivative]:
    """The derivatives of the value. The coarser level, or else the only one again, takes twice the bump."""
    found, factor = [], _time_factor(levels[-1].request.structure)
    for shift in shifts:
        try:
            wide, narrow = shift.differences([2 * _BUMP_SHARE * shift.scale, _BUMP_SHARE * shift.scale])
            with one_thread():
                value, error = _combined([_sensitivity(levels[0], wide), _sensitivity(levels[-1], narrow)], factor)
            found.append(Derivative(float(value), float(error)))
        except (InputError, SolverError) as failure:
            found.append(Derivative.failed(failure))
    return found

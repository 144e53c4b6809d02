"""The noise by which the domain and the mesh of a general `sde` are laid out, where its own would mislead.

Distances are in units of the noise. Where that vanishes, a short stretch would be infinitely long and take all nodes or
end the domain; where it is huge, one cell would span many orders of magnitude. The equation keeps its own noise.
"""

from __future__ import annotations

import math

import numpy as np

from ..formulas.tree import Array
from .extent import MEAN_OUTWARD, MEAN_VARIANCE, PEAK_OUTWARD, PEAK_VARIANCE, Probe

# The noise counts as at least this share of the distance that the drift covers by maturity.
_LEAST_SHARE_OF_DRIFT = 0.05
# A variance that falls by this factor from one probed point to the next has jumped.
_JUMP = 4.0
# Noise of this many e-folds by maturity returns the state at once, and a wall may as well stand there.
_INSTANT_RETURN = 1e4


def tempered(probed: Probe, coefficients: Array, maturity: float, most_log_deviation: float) -> tuple[Probe, Array]:
    """The probe and `Extent`'s coefficients, with the noise kept between a floor and a lognormal ceiling."""
    found, points, middles, bounds = coefficients.copy(), probed.points.copy(), probed.middles, list(probed.bounds)
    for side, rows in enumerate(found):
        sizes = _sizes(probed, side)
        with np.errstate(all="ignore"):
            log_variance = rows[MEAN_VARIANCE] * maturity / sizes**2
            _prolong_drift(rows, sizes)
            _carry_over_drops(rows, middles[side], bounds[side])
            floor = _raise_to_floor(rows, sizes, maturity)
            # Toward a bound that the noise can reach, as a square root's can, the mesh must go all the way.
            if math.isinf(bounds[side]) or probed.logarithmic or not log_variance[-1] > 2 * log_variance[-3]:
                ceiling = (most_log_deviation * sizes) ** 2 / maturity
                rows[MEAN_VARIANCE] = np.minimum(rows[MEAN_VARIANCE], np.maximum(ceiling, floor))
        instant = np.flatnonzero(log_variance > _INSTANT_RETURN**2)
        if len(instant) and outgrows_state(probed, coefficients, side):
            bounds[side] = points[side, instant[0] :] = points[side, instant[0]]
            rows[:, instant[0] :] = rows[:, instant[0] - 1, None]
    return probed._replace(points=points, bounds=(float(bounds[0]), float(bounds[1]))), found


def _sizes(probed: Probe, side: int) -> Array:
    """The size of the state at each midpoint, against which noise is lognormal."""
    middles, bound, start = probed.middles[side], probed.bounds[side], probed.points[side, 0]
    if probed.logarithmic:
        return middles
    if math.isinf(bound):
        return np.abs(middles - start) + probed.scale
    return np.abs(middles - bound)


def _prolong_drift(rows: Array, sizes: Array) -> None:
    """The probe is coarse, and a drift that fades within one of its cells would end the domain too soon."""
    shrink = np.fmin(sizes[1:] / sizes[:-1], 1)
    for row in (MEAN_OUTWARD, PEAK_OUTWARD):
        rows[row, 1:] = np.maximum(rows[row, :-1] * shrink, rows[row, 1:])


def _raise_to_floor(rows: Array, sizes: Array, maturity: float) -> Array:
    """Returns the floor of the variance."""
    floor = (_LEAST_SHARE_OF_DRIFT * rows[MEAN_OUTWARD]) ** 2 * maturity
    against_drift = (_LEAST_SHARE_OF_DRIFT * min(rows[PEAK_OUTWARD, 0], 0)) ** 2 * maturity
    if against_drift > rows[PEAK_VARIANCE, 0]:
        # On the side that the drift leaves, the domain must still have a width.
        floor = np.maximum(floor, against_drift * np.fmin(sizes / sizes[0], 1) ** 2)
        rows[PEAK_VARIANCE] = np.maximum(rows[PEAK_VARIANCE], floor)
    rows[MEAN_VARIANCE] = np.maximum(rows[MEAN_VARIANCE], floor)
    return floor


def _carry_over_drops(rows: Array, middles: Array, bound: float) -> None:
    """Beyond a place where the noise stops or jumps down, it counts as going on."""
    variance = rows[MEAN_VARIANCE]
    room = np.abs(middles - bound) if math.isfinite(bound) else np.ones(len(middles))
    # A power of the distance to a bound falls quickly too, but only as that distance does.
    dropped = (_JUMP * variance[1:] < variance[:-1]) & (room[1:] > 0.7 * room[:-1])
    for before in np.flatnonzero(dropped)[:1]:
        level = variance[: before + 1].max()
        for row in (MEAN_VARIANCE, PEAK_VARIANCE):
            rows[row, before + 1 :] = np.maximum(rows[row, before + 1 :], level)


def outgrows_state(probed: Probe, coefficients: Array, side: int) -> bool:
    """Whether the noise grows faster than the state, and than the drift, toward an infinite end.

    The state is then a strict local martingale, and the PDE has many solutions. The expectation is the one whose slope
    vanishes far out (Ekstrom, Lotstedt, von Sydow and Tysk, 2011); a straight line there would give another.
    """
    if math.isfinite(probed.bounds[side]):
        return False
    rows, sizes = coefficients[side], _sizes(probed, side)
    with np.errstate(all="ignore"):
        relative = rows[MEAN_VARIANCE] / sizes**2
        finite = np.flatnonzero(np.isfinite(relative))
        if len(finite) < 8:
            return False
        near, far = finite[-8], finite[-1]
        pushed = 2 * rows[MEAN_OUTWARD, far] * sizes[far] >= rows[MEAN_VARIANCE, far]
        return bool(relative[far] > 2 * relative[near] and not pushed)

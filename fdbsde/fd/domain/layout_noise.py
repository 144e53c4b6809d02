"""The noise by which the domain and the mesh of a general `sde` are laid out, where its own would mislead.

Distances are in units of the noise. Where that vanishes, a short stretch would be infinitely long and take all nodes or
end the domain; where it is huge, one cell would span many orders of magnitude. The equation keeps its own noise.

`rows` are one side's coefficients at the midpoints of a `transect`. With the state's `_size`, sigma is
kept between `_LEAST_SHARE_OF_DRIFT` drift sqrt(T) and, unless it can reach a bound, most_log_deviation size / sqrt(T).
"""

from __future__ import annotations

import math

from ...formulas.tree import Array
from ...runtime.jit import helper, inner
from .transect import MEAN_OUTWARD, MEAN_VARIANCE, PEAK_OUTWARD, PEAK_VARIANCE, Transect, larger

# The noise counts as at least this share of the distance that the drift covers by maturity.
_LEAST_SHARE_OF_DRIFT = 0.05
# A variance that falls by this factor from one transect point to the next has jumped.
_JUMP = 4.0
# Where sigma sqrt(T) is this many times the size of the state, the state returns at once, as if from a bound.
_INSTANT_RETURN = 1e4
# The growth of the noise is read across so many of the furthest points.
_COMPARED_POINTS = 8


@helper
def layout_noise(
    transect: Transect, coefficients: Array, maturity: float, most_log_deviation: float, returning: tuple[bool, bool]
) -> tuple[Transect, Array]:
    """The transect and its coefficients, with the noise kept between a floor and a lognormal ceiling.

    A side that is `returning`, by `outgrows_state`, gets a bound where the state would come back at once.
    """
    limited, points, bounds = coefficients.copy(), transect.points.copy(), transect.bounds
    for side in range(2):
        rows = limited[side]
        instant = _limit_noise(transect, side, maturity, most_log_deviation, rows)
        if instant >= 0 and returning[side]:
            bounds = (bounds[0], points[side, instant]) if side else (points[side, instant], bounds[1])
            for i in range(instant, rows.shape[1]):
                points[side, i + 1] = points[side, instant]
                for row in range(len(rows)):
                    rows[row, i] = rows[row, instant - 1]
    return Transect(points, transect.middles, bounds, transect.logarithmic, transect.scale), limited


@inner
def _size(transect: Transect, side: int, i: int) -> float:
    """The size of the state at a midpoint, against which noise is lognormal."""
    middle, bound = float(transect.middles[side, i]), transect.bounds[side]
    if transect.logarithmic:
        return middle
    return abs(middle - transect.points[side, 0]) + transect.scale if math.isinf(bound) else abs(middle - bound)


@inner
def _relative_variance(transect: Transect, side: int, rows: Array, i: int) -> float:
    return float(rows[MEAN_VARIANCE, i] / _size(transect, side, i) ** 2)


@inner
def _at_most_one(ratio: float) -> float:
    """The lesser of a ratio and 1, or 1 for a NaN."""
    return ratio if ratio < 1 else 1.0


@helper
def _limit_noise(transect: Transect, side: int, maturity: float, most_log_deviation: float, rows: Array) -> int:
    """Change the rows of one side. Returns the first midpoint from which the state would return at once, or -1."""
    n, instant = rows.shape[1], -1
    for i in range(n - 1, -1, -1):
        if _relative_variance(transect, side, rows, i) * maturity > _INSTANT_RETURN**2:
            instant = i
    # Toward a bound that the noise can reach, as a square root's can, the mesh must go all the way.
    reachable = _relative_variance(transect, side, rows, n - 1) > 2 * _relative_variance(transect, side, rows, n - 3)
    capped = math.isinf(transect.bounds[side]) or transect.logarithmic or not reachable
    _prolong_drift(transect, side, rows)
    _carry_over_drops(transect, side, rows)
    against_drift = (_LEAST_SHARE_OF_DRIFT * larger(-rows[PEAK_OUTWARD, 0], 0.0)) ** 2 * maturity
    # An inward drift swamps the noise at the start, so the state hardly visits this side.
    leaves_this_side = against_drift > rows[PEAK_VARIANCE, 0]
    for i in range(n):
        size = _size(transect, side, i)
        floor = (_LEAST_SHARE_OF_DRIFT * rows[MEAN_OUTWARD, i]) ** 2 * maturity
        if leaves_this_side:
            # The domain must still have a width there.
            floor = larger(floor, against_drift * _at_most_one(size / _size(transect, side, 0)) ** 2)
            rows[PEAK_VARIANCE, i] = larger(rows[PEAK_VARIANCE, i], floor)
        ceiling = larger((most_log_deviation * size) ** 2 / maturity, floor) if capped else math.inf
        # Clip the variance to [floor, ceiling]; -larger(-a, -b) is the lesser of a and b.
        rows[MEAN_VARIANCE, i] = -larger(-larger(rows[MEAN_VARIANCE, i], floor), -ceiling)
    return instant


@inner
def _prolong_drift(transect: Transect, side: int, rows: Array) -> None:
    """Extend each outward drift by one point of the transect.

    The transect is coarse, and a drift that fades within one of its cells would end the domain too soon.
    """
    for i in range(rows.shape[1] - 1, 0, -1):
        shrink = _at_most_one(_size(transect, side, i) / _size(transect, side, i - 1))
        for row in (MEAN_OUTWARD, PEAK_OUTWARD):
            rows[row, i] = larger(rows[row, i - 1] * shrink, rows[row, i])


@inner
def _carry_over_drops(transect: Transect, side: int, rows: Array) -> None:
    """Beyond a place where the noise stops or jumps down, keep it at least at its highest `level` before."""
    bound, level, dropped = transect.bounds[side], -math.inf, False
    for i in range(1, rows.shape[1]):
        if not dropped:
            level = larger(level, rows[MEAN_VARIANCE, i - 1])
            gap, gap_before = abs(transect.middles[side, i] - bound), abs(transect.middles[side, i - 1] - bound)
            # A power of the distance to a bound falls quickly too, but only as that distance does.
            keeps_away = math.isinf(bound) or gap > 0.7 * gap_before
            dropped = keeps_away and _JUMP * rows[MEAN_VARIANCE, i] < rows[MEAN_VARIANCE, i - 1]
        if dropped:
            for row in (MEAN_VARIANCE, PEAK_VARIANCE):
                rows[row, i] = larger(rows[row, i], level)


@helper
def outgrows_state(transect: Transect, coefficients: Array, side: int) -> bool:
    """Whether the noise grows faster than the state, and than the drift, toward an infinite end.

    The state is then a strict local martingale, and the PDE has many solutions. The expectation is the one whose slope
    vanishes far out (Ekstrom, Lotstedt, von Sydow and Tysk, 2011); a straight line there would give another.
    """
    if math.isfinite(transect.bounds[side]):
        return False
    rows = coefficients[side]
    near = far = finite_count = 0
    for i in range(rows.shape[1] - 1, -1, -1):
        if finite_count < _COMPARED_POINTS and math.isfinite(_relative_variance(transect, side, rows, i)):
            near, far, finite_count = i, max(far, i), finite_count + 1
    grows = _relative_variance(transect, side, rows, far) > 2 * _relative_variance(transect, side, rows, near)
    pushed = 2 * rows[MEAN_OUTWARD, far] * _size(transect, side, far) >= rows[MEAN_VARIANCE, far]
    return finite_count == _COMPARED_POINTS and grows and not pushed

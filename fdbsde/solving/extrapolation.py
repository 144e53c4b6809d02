"""The limit of values from ever finer grids, and a bound on its error (Richardson's extrapolation).

The order that a scheme declares is used only once the values show it. A `fit` below is the ratio by which successive
changes shrink, over the ratio that a model of the error predicts; 1 is perfect. Constants that are called empirical
were set so that the error covers the truth on the random problems of `validation/coverage.py`.

A `model` lists a term of the error, such as h^order, on each grid, where h = 1 / resolution. The `improved` values are

    fine + gain (fine - coarse),    gain = h_fine^order / (h_coarse^order - h_fine^order).

Grids are doubling if h halves at each level, and close if that takes two levels. A tail is the sum of all changes still
to come: last / (shrink - 1), if each is 1 / shrink of the one before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ..runtime.jit import shared

# Three changes give two ratios: one to find the order, and one to confirm it.
LEVELS_NEEDED = 4
# Resolutions that grow by less than this are close: by sqrt(2) a level on average, where others double.
_DOUBLING = 1.9
# An order is accepted if the latest fit, and the one before it, are this near to 1. The first means an order within
# about 0.3 when grids double; the coarser pair still feels the next term. Empirical.
_LATEST_FIT, _EARLIER_FIT = 0.2, 0.5
# The fits within which the extrapolated values follow the next term of the expansion. Close grids still show the term
# after that, which makes the changes shrink faster than the model. Empirical.
_REGULAR_IF_DOUBLING, _REGULAR_IF_CLOSE = (0.7, 1.4), (0.7, 2.5)
# On doubling grids, multiples of what the next term alone would leave. At second order that is 1/15 of the last change,
# so these make it a quarter once two ratios confirm the term, and a half after one.
_CONFIRMED_SAFETY, _UNCONFIRMED_SAFETY = 3.75, 7.5
# On close grids, until a second ratio confirms the term: a part of first order would leave 1 / (sqrt(2) - 1) last
# changes, and this is 1.5 times that.
_FIRST_ORDER_ALLOWANCE = 3.6
# A change can be small by chance. So it counts as at least the change before it over this, the pace of second order.
_FASTEST_SHRINK = 4
# Changes that shrink by less than this from level to level show no convergence: their tail is over ten times the last.
_SLOWEST_SHRINK = 1.1
# Across two close grids, first order shrinks changes by 2. Below this the order is lower still, and a tail is summed.
_BELOW_FIRST_ORDER = 1.8
# The factors on a summed tail, and on the spread of irregular extrapolated values. Empirical.
_TAIL_SAFETY, _IRREGULAR_SAFETY = 2.0, 1.5
# Values have settled after so many ratios. Their error is then this multiple of what extrapolation adds: twice what a
# part of first order would leave beyond it.
_SETTLED_FITS, _SETTLED_SAFETY = 3, 2.8
# The factor on the larger of the last two changes between extrapolated values. Empirical, from `validation/hard/dates`.
_FINEST_SAFETY = 1.5


class Limit(NamedTuple):
    """`value` is the last value plus `gain` times its change since `back` grids before. `order` is as observed."""

    value: float
    error: float
    gain: float
    order: float
    back: int = 1


@shared
def _changes(values: Sequence[float]) -> list[float]:
    """The differences between successive values."""
    return [values[k + 1] - values[k] for k in range(len(values) - 1)]


@shared
def _fits(changes: Sequence[float], model: Sequence[float]) -> list[float]:
    """How much faster than those of a model of the error the changes shrink, latest first. 1 is a perfect fit.

    Each change is divided by the change of the model between the same grids. A fit is one such quotient over the next.
    """
    quotients = [changes[k] / (model[k + 1] - model[k]) for k in range(len(changes))]
    return [quotients[k - 1] / quotients[k] if quotients[k] else math.inf for k in range(len(changes) - 1, 0, -1)]


@shared
def _model(resolutions: Sequence[float], order: int) -> list[float]:
    return [float(size) ** -order for size in resolutions]


class _Improved(NamedTuple):
    """Values extrapolated at some order: the last, its `gain`, their `changes`, and the model of their `next_term`."""

    value: float
    gain: float
    changes: list[float]
    next_term: list[float]


@shared
def _confirms(values: Sequence[float], model: Sequence[float]) -> bool:
    """Whether the last two fits confirm a model of the error."""
    fits = _fits(_changes(values), model)
    return abs(fits[0] - 1) < _LATEST_FIT and abs(fits[1] - 1) < _EARLIER_FIT


@shared
def _improved(values: Sequence[float], model: Sequence[float]) -> _Improved:
    gains = [model[k + 1] / (model[k] - model[k + 1]) for k in range(len(model) - 1)]
    improved = [values[k + 1] + gains[k] * (values[k + 1] - values[k]) for k in range(len(gains))]
    # Extrapolation turns a term h^(2 order) into the product of the two grids' h^order.
    next_term = [model[k] * model[k + 1] for k in range(len(gains))]
    return _Improved(improved[-1], gains[-1], _changes(improved), next_term)


@shared
def limit_after_doubling(values: Sequence[float], resolutions: Sequence[float], noise: float, smooth: bool) -> Limit:
    """The `limit` of `LEVELS_NEEDED` or more values on doubling grids, without its observed order."""
    for order in range(2, 0, -1):
        model = _model(resolutions, order)
        if _confirms(values, model):
            improved = _improved(values, model)
            error = _after_doubling(improved.changes, improved.next_term, order, smooth)
            return Limit(improved.value, error, improved.gain, math.nan, 1)
    error = _tail(_changes(values), math.sqrt(resolutions[-1] / resolutions[-3]), noise)
    return Limit(values[-1], error if error < math.inf else _spread(values, 3), 0.0, math.nan, 1)


def limit(values: Sequence[float], resolutions: Sequence[float], noise: float, smooth: bool) -> Limit:
    """Extrapolate if the values converge at order 2 or 1 in 1 / resolution, and bound what is left.

    Changes below `noise` are rounding. `smooth` says that theory gives the error an expansion in powers of the mesh
    size; without that, a regular look may be chance, and must last longer to be believed.

    With four or more values, the cases are tried in this order.

    1. The last two fits confirm order 2 or 1: extrapolate, and bound the error from how the improved values change.
    2. Grids double: keep the last value, with the tail of its changes, or else their spread, as the error.
    3. Grids are close: extrapolate across two levels, unless a simpler bound gives a smaller error.
    """
    if len(values) < 3:
        return Limit(values[-1], math.inf, 0.0, math.nan)
    changes, growth = _changes(values), math.sqrt(resolutions[-1] / resolutions[-3])
    model = _model(resolutions, 2)
    fit = _fits(changes, model)[0]
    observed_order = 2 + math.log(fit, growth) if 0 < fit < math.inf else math.nan
    if len(values) < LEVELS_NEEDED:
        return Limit(values[-1], math.inf, 0.0, observed_order)
    if growth >= _DOUBLING:
        return limit_after_doubling(values, resolutions, noise, smooth)._replace(order=observed_order)
    if smooth and _confirms(values, model):
        improved = _improved(values, model)
        if (error := _on_close_grids(improved.changes, improved.next_term)) is not None:
            return Limit(improved.value, error, improved.gain, observed_order)
    # Lattices grow by the same factor at every level, and grids by two factors in turn.
    evenly = math.isclose(resolutions[-1] / resolutions[-2], growth)
    across_two = _across_two(values, noise, observed_order, evenly)
    # The coarsest of the values that this reads may be far off, where the finest alone are orderly.
    if not evenly:
        unextrapolated = min(_spread(values, window=5), _monotone_tail(changes))
        return across_two._replace(error=min(across_two.error, unextrapolated + abs(across_two.value - values[-1])))
    if smooth and _has_settled(_fits(changes, model)):
        gain = 1 / (growth**2 - 1)
        error = _SETTLED_SAFETY * gain * max(abs(changes[-1]), abs(changes[-2]) / growth**2)
        if error < across_two.error:
            return Limit(values[-1] + gain * changes[-1], error, gain, observed_order)
    return across_two


def limit_of_finest(values: Sequence[float], resolutions: Sequence[float]) -> Limit:
    """The limit of values on close grids by the last four alone, where coarser ones are too far off to be of use.

    They are extrapolated at second order. The error is finite if the changes across two grids shrink at first order or
    faster.
    """
    if len(values) <= LEVELS_NEEDED:
        return Limit(values[-1], math.inf, 0.0, math.nan)
    improved = _improved(values, _model(resolutions, 2))
    before, last = values[-3] - values[-5], values[-1] - values[-3]
    shrinks = before * last > 0 and abs(before) >= 2 * abs(last)
    error = _FINEST_SAFETY * max(map(abs, improved.changes[-2:])) if shrinks else math.inf
    return Limit(improved.value, error, improved.gain, math.nan)


def _has_settled(fits: Sequence[float]) -> bool:
    """Whether the latest changes shrink at the model's order, after earlier ones that shrank at least as fast.

    Those came from levels too coarse for the expansion, and would swamp an error that rests on extrapolating them.
    """
    return (
        len(fits) >= _SETTLED_FITS and abs(fits[0] - 1) < _LATEST_FIT and min(fits[1:_SETTLED_FITS]) > 1 - _LATEST_FIT
    )


@shared
def _regular_ratios(changes: Sequence[float], model: Sequence[float], window: tuple[float, float]) -> int:
    """How many of the two latest ratios, counted back from the last, follow a model."""
    fits, count = _fits(changes, model), 0
    while count < min(len(fits), 2) and window[0] < fits[count] < window[1]:
        count += 1
    return count


@shared
def _after_doubling(changes: Sequence[float], model: Sequence[float], order: int, smooth: bool) -> float:
    """The error of the last extrapolated value, from the changes between extrapolated values.

    `model` is the next term of the expansion, which shrinks by 4^order a level. If the changes follow it, the error is
    their tail times a safety factor. Otherwise it is twice the last change, or a share of the one before if larger.
    """
    last, before, shrink = abs(changes[-1]), abs(changes[-2]), 4**order
    regular, expands = _regular_ratios(changes, model, _REGULAR_IF_DOUBLING), smooth and order == 2
    if regular == 2 and order == 2 and not smooth:
        # A free boundary leaves an irregular part of the size of the last change, however regular that looks.
        return _TAIL_SAFETY * max(last, before / shrink)
    if regular == 2 or (regular and expands):
        safety = _CONFIRMED_SAFETY if regular == 2 else _UNCONFIRMED_SAFETY
        return max(last, before / shrink) * safety / (shrink - 1)
    return max(_TAIL_SAFETY * last, before / (_FASTEST_SHRINK if expands else order))


def _on_close_grids(changes: Sequence[float], model: Sequence[float]) -> float | None:
    """The error of the last extrapolated value on close grids, or None if those values are too irregular.

    `model` is the next term of the expansion. The error is the last change between extrapolated values, at least a
    quarter of the one before, and is widened unless two ratios confirm the model.
    """
    last, least = abs(changes[-1]), abs(changes[-2]) / _FASTEST_SHRINK
    regular = _regular_ratios(changes, model, _REGULAR_IF_CLOSE)
    if not (regular or last < least):
        return None
    return max(last, least) * (1.0 if regular == 2 else _FIRST_ORDER_ALLOWANCE)


def _across_two(values: Sequence[float], noise: float, observed: float, evenly: bool) -> Limit:
    """The limit of irregular values on close grids, every second of which doubles the resolution.

    Extrapolating across two of them amplifies their noise less. The error allows for a part of first order.

    The improved values are v[k] + (v[k] - v[k-2]) / 3, and the error is a multiple of how far the last few differ. If
    the changes v[k] - v[k-2] shrink more slowly than at first order, it is at least their tail. `observed` is the order
    to report, and `evenly` says that the resolution grows by the same factor at every level.
    """
    if len(values) <= LEVELS_NEEDED:
        return Limit(values[-1], math.inf, 0.0, observed)
    gain = 1 / (2**2 - 1)
    double_changes = [fine - coarse for coarse, fine in zip(values, values[2:], strict=False)]
    improved = [value + gain * change for value, change in zip(values[2:], double_changes, strict=True)]
    earlier = gain * abs(improved[-2] - improved[-4]) if len(improved) > 3 else 0.0
    error = _IRREGULAR_SAFETY * max(2 * abs(improved[-1] - improved[-2]), abs(improved[-1] - improved[-3]), earlier)
    if abs(double_changes[-1]) > noise and 0 < (shrink := double_changes[-3] / double_changes[-1]) < _BELOW_FIRST_ORDER:
        if evenly:
            # A lattice's values are erratic, so one change can be small by chance where those before it are not.
            for back, change in enumerate(double_changes[-4:-6:-1], 3):
                shrink = max(shrink, abs(change / double_changes[-1]) ** (2 / back))
        error = max(error, _series(abs(double_changes[-1]), min(shrink, _BELOW_FIRST_ORDER)))
    return Limit(improved[-1], error, gain, observed, back=2)


@shared
def _tail(changes: Sequence[float], growth: float, noise: float) -> float:
    """The sum of all changes still to come, if they shrink no faster than they have lately, nor than at order 1."""
    oldest, before, last = abs(changes[-3]), abs(changes[-2]), abs(changes[-1])
    if max(before, last) <= noise:
        return max(before, last)
    shrink = min(growth, math.sqrt(max(oldest, before) / max(last, noise)))
    return _series(max(last, before / growth), shrink)


def _monotone_tail(changes: Sequence[float]) -> float:
    """The changes still to come, if the last four have one sign and each is smaller than the one before; or inf.

    Grids grow by two factors in turn, so only pairs of changes form a geometric series. At order 1 they halve.
    """
    recent = changes[-4:]
    orderly = len(changes) > 4 and all(0 < after / before < 1 for before, after in pairwise(recent) if before)
    if not (orderly and all(recent)):
        return math.inf
    before, last = abs(sum(recent[:2])), abs(sum(recent[2:]))
    return _series(last, min(before / last, 2))


@shared
def _spread(values: Sequence[float], window: int) -> float:
    """Twice the range of the last values, which span a factor of 4 in resolution; or inf if ranges do not shrink.

    It bounds the error at any order from 0.3 up, however irregular the values, as where two errors cancel for a while.
    """
    earlier = values[-window - window // 2 : -(window // 2)]
    if len(earlier) < window:
        return math.inf
    now, before = max(values[-window:]) - min(values[-window:]), max(earlier) - min(earlier)
    return _TAIL_SAFETY * now if 2 * now < before else math.inf


@shared
def _series(last: float, shrink: float) -> float:
    """A bound on the geometric series of changes that follows the last."""
    return _TAIL_SAFETY * last / (shrink - 1) if shrink > _SLOWEST_SHRINK else math.inf

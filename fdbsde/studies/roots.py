"""Roots of many functions at once, with errors, where each value is dear and has an error of its own.

A rough and cheap version of the functions gives each root and the shape around it. The accurate version is then tried
just above and just below, and a root counts only between two values that differ from 0 by more than their errors. A
small residual alone would not do: a function that is flat has one everywhere.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..formulas.tree import Array
from .trials import Curve, Flags, Places, Points, Trials

# The values of the functions of some rows at u, and their errors. A function that has no value there gives NaN.
Functions = Callable[[Places, Array], tuple[Array, Array]]
_MOST_ROUGH_TRIALS, _MOST_TRIALS = 8, 50
# The rough search ends this close to a point that it has tried, and keeps its points at least `_APART`.
_CLOSE, _APART = 0.03, 0.01
# It also ends where values far apart are within this share of their errors of 0, since the function is then flat.
_LEVEL_SHARE = 0.01
# A step is aimed past the root by twice the error and this share of the residual, for the error of the slope.
_OVERSHOOT = 0.05
# The rough curve is believed across a bracket over which its slope is right, and changes, within these shares.
_SLOPE_MISMATCH, _SLOPE_CHANGE = 0.1, 0.3
# Across a bracket no wider than this, a function is taken to bend only one way.
_NARROW = 0.1
# A root that is open by more than this either way is not fixed.
_UNFIXED = 0.1


class Outcome(enum.IntEnum):
    FOUND = enum.auto()
    NOT_FIXED = enum.auto()
    OUT_OF_RANGE = enum.auto()
    NO_VALUE = enum.auto()
    JUMP = enum.auto()


class Roots(NamedTuple):
    """The outcome of each row, with an interval `low` to `high` in u, and the `least` and `most` f that was seen.

    The interval holds the root `u` or the jump; or f is 0 within its error all over it; or it is all that was tried.
    Without a root, `u` is the best point, or the one at which the function had no value.
    """

    outcome: Places
    u: Array
    low: Array
    high: Array
    least: Array
    most: Array


def guessed_roots(functions: Functions, start: Array) -> Curve:
    """The curve of each function at its root. With no root it is at the best point, with a tiny slope or NaN."""
    guess = Curve(start.copy(), np.zeros_like(start), np.full_like(start, np.nan), np.zeros_like(start))
    unknown, trials, u = Curve(*np.array(guess)), Trials(start), start
    for _ in range(_MOST_ROUGH_TRIALS):
        new = Points(u, *functions(trials.rows, u))
        with np.errstate(all="ignore"):
            is_lost = trials.add(new) | (trials.count == 0)
            step = trials.toward(np.zeros_like(u), unknown.of(trials.rows))
            distance = np.fmin.reduce(abs(trials.points.u - step.u[:, None]), axis=1)
            found = step.sure & (distance < _CLOSE) & (trials.count >= 3)
            best = np.where(trials.count == 0, trials.start, trials.at(trials.nearest()).u)
            guess.u[trials.rows] = np.where(found, step.u, best)
            low, high = trials.at(0), trials.at(trials.count - 1)
            # A slope this small says only which way the function rises.
            rise = np.where(abs(high.f - low.f) > high.error + low.error, np.copysign(1e-300, high.f - low.f), np.nan)
            guess.slope[trials.rows] = np.where(found, step.curve.slope_at(step.u), rise)
            guess.bend[trials.rows] = np.where(found, step.curve.bend, 0.0)
        lowest, highest = _span(trials.points.u, abs(trials.points.f) <= _LEVEL_SHARE * trials.points.error)
        is_open = ~(found | is_lost | step.blocked | (highest - lowest > 2 * _UNFIXED))
        trials.keep(is_open)
        if not is_open.any():
            break
        u = np.where((distance < _APART) & step.sure, step.u + 2 * _APART, step.u)[is_open]
    return guess


def roots(functions: Functions, guess: Curve, start: Array, tol: float) -> Roots:
    """The roots near a guess, of functions whose errors are at most `tol`. It is 0 if that is not known.

    A function that has no value at the guess is tried at `start`.
    """
    found = Roots(np.zeros(len(start), np.intp), *np.full((5, len(start)), np.nan))
    with np.errstate(all="ignore"):
        # The first value should be clear of 0 too. It is sought on the steeper side, which surely has it.
        u = guess.reaching(np.copysign(1.5 * tol, guess.bend * guess.slope))
    u = np.where(abs(u - guess.u) < _UNFIXED, u, guess.u)
    trials = Trials(guess.u)
    for trial in range(1, _MOST_TRIALS + 1):
        new = Points(u, *functions(trials.rows, u))
        with np.errstate(all="ignore"):
            is_lost = trials.add(new) | ((trials.count == 0) & (u == start[trials.rows]))
            verdict, u = _judged(trials, guess.of(trials.rows), tol, trial == _MOST_TRIALS)
        verdict.outcome[is_lost], verdict.u[is_lost] = Outcome.NO_VALUE, new.u[is_lost]
        for whole, part in zip(found, verdict, strict=True):
            whole[trials.rows] = part
        u = np.where(trials.count == 0, start[trials.rows], u)[verdict.outcome == 0]
        trials.keep(verdict.outcome == 0)
        if not len(u):
            break
    return found


def _judged(trials: Trials, guess: Curve, tol: float, is_last: bool) -> tuple[Roots, Array]:
    """What the trials show, with the outcome 0 for a row that is still open, and the next u for such rows."""
    u, f, errors = trials.points
    fits, best = abs(f) <= errors, trials.at(trials.nearest())
    error = np.fmax(best.error, np.max(errors, axis=1, where=fits, initial=0))
    left, right, has_bracket = _bracket(np.where(abs(f) > errors, np.sign(f), 0), u)
    low, high = trials.at(left), trials.at(right)
    # A guess that the first two trials did not bear out is not believed later, when it could only agree by chance.
    believed = guess._replace(slope=np.where(trials.count == 2, guess.slope, np.nan))
    root, noise, bound = _interpolated(low, high, trials.at(left - 1), trials.at(right + 1), believed)
    slope = abs(high.f - low.f) / (high.u - low.u)
    is_found = has_bracket & ((bound - noise) * slope <= np.maximum(3 * error, tol / 4))

    # The next value is to lie on the side of 0 where the nearest is missing or farther, or else on the flatter side.
    seen = np.sum(np.sign(f), axis=1, where=abs(f) > errors)
    side = np.where(seen == 0, np.where(guess.bend * guess.slope < 0, 1, -1), -np.sign(seen))
    side = np.where(has_bracket, np.sign(low.f + high.f), side)
    step = trials.toward(side * (2 * error + _OVERSHOOT * abs(best.f)), guess)

    fitting = _span(u, fits)
    is_over = (step.exhausted & ~has_bracket) | is_last
    is_flat = ~has_bracket & fits.any(axis=1) & (is_over | step.blocked | (fitting[1] - fitting[0] > 2 * _UNFIXED))
    jumps = has_bracket & (is_last | (high.u - low.u < 1e-12))
    cases = [is_found & (bound <= _UNFIXED), is_found, is_flat, jumps, is_over]
    outcomes = [Outcome.FOUND, Outcome.NOT_FIXED, Outcome.NOT_FIXED, Outcome.JUMP, Outcome.OUT_OF_RANGE]
    lowest = np.select(cases[:4], [root - bound, low.u, fitting[0], low.u], trials.at(0).u)
    highest = np.select(cases[:4], [root + bound, high.u, fitting[1], high.u], trials.at(trials.count - 1).u)
    extremes = np.fmin.reduce(f, axis=1), np.fmax.reduce(f, axis=1)
    return Roots(np.select(cases, outcomes, 0), np.where(has_bracket, root, best.u), lowest, highest, *extremes), step.u


def _span(u: Array, chosen: Flags) -> tuple[Array, Array]:
    """The least and the greatest of the chosen u in each row."""
    return np.min(u, axis=1, where=chosen, initial=np.inf), np.max(u, axis=1, where=chosen, initial=-np.inf)


def _bracket(signs: Array, u: Array) -> tuple[Places, Places, Flags]:
    """The places of the closest two points of opposite sign with only zeros between, and whether there are such."""
    places = np.arange(signs.shape[1])
    latest = np.maximum.accumulate(np.where(signs != 0, places, 0), axis=1)
    before = np.roll(latest, 1, axis=1) * (places > 0)
    changes = signs * np.take_along_axis(signs, before, axis=1) < 0
    right = np.argmin(np.where(changes, u - np.take_along_axis(u, before, axis=1), np.inf), axis=1)
    return before[np.arange(len(right)), right], right, np.count_nonzero(changes, axis=1) > 0


def _interpolated(low: Points, high: Points, below: Points, above: Points, guess: Curve) -> tuple[Array, Array, Array]:
    """The root of the chord of a bracket, its error from the errors of the two ends, and its whole error.

    `below` and `above` are the next points outside the bracket. The whole error adds how far the function may bend away
    from the chord, and is never more than the distance to the farther end.
    """

    def zero(first: Points, second: Points, first_shift: int = 0, second_shift: int = 0) -> Array:
        """The root of the line through two points, each moved by a multiple of its error."""
        first_f, second_f = first.f + first_shift * first.error, second.f + second_shift * second.error
        return first.u - first_f * (second.u - first.u) / (second_f - first_f)

    root, width = zero(low, high), high.u - low.u
    noise = np.maximum(abs(zero(low, high, 1, 1) - root), abs(zero(low, high, -1, -1) - root))
    near, far = np.minimum(root - low.u, high.u - root), np.maximum(root - low.u, high.u - root)
    mismatch = abs((high.f - low.f) / width / guess.slope_at(low.u + width / 2) - 1)
    change = abs(guess.bend) * width
    bending = np.where((mismatch < _SLOPE_MISMATCH) & (change < _SLOPE_CHANGE), near * (2 * mismatch + change), np.nan)
    # A function that bends only one way has its root between that of the chord and that of a neighbouring chord.
    for end, outer in ((low, below), (high, above)):
        is_clear = np.sign(end.f) * (outer.f - end.f) > outer.error + end.error
        distance = np.maximum(abs(zero(end, outer, 0, 1) - root), abs(zero(end, outer, 0, -1) - root))
        bending = np.fmin(bending, np.where(is_clear & (width < _NARROW), distance, np.nan))
    return root, noise, np.fmin(far, noise + bending)

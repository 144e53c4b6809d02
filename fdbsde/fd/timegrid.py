"""Time steps, backward from maturity.

The solution starts from a kink at maturity and at each date of the schedule, and then changes like the root of
the time since. So steps are uniform in that root. A period is the time between two dates. A break is a time at which
a coefficient or a payoff jumps or has a kink; breaks cut a period into pieces, and no step crosses one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..formulas.tree import Array
from ..problem.schedule import Schedule
from ..runtime.jit import kernel, shared
from .many_dates import period_spread
from .spacing import apportion, insert_sorted

# A step solves u - IMPLICIT F(u) = u_before + EXPLICIT F(u_before) + MOMENTUM (u_before - u_before_that).
# BEGIN and END are its times, moved just inside the step where a coefficient may jump. F is the operator in space.
# FRESH is 1 where F(u_before) must be evaluated anew: at the first step of a piece, and whenever the implicit weight is
# under 1/2. Elsewhere a line recovers it from the equation of the step before, which divides by that weight.
BEGIN, END, LENGTH, IMPLICIT, EXPLICIT, MOMENTUM, FRESH, PLAN_COLUMNS = range(8)
# Coefficients that change in time are surveyed in so many equal parts of the maturity, and between the breaks.
_SURVEY_PARTS = 16


class Steps(NamedTuple):
    """`plan` has a row for each step, and `times` one entry more. Period k is steps `starts[k]` to `starts[k + 1]`."""

    plan: Array
    times: Array
    starts: NDArray[np.int64]


class Stepping(NamedTuple):
    """The scheme in time.

    `omega` weighs the implicit side. The first `damping` steps of each period are two implicit half steps each
    (Rannacher, 1984). With `stiff`, every second step is BDF2, which makes pairs of steps L-stable. Of the periods that
    are shorter than `short`, only the one at maturity is damped.
    """

    omega: float
    damping: int
    stiff: bool
    short: float = 0.0


@kernel
def cut_into_pieces(maturity: float, dates: Array, breaks: Array) -> Array:
    """The pieces, going backward. Each is a row of its period's latest time, its own latest time and its earliest."""
    pieces, count, gap = np.empty((len(dates) + len(breaks) + 1, 3)), 0, 1e-9 * maturity
    top, next_break = maturity, len(breaks) - 1
    for k in range(len(dates), -1, -1):
        begin, bottom = top, dates[k - 1] if k else 0.0
        while next_break >= 0 and breaks[next_break] > bottom + gap:
            if breaks[next_break] < top - gap:
                pieces[count, 0], pieces[count, 1], pieces[count, 2] = top, begin, breaks[next_break]
                begin, count = breaks[next_break], count + 1
            next_break -= 1
        if top > 0:
            pieces[count, 0], pieces[count, 1], pieces[count, 2] = top, begin, bottom
            count += 1
        top = bottom
    return pieces[:count]


@kernel
def piece_lengths(pieces: Array, graded: bool) -> Array:
    """The length of each piece: if `graded`, in the root of the time to its period's later end."""
    lengths = np.empty(len(pieces))
    for k, (top, begin, end) in enumerate(pieces):
        lengths[k] = math.sqrt(top - end) - math.sqrt(top - begin) if graded else (top - end) - (top - begin)
    return lengths


@shared
def steps_for(lengths: Array, maturity: float, resolution: float, least: int) -> int:
    """The count of graded steps that is as fine as `resolution` steps are for a problem without dates.

    It is resolution sqrt(L / sqrt(T)), rounded up, plus `least` for each piece after the first. L is the total of the
    pieces' `lengths`.
    """
    count = math.ceil(resolution * math.sqrt(lengths.sum() / math.sqrt(maturity)) - 1e-9)
    return max(count, 0) + least * (len(lengths) - 1)


@kernel
def survey_times(maturity: float, breaks: Array, steady: bool) -> tuple[Array, Array]:
    """Times at which to survey the coefficients, and the share of the maturity that each stands for."""
    if steady:
        return np.zeros(1), np.ones(1)
    cuts, count = np.empty(_SURVEY_PARTS + 1 + len(breaks)), _SURVEY_PARTS + 1
    for k in range(count):
        cuts[k] = maturity / _SURVEY_PARTS * k
    for time in breaks:
        count = insert_sorted(cuts, count, time)
    times, shares = np.empty(count - 1), np.empty(count - 1)
    for k in range(count - 1):
        times[k], shares[k] = (cuts[k + 1] + cuts[k]) / 2, (cuts[k + 1] - cuts[k]) / maturity
    return times, shares


class TimeGrid:
    """The periods between the schedule's dates, each cut into `pieces` at the `breaks`.

    If `graded`, steps are uniform in the root of the time to the period's later end; otherwise in time itself.
    `spread` is the `period_spread`, which is under 1 if there are many dates.
    """

    def __init__(self, schedule: Schedule, breaks: Array, graded: bool = True) -> None:
        self.maturity, self.graded = schedule.maturity, graded
        dates = np.array(schedule.dates, dtype=float)
        self.pieces, self.spread = cut_into_pieces(self.maturity, dates, breaks), period_spread(dates, self.maturity)
        self._lengths = piece_lengths(self.pieces, graded)
        self._counts: dict[int, NDArray[np.int64]] = {}

    def steps_for(self, resolution: float, least: int) -> int:
        return steps_for(self._lengths, self.maturity, resolution, least)

    def first_spread(self, count: int) -> float:
        """About the root of the length of a period's first step, among `count` graded steps."""
        return float(self._lengths.sum()) / count

    def counts(self, count: int) -> NDArray[np.int64]:
        """How many of `count` steps each piece has."""
        if count not in self._counts:
            self._counts[count] = apportion(self._lengths, count, 1)
        return self._counts[count]

    def follow(self, other: TimeGrid) -> None:
        """Share out the steps as another does, if it has as many pieces."""
        if len(self.pieces) == len(other.pieces):
            self._lengths, self._counts = other._lengths, other._counts

    def steps(self, count: int, parts: int, stepping: Stepping) -> Steps:
        """`count` steps, each cut into `parts`."""
        if count < len(self.pieces):
            raise InputError(
                f"steps = {count * parts} is too few for the exercise dates and the breaks in the coefficients; "
                f"use at least {len(self.pieces) * parts}"
            )
        return plan_steps(self.pieces, self.counts(count), parts, self.graded, stepping)


@kernel
def plan_steps(pieces: Array, counts: NDArray[np.int64], parts: int, graded: bool, stepping: Stepping) -> Steps:
    """The steps through some pieces, of which each has its count of steps, cut into `parts`."""
    omega, damping, stiff, short = stepping
    nudge = 1e-12 * pieces[0, 0]
    total = counts.sum() * parts
    most_rows = total + min(damping * len(counts), total)
    plan, times = np.zeros((most_rows, PLAN_COLUMNS)), np.empty(most_rows + 1)
    starts = np.empty(len(counts) + 1, dtype=np.int64)
    times[0] = pieces[0, 0]
    row = periods = taken = 0
    for piece in range(len(counts)):
        top, begin, end = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        if begin == top:
            starts[periods] = row
            last = piece
            while last + 1 < len(counts) and pieces[last + 1, 0] == top:
                last += 1
            periods, taken = periods + 1, damping if piece and top - pieces[last, 2] < short else 0
        first_row, count = row, counts[piece] * parts
        for j in range(1, count + 1):
            share = j / count
            if j == count:
                target = end
            elif graded:
                root = math.sqrt(top - begin) * (1 - share) + math.sqrt(top - end) * share
                target = top - root * root
            else:
                target = begin + (end - begin) * share
            halves = 2 if taken < damping else 1
            length = (times[row] - target) / halves
            for half in range(halves):
                times[row + 1] = target + length * (halves - 1 - half)
                weight = 1.0 if halves == 2 else omega
                plan[row, BEGIN], plan[row, END], plan[row, LENGTH] = times[row], times[row + 1], length
                plan[row, IMPLICIT], plan[row, EXPLICIT] = weight * length, (1 - weight) * length
                plan[row, FRESH] = row == first_row or weight < 0.5
                if stiff and halves == 1 and row > first_row and (count - j) % 2 == 0:
                    # BDF2 with unequal steps, on every second step counted back from the last of the piece.
                    ratio = length / plan[row - 1, LENGTH]
                    plan[row, IMPLICIT], plan[row, EXPLICIT] = length * (1 + ratio) / (1 + 2 * ratio), 0.0
                    plan[row, MOMENTUM] = ratio * ratio / (1 + 2 * ratio)
                row += 1
            taken += 1
        plan[first_row, BEGIN] -= nudge * (piece > 0)
        plan[row - 1, END] += nudge * (end > 0)
    starts[periods] = row
    return Steps(plan[:row], times[: row + 1], starts[: periods + 1])

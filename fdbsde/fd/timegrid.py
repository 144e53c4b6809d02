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
from ..runtime.jit import kernel
from .domain.spacing import apportion

# A step solves u - IMPLICIT F(u) = u_before + EXPLICIT F(u_before) + MOMENTUM (u_before - u_before_that).
# BEGIN and END are its times, moved just inside the step where a coefficient may jump. F is the operator in space.
# FRESH is 1 where F(u_before) must be evaluated anew: at the first step of a piece, and whenever the implicit weight is
# under 1/2. Elsewhere a line recovers it from the equation of the step before, which divides by that weight.
BEGIN, END, LENGTH, IMPLICIT, EXPLICIT, MOMENTUM, FRESH, PLAN_COLUMNS = range(8)


class Steps(NamedTuple):
    """`plan` has a row for each step, and `times` one entry more. Period k is steps `starts[k]` to `starts[k + 1]`."""

    plan: Array
    times: Array
    starts: NDArray[np.int64]


class Stepping(NamedTuple):
    """The scheme in time.

    `omega` weighs the implicit side. The first `damping` steps of each period are two implicit half steps each
    (Rannacher, 1984). With `stiff`, every second step is BDF2, which makes pairs of steps L-stable.
    """

    omega: float
    damping: int
    stiff: bool


class TimeGrid:
    """The periods between the schedule's dates, each cut into pieces at the `breaks`.

    If `graded`, steps are uniform in the root of the time to the period's later end; otherwise in time itself.
    """

    def __init__(self, schedule: Schedule, breaks: Array, graded: bool = True) -> None:
        maturity = schedule.maturity
        self.maturity, self.graded = maturity, graded
        tops = [maturity, *(date for date in reversed(schedule.dates) if date > 0)]
        pieces = []
        gap = 1e-9 * maturity
        for top, bottom in zip(tops, [*tops[1:], 0.0], strict=True):
            cuts = [top, *(time for time in breaks[::-1] if bottom + gap < time < top - gap), bottom]
            pieces += [(top, cuts[k], cuts[k + 1]) for k in range(len(cuts) - 1)]
        self._pieces = np.array(pieces)
        power = 0.5 if graded else 1.0
        self._weights = np.array([(top - end) ** power - (top - begin) ** power for top, begin, end in pieces])
        self.pieces = len(pieces)
        self._counts: dict[int, NDArray[np.int64]] = {}

    def steps_for(self, resolution: float, least: int = 2) -> int:
        """The count that is as fine as `resolution` steps are for a problem without dates.

        It is resolution sqrt(L / L0), rounded up, plus `least` for each piece after the first. L is the total length of
        the pieces, in the root of time if graded, and L0 is that length without dates.
        """
        whole = self.maturity ** (0.5 if self.graded else 1.0)
        return max(math.ceil(resolution * math.sqrt(math.fsum(self._weights.tolist()) / whole) - 1e-9), 0) + least * (
            self.pieces - 1
        )

    def counts(self, count: int) -> NDArray[np.int64]:
        """How many of `count` steps each piece has."""
        if count not in self._counts:
            self._counts[count] = apportion(self._weights, count, 1)
        return self._counts[count]

    def follow(self, other: TimeGrid) -> None:
        """Share out the steps as another does, if it has as many pieces."""
        if self.pieces == other.pieces:
            self._weights, self._counts = other._weights, other._counts

    def steps(self, count: int, parts: int, stepping: Stepping) -> Steps:
        """`count` steps, each cut into `parts`."""
        if count < self.pieces:
            raise InputError(
                f"steps = {count * parts} is too few for the exercise dates and the breaks in the coefficients; "
                f"use at least {self.pieces * parts}"
            )
        return Steps(*_plan(self._pieces, self.counts(count) * parts, self.graded, stepping))


@kernel
def _plan(
    pieces: Array, counts: NDArray[np.int64], graded: bool, stepping: Stepping
) -> tuple[Array, Array, NDArray[np.int64]]:
    """The fields of `Steps`. A piece is a row of its period's latest time, its own latest time and its earliest."""
    omega, damping, stiff = stepping
    nudge = 1e-12 * pieces[0, 0]
    most_rows = counts.sum() + min(damping * len(counts), counts.sum())
    plan, times, starts = (
        np.zeros((most_rows, PLAN_COLUMNS)),
        np.empty(most_rows + 1),
        np.empty(len(counts) + 1, dtype=np.int64),
    )
    times[0] = pieces[0, 0]
    row = periods = taken = 0
    for piece in range(len(counts)):
        top, begin, end = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        if begin == top:
            starts[periods] = row
            periods, taken = periods + 1, 0
        first_row = row
        for j in range(1, counts[piece] + 1):
            share = j / counts[piece]
            if j == counts[piece]:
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
                if stiff and halves == 1 and row > first_row and (counts[piece] - j) % 2 == 0:
                    # BDF2 with unequal steps, on every second step counted back from the last of the piece.
                    ratio = length / plan[row - 1, LENGTH]
                    plan[row, IMPLICIT], plan[row, EXPLICIT] = length * (1 + ratio) / (1 + 2 * ratio), 0.0
                    plan[row, MOMENTUM] = ratio * ratio / (1 + 2 * ratio)
                row += 1
            taken += 1
        plan[first_row, BEGIN] -= nudge * (piece > 0)
        plan[row - 1, END] += nudge * (end > 0)
    starts[periods] = row
    return plan[:row], times[: row + 1], starts[: periods + 1]

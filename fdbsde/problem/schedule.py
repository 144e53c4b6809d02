"""The dates of a contract, and the order in which its conditions act on each."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, shown
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, Node, evaluate, in_first_row, number
from .conditions import Ceiling, Condition, KnockOut, Obstacle, first_of
from .frozen import Frozen
from .misreadings import warn_of_input, warn_of_misread_dates

MAX_DATES = 100_000
# Times that differ by less than this share of the maturity are one date.
DATE_ROUNDING = 1e-12
_IGNORES_LATE_DATES = ContextVar("ignores_late_dates", default=False)


@dataclass(frozen=True)
class Term(Frozen):
    """A term of a contract, as the user states it. Each field of a `Problem` that holds one joins its schedule."""

    def condition(self, scope: Scope, terminal: Node) -> Condition:
        """The condition that this term puts on u. `terminal` is the terminal function, as a formula in t and x."""
        raise NotImplementedError


class _Entry(NamedTuple):
    """One date of the condition `conditions[place]` of a schedule. `day` orders calendar days that share the time."""

    date: float
    day: int
    place: int


class Schedule:
    """The conditions of a problem, by date.

    Attributes
    ----------
    conditions : in the order in which they act, going backward.
    obstacle : the right to exercise, or None.
    ceiling, knock_out : a right to cancel and a barrier that hold at all times, or None.
    dates : all dates before maturity, increasing. They may include 0.
    """

    def __init__(self, conditions: Iterable[Condition], maturity: float) -> None:
        self.maturity = maturity
        # `turn` is the place of a condition in the order of a date: 0 for an event, above 0 for a right or barrier.
        self.conditions = tuple(sorted(conditions, key=lambda each: each.turn))
        self._continuous = {place: each for place, each in enumerate(self.conditions) if each.continuous}
        self.obstacle = first_of(Obstacle, self.conditions)
        self.ceiling = first_of(Ceiling, self._continuous.values())
        self.knock_out = first_of(KnockOut, self._continuous.values())
        dated = (each for each in self.conditions if not each.continuous)
        self._dated_knock_out = first_of(KnockOut, dated)
        self._by_date = dict(map(self._acting, self._groups()))
        self.dates = tuple(date for date in self._by_date if date < maturity)

    def _groups(self) -> list[list[_Entry]]:
        """The dates of all conditions, in groups that differ only by rounding."""
        entries = sorted(
            _Entry(date, day, place)
            for place, each in enumerate(self.conditions)
            for date, day in zip_longest(each.dates, each.days, fillvalue=0)
        )
        groups: list[list[_Entry]] = []
        for entry in entries:
            if not groups or entry.date - groups[-1][0].date > DATE_ROUNDING * self.maturity:
                groups.append([])
            groups[-1].append(entry)
        return groups

    def _acting(self, group: list[_Entry]) -> tuple[float, tuple[Condition, ...]]:
        """The date of a group, and its conditions in order. An exercise date is kept exact, for methods look it up."""
        date = max(group, key=lambda entry: self.conditions[entry.place] is self.obstacle).date
        acting: list[Condition] = []
        for day in sorted({entry.day for entry in group}, reverse=True):
            on_day = self._on_day(date, {entry.place for entry in group if entry.day == day})
            # A right or a barrier that has just acted has nothing left to do.
            acting += on_day[1:] if acting[-1:] == on_day[:1] and on_day[0].turn > 0 else on_day
        return date, tuple(acting)

    def _on_day(self, date: float, places: set[int]) -> list[Condition]:
        """The conditions that act on one day, in order: those at these places, and the continuous ones."""
        acting = [self.conditions[place] for place in sorted(places | self._continuous.keys())]
        if acting[0].turn > 0:
            return acting
        # Continuous conditions hold just after the events too. Before maturity, time steps have applied the rights.
        rights = [each for each in self._continuous.values() if each is not self.knock_out and date == self.maturity]
        return [*rights, *filter(None, [self.knock_out]), *acting]

    def at(self, date: float) -> tuple[Condition, ...]:
        """The conditions of one of the `dates` or of maturity, in order. The continuous ones are among them."""
        return self._by_date.get(date, ())

    @functools.cached_property
    def exercise_dates(self) -> tuple[float, ...]:
        """The obstacle's dates before maturity; none if it is continuous."""
        if self.obstacle is None or self.obstacle.continuous:
            return ()
        return tuple(date for date in dict.fromkeys(self.obstacle.dates) if date < self.maturity)

    @functools.cached_property
    def _first_exercise_dates(self) -> tuple[list[float], list[float]]:
        """Two lists of exercise dates, by which dated conditions act before the holder may, in forward time.

        On those of the first, nothing does but perhaps the barrier, so u is at least the payoff unless it is knocked
        out. On those of the second, something does.
        """
        holder_first, preceded = [], []
        for date in self.exercise_dates:
            dated = (each for each in self.at(date)[::-1] if not each.continuous)
            before = set(takewhile(lambda each: each is not self.obstacle, dated))
            holder_first += [date] if before <= {self._dated_knock_out} else []
            preceded += [date] if before else []
        return holder_first, preceded

    def is_among(self, dates: ArrayLike, t: Array | float) -> NDArray[np.bool_]:
        """For each of the times t, whether it equals one of the increasing `dates` but for rounding."""
        rounding = DATE_ROUNDING * self.maturity
        return np.greater(np.searchsorted(dates, t + rounding, side="right"), np.searchsorted(dates, t - rounding))

    def apply(self, date: float, x: Array, u: Array) -> Array:
        """The values u (n,) just before a date, from those just after it, at states x (d, n). No `Move` may act."""
        for condition in self.at(date):
            u = evaluate(condition.update, t=date, x=x, y=u) + np.zeros_like(u)
        return u

    def above_obstacle(self, t: Array, x: Array, u: Array) -> Array:
        """Values (n,) at times (n,) and states (d, n), raised to the payoff wherever exercise is allowed."""
        if self.obstacle is None:
            return u
        if self.obstacle.continuous:
            return np.maximum(u, evaluate(self.obstacle.payoff, t=t, x=x))
        holder_first, preceded = self._first_exercise_dates
        allowed = self.is_among(holder_first, t)
        if (barrier := self._dated_knock_out) and preceded:
            allowed &= ~self.is_among(preceded, t) | (evaluate(barrier.distance, t=t, x=x) > 0)
        return np.where(allowed, np.maximum(u, evaluate(self.obstacle.payoff, t=t, x=x)), u)

    def within_limits(self, t: Array, x: Array, u: Array) -> Array:
        """Values (n,) at times (n,) and states (d, n), capped by a continuous ceiling and raised to the obstacle.

        Beyond a continuous barrier they are the rebate.
        """
        if self.ceiling is not None:
            u = np.minimum(u, evaluate(self.ceiling.payoff, t=t, x=x))
        u = self.above_obstacle(t, x, u)
        return u if self.knock_out is None else evaluate(self.knock_out.update, t=t, x=x, y=u)


@contextlib.contextmanager
def ignoring_late_dates() -> Iterator[None]:
    """Make `read_dates` drop dates after the maturity, in this thread, as the rows of a table need.

    A term that has no date left keeps its condition, which then never acts.
    """
    token = _IGNORES_LATE_DATES.set(True)
    try:
        yield
    finally:
        _IGNORES_LATE_DATES.reset(token)


def read_dates(scope: Scope, key: str, value: Any, word: str = "") -> tuple[float, ...]:
    """Read a key of dates: T/n, 2T/n, ..., T for a count n, or the listed times in order.

    `word` is what else the key accepts, such as "american". It serves only the error messages.
    """
    maturity = scope.maturity
    advice = "give " + (f'"{word}", ' if word else "") + "a whole number of dates, or a list of times"
    if isinstance(value, str) and value.isalpha() and not scope.defined(value):
        raise InputError(f"{key} = {shown(value)} is not known; {advice}")
    if is_list(value) and not value:
        raise InputError(f"{key} is empty; {advice}")
    warn_of_misread_dates(scope, key, value)
    node = scope.tree(key, value)
    if not node.vector:
        if not (node.value.is_integer() and 1 <= node.value <= MAX_DATES):
            raise InputError(f"{key} = {shown(value)} is not a count from 1 to {MAX_DATES}; {advice}")
        scope.dates.append(scope.lookup("T") * number(np.arange(1, node.value + 1) / node.value))
        return tuple(in_first_row(scope.dates[-1]).value.tolist())
    scope.dates.append(node)
    rounding, stated = DATE_ROUNDING * maturity, in_first_row(node).value
    times = np.sort(np.where(abs(stated - maturity) <= rounding, maturity, stated))
    if times[0] >= 0 and times[-1] > maturity == scope.calendar.shared.get(times[-1]):
        warn_of_input(f"{key} ends on the day after the maturity, which 30/360 gives the same time; it is left out", 6)
        times = times[times != times[-1]]
    if _IGNORES_LATE_DATES.get():
        times = times[times <= maturity]
    if np.any(times < 0) or np.any(times > maturity):
        raise InputError(f"{key} = {shown(value)} must lie between 0 and the maturity, {maturity:g}")
    return tuple(times[np.diff(times, prepend=-np.inf) > rounding].tolist())

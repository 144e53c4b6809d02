"""The dates of a contract, and the conditions that the solution meets at them.

Between dates u solves the PDE. Going backward through a date t, each of its conditions in turn sets

    u(t-, x) = update(t, x, y),  with y = u(t+, x).

Early exercise is update = max(y, payoff); a coupon would be y + amount.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, shown
from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, Node, evaluate
from .features import AMERICAN_EXERCISE, BERMUDAN_EXERCISE, DATED_CONDITION
from .frozen import Frozen

MAX_DATES = 100_000
# Times that differ by less than this share of the maturity are one date.
DATE_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Condition:
    """`update`, a scalar formula in t, x and y, replaces u at the increasing `dates`, which may include 0 and T."""

    update: Node
    dates: tuple[float, ...]

    @property
    def feature(self) -> str:
        """What a method must support to be given this condition."""
        return DATED_CONDITION

    def at_maturity(self, terminal: Node) -> Node:
        """The terminal function with this condition applied."""
        return substitute(self.update, {"y": terminal})


@dataclass(frozen=True, eq=False)
class Obstacle(Condition):
    """u >= `payoff` at the dates or, if `continuous`, at all times; its only date is then T."""

    payoff: Node
    continuous: bool

    @classmethod
    def below(cls, payoff: Node, dates: tuple[float, ...], continuous: bool) -> Obstacle:
        return cls(tree.apply("max", tree.Y, payoff), dates, payoff, continuous)

    @property
    def feature(self) -> str:
        return AMERICAN_EXERCISE if self.continuous else BERMUDAN_EXERCISE

    def at_maturity(self, terminal: Node) -> Node:
        return terminal if terminal is self.payoff else super().at_maturity(terminal)


@dataclass(frozen=True)
class Term(Frozen):
    """A term of a contract, as the user states it. Each field of a `Problem` that holds one joins its schedule."""

    def condition(self, scope: Scope, terminal: Node) -> Condition:
        """`terminal` is the problem's terminal function, as a formula in t and x."""
        raise NotImplementedError


class Schedule:
    """The conditions of a problem, by date.

    Attributes
    ----------
    conditions : in the order in which they act, going backward. The obstacle is last, so that the holder decides
        knowing what else the date brings.
    obstacle : the right to exercise, or None.
    dates : all dates before maturity, increasing. They may include 0.
    """

    def __init__(self, conditions: Iterable[Condition], maturity: float) -> None:
        self.maturity = maturity
        self.conditions = tuple(sorted(conditions, key=lambda condition: isinstance(condition, Obstacle)))
        self.obstacle = next((each for each in self.conditions if isinstance(each, Obstacle)), None)
        self._by_date = self._merged()
        self.dates = tuple(date for date in self._by_date if date < maturity)

    def _merged(self) -> dict[float, tuple[Condition, ...]]:
        """Of dates that differ only by rounding, the obstacle's stands, since methods look its dates up by value."""
        entries = sorted((date, rank) for rank, each in enumerate(self.conditions) for date in each.dates)
        groups: list[list[tuple[int, float]]] = []
        for date, rank in entries:
            if not groups or date - groups[-1][0][1] > DATE_ROUNDING * self.maturity:
                groups.append([])
            groups[-1].append((rank, date))
        always = {len(self.conditions) - 1} if self.obstacle and self.obstacle.continuous else set()
        merged = {}
        for group in groups:
            ranks = sorted({rank for rank, _ in group} | always)
            merged[max(group)[1]] = tuple(self.conditions[rank] for rank in ranks)
        return merged

    def at(self, date: float) -> tuple[Condition, ...]:
        """The conditions of one of the `dates` or of maturity, in order. A continuous obstacle is among them."""
        return self._by_date.get(date, ())

    @functools.cached_property
    def exercise_dates(self) -> tuple[float, ...]:
        """The obstacle's dates before maturity; none if it is continuous."""
        return tuple(date for date in self.obstacle.dates if date < self.maturity) if self.obstacle else ()

    def apply(self, date: float, x: Array, u: Array) -> Array:
        """u just before a date, from u (n,) just after it at the states x (d, n), with no smoothing."""
        for condition in self.at(date):
            u = evaluate(condition.update, t=date, x=x, y=u) + np.zeros_like(u)
        return u

    def above_obstacle(self, t: Array, x: Array, u: Array) -> Array:
        """Values (n,) at times (n,) and states (d, n), raised to the payoff wherever exercise is allowed."""
        if self.obstacle is None:
            return u
        dates, rounding = np.array(self.exercise_dates), DATE_ROUNDING * self.maturity
        on_date = np.searchsorted(dates, t + rounding, side="right") > np.searchsorted(dates, t - rounding)
        payoff = evaluate(self.obstacle.payoff, t=t, x=x)
        return np.where(on_date | self.obstacle.continuous, np.maximum(u, payoff), u)


def read_dates(scope: Scope, key: str, value: Any, word: str = "") -> tuple[float, ...]:
    """T/n, 2T/n, ..., T for a count n, or the listed times in order. The key also takes `word`, for a message."""
    maturity = scope.maturity
    mend = "give " + (f'"{word}", ' if word else "") + "a whole number of dates, or a list of times"
    if isinstance(value, str) and value.isalpha() and not scope.defined(value):
        raise InputError(f"{key} = {shown(value)} is not known; {mend}")
    if is_list(value) and not value:
        raise InputError(f"{key} is empty; {mend}")
    node = scope.tree(key, value)
    if not node.vector:
        if not (node.value.is_integer() and 1 <= node.value <= MAX_DATES):
            raise InputError(f"{key} = {shown(value)} is not a count from 1 to {MAX_DATES}; {mend}")
        return tuple(maturity * (k / node.value) for k in range(1, int(node.value) + 1))
    rounding = DATE_ROUNDING * maturity
    times = np.sort(np.where(abs(node.value - maturity) <= rounding, maturity, node.value))
    if times[0] < 0 or times[-1] > maturity:
        raise InputError(f"{key} = {shown(value)} must lie between 0 and the maturity, {maturity:g}")
    return tuple(times[np.diff(times, prepend=-np.inf) > rounding].tolist())

"""How accurate a solve must be, and how much work it may take to get there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Defaults(NamedTuple):
    """What a method aims at when it is not told. Work is in the method's own unit.

    Without `tol` it aims at `relative_error` times the value, or times `least_scale` if that is larger, within
    `budget`. With `tol` it may take `budget_with_tol`.
    """

    relative_error: float
    least_scale: float
    budget: float
    budget_with_tol: float


class Provisional(NamedTuple):
    """A value that is short of the goal, its error, and the `values` of the levels that it rests on."""

    value: float
    error: float
    values: Sequence[float]


# What a method has found while its steps are unstable.
NO_VALUE = Provisional(math.nan, math.inf, ())

BeforeLongRun = Callable[[Provisional], None]


@dataclass(frozen=True)
class Goal:
    """`tol` and `given_budget` are the user's, or None.

    `before_long_run` is called before work that is long and unlikely to reach `tol`. It may raise, to end the solve.
    """

    tol: float | None
    given_budget: float | None
    defaults: Defaults
    before_long_run: BeforeLongRun | None = field(default=None, kw_only=True)

    @property
    def budget(self) -> float:
        return self.given_budget or (self.defaults.budget_with_tol if self.tol else self.defaults.budget)

    def target(self, scale: float) -> float:
        """The error to reach, for a value of about this size."""
        return self.tol or self.defaults.relative_error * max(abs(scale), self.defaults.least_scale)

    def advice(self, remedy: str = "") -> str:
        """The end of a message on a missed target. Only a user who gave `tol` is advised to ask for less."""
        remedies = ", or ".join(filter(None, ["ask for less" if self.tol else "", remedy]))
        return f"; {remedies}" if remedies else ""


@dataclass(frozen=True)
class ReferenceGoal(Goal):
    """The goal of a refined answer whose only use is to measure the error of `value`, from sizes that were given."""

    value: float

    @property
    def budget(self) -> float:
        return self.defaults.budget

    def target(self, scale: float) -> float:
        # The error reported is the distance plus this, so at most 5/3 of the true one.
        return abs(scale - self.value) / 4

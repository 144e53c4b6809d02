"""Barriers, as a term of a contract."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_choice, shown
from ..formulas.scope import Scope
from ..formulas.tree import Node, apply, by_row, evaluate
from .conditions import KnockOut
from .schedule import Term, read_dates


@dataclass(frozen=True, kw_only=True)
class Barrier(Term):
    """A contract that ends, or begins, when `on` touches a level.

    Parameters
    ----------
    lower, upper : formula in t, optional
        At least one of them.
    on : scalar formula in x, default "x"
    kind : {"out", "in"}
        "out": at the touch the equation stops, and Y is the rebate. "in": at the touch Y becomes the solution without
        the barrier, and until then nothing is paid and no right can be used; if there is no touch, the rebate is paid
        at maturity.
    rebate : formula in t and x, default 0
    dates : "continuous", int or sequence of times or dates
        When the levels are watched.
    """

    lower: Any = None
    upper: Any = None
    on: Any = "x"
    kind: str = "out"
    rebate: Any = 0
    dates: Any = "continuous"

    def condition(self, scope: Scope, terminal: Node) -> KnockOut:
        """The barrier as a `KnockOut`. For a knock-in, that only says where and when the barrier is touched."""
        require_choice("barrier.kind", self.kind, ["out", "in"])
        continuous = self.dates == "continuous"
        dates = (scope.maturity,) if continuous else read_dates(scope, "barrier.dates", self.dates, "continuous")
        rebate = scope.function("barrier.rebate", self.rebate, "t x", ("x", "t x"))
        return KnockOut.where(self._distance(scope), rebate, dates, continuous)

    def _level(self, scope: Scope, key: str) -> Node | None:
        value = getattr(self, key)
        if value is None:
            return None
        level = scope.scalar(f"barrier.{key}", value, "t")
        scope.require_range(f"barrier.{key}", value, level)
        return level

    def _distance(self, scope: Scope) -> Node:
        """The signed distance from `on` to the nearer level, which is 0 or less at and beyond the barrier."""
        on = scope.scalar("barrier.on", self.on, "x")
        lower, upper = self._level(scope, "lower"), self._level(scope, "upper")
        if lower is None and upper is None:
            raise InputError("[barrier] needs the key 'lower' or 'upper'; add the level to watch")
        if on.variables <= {"modes"}:
            raise InputError(f"barrier.on = {shown(self.on)} must depend on x, as x[0] does")
        if lower is not None and upper is not None and (upper - lower).variables <= {"t"}:
            times, width = np.linspace(0, scope.maturity, 1025), upper - lower
            widths = np.min(by_row(width)) if width.constant else evaluate(width, t=times)
            for t in times[widths + 0 * times <= 0]:
                raise InputError(
                    f"barrier.lower = {shown(self.lower)} must stay below barrier.upper = {shown(self.upper)}, but "
                    f"does not at t = {t:g}; swap or correct them"
                )
        sides = [on - lower if lower else None, upper - on if upper else None]
        return functools.reduce(functools.partial(apply, "min"), filter(None, sides))

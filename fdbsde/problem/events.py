"""Dividends, coupons and fixings, as a term of a contract."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..errors import InputError, shown
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import Node
from .conditions import CashFlow, Condition, Move
from .schedule import Term, read_dates


@dataclass(frozen=True)
class Event(Term):
    """On each date, u(t-, x) = pays + u(t+, state). At maturity the terminal function sees the new state.

    Parameters
    ----------
    dates : int or sequence of times or dates
        T/n, 2T/n, ..., T for a count n; or those listed.
    state : formula in t and x, or one for each coordinate, optional
        The state after the event; by default it is unchanged. It stops at the bounds of the model's range, so a
        dividend that exceeds the price leaves a price of 0.
    pays : formula in t and x, or function, default 0
        To the holder, from the state before the event.
    """

    dates: Any
    state: Any = None
    pays: Any = 0

    def condition(self, scope: Scope, terminal: Node) -> Condition:
        dates = read_dates(scope, "events.dates", self.dates)
        update = tree.Y + scope.function("events.pays", self.pays, "t x", ("x", "t x"))
        state = tree.X if self.state is None else scope.tree("events.state", self.state, "t x")
        if state is tree.X:
            return CashFlow(update, dates)
        if not state.vector and "x" in state.variables and scope.dimension > 1:
            raise InputError(
                f"events.state = {shown(self.state)} is one number, and would replace all {scope.dimension} "
                'coordinates; list one for each, as in ["x[0] - 2", "x[1]"]'
            )
        return Move(update, dates, state=scope.vector("events.state", state, "t x"))

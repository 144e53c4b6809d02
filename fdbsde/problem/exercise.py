"""Early exercise, as a term of a contract."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..formulas.scope import Scope
from ..formulas.tree import Node
from .conditions import Obstacle
from .schedule import Term, read_dates


@dataclass(frozen=True)
class Exercise(Term):
    """The right to stop early and take `payoff`, which keeps Y >= payoff on the exercise dates.

    Parameters
    ----------
    dates : "american", int or sequence of float
        At any time; at T/n, 2T/n, ..., T for a count n; or at the listed times.
    payoff : formula in t and x, sympy expression or function, optional
        By default, the problem's terminal function.
    into : str, optional
        For a trade of a portfolio: the equation that it becomes, whose value is also the payoff.
    """

    dates: Any
    payoff: Any = None
    into: str | None = None

    def condition(self, scope: Scope, terminal: Node) -> Obstacle:
        if self.into is not None:
            raise InputError(f'exercise.into is for the trades of a portfolio; write payoff = "{self.into}"')
        american = self.dates == "american"
        dates = (scope.maturity,) if american else read_dates(scope, "exercise.dates", self.dates, "american")
        payoff = terminal
        if self.payoff is not None:
            payoff = scope.function("exercise.payoff", self.payoff, "t x", ("x", "t x"))
        return Obstacle.below(payoff, dates, continuous=american)

"""The writer's right to cancel, as a term of a contract."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..formulas.scope import Scope
from ..formulas.tree import Node, evaluate
from .breaks import likely_points
from .conditions import Ceiling, Condition, Obstacle, first_of
from .dynamics import Dynamics
from .schedule import Schedule, Term, read_dates


@dataclass(frozen=True)
class Cancel(Term):
    """The writer may end the contract by paying `payoff`, which keeps Y <= payoff on these dates.

    Parameters
    ----------
    dates : "american", int or sequence of times or dates
    payoff : formula in t and x, sympy expression or function
        At least what exercise pays, when both rights can be used.
    """

    dates: Any
    payoff: Any

    def condition(self, scope: Scope, terminal: Node) -> Ceiling:
        american = self.dates == "american"
        dates = (scope.maturity,) if american else read_dates(scope, "cancel.dates", self.dates, "american")
        return Ceiling.above(scope.function("cancel.payoff", self.payoff, "t x", ("x", "t x")), dates, american)


def require_ordered_payoffs(conditions: list[Condition], maturity: float, dynamics: Dynamics) -> None:
    """Refuse a cancellation payoff that is below the exercise payoff at a likely state.

    Only a sample of states and times is checked. If the two cross elsewhere, the exercise payoff prevails there.
    """
    obstacle = first_of(Obstacle, conditions)
    ceiling = first_of(Ceiling, conditions)
    if obstacle is None or ceiling is None:
        return
    schedule = Schedule(conditions, maturity)
    # A state beside the start, and those two standard deviations below and above it.
    (near, *_), (low, *_), (high, *_) = likely_points(dynamics, schedule.maturity)
    x = np.vstack([dynamics.start, np.linspace(low, near, 32), np.linspace(near, high, 32)]).T
    for t in _times_of_both_rights(schedule, obstacle, ceiling):
        # What the holder gets by exercising, and what the writer pays to cancel.
        held, paid = (evaluate(each.payoff, t=t, x=x) + 0 * x[0] for each in (obstacle, ceiling))
        for k in np.flatnonzero(paid < held - 1e-12 * np.abs(held)):
            raise InputError(
                f"cancel.payoff is {paid[k]:.6g} at t = {t:g}, x = {x[:6, k].round(6).tolist()}, below the "
                f"{held[k]:.6g} that exercise pays; if the holder may still exercise, write it as the max of the two"
            )


def _times_of_both_rights(schedule: Schedule, obstacle: Obstacle, ceiling: Ceiling) -> list[float]:
    """A sample of at most a few dozen times at which both exercise and cancellation are allowed."""
    if obstacle.continuous and ceiling.continuous:
        return np.linspace(0, schedule.maturity, 17).tolist()
    dates = [date for date in (*schedule.dates, schedule.maturity) if {obstacle, ceiling} <= set(schedule.at(date))]
    return dates[:: 1 + len(dates) // 32]

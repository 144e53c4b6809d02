"""An interest-rate swap, as a further equation.

Seen from the start of a period, its floating payment is worth as much as the short rate paid throughout it, and its
fixed payment as much as the fixed rate times the bond for its end. The equation earns both at all times, so it is the
swap on each reset date. In between, a swap depends on its last fixing too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, UnsupportedError, shown
from ..formulas import tree
from ..formulas.scope import Rates, Scope
from ..formulas.tree import TIME, Array, Node, Y, apply
from .curves import increasing, piecewise_constant
from .frozen import Frozen
from .misreadings import RATE, warn_of_misread_dates, warn_of_percentage
from .schedule import DATE_ROUNDING


@dataclass(frozen=True, kw_only=True)
class Swap(Frozen):
    """Pays the `fixed` rate on a notional of 1, and receives the simple rate that is set at the start of each period.

    Parameters
    ----------
    fixed : number
    dates : sequence of times or dates
        The start of the first period, and the end of each. Both legs are paid at the end, for the period's length.
    """

    fixed: Any
    dates: Any

    def times(self, scope: Scope) -> Array:
        warn_of_misread_dates(scope, "swap.dates", self.dates)
        times = increasing(scope, "swap.dates", self.dates)
        if len(times) < 2:
            raise InputError(f"swap.dates = {shown(self.dates)} must list the start and the end of each period")
        if times[0] < 0:
            raise InputError(f"swap.dates = {shown(self.dates)} starts before today; start it at its next reset")
        return times

    def rates(self, scope: Scope) -> Rates:
        if scope.rates is None:
            raise InputError('swap needs a model of the short rate; use kind = "hull-white"')
        return scope.rates

    def fixed_rate(self, scope: Scope) -> float:
        fixed = scope.number("swap.fixed", self.fixed)
        warn_of_percentage("swap.fixed", np.array(fixed), RATE)
        return fixed

    def driver(self, scope: Scope, times: Array) -> Node:
        rates, fixed = self.rates(scope), self.fixed_rate(scope)
        earned = rates.short_rate() - fixed * rates.bond(piecewise_constant(times[:-1], times[1:]))
        has_started = apply("le", float(times[0]), TIME) if times[0] else tree.ONE
        return has_started * earned - rates.short_rate() * Y


def require_resets(name: str, resets: Array, times: Any, use: str) -> None:
    """Refuse a `use` of the named swap at some times, if one of them lies inside a period."""
    times, rounding = np.ravel(times), DATE_ROUNDING * resets[-1]
    ends = resets.searchsorted(times - rounding).clip(max=len(resets) - 1)
    for t in times[(ends > 0) & (times < resets[ends] - rounding)][:1]:
        raise UnsupportedError(
            f"{use} needs the swap {name} at t = {t:.6g}, between two resets, where it depends on its last fixing and "
            "not on x alone; use its reset dates, or write the payments to come with bond"
        )

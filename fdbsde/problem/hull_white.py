"""The short rate and the bond prices of the model of Hull and White (1990), as formulas in t and x.

With B(s) = (1 - exp(-a s)) / a, the bond that pays at T is P(T) / P(t) exp(-B (x + m(t)) - B^2 v(t) / 2) at B(T - t).
P is today's discount factor, v the variance of x, and m the excess of the mean short rate over today's forward rate.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError, shown, suggestion
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import TIME, Array, Node, Table, apply
from .curves import Buckets, NamedCurve
from .misreadings import RATE, warn_of_percentage
from .schedule import DATE_ROUNDING

_RATE_KINDS = ("zero-rates", "steps", "linear")


def _decayed(speed: float, time: Node) -> Node:
    """(1 - exp(-speed time)) / speed, in a form that keeps its digits at a speed near 0."""
    if not speed:
        return time
    return apply("tanh", speed / 2 * time) * (1 + apply("exp", -speed * time)) / speed


def _since(start: float, time: Node) -> Node:
    return apply("max", time - start, 0) if start else time


def _named_curve(scope: Scope, value: Any) -> NamedCurve | None:
    found = scope.parameters.get(value.strip()) if isinstance(value, str) else None
    return found if isinstance(found, NamedCurve) else None


def _pieces(scope: Scope, named: NamedCurve) -> tuple[Array, Array]:
    """The start of each piece of a curve, from 0, and its value there."""
    buckets, formula = Buckets(scope, named.name, named.curve), scope.lookup(named.name)
    starts = np.union1d(0.0, buckets.breaks)
    times = starts + np.diff(starts, append=starts[-1] + 1) / 2 if buckets.stepwise else starts
    return starts, tree.evaluate(formula, t=times) + np.zeros(len(starts))


class TermStructure:
    """The formulas of one Hull-White model. `speed` is its mean reversion, and `volatility` a formula in t."""

    def __init__(self, scope: Scope, curve: Any, mean_reversion: Any, volatility: Any) -> None:
        named = _named_curve(scope, curve)
        if named is None:
            names = [name for name, each in scope.parameters.items() if isinstance(each, NamedCurve)]
            advice = suggestion(str(curve), names) if names else 'add [curves.NAME] with kind = "zero-rates"'
            raise InputError(f"model.curve = {shown(curve)} must be the name of a curve; {advice}")
        if named.curve.kind not in _RATE_KINDS:
            raise InputError(f"model.curve = {shown(curve)} must hold rates; use the kind {' or '.join(_RATE_KINDS)}")
        self._forward, self._is_linear = scope.lookup(named.name), named.curve.kind == "linear"
        self._starts, self._forwards = _pieces(scope, named)
        self.speed = scope.number("model.mean_reversion", mean_reversion)
        self.volatility = scope.scalar("model.volatility", volatility, "t")
        self._variance_steps = self._steps_of_variance(scope, volatility)

    def _steps_of_variance(self, scope: Scope, stated: Any) -> list[tuple[float, float]]:
        """Each time at which the square of the volatility changes, and by how much."""
        if (named := _named_curve(scope, stated)) and named.curve.kind in ("steps", "implied-volatilities"):
            starts, values = _pieces(scope, named)
        elif self.volatility.constant:
            starts, values = np.zeros(1), np.array([self.volatility.value])
        else:
            raise InputError(f'model.volatility = {shown(stated)} must be a number, or a curve of kind "steps"')
        scope.require_range("model.volatility", stated, self.volatility, minimum=0)
        warn_of_percentage("model.volatility", values, RATE / 4)
        changes = np.diff(values**2, prepend=0)
        return [(start, change) for start, change in zip(starts.tolist(), changes.tolist(), strict=True) if change]

    def _variance(self) -> Node:
        terms = (change * _decayed(2 * self.speed, _since(start, TIME)) for start, change in self._variance_steps)
        return sum(terms, tree.ZERO)

    def _excess(self) -> Node:
        """The short rate less today's forward rate."""
        terms = (change / 2 * _decayed(self.speed, _since(start, TIME)) ** 2 for start, change in self._variance_steps)
        return sum(terms, tree.component(tree.X, 0))

    def _integral(self, time: Node) -> Node:
        """The integral of today's forward rate up to a time."""
        starts, forwards = self._starts, self._forwards
        if self._is_linear:
            bends = np.diff(np.diff(forwards) / np.diff(starts), prepend=0, append=0).tolist()
            terms = (bend / 2 * _since(start, time) ** 2 for start, bend in zip(starts.tolist(), bends, strict=True))
            return sum(terms, float(forwards[0]) * time)
        # A table is flat beyond its last knot, so it holds what the last rate leaves over.
        rest = np.append(0.0, np.cumsum((forwards[:-1] - forwards[-1]) * np.diff(starts)))
        straight = float(forwards[-1]) * time
        return straight + tree.table(Table(starts, rest), time) if rest.any() else straight

    def short_rate(self) -> Node:
        return self._forward + self._excess()

    def bond(self, maturity: Node) -> Node:
        """The price of 1 paid at a scalar `maturity`. If that is fixed, the price is 0 after it."""
        duration = _decayed(self.speed, maturity - TIME)
        exponent = self._integral(TIME) - self._integral(maturity)
        exponent = exponent - duration * (self._excess() + duration * self._variance() / 2)
        price = apply("exp", exponent)
        return price * apply("le", TIME, maturity * (1 + DATE_ROUNDING)) if maturity.constant else price

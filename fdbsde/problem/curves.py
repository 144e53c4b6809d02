"""Quoted curves and surfaces, as functions of t that any formula may name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, require_choice, shown
from ..formulas import piecewise, tree
from ..formulas.scope import Definition, Scope, is_list
from ..formulas.tree import TIME, Array, Node, Table
from .frozen import Frozen
from .misreadings import RATE, warn_of_misread_dates, warn_of_percentage

_FORWARD_KINDS = ("zero-rates", "implied-volatilities")
KINDS = (*_FORWARD_KINDS, "linear", "steps", "surface")
# A total variance may fall by this share through the rounding of its quotes' squares.
_ROUNDING = 1e-12
_MOST_STATES = 500


@dataclass(frozen=True, kw_only=True)
class Curve(Frozen):
    """Quotes at increasing `times`. Under its name in `Problem.curves` it is a function of t.

    Parameters
    ----------
    kind : str
        "zero-rates" (continuously compounded) stands for the forward rate, and "implied-volatilities" for the forward
        volatility; both are flat between tenors and beyond the last. "linear" joins the values, and "steps" holds each
        from its time until the next; both are flat outside. "surface" is linear in t and in x[0].
    times : sequence of numbers or dates
    values : one for each time; for a surface, a row for each time with one for each state
    states : increasing sequence, for a surface only
    """

    kind: str
    times: Any
    values: Any
    states: Any = None


@dataclass(frozen=True)
class NamedCurve(Definition):
    """A `Curve` under its name in the problem, which becomes a formula in t when a formula names it."""

    name: str
    curve: Curve

    def tree(self, scope: Scope) -> Node:
        curve, key = self.curve, f"curves.{self.name}"
        require_choice(f"{key}.kind", curve.kind, KINDS)
        if (curve.states is None) == (curve.kind == "surface"):
            raise InputError(f'{key}.states must be given for kind = "surface", and for no other')
        warn_of_misread_dates(scope, f"{key}.times", curve.times)
        times = increasing(scope, f"{key}.times", curve.times)
        if times[0] < 0:
            raise InputError(f"{key}.times = {shown(curve.times)} starts before 0; drop what has passed")
        if curve.kind == "surface":
            return _surface(scope, key, times, curve)
        values = _numbers(scope, f"{key}.values", curve.values)
        if len(values) != len(times):
            raise InputError(f"{key} has {len(times)} times and {len(values)} values; give one value for each time")
        if curve.kind == "linear":
            return _piecewise_linear(times, values)
        if curve.kind == "steps":
            return piecewise_constant(times, values)
        if curve.kind == "zero-rates":
            warn_of_percentage(f"{key}.values", values, RATE)
        tenors, kept = _tenors(scope, times)
        return _forward(key, curve.kind, tenors, values[kept])


class Loadings(NamedTuple):
    """At each of m times, the two `quotes` on which a curve's value depends, and its `slopes` in them. Both are (2, m).

    For a surface, a quote is a row of its values.
    """

    quotes: NDArray[np.intp]
    slopes: Array


class Buckets:
    """How the value of a curve at each time depends on its quotes.

    Attributes
    ----------
    times, states : those of the quotes. A curve that is not a surface has one state.
    breaks : the times at which the curve jumps or bends once its quotes have moved, even if it is flat now.
    stepwise : whether it is constant between those.
    """

    def __init__(self, scope: Scope, name: str, curve: Curve) -> None:
        self._kind, self._formula = curve.kind, scope.lookup(name)
        self.times = _numbers(scope, "times", curve.times)
        self.states = np.zeros(1) if curve.states is None else _numbers(scope, "states", curve.states)
        self.stepwise = curve.kind not in ("linear", "surface")
        self.breaks = self.times[1:] if curve.kind == "steps" else self.times
        if curve.kind in _FORWARD_KINDS:
            tenors, kept = _tenors(scope, self.times)
            # A quote for today counts only if it is the only one, and then any tenor will do.
            self._tenors, self._kept = (tenors[tenors > 0], kept[tenors > 0]) if tenors[-1] else (np.ones(1), kept)
            self._quotes = _numbers(scope, "values", curve.values)[self._kept]
            self.breaks = self._tenors[:-1]

    @property
    def differentiable(self) -> bool:
        """Whether all slopes are finite. That of a forward volatility of 0 is not."""
        return self._kind != "implied-volatilities" or bool(np.all(self._forwards() > 0))

    def _forwards(self) -> Array:
        """The curve's value before each tenor."""
        middles = self._tenors - np.diff(self._tenors, prepend=0) / 2
        return tree.evaluate(self._formula, t=middles) + np.zeros_like(middles)

    def loadings(self, t: Array) -> Loadings:
        if self._kind in _FORWARD_KINDS:
            return self._forward_loadings(t)
        if self.stepwise:
            held = self.breaks.searchsorted(t, side="right")
            return Loadings(np.array([held, held]), np.array([np.ones_like(t), np.zeros_like(t)]))
        place = np.interp(t, self.times, np.arange(len(self.times)))
        before = place.astype(np.intp)
        share = place - before
        return Loadings(np.array([before, np.minimum(before + 1, len(self.times) - 1)]), np.array([1 - share, share]))

    def _forward_loadings(self, t: Array) -> Loadings:
        """A quote raises the total at its tenor, and so the forward before that tenor, and lowers the one after."""
        by_quote, by_total = self._tenors, 1 / np.diff(self._tenors, prepend=0)
        if self._kind == "implied-volatilities":
            by_quote, by_total = by_quote * self._quotes, by_total / self._forwards()
        interval = self.breaks.searchsorted(t, side="right")
        quotes = np.array([self._kept, np.roll(self._kept, 1)])
        slopes = np.array([by_quote, -np.append(0.0, by_quote[:-1])]) * by_total
        return Loadings(quotes[:, interval], slopes[:, interval])


def _tenors(scope: Scope, times: Array) -> tuple[Array, NDArray[np.intp]]:
    """The distinct times of some quotes, and the index of the quote for each.

    No interval lies between two days that share a time, so the later quote stands for both.
    """
    times = np.array([scope.calendar.shared.get(time, time) for time in times.tolist()])
    kept = np.flatnonzero(np.diff(times, append=np.inf) > 0)
    return times[kept], kept


def _numbers(scope: Scope, key: str, value: Any) -> Array:
    return np.atleast_1d(scope.tree(key, value).value)


def increasing(scope: Scope, key: str, value: Any) -> Array:
    found = _numbers(scope, key, value)
    for k in np.flatnonzero(np.diff(found) <= 0):
        entries = scope.dereference(value) if is_list(scope.dereference(value)) else found.tolist()
        fault, advice = ("repeats", "keep one") if found[k] == found[k + 1] else ("follows", "sort them")
        raise InputError(f"{key} must increase, but {shown(entries[k + 1])} {fault} {shown(entries[k])}; {advice}")
    return found


def _piecewise_linear(times: Array, values: Array) -> Node:
    return tree.table(Table(times, values), TIME) if np.ptp(values) else tree.number(values[0])


def piecewise_constant(starts: Array, values: Array) -> Node:
    """The formula in t that holds each value from its start until the next. The first also holds before."""
    changes = np.flatnonzero(np.diff(values, prepend=np.nan))
    starts, values = starts[changes], values[changes]
    if len(values) == 1:
        return tree.number(values[0])
    # A table interpolates linearly. So it is indexed by the whole number of the interval in which t lies.
    interval = tree.apply("floor", tree.knots_passed(starts, TIME))
    return tree.table(Table(np.arange(len(values), dtype=float), values, kinked=False), interval)


def _forward(key: str, kind: str, times: Array, quotes: Array) -> Node:
    """The piecewise constant forward rate or volatility that reproduces the quotes at their tenors.

    Between tenors, the forward rate is the slope of t r(t), and the squared forward volatility that of t sigma(t)^2.
    """
    if kind == "implied-volatilities" and quotes.min() < 0:
        raise InputError(f"{key}.values has the volatility {quotes.min():g}; it must be at least 0")
    if not np.ptp(quotes) or not times[1:].any():
        return tree.number(quotes[-1])
    # A quote for today says nothing of any interval.
    times, quotes = times[times > 0], quotes[times > 0]
    totals = times * (quotes if kind == "zero-rates" else quotes**2)
    rises = np.diff(totals, prepend=0)
    starts, rates = np.append(0.0, times[:-1]), rises / np.diff(times, prepend=0)
    if kind == "zero-rates":
        return piecewise_constant(starts, rates)
    for k in np.flatnonzero(rises < -_ROUNDING * totals):
        raise InputError(
            f"{key}.values: the total variance falls from {totals[k - 1]:.6g} at t = {times[k - 1]:g} to "
            f"{totals[k]:.6g} at t = {times[k]:g}, which is an arbitrage; the later volatility must be at least "
            f"{np.sqrt(totals[k - 1] / times[k]):.6g}"
        )
    return piecewise_constant(starts, np.sqrt(np.maximum(rates, 0)))


def _surface(scope: Scope, key: str, times: Array, curve: Curve) -> Node:
    """The bilinear interpolation of a surface's values, as a formula in t and x[0]."""
    states, rows = increasing(scope, f"{key}.states", curve.states), scope.dereference(curve.values)
    if len(states) > _MOST_STATES:
        raise InputError(f"{key}.states has {len(states)} entries; thin them to {_MOST_STATES} or fewer")
    has_rows = is_list(rows) and len(rows) == len(times)
    if not (has_rows and all(is_list(row) and len(row) == len(states) for row in rows)):
        raise InputError(
            f"{key}.values must have {len(times)} rows, one for each time, of {len(states)} values, one for each state"
        )
    values = np.array([_numbers(scope, f"{key}.values", row) for row in rows])
    x = tree.component(tree.X, 0)
    if not piecewise.suits_table(x, states, timed=True):
        return piecewise.interpolation(x, states, [_piecewise_linear(times, column) for column in values.T])
    if not np.ptp(values, axis=0).any():
        return tree.table(Table(states, values[0]), x)
    return tree.table(Table(states, values), x, tree.knots_passed(times, TIME, kinked=True))

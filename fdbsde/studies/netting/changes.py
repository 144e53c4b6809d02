"""The changes that `xva` can be asked for: by a new trade, and by a number of the portfolio."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import InputError, require_choice, shown
from ...problem.misreadings import without_input_warnings
from ...problem.portfolio import Portfolio
from ...problem.shifts import Shift, Shifts, shifts_of
from .netting_set import NettingSet, netting_set
from .request import Change

# The first bump and the least, as shares of a number's scale. An exercise that a bump changes adds noise like 1 / bump.
_BUMP, _LEAST_BUMP = 0.02, 5e-5


def listed_names(key: str, given: Any) -> list[str]:
    """One name or several, as a list without repeats."""
    names = (
        [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    )
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} = {shown(given)} must be a name, or a list of names")
    return list(dict.fromkeys(names))


def increment(netting: NettingSet, entries: list[str]) -> Change:
    """The change that the trades of some entries of [trades] make."""
    for entry in entries:
        require_choice("new", entry, netting.market.portfolio.trades)
    return Change(lambda: [netting.without(frozenset(entries))], np.array([1.0, -1.0]))


def _timing(netting: NettingSet) -> list[Any]:
    """All that decides the times of the paths, and which results there are."""
    periods = [terms and terms.period for terms in (netting.collateral, netting.margin)]
    has_calls = bool(netting.collateral and netting.collateral.minimum_transfer)
    dates = [netting.dates.tolist(), *(each.dates for each in netting.contracts)]
    return [*dates, periods, has_calls, netting.coordinates, list(netting.adjustments)]


def _bumped(netting: NettingSet, portfolio: Portfolio) -> NettingSet:
    with without_input_warnings():
        bumped = netting_set(portfolio)
    if _timing(bumped) != _timing(netting):
        raise InputError("it moves a date or a period, or turns an adjustment on or off")
    return bumped


def _derivative(netting: NettingSet, shift: Shift, bump: float = _BUMP) -> Change:
    """The derivative in one number, extrapolated from differences over two sizes of bump."""
    check, step = functools.partial(_bumped, netting), bump * shift.scale
    large, small = shift.differences([2 * step, step], check)
    unmoved, *moved = np.eye(5)
    rough, fine = large.slope(unmoved, *moved[:2]), small.slope(unmoved, *moved[2:])
    correction = (fine - rough) / 3
    # A smooth result bends twice as much over the larger bump. A peak between the bumps does not.
    bias = np.array([correction, 2 * small.bend(unmoved, *moved[2:]) - large.bend(unmoved, *moved[:2])])
    smaller = functools.partial(_derivative, netting, shift, bump / 4) if bump / 4 >= _LEAST_BUMP else None
    return Change(
        lambda: [check(each) for each in (*large.problems, *small.problems)], fine + correction, bias, smaller
    )


def derivatives(netting: NettingSet, name: str) -> tuple[Shifts, list[Change]]:
    """The numbers that a name stands for, and the derivative in each that can move."""
    shifts = shifts_of(netting.market.portfolio, name, netting.market.scope)
    try:
        return shifts, [_derivative(netting, shift) for shift in shifts.entries if shift]
    except InputError as error:
        raise InputError(f"there is no sensitivity to {name}: {error}; leave it out") from None

"""A barrier and a cash dividend, against QuantLib's engines for them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .contest import Contest
from .timing import Ratio

# Half a year is then a whole number of days.
_DAYS = ql.Actual360()
_EXPIRY, _CALL = quantlib.TODAY + 360, ql.PlainVanillaPayoff(ql.Option.Call, 100)


def _barrier_peer(points: int, steps: int) -> tuple[Any, Any]:
    option = ql.BarrierOption(ql.Barrier.UpOut, 125, 0, _CALL, ql.EuropeanExercise(_EXPIRY))
    return option, ql.FdBlackScholesBarrierEngine(quantlib.asset(100, 0.03, 0.15, days=_DAYS), steps, points)


def _dividend_peer(points: int, steps: int) -> tuple[Any, Any]:
    option = ql.VanillaOption(_CALL, ql.AmericanExercise(quantlib.TODAY, _EXPIRY))
    asset, dividends = quantlib.asset(100, 0.06, 0.3, days=_DAYS), ql.DividendVector([quantlib.TODAY + 180], [7])
    return option, ql.FdBlackScholesVanillaEngine(asset, dividends, steps, points)


_KNOCK_OUT = fdbsde.Problem(
    model=fdbsde.BlackScholes(spot=100, drift=0.03, volatility=0.15),
    maturity=1,
    terminal="max(x - 100, 0)",
    driver=fdbsde.Linear(rate=0.03),
    barrier=fdbsde.Barrier(upper=125),
)
# The truths are BENCHOP's, and by quadrature.
BARRIER = Contest("up-and-out call", _KNOCK_OUT, 1e-4, 3.2940865, _barrier_peer)
DIVIDEND = Contest("dividend-call", fdbsde.load("dividend-call"), 1e-4, 11.656449, _dividend_peer)


def run() -> Iterator[Ratio]:
    yield BARRIER.against_one_grid((600, 29000), 10)
    yield BARRIER.against_two_grids((64, 48), (128, 192))
    yield DIVIDEND.against_one_grid((800, 100), 10)
    yield DIVIDEND.against_two_grids((160, 20), (320, 40))

"""A barrier and a cash dividend, against QuantLib's engines for them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .timing import Ratio, race

# Half a year is then a whole number of days.
_DAYS = ql.Actual360()
_EXPIRY, _CALL = quantlib.TODAY + 360, ql.PlainVanillaPayoff(ql.Option.Call, 100)


def barrier_peer(points: int, steps: int, damping: int) -> tuple[Any, Any]:
    option = ql.BarrierOption(ql.Barrier.UpOut, 125, 0, _CALL, ql.EuropeanExercise(_EXPIRY))
    return option, ql.FdBlackScholesBarrierEngine(quantlib.asset(100, 0.03, 0.15, days=_DAYS), steps, points, damping)


def dividend_peer(points: int, steps: int, damping: int) -> tuple[Any, Any]:
    option = ql.VanillaOption(_CALL, ql.AmericanExercise(quantlib.TODAY, _EXPIRY))
    asset, dividends = quantlib.asset(100, 0.06, 0.3, days=_DAYS), ql.DividendVector([quantlib.TODAY + 180], [7])
    return option, ql.FdBlackScholesVanillaEngine(asset, dividends, steps, points, damping)


def _race(name: str, problem: fdbsde.Problem, peer: tuple[Any, Any], truth: float) -> Ratio:
    return race(name, lambda: fdbsde.solve(problem, "fd", tol=1e-4), lambda: quantlib.price(*peer), truth, 10)


def run() -> Iterator[Ratio]:
    knock_out = fdbsde.Problem(
        model=fdbsde.BlackScholes(spot=100, drift=0.03, volatility=0.15),
        maturity=1,
        terminal="max(x - 100, 0)",
        driver=fdbsde.Linear(rate=0.03),
        barrier=fdbsde.Barrier(upper=125),
    )
    # The references are BENCHOP's, and by quadrature.
    yield _race(
        "up-and-out call to 1e-4, against QuantLib at 600 x 29000", knock_out, barrier_peer(600, 29000, 0), 3.2940865
    )
    name = "American call with a cash dividend to 1e-4, against QuantLib at 800 x 100"
    yield _race(name, fdbsde.load("dividend-call"), dividend_peer(800, 100, 0), 11.656449)

"""Stochastic volatility over ten years, against QuantLib's engines for those two models."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .contest import Contest
from .timing import Ratio


def _call(strike: float) -> ql.VanillaOption:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(quantlib.in_years(10)))


def _heston_peer(points: int, variances: int, steps: int) -> tuple[Any, Any]:
    process = ql.HestonProcess(quantlib.flat(0), quantlib.flat(0), quantlib.quote(100), 0.04, 0.5, 0.04, 1, -0.9)
    return _call(100), ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, points, variances)


def _sabr_peer(points: int, volatilities: int, steps: int) -> tuple[Any, Any]:
    return _call(0.07), ql.FdSabrVanillaEngine(0.07, 0.4, 0.5, 0.8, -0.6, quantlib.flat(0), steps, points, volatilities)


def _heston() -> Contest:
    """Andersen's (2008) case I."""
    keys = {"mean_reversion": 0.5, "long_variance": 0.04, "vol_of_variance": 1, "correlation": -0.9}
    model = fdbsde.Heston(spot=100, variance=0.04, **keys)
    problem = fdbsde.Problem(model=model, maturity=10, terminal="max(x[0] - 100, 0)")
    return Contest("Heston over ten years", problem, 1e-2, 13.08467, _heston_peer)


def _sabr(tol: float) -> Contest:
    """A SABR case of BENCHOP-SLV, whose value is known to 2e-5."""
    diffusion = [["x[1]*sqrt(x[0])", 0], ["-0.48*x[1]", "0.64*x[1]"]]
    model = fdbsde.SDE(start=[0.07, 0.4], lower=0, diffusion=diffusion)
    problem = fdbsde.Problem(model=model, maturity=10, terminal="max(x[0] - 0.07, 0)")
    return Contest("SABR over ten years", problem, tol, 0.046586, _sabr_peer)


def run() -> Iterator[Ratio]:
    yield _heston().against_one_grid((300, 48, 20), 2)
    yield _heston().against_two_grids((64, 20, 24), (128, 40, 48))
    yield _sabr(2e-4).against_one_grid((400, 16, 8), 2)
    yield _sabr(2e-4).against_two_grids((200, 8, 8), (400, 16, 16))
    yield _sabr(5e-5).against_one_grid((1200, 32, 8), 2)
    yield _sabr(5e-5).against_two_grids((300, 16, 8), (600, 32, 16), shrink=2)

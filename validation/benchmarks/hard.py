"""Stochastic volatility over ten years, against QuantLib's engines for those two models."""

from __future__ import annotations

from collections.abc import Iterator

import QuantLib as ql

import fdbsde

from . import quantlib
from .timing import Ratio, race


def _call(strike: float) -> ql.VanillaOption:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(quantlib.in_years(10)))


def _heston() -> Ratio:
    """Andersen's (2008) case I."""
    keys = {"mean_reversion": 0.5, "long_variance": 0.04, "vol_of_variance": 1, "correlation": -0.9}
    model = fdbsde.Heston(spot=100, variance=0.04, **keys)
    problem = fdbsde.Problem(model=model, maturity=10, terminal="max(x[0] - 100, 0)")
    process = ql.HestonProcess(quantlib.flat(0), quantlib.flat(0), quantlib.quote(100), 0.04, 0.5, 0.04, 1, -0.9)
    peer = _call(100), ql.FdHestonVanillaEngine(ql.HestonModel(process), 25, 240, 70)
    name = "Heston over ten years to 1e-2, against QuantLib at 240 x 70 x 25"
    return race(name, lambda: fdbsde.solve(problem, "fd", tol=1e-2), lambda: quantlib.price(*peer), 13.08467, 2)


def _sabr(tol: float, steps: int, points: int, volatilities: int) -> Ratio:
    """A SABR case of BENCHOP-SLV, whose value is known to 2e-5."""
    diffusion = [["x[1]*sqrt(x[0])", 0], ["-0.48*x[1]", "0.64*x[1]"]]
    model = fdbsde.SDE(start=[0.07, 0.4], lower=0, diffusion=diffusion)
    problem = fdbsde.Problem(model=model, maturity=10, terminal="max(x[0] - 0.07, 0)")
    engine = ql.FdSabrVanillaEngine(0.07, 0.4, 0.5, 0.8, -0.6, quantlib.flat(0), steps, points, volatilities)
    name = f"SABR over ten years to {tol:g}, against QuantLib at {points} x {volatilities} x {steps}"
    option = _call(0.07)
    return race(name, lambda: fdbsde.solve(problem, "fd", tol=tol), lambda: quantlib.price(option, engine), 0.046586, 2)


def run() -> Iterator[Ratio]:
    yield _heston()
    yield _sabr(2e-4, 25, 220, 15)
    yield _sabr(5e-5, 25, 800, 25)

"""Finite differences in two and three dimensions."""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .timing import Ratio, best_time, race


def _max_call(d: int, points: int, steps: int) -> tuple[Any, Any]:
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    correlation = ql.Matrix([[1 if i == j else 0.3 for j in range(d)] for i in range(d)])
    assets = [quantlib.asset(100, 0.05, 0.2) for _ in range(d)]
    engine = ql.FdndimBlackScholesVanillaEngine(assets, correlation, [points] * d, steps)
    return ql.BasketOption(payoff, ql.EuropeanExercise(quantlib.in_years(1))), engine


def run() -> Iterator[Ratio]:
    two, peer = fdbsde.load("max-call-2"), _max_call(2, 100, 25)
    name = "max-call-2 to 1e-3, against QuantLib at 100 x 100 x 25"
    yield race(name, lambda: fdbsde.solve(two, "fd", tol=1e-3), lambda: quantlib.price(*peer), 16.4421272, 3)

    model = fdbsde.Heston(
        spot=100,
        drift=0.025,
        variance=0.04,
        mean_reversion=1.5,
        long_variance=0.04,
        vol_of_variance=0.3,
        correlation=-0.9,
    )
    heston = fdbsde.Problem(model=model, maturity=1, terminal="max(x[0] - 100, 0)", driver=fdbsde.Linear(rate=0.025))
    process = ql.HestonProcess(quantlib.flat(0.025), quantlib.flat(0), quantlib.quote(100), 0.04, 1.5, 0.04, 0.3, -0.9)
    peer = quantlib.european_call(100), ql.FdHestonVanillaEngine(ql.HestonModel(process), 50, 141, 35)
    name = "Heston call to 1e-3, against QuantLib at 141 x 35 x 50"
    yield race(name, lambda: fdbsde.solve(heston, "fd", tol=1e-3), lambda: quantlib.price(*peer), 8.894869, 3)

    assets = fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.2, correlation=0.3, dimension=3)
    three = fdbsde.Problem(model=assets, maturity=1, terminal="max(max(x) - 100, 0)", driver=fdbsde.Linear(rate=0.05))
    points, steps = 65, 32
    method, peer = (
        fdbsde.FiniteDifferences(points=points, steps=steps, estimate_error=False),
        _max_call(3, points, steps),
    )
    ours, theirs = (
        best_time(work)[0] * 1e9 / (points**3 * steps)
        for work in (lambda: fdbsde.solve(three, method), lambda: quantlib.price(*peer))
    )
    yield Ratio(
        "three assets, 65^3 x 32, time per node and step",
        f"ours {ours:.3g} ns; peer {theirs:.3g} ns",
        theirs / ours,
        10,
    )

    straddle = fdbsde.load("coherent-straddle-3")
    fdbsde.solve(straddle, "fd", tol=1)
    tracemalloc.start()
    solution = fdbsde.solve(straddle, "fd", tol=1e-3)
    arrays = tracemalloc.get_traced_memory()[1] / (8 * math.prod(solution.settings["points"]))
    tracemalloc.stop()
    yield Ratio(
        "coherent-straddle-3, peak memory in arrays of the grid's size",
        f"{solution.settings['points']}",
        arrays,
        15,
        True,
    )

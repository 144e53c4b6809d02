"""Finite differences in two and three dimensions."""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Iterator
from typing import Any

import QuantLib as ql

import fdbsde

from . import quantlib
from .contest import Contest
from .timing import Ratio, best_time


def _max_call_peer(*sizes: int) -> tuple[Any, Any]:
    *points, steps = sizes
    d, payoff = len(points), ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    correlation = ql.Matrix([[1 if i == j else 0.3 for j in range(d)] for i in range(d)])
    assets = [quantlib.asset(100, 0.05, 0.2) for _ in range(d)]
    engine = ql.FdndimBlackScholesVanillaEngine(assets, correlation, points, steps)
    return ql.BasketOption(payoff, ql.EuropeanExercise(quantlib.in_years(1))), engine


def _heston_peer(points: int, variances: int, steps: int) -> tuple[Any, Any]:
    process = ql.HestonProcess(quantlib.flat(0.025), quantlib.flat(0), quantlib.quote(100), 0.04, 1.5, 0.04, 0.3, -0.9)
    return quantlib.european_call(100), ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, points, variances)


def _heston_call() -> fdbsde.Problem:
    keys = {"mean_reversion": 1.5, "long_variance": 0.04, "vol_of_variance": 0.3, "correlation": -0.9}
    model = fdbsde.Heston(spot=100, drift=0.025, variance=0.04, **keys)
    return fdbsde.Problem(model=model, maturity=1, terminal="max(x[0] - 100, 0)", driver=fdbsde.Linear(rate=0.025))


# The truths are by the formulas of Stulz (1982) and of Heston (1993).
MAX_CALL = Contest("max-call-2", fdbsde.load("max-call-2"), 1e-3, 16.4421272, _max_call_peer)
HESTON = Contest("Heston call", _heston_call(), 1e-3, 8.894869, _heston_peer)


def run() -> Iterator[Ratio]:
    yield MAX_CALL.against_one_grid((100, 100, 25), 5)
    yield MAX_CALL.against_one_grid((120, 120, 8), 5)
    yield MAX_CALL.against_two_grids((24, 24, 12), (48, 48, 24))
    yield HESTON.against_one_grid((141, 35, 50), 5)
    yield HESTON.against_two_grids((32, 12, 8), (64, 24, 16))

    assets = fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.2, correlation=0.3, dimension=3)
    three = fdbsde.Problem(model=assets, maturity=1, terminal="max(max(x) - 100, 0)", driver=fdbsde.Linear(rate=0.05))
    points, steps = 65, 32
    method, peer = (
        fdbsde.FiniteDifferences(points=points, steps=steps, estimate_error=False),
        _max_call_peer(points, points, points, steps),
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

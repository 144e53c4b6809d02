"""Monte Carlo."""

from __future__ import annotations

import functools
import math
import os
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
import QuantLib as ql
from pystopt import regression

import fdbsde
from mc.engine.philox import BLOCK, Stream, fill_normals

from . import quantlib
from .timing import Ratio, best_time, race

PATHS, BERMUDAN = 100_000, 26.15
# Three standard errors of so many paths without a control, as the peers take them.
_ACCURACY = 0.18


def _stopt() -> float:
    """Least squares with a degree-2 basis in the sorted prices, on NumPy's paths. Its value is in sample."""
    dt, random = 1 / 3, np.random.default_rng(1)
    x = 100 * np.exp(np.cumsum(-0.07 * dt + 0.2 * math.sqrt(dt) * random.standard_normal((9, 5, PATHS)), axis=0))
    x.sort(axis=1)
    value = np.maximum(x[-1, -1] - 100, 0)
    for prices in x[-2::-1]:
        value = value * math.exp(-0.05 * dt)
        waiting = np.ravel(regression.GlobalCanonicalRegression(False, prices, 2).getAllSimulations(value))
        value = np.where(prices[-1] - 100 > np.maximum(waiting, 0), prices[-1] - 100, value)
    return float(value.mean() * math.exp(-0.05 * dt))


def _quantlib() -> float:
    assets = ql.StochasticProcessArray([quantlib.asset(100, 0.05, 0.2, 0.1) for _ in range(5)], np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(quantlib.TODAY, quantlib.in_years(3)))
    engine = ql.MCAmericanBasketEngine(
        assets, "pseudorandom", timeSteps=9, requiredSamples=PATHS, seed=1, nCalibrationSamples=PATHS // 4
    )
    return quantlib.price(option, engine)


def run() -> Iterator[Ratio]:
    out, generator = np.empty((64, 8, BLOCK)), np.random.default_rng(0)
    ours, theirs = (
        best_time(work)[0] * 1e9 / out.size
        for work in (lambda: fill_normals(Stream(1, 0), 0, 0, out), lambda: generator.standard_normal(out=out))
    )
    yield Ratio(
        "normals, against NumPy's default generator", f"ours {ours:.3g} ns; peer {theirs:.3g} ns", theirs / ours, 2.5
    )

    bermudan = functools.partial(fdbsde.solve, fdbsde.load("bermudan-max-call-5"), "regression", seed=1, paths=PATHS)
    found = bermudan()
    distance = abs(found.value - BERMUDAN) / (found.error / 1.96)
    yield Ratio(
        "bermudan-max-call-5: standard errors from 26.15", f"{found.value:.3f} +/- {found.error:.3f}", distance, 2, True
    )
    yield race("bermudan-max-call-5, against pystopt", bermudan, _stopt, BERMUDAN, target=4, accuracy=_ACCURACY)
    yield race("bermudan-max-call-5, against QuantLib", bermudan, _quantlib, BERMUDAN, target=10, accuracy=_ACCURACY)

    one = best_time(functools.partial(bermudan, paths=10 * PATHS))[0]
    os.environ["FDBSDE_THREADS"] = "2"
    two = best_time(functools.partial(bermudan, paths=10 * PATHS))[0]
    yield Ratio("the same with a million paths, two threads against one", f"{two:.2f} s; {one:.2f} s", one / two, 1.7)

    large, seconds = functools.partial(fdbsde.solve, fdbsde.load("hjb-100"), "regression", seed=1, steps=50), []
    large(paths=2048)
    tracemalloc.start()
    for paths in (10**5, 10**6):
        started = time.perf_counter()
        large(paths=paths, training=paths // 32)
        seconds.append(time.perf_counter() - started)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    os.environ["FDBSDE_THREADS"] = "1"
    yield Ratio("hjb-100, a million paths and 50 steps on two threads: GB of arrays", "", peak / 1e9, 2, at_most=True)
    yield Ratio(
        "the same, against a tenth of the paths",
        f"{seconds[1]:.1f} s; {seconds[0]:.1f} s",
        seconds[1] / seconds[0],
        11,
        True,
    )

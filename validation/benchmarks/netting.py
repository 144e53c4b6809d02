"""A book of options against NumPy with Black-Scholes prices, and the margin of 100 puts against `nested`."""

from __future__ import annotations

import functools
import math
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.special import ndtr

import fdbsde
from fdbsde.formulas.tree import Array

from ..nested.margin import DATES, puts, revalued_margins
from .cluster import serial_share
from .timing import Ratio, best_time

_OPTIONS, _ASSETS, _DATES, _PATHS = 1000, 100, 100, 10_000
_RATE, _CORRELATION, _VOLATILITIES = 0.03, 0.3, np.linspace(0.15, 0.45, _ASSETS)
_TIMES = np.arange(1, _DATES + 1) * 5 / _DATES
# NumPy takes so many paths at a time, which is faster than all at once.
_CHUNK = 250


def _options(count: int) -> dict[str, Array]:
    random = np.random.default_rng(0)
    strike, expiry, held = random.uniform([70, 0.5, -1], [130, 5, 1], (count, 3)).T
    sign, asset = random.choice([-1.0, 1.0], count), 1.0 * random.integers(_ASSETS, size=count)
    return {"asset": asset, "sign": sign, "strike": strike, "expiry": expiry, "held": held}


def _exposure(count: int = _OPTIONS, paths: int = _PATHS, scheduler: object = None) -> fdbsde.Xva:
    terminal = "max(sign*(x[asset] - strike), 0)"
    portfolio = fdbsde.Portfolio(
        model=fdbsde.BlackScholes(spot=100, drift=_RATE, volatility=_VOLATILITIES, correlation=_CORRELATION),
        rate=_RATE,
        trades={"option": fdbsde.Trade(table=_options(count), maturity="expiry", terminal=terminal, quantity="held")},
        exposure=fdbsde.Exposure(dates=_TIMES),
    )
    return fdbsde.xva(portfolio, seed=1, paths=paths, scheduler=scheduler)


def _in_numpy() -> Array:
    """The set's values (dates, paths), with each live option priced by the formula."""
    random, (asset, sign, strike, expiry, held) = np.random.default_rng(1), _options(_OPTIONS).values()
    root, step = np.linalg.cholesky(_CORRELATION + (1 - _CORRELATION) * np.eye(_ASSETS)), _TIMES[0]
    logs, values = np.full((_ASSETS, _PATHS), math.log(100)), np.zeros((_DATES, _PATHS))
    for date, t in enumerate(_TIMES):
        logs += ((_RATE - _VOLATILITIES**2 / 2) * step)[:, None]
        logs += (_VOLATILITIES * math.sqrt(step))[:, None] * (root @ random.standard_normal(logs.shape))
        live = expiry > t
        rows, signs, left = asset[live].astype(int), sign[live, None], expiry[live, None] - t
        deviations, strikes = _VOLATILITIES[rows, None] * np.sqrt(left), strike[live, None] * np.exp(-_RATE * left)
        for first in range(0, _PATHS, _CHUNK):
            own = logs[:, first : first + _CHUNK]
            scores = (own[rows] - np.log(strikes)) * (signs / deviations) + signs * deviations / 2
            prices = np.exp(own)[rows] * ndtr(scores) - strikes * ndtr(scores - signs * deviations)
            values[date, first : first + _CHUNK] = (held * sign)[live] @ prices
    return values


def _peak_memory() -> float:
    """The gigabytes that a new process needs for the book."""
    _exposure()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _book() -> Iterator[Ratio]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield Ratio("1,000 options: gigabytes of the process", "", pool.submit(_peak_memory).result(), 2, at_most=True)
    (ours, found), started = best_time(_exposure), time.perf_counter()
    exposures = np.exp(-_RATE * _TIMES[:, None]) * np.maximum(_in_numpy(), 0)
    theirs, noise = time.perf_counter() - started, 1.96 * exposures.std(axis=1) / math.sqrt(_PATHS)
    apart = (np.abs(exposures.mean(axis=1) - found.epe["value"]) / (noise + found.epe["error"] + 1e-9)).max()
    details = (
        f"ours {ours:.3g} s, with errors of {found.epe['error'].max():.2g}; NumPy {theirs:.3g} s, {noise.max():.2g}"
    )
    yield Ratio("1,000 options, against NumPy", details, theirs / ours, 3, void="the two disagree" * int(apart > 1.5))
    for label, sizes in (("trades", {"count": 10 * _OPTIONS}), ("paths", {"paths": 10 * _PATHS})):
        larger = _exposure(**sizes).seconds
        yield Ratio(f"1,000 options: ten times the {label}", f"{larger:.3g} s", larger / ours, 11, at_most=True)
    for paths in (_PATHS, 10 * _PATHS):
        run = functools.partial(_exposure, _OPTIONS, paths)
        yield serial_share(f"1,000 options on {paths:,} paths", run, 0.1)


def _margin() -> Iterator[Ratio]:
    """Each method has its default sizes. The error is relative, in the root mean square over some scenarios."""
    seconds, errors = {}, {}
    for method in ("auto", "nested"):
        study = functools.partial(fdbsde.risk, puts(), period=1 / DATES, seed=1, method=method)
        study(dates=1, paths=8)
        started, found = time.perf_counter(), study(dates=DATES)
        seconds[method], truths = time.perf_counter() - started, revalued_margins(found, every=16)
        misses = np.linalg.norm(found.expected_shortfall[:, ::16] - truths, axis=1) / np.linalg.norm(truths, axis=1)
        errors[method] = float(misses.max())
    details = "; ".join(f"{method} {seconds[method]:.3g} s, within {errors[method]:.2%}" for method in seconds)
    yield Ratio("100 puts: the error of the margin on its worst date", details, errors["auto"], 0.01, at_most=True)
    yield Ratio(
        "100 puts: the time of auto over that of nested", details, seconds["auto"] / seconds["nested"], 0.1, True
    )


def run() -> Iterator[Ratio]:
    yield from _book()
    yield from _margin()

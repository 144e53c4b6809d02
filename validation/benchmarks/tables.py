"""A table of American calls and puts, against the engine of Andersen, Lake and Offengenden (2016) in QuantLib."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import QuantLib as ql

import fdbsde
from fdbsde.formulas import Array

from . import quantlib
from .timing import Ratio, best_time

Columns = dict[str, Array]
_ROWS, _TOL, _SPOT, _SPREAD = 2048, 1e-3, 100.0, 0.02
# QuantLib's grids give the truth with a dividend, for so many of the rows.
_CHECKED_WITH_DIVIDEND = 128
_USUAL = {"K": 100, "days": 365, "sigma": 0.3, "r": 0.04, "q": 0.01, "sign": -1, "dividend": 1, "paid": 100}
_CONTRACT: dict[str, Any] = {
    "maturity": "days/365",
    "terminal": "max(sign*(x - K), 0)",
    "exercise": fdbsde.Exercise("american"),
    "parameters": _USUAL,
}
_PLAIN = fdbsde.Problem(
    model=fdbsde.BlackScholes(spot=_SPOT, drift="r", dividend="q", volatility="sigma"),
    driver=fdbsde.Linear(rate="r"),
    **_CONTRACT,
)
_FUNDED = fdbsde.Problem(
    model=fdbsde.BlackScholes(spot=_SPOT, drift="r", volatility="sigma"),
    driver=fdbsde.Funding(lend="r", borrow=f"r + {_SPREAD}"),
    events=[fdbsde.Event(["paid/365"], state="x - dividend")],
    **_CONTRACT,
)


def random_options(count: int, seed: int = 0) -> Columns:
    """Calls and puts of 5 days to 3 years, with volatilities of 0.1 to 0.7 and strikes within two deviations."""
    random = np.random.default_rng(seed)
    days, sigma = np.round(5 * (3 * 365 / 5) ** random.random(count)), random.uniform(0.1, 0.7, count)
    return {
        "K": _SPOT * np.exp(random.uniform(-2, 2, count) * sigma * np.sqrt(days / 365)),
        "days": days,
        "sigma": sigma,
        "r": random.uniform(0, 0.08, count),
        "q": random.uniform(0, 0.05, count),
        "sign": random.choice([-1.0, 1.0], count),
        "dividend": random.uniform(0.2, 2, count),
        "paid": np.round(days * random.uniform(0.2, 0.8, count)),
    }


def _each(columns: Columns) -> Iterator[dict[str, float]]:
    return (dict(zip(columns, row, strict=True)) for row in np.array(list(columns.values())).T.tolist())


def _option(row: dict[str, float]) -> Any:
    exercise = ql.AmericanExercise(quantlib.TODAY, quantlib.TODAY + int(row["days"]))
    return ql.VanillaOption(ql.PlainVanillaPayoff(int(row["sign"]), row["K"]), exercise)


def _by_integral_equation(columns: Columns, scheme: Any) -> Callable[[], Array]:
    """The peer's pricing. Its options and engines are built beforehand, and that is not timed."""
    priced = [
        (_option(row), ql.QdFpAmericanEngine(quantlib.asset(_SPOT, row["r"], row["sigma"], row["q"]), scheme))
        for row in _each(columns)
    ]
    return lambda: np.array([quantlib.price(*each) for each in priced])


def _funded_truth(row: dict[str, float]) -> float:
    """The hedge of a call always borrows, and that of a put always lends, so each has one interest rate."""
    asset = quantlib.asset(_SPOT, row["r"] + _SPREAD * (row["sign"] > 0), row["sigma"])
    dividends = ql.DividendVector([quantlib.TODAY + int(row["paid"])], [row["dividend"]])
    grids = [
        ql.FdBlackScholesVanillaEngine(asset, dividends, steps, points, 2)
        for steps, points in ((800, 800), (3200, 1600))
    ]
    coarse, fine = (quantlib.price(_option(row), engine) for engine in grids)
    return fine + (fine - coarse) / 3


def _coverage(label: str, found: fdbsde.Table, truth: Array, truth_error: float) -> Iterator[Ratio]:
    """A miss counts only as far as it exceeds the truth's own error."""
    values, errors = found.values[: len(truth)], found.errors[: len(truth)]
    misses = np.abs(values - truth)
    shares = np.maximum(misses - truth_error, 0) / errors
    details = f"{len(truth)} rows; {len(found.failures)} failed; largest miss {misses.max():.1e}"
    yield Ratio(f"{label}: share of errors that cover the truth", details, float(np.mean(shares <= 1)), 0.99)
    yield Ratio(f"{label}: largest miss over its error", details, float(shares.max()), 5, at_most=True)


def _solved(problem: fdbsde.Problem, columns: Columns) -> Callable[[], fdbsde.Table]:
    return lambda: fdbsde.solve_many(problem, columns, "fd", tol=_TOL)


def _in_turns(*works: Callable[[], Any]) -> list[float]:
    """The best time of each, taken in turns so that a slow spell of the machine falls on all."""
    return np.min([[best_time(work, 0.5)[0] for work in works] for _ in range(3)], axis=0).tolist()


def run() -> Iterator[Ratio]:
    columns = random_options(_ROWS)
    plain, funded = _solved(_PLAIN, columns), _solved(_FUNDED, columns)
    peer = _by_integral_equation(columns, ql.QdFpAmericanEngine.accurateScheme())
    truth = _by_integral_equation(columns, ql.QdFpAmericanEngine.highPrecisionScheme())()
    # Where exercise is due at once, that engine's quadrature still leaves up to 2e-6 above the payoff.
    payoffs = columns["sign"] * (_SPOT - columns["K"])
    truth = np.where(truth < payoffs + 2e-6, payoffs, truth)
    others = {name: values for name, values in columns.items() if name != "sigma"}

    def volatilities() -> fdbsde.Implied:
        return fdbsde.implied(_PLAIN, "sigma", truth, others, tol=_TOL)

    def on_two_threads() -> fdbsde.Table:
        with mock.patch.dict(os.environ, FDBSDE_THREADS="2"):
            return plain()

    theirs, ours, with_funding, inverse, on_two = _in_turns(peer, plain, funded, volatilities, on_two_threads)
    peer_miss = float(np.abs(peer() - truth).max())
    void = "" if peer_miss <= _TOL else f"the peer is off by {peer_miss:.1e}"
    for label, seconds, target in (("American options", ours, 1), ("with two rates and a dividend", with_funding, 3)):
        details = (
            f"a row: ours {seconds / _ROWS * 1e6:.0f} us; peer {theirs / _ROWS * 1e6:.0f} us, off by {peer_miss:.1e}"
        )
        yield Ratio(f"{_ROWS} {label}, over QdFp's accurate scheme", details, seconds / theirs, target, True, void)
    yield from _coverage("American options", plain(), truth, 1e-7)
    checked = list(_each(columns))[:_CHECKED_WITH_DIVIDEND]
    yield from _coverage("with two rates and a dividend", funded(), np.array([*map(_funded_truth, checked)]), 2e-5)

    found = volatilities()
    answered = np.isfinite(found.values)
    covered = np.mean(np.abs(found.values - columns["sigma"])[answered] <= found.errors[answered])
    details = f"{answered.sum()} answered, of which {covered:.2%} are covered"
    yield Ratio("implied volatilities, over their prices", details, inverse / ours, 5, at_most=True)
    yield Ratio("two threads", f"{on_two:.3g} s; one {ours:.3g} s", ours / on_two, 1.7)
    many, _ = best_time(_solved(_PLAIN, random_options(10 * _ROWS)))
    yield Ratio("ten times the rows", f"{many:.3g} s", many / ours, 11, at_most=True)

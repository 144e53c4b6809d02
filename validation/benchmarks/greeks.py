"""What the errors of the Greeks and the sensitivities cost, in solves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import fdbsde
from fdbsde.fd.greeks.errors import Accuracy

from ..cases import cases
from .timing import Ratio, best_time

_ON_GRIDS = {"call": 1e-6, "american-put": 1e-4, "funded-double-barrier": 1e-4, "max-call-2": 1e-3}
_BUCKETS = 250
_WITH_BUCKETS: dict[str, dict[str, Any]] = {
    "a put": {},
    "an American put": {"exercise": fdbsde.Exercise("american")},
    "a knock-out put": {"barrier": fdbsde.Barrier(upper=120)},
    "a put with two rates": {"driver": fdbsde.Funding(lend="r", borrow="r + 0.02")},
}


def _errors(name: str, tol: float) -> Ratio:
    problem = fdbsde.load(name)
    whole, _ = best_time(lambda: fdbsde.solve(problem, "fd", tol=tol))
    with mock.patch.object(Accuracy, "at_start", lambda self, reported: reported):
        without, _ = best_time(lambda: fdbsde.solve(problem, "fd", tol=tol))
    details = f"with {whole * 1e3:.3g} ms; without {without * 1e3:.3g} ms"
    return Ratio(f"fd on {name} to {tol:g}, with the errors of its Greeks", details, whole / without, 1.2, at_most=True)


def _sensitivity(name: str, problem: fdbsde.Problem, method: str, most: float, **options: Any) -> Ratio:
    def solved(*names: str) -> fdbsde.Solution:
        # A problem keeps its set-up for later solves, and a moved problem is always new.
        return fdbsde.solve(problem.with_parameters(), method, sensitivities=names, seed=1, **options)

    (alone, _), (whole, _) = best_time(solved), best_time(lambda: solved("model.volatility"))
    details = f"with {whole * 1e3:.3g} ms; without {alone * 1e3:.3g} ms"
    return Ratio(f"{method} on {name}, with its vega", details, whole / alone, most, at_most=True)


def _on_curves(rise: float, **terms: Any) -> fdbsde.Problem:
    """A put on daily quotes of zero rates and of implied volatilities, which `rise` over the year."""
    times = np.arange(1, _BUCKETS + 1) / _BUCKETS
    curves = {
        "r": fdbsde.Curve(kind="zero-rates", times=times, values=0.03 + rise * np.sqrt(times)),
        "v": fdbsde.Curve(kind="implied-volatilities", times=times, values=0.2 + rise * np.sqrt(times)),
    }
    model = fdbsde.BlackScholes(spot=100, drift="r", volatility="v")
    stated = {"driver": fdbsde.Linear(rate="r"), **terms}
    return fdbsde.Problem(model=model, maturity=1, terminal="max(100 - x, 0)", curves=curves, **stated)


def _buckets(name: str, problem: fdbsde.Problem, curve: str) -> Ratio:
    def solved(*names: str) -> fdbsde.Solution:
        return fdbsde.solve(problem.with_parameters(), "fd", tol=1e-3, sensitivities=names)

    (alone, _), (whole, solution) = best_time(solved), best_time(lambda: solved(curve))
    withheld = np.isnan(solution.sensitivities[curve]["value"]).sum()
    details = f"with {whole * 1e3:.3g} ms; without {alone * 1e3:.3g} ms; {withheld} withheld"
    label = f"fd on {name}, with {_BUCKETS} buckets of {'rho' if curve == 'r' else 'vega'}"
    return Ratio(label, details, whole / alone, 4, at_most=True)


def run() -> Iterator[Ratio]:
    for name, tol in _ON_GRIDS.items():
        yield _errors(name, tol)
    for name in ("call", "american-put", "funded-double-barrier"):
        yield _sensitivity(name, fdbsde.load(name), "fd", 3, tol=_ON_GRIDS[name])
    for name, terms in _WITH_BUCKETS.items():
        for curve in "rv":
            yield _buckets(name, _on_curves(0.02, **terms), curve)
    yield _buckets("a put on flat curves", _on_curves(0.0), "r")
    yield _sensitivity("american-put", fdbsde.load("american-put"), "lattice", 3, tol=1e-3)
    yield _sensitivity("funding-spread", fdbsde.load("funding-spread"), "regression", 3, tol=0.01)
    yield _sensitivity("call-book-100", fdbsde.load(cases()["call-book-100"].path), "regression", 5, tol=3)

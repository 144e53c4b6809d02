"""A sweep over 1,000 values of a parameter, against a solve for each."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import fdbsde

from .timing import Ratio, best_time

_POINTS = 1000


def _problem(**keys: Any) -> fdbsde.Problem:
    plain: dict[str, Any] = {
        "model": fdbsde.BlackScholes(spot="S", drift=0.03, volatility="sigma"),
        "terminal": "max(x - K, 0)",
        "driver": fdbsde.Linear(rate=0.03),
    }
    return fdbsde.Problem(maturity=1, parameters={"S": 100, "K": 100, "sigma": 0.25}, **plain | keys)


def _swept(label: str, problem: fdbsde.Problem, name: str, tol: float, target: float = 1 / 3) -> Ratio:
    values = problem.parameters[name] * np.linspace(0.8, 1.2, _POINTS)
    together, table = best_time(lambda: fdbsde.sweep(problem, {name: values}, "fd", tol=tol))
    started = time.perf_counter()
    alone = [fdbsde.solve(problem.with_parameters(**{name: value}), "fd", tol=tol).value for value in values]
    apart, gap = time.perf_counter() - started, float(np.abs(table.values - alone).max())
    details = f"sweep {together:.3g} s; separate solves {apart:.3g} s; they differ by up to {gap:.1e}"
    void = "" if gap <= 2 * tol else "the two are not both within tol"
    return Ratio(f"{label} to {tol:g}, over {name}", details, together / apart, target, at_most=True, void=void)


def run() -> Iterator[Ratio]:
    put = _problem(terminal="max(K - x, 0)", exercise=fdbsde.Exercise("american"))
    spread = _problem(terminal="max(x - K, 0) - 2*max(x - 1.1*K, 0)", driver=fdbsde.Funding(lend=0.01, borrow=0.06))
    keys = {"mean_reversion": 1.5, "long_variance": 0.04, "vol_of_variance": 0.3, "correlation": -0.7}
    heston = _problem(
        model=fdbsde.Heston(spot="S", drift=0.03, variance="sigma^2", **keys), terminal="max(x[0] - K, 0)"
    )
    for name in ("K", "S"):
        yield _swept("call", _problem(), name, 1e-6)
        yield _swept("American put", put, name, 1e-4)
        yield _swept("spread with two rates", spread, name, 1e-5)
        yield _swept("Heston call", heston, name, 1e-3)
    yield _swept("call, where nothing can be shared,", _problem(), "sigma", 1e-6, math.inf)
